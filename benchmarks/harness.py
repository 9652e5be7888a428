"""What the benchmarks share: running `rmm serve`, and reading a process's accounts."""

import json
import os
import platform
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

RMM = Path(__file__).resolve().parent.parent / "target/release/rmm"
# The logs of downloads must not go into the user's own state folder.
os.environ["XDG_STATE_HOME"] = str(RMM.parent.parent / "bench-state")
MIB = 1 << 20


def wait_until(what: str, condition: Callable[[], bool], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.001)


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def timed(work: Callable[[], object]) -> float:
    started = time.monotonic()
    work()
    return time.monotonic() - started


def memory(pid: int, field: str) -> float:
    """A field of the process's status, in MiB."""
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def peak_memory(pid: int) -> float:
    """The most resident memory so far, in MiB."""
    return memory(pid, "VmHWM")


def peak_data_memory(pid: int) -> float:
    """That peak less the pages of files that are mapped now, which the kernel can drop and read again."""
    return peak_memory(pid) - memory(pid, "RssFile")


def cpu_seconds(pid: int) -> float:
    # The number of a process's CPU clock, as clock_getcpuclockid makes it. /proc counts only in hundredths.
    return time.clock_gettime(~pid << 3 | 2)


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    return f"{os.cpu_count()} cores of {model}, Linux {platform.release().split('-')[0]}"


@contextmanager
def running(command: Sequence[str | Path], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as out:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=out)
        try:
            yield process
        finally:
            process.kill()
            process.wait()


@dataclass
class Module:
    pid: int
    telnet: int
    ftp: int
    iscsi: int
    iqn: str
    stream: int
    http: int


@contextmanager
def serving(
    media: Path, folder: Path, *flags: str | Path, variables: Sequence[str] = (), program: Path = RMM
) -> Iterator[Module]:
    ready = folder / "ready.json"
    ready.unlink(missing_ok=True)
    ports = ["--telnet-port", "0", "--ftp-port", "0", "--iscsi-port", "0", "--slp-port", "0", "--http-port", "0"]
    command: list[str | Path] = ["env", *variables, program, "serve", media, "--ready-file", ready, *ports, *flags]
    with running(command, folder / "rmm.log") as process:
        wait_until("rmm is ready", ready.exists)
        found = json.loads(ready.read_text())
        yield Module(
            process.pid,
            found["telnet"],
            found["ftp"],
            found["iscsi"],
            found["iqn"],
            found.get("stream", 0),
            found["http"],
        )


class Telnet:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.reply()

    def reply(self) -> str:
        parts = [b""]
        while not parts[-1].endswith(b"*"):
            parts.append(self.socket.recv(1 << 20))
            if not parts[-1]:
                raise ConnectionError("rmm hung up")
        return b"".join(parts).decode()

    def ask(self, command: str) -> tuple[str, float]:
        """The reply, and the seconds that it took."""
        started = time.monotonic()
        self.socket.sendall(f"{command}\r\n".encode())
        return self.reply(), time.monotonic() - started
