"""Many clients of every kind on one module, which is meanwhile recorded on, reset and erased."""

import argparse
import ftplib
import hashlib
import http.client
import itertools
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

from harness import RMM, Module, Telnet, machine, run, serving
from stream import header

TOKEN = "a-token-for-the-soak"
PACKETS, LENGTH = 64, 16_384
# A reset or an erase may cut any of them off.
CUT_OFF = (OSError, EOFError, ftplib.Error, http.client.HTTPException)
# The module's limit for a peer that stalls.
STALL_SECONDS = 120
MAX_GROWTH = 1.1


def contents(name: str) -> bytes:
    """No two files, and no two places in one, are alike."""
    keys = (hashlib.sha256(f"{name} {n}".encode()).digest()[:8] for n in range(PACKETS))
    return b"".join(header(LENGTH, n, 0, 0x09 if n else 0x01) + key * (LENGTH // 8 - 3) for n, key in enumerate(keys))


class Soak:
    def __init__(self, module: Module, folder: Path) -> None:
        self.module, self.folder, self.counts = module, folder, Counter[str]()
        self.lock, self.names, self.stop = threading.Lock(), itertools.count(1), threading.Event()
        self.is_calm = False

    def count(self, what: str, amount: int = 1) -> None:
        with self.lock:
            self.counts[what] += amount

    def check(self, name: str, data: bytes) -> None:
        """A file that is still being recorded is shorter."""
        self.count("bytes checked" if contents(name).startswith(data) else "WRONG BYTES", len(data))

    def by_ftp(self) -> None:
        with closing(ftplib.FTP(timeout=30)) as ftp:
            ftp.connect("127.0.0.1", self.module.ftp)
            ftp.login("IRIG:CH10", "RMM:FTP")
            for name in ftp.nlst()[-2:]:
                data = bytearray()
                ftp.retrbinary(f"RETR {name}", data.extend)
                self.check(name, bytes(data))

    def by_http(self) -> None:
        with closing(http.client.HTTPConnection("127.0.0.1", self.module.http, timeout=30)) as web:

            def get(path: str) -> bytes:
                web.request("GET", f"{path}?token={TOKEN}")
                if (response := web.getresponse()).status != 200:
                    raise ConnectionError(response.status)
                return response.read()

            for file in json.loads(get("/api/files"))["files"][-2:]:
                self.check(file["name"], get(f"/api/files/{file['name']}"))

    def by_blocks(self, source: str) -> None:
        out = Path(tempfile.mkdtemp(dir=self.folder))
        try:
            command = [str(RMM), "download", source, str(out), "--json"]
            done = subprocess.run(command, capture_output=True, timeout=120, check=False)
            if done.returncode != 0:
                raise ConnectionError(done.stderr)
            for file in json.loads(done.stdout)["files"]:
                self.check(file["name"], Path(file["path"]).read_bytes())
        finally:
            shutil.rmtree(out)

    def by_iscsi(self) -> None:
        self.by_blocks(f"iscsi://127.0.0.1:{self.module.iscsi}")

    def by_sbp2(self) -> None:
        self.by_blocks(f"sbp2:{self.folder}/bus")

    def by_telnet(self) -> None:
        with closing((telnet := Telnet(self.module.telnet)).socket):
            for command in [".STATUS", ".FILES", ".HEALTH", ".TIME", ".MEDIA"]:
                telnet.ask(command)

    def operator(self) -> None:
        number = next(self.names)
        with closing((telnet := Telnet(self.module.telnet)).socket):
            telnet.ask(".STOP")
            if telnet.ask(f".RECORD f{number}")[0] != "*":
                raise ConnectionError
            with socket.create_connection(("127.0.0.1", self.module.stream), timeout=30) as sender:
                sender.sendall(contents(f"f{number}"))
                sender.shutdown(socket.SHUT_WR)
                sender.recv(1)
            telnet.ask(".STOP")
            time.sleep(1)
            command = ".ERASE" if number % 6 == 0 else ".RESET" if number % 10 == 5 and not self.is_calm else ".STATUS"
            self.count(command, telnet.ask(command)[0].endswith("*"))

    def repeat(self, client: Callable[[], None], pause: float) -> None:
        while not self.stop.wait(random.uniform(0, 2 * pause)):
            try:
                client()
                self.count(client.__name__)
            except CUT_OFF:
                self.count("cut off")
            except Exception as error:
                self.count(f"FAILED: {error!r}")


def stall(module: Module, stack: ExitStack) -> None:
    """Clients that stop half-way and stay connected. The module must let go of each."""
    halves = [
        (module.telnet, b".TMATS WRITE\r\nG\\106"),
        (module.telnet, b".HELP\r\n" * 20_000),
        (module.ftp, b"USER IRIG"),
        (module.iscsi, b"\x43\x87"),
        (module.http, b"GET / HT"),
        (module.stream, header(LENGTH, 0, 0)),
    ]
    for port, data in halves:
        client = stack.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect(("127.0.0.1", port))
        client.sendall(data)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="at least 300")
    seconds = max(300, parser.parse_args().seconds)
    with tempfile.TemporaryDirectory(dir="target") as name, ExitStack() as stack:
        folder = Path(name)
        (folder / "rmm.toml").write_text(f"profile = 'recorder'\nsbp2 = 'bus'\nstream.port = 0\nhttp.token = '{TOKEN}'")
        run(RMM, "image", "create", folder / "v.img", "--size", "64MiB")
        module = stack.enter_context(serving(folder / "v.img", folder, "--config", folder / "rmm.toml"))
        soak, process = Soak(module, folder), Path(f"/proc/{module.pid}")
        descriptors = [len(os.listdir(process / "fd"))]
        kinds = [(soak.by_ftp, 20), (soak.by_http, 12), (soak.by_telnet, 16), (soak.by_iscsi, 12), (soak.by_sbp2, 4)]
        threads = [
            threading.Thread(target=soak.repeat, args=(kind, 1.5)) for kind, count in kinds for _ in range(count)
        ]
        threads.append(threading.Thread(target=soak.repeat, args=(soak.operator, 0.2)))
        for thread in threads:
            thread.start()
        memory, started = [], time.monotonic()
        try:
            while (left := started + seconds - time.monotonic()) > 0:
                # A reset would drop the stalled clients for the module.
                if left < STALL_SECONDS + 30 and not soak.is_calm:
                    soak.is_calm = True
                    time.sleep(3)
                    stall(module, stack)
                memory.append(int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20)
                time.sleep(1)
        finally:
            soak.stop.set()
            for thread in threads:
                thread.join()
        time.sleep(2)
        descriptors.append(len(os.listdir(process / "fd")))
        has_panicked = "panicked" in (folder / "rmm.log").read_text()
    fifths = [median(memory[n * len(memory) // 5 : (n + 1) * len(memory) // 5]) for n in range(5)]
    print(f"{seconds} s; {machine()}\n{json.dumps(soak.counts, sort_keys=True)}")
    print(f"Resident MiB, the median of each fifth: {', '.join(f'{it:.1f}' for it in fifths)}")
    print(f"Descriptors: {descriptors[0]} before, {descriptors[1]} after. Panicked: {has_panicked}")
    has_run = all(soak.counts[what] > 0 for what in [".ERASE", ".RESET", *(kind.__name__ for kind, _ in kinds)])
    is_right = not has_panicked and not any(what.startswith(("WRONG", "FAILED")) for what in soak.counts)
    return 0 if has_run and is_right and fifths[4] <= MAX_GROWTH * fifths[2] and descriptors[1] <= descriptors[0] else 1


if __name__ == "__main__":
    sys.exit(main())
