"""Testing ground-station software against rmm, with nothing but Python's standard library.

Run it as `python3 test_station.py`, with rmm on the PATH or named by the variable RMM.
"""

import ftplib
import json
import os
import subprocess
import tempfile
import time
import unittest
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener


def download(host: str, port: int, name: str, *, then_delete: bool = False) -> bytes:
    """The software under test. Put yours here."""
    data = bytearray()
    for _ in range(3):
        with ftplib.FTP(timeout=30) as ftp:
            ftp.connect(host, port)
            ftp.login("IRIG:CH10", "RMM:FTP")
            try:
                ftp.retrbinary(f"RETR {name}", data.extend, rest=len(data) or None)
            except ConnectionResetError:
                ftp.close()
                continue
            if then_delete:
                ftp.delete(name)
            return bytes(data)
    raise ConnectionError("the download kept breaking")


class Module:
    """A module with the demo volume, on free ports of loopback."""

    def __init__(self, test: unittest.TestCase) -> None:
        ready_file = Path(test.enterContext(tempfile.TemporaryDirectory()), "ready.json")
        ports = [f"--{service}-port=0" for service in ("telnet", "ftp", "iscsi", "slp", "http")]
        command = [os.environ.get("RMM", "rmm"), "serve", f"--ready-file={ready_file}", *ports]
        process = test.enterContext(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        test.addCleanup(process.terminate)
        while not ready_file.exists():
            test.assertIsNone(process.poll(), "rmm did not start")
            time.sleep(0.01)
        self.ready = json.loads(ready_file.read_text())
        self.ftp: tuple[str, int] = (self.ready["address"], self.ready["ftp"])
        self.token = json.loads(Path(self.ready["token_file"]).read_text())["token"]

    def api(self, path: str, body: dict[str, Any] | None = None) -> bytes:
        url = f"http://{self.ready['http_address']}:{self.ready['http']}/api/{path}"
        request = Request(url, json.dumps(body).encode() if body else None, {"Authorization": f"Bearer {self.token}"})
        with build_opener(ProxyHandler({})).open(request, timeout=30) as response:
            return bytes(response.read())

    def deviations(self) -> list[str]:
        return [f"{it['clause']}: {it['detail']}" for it in json.loads(self.api("deviations"))["deviations"]]


class StationTest(unittest.TestCase):
    def test_a_download_survives_a_cut_and_breaks_no_rule(self) -> None:
        module = Module(self)
        module.api("faults", {"drop_after_bytes": 100_000})
        self.assertEqual(download(*module.ftp, "3"), module.api("files/3"))
        self.assertIn(b"dropped by a fault", module.api("transcript"))
        self.assertEqual(module.deviations(), [])

    def test_a_pulled_cartridge_is_an_error(self) -> None:
        module = Module(self)
        module.api("faults", {"pulled": True})
        self.assertRaises(ftplib.error_temp, download, *module.ftp, "3")

    def test_the_module_says_what_the_station_did_wrong(self) -> None:
        module = Module(self)
        self.assertRaises(ftplib.error_perm, download, *module.ftp, "1", then_delete=True)
        self.assertEqual(module.deviations(), ["10.9.3.4: DELE 1"])


if __name__ == "__main__":
    unittest.main()
