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
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, RMM, Module, Telnet, machine, run, serving
from stream import header

TOKEN = "a-token-for-the-soak"
PACKETS, LENGTH = 64, 16_384
# A reset or an erase may cut any of them off.
CUT_OFF = (OSError, EOFError, ftplib.Error, http.client.HTTPException)
# The module's limit for a peer that stalls.
STALL_SECONDS = 120
STALL_GRACE_SECONDS = 5
# Idle threads end after 10 s, and free memory is given back every 5 s.
REST_SECONDS = 17
# The transcript's 2,000 latest events differ in length.
HEAP_NOISE_KIB = 32
# What is allocated lies on more pages or fewer.
RESIDENT_NOISE_MIB = 1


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

    def kinds(self) -> list[tuple[Callable[[], None], int]]:
        return [(self.by_ftp, 20), (self.by_http, 12), (self.by_telnet, 16), (self.by_iscsi, 12), (self.by_sbp2, 4)]

    def round(self) -> None:
        clients = [(kind, 1.5) for kind, count in self.kinds() for _ in range(count)] + [(self.operator, 0.2)]
        threads = [threading.Thread(target=self.repeat, args=client) for client in clients]
        self.stop.clear()
        for thread in threads:
            thread.start()
        try:
            time.sleep(STALL_SECONDS)
        finally:
            self.stop.set()
            for thread in threads:
                thread.join()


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


@dataclass
class Rest:
    """What the module holds while no client is at work."""

    heap_kib: int
    resident_mib: float
    descriptors: list[str]

    @staticmethod
    def of(module: Module, folder: Path) -> "Rest":
        time.sleep(STALL_GRACE_SECONDS)
        # The module overwrites and closes the file of an abandoned upload only at the next upload or change of a setup.
        with closing((telnet := Telnet(module.telnet)).socket):
            telnet.ask(".TMATS DELETE 1")
        time.sleep(REST_SECONDS)
        process = Path(f"/proc/{module.pid}")
        # The kernel drops and maps the pages of the program's files as it likes, so those are left out.
        _, pages, file_pages, *_ = map(int, (process / "statm").read_text().split())
        resident = (pages - file_pages) * os.sysconf("SC_PAGE_SIZE") / MIB
        descriptors = [f"{it.name}: {it.readlink()}" for it in (process / "fd").iterdir()]
        return Rest(int((folder / "heap").read_text()) >> 10, resident, descriptors)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of two minutes each; at least 3")
    rounds = max(3, parser.parse_args().rounds)
    with tempfile.TemporaryDirectory(dir="target") as name, ExitStack() as stack:
        folder = Path(name).resolve()
        (folder / "rmm.toml").write_text(f"profile = 'recorder'\nsbp2 = 'bus'\nstream.port = 0\nhttp.token = '{TOKEN}'")
        run(RMM, "image", "create", folder / "v.img", "--size", "64MiB")
        run("cc", "-shared", "-fPIC", "-o", folder / "heap.so", "tests/tools/heap.c")
        # Blocks in malloc's per-thread caches would count as allocated.
        variables = [
            f"LD_PRELOAD={folder}/heap.so",
            f"HEAP_FILE={folder}/heap",
            "GLIBC_TUNABLES=glibc.malloc.tcache_count=0",
        ]
        server = serving(folder / "v.img", folder, "--config", folder / "rmm.toml", variables=variables)
        module = stack.enter_context(server)
        soak, rests = Soak(module, folder), [Rest.of(module, folder)]
        for number in range(1, rounds + 1):
            # A reset would drop the stalled clients for the module.
            soak.is_calm = number == rounds
            if soak.is_calm:
                stall(module, stack)
            soak.round()
            rests.append(Rest.of(module, folder))
        has_panicked = "panicked" in (folder / "rmm.log").read_text()
    print(f"{rounds} rounds of {STALL_SECONDS} s; {machine()}\n{json.dumps(soak.counts, sort_keys=True)}")
    for number, rest in enumerate(rests):
        new = [it for it in rest.descriptors if it not in rests[0].descriptors]
        memory = f"heap {rest.heap_kib} KiB, resident data {rest.resident_mib:.1f} MiB"
        print(f"After {number}: {memory}, {len(rest.descriptors)} fds, of which these are new: {new}")
    has_run = all(soak.counts[what] > 0 for what in [".ERASE", ".RESET", *(kind.__name__ for kind, _ in soak.kinds())])
    is_right = not has_panicked and not any(what.startswith(("WRONG", "FAILED")) for what in soak.counts)
    # The first round fills the transcript's ring and the tables of connections.
    is_level = rests[-1].heap_kib <= rests[1].heap_kib + HEAP_NOISE_KIB
    # The first read that misses the page cache opens /dev/null for good.
    has_null = any(it.endswith("/dev/null") for it in rests[-1].descriptors if it not in rests[0].descriptors)
    is_level &= len(rests[-1].descriptors) <= len(rests[0].descriptors) + has_null
    is_level &= rests[-1].resident_mib <= rests[1].resident_mib + RESIDENT_NOISE_MIB
    print(f"Every client ran: {has_run}. No wrong byte or panic: {is_right}. No growth: {is_level}")
    return 0 if has_run and is_right and is_level else 1


if __name__ == "__main__":
    sys.exit(main())
