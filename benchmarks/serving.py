"""rmm against tgt, vsftpd and libunftp, in turn, with the same clients and the same data."""

import argparse
import os
import re
import struct
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

from harness import MIB, RMM, Module, Telnet, cpu_seconds, machine, peak_memory, run, running, serving, timed
from peers import Peer, libunftp, tgt, vsftpd

# By server and measure, one value for each round.
Results = dict[tuple[str, str], list[float]]


def iops(url: str, seconds: int, options: str) -> float:
    # Left alone it frees and maps each buffer anew, and where page faults are dear that is all that is measured.
    keeps_memory = ["env", "MALLOC_TRIM_THRESHOLD_=1000000000", "MALLOC_MMAP_THRESHOLD_=33554432"]
    output = run(*keeps_memory, "iscsi-perf", "-t", str(seconds), *options.split(), url)
    return float(re.findall(r"iops average (\d+)", output)[-1])


def whole_pass(url: str, mebibytes: int, *options: str) -> float:
    """MiB/s for 1 MiB commands at depth 8 over the recording, which starts in the image's first MiB."""
    shape = ["-f", "raw", "-d", "8", "-s", "1M", "-o", "1M", "-c", str(mebibytes - 1)]
    output = run("qemu-img", "bench", *shape, *options, url)
    return (mebibytes - 1) / float(re.findall(r"completed in ([\d.]+)", output)[0])


def settle(file: Path, *, cached: bool) -> None:
    with file.open("rb") as opened:
        os.fsync(opened.fileno())
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if cached:
        run("dd", f"if={file}", "of=/dev/null", "bs=1M")


def iscsi_round(peer: Peer, image: Path, options: argparse.Namespace) -> dict[str, float]:
    settle(image, cached=False)
    found = {"cold": whole_pass(peer.url, options.mib)}
    settle(image, cached=True)
    before = cpu_seconds(peer.pid)
    found["large"] = iops(peer.url, options.seconds, "-m 8 -b 2048")
    found["cpu"] = 1000 * (cpu_seconds(peer.pid) - before) / (found["large"] * options.seconds / 1024)
    found["medium"] = iops(peer.url, options.seconds, "-m 1 -b 128") / 16
    found["small"] = iops(peer.url, options.seconds, "-m 32 -b 8 -r")
    found["write"] = whole_pass(peer.url, options.mib, "-w", "--pattern=165")
    return found


def status_under_load(module: Module, url: str, folder: Path) -> list[float]:
    """The milliseconds that each .STATUS takes, for five seconds."""
    telnet, delays = Telnet(module.telnet), []
    with ExitStack() as stack:
        command = ["curl", "-sS", *["-o", "/dev/null", url] * 50]
        downloads = [stack.enter_context(running(command, folder / "curl.log")) for _ in range(16)]
        time.sleep(0.5)
        end = time.monotonic() + 5
        while time.monotonic() < end:
            delays.append(1000 * telnet.ask(".STATUS")[1])
            time.sleep(0.005)
        if any(download.poll() is not None for download in downloads):
            raise RuntimeError("a download ended early")
    return delays


def many_files(image: Path, count: int) -> None:
    """A volume of one-block files, whose directory comes first."""
    blocks = count // 4
    with image.open("wb") as out:
        out.write(bytes(512))
        for block in range(1, blocks + 1):
            links = (min(block + 1, blocks), max(block - 1, 1))
            out.write(struct.pack(">8sBBHI32sQQ", b"FORTYtwo", 15, 255, 4, 512, b"", *links))
            for n in range(4 * block - 3, 4 * block + 1):
                times = b"0209200421302731" + b"\xff" * 8 + b"21451505"
                out.write(struct.pack(">56sQQQ32s", b"%d" % n, blocks + n, 1, 512, times))
        out.truncate((1 + blocks + count) * 512)


def scale_round(image: Path, count: int, folder: Path) -> dict[str, float]:
    started = time.monotonic()
    with serving(image, folder) as module:
        found = {"start": 1000 * (time.monotonic() - started)}
        reply, seconds = Telnet(module.telnet).ask(".FILES")
        if reply.count("\n") != count:
            raise RuntimeError("files are missing")
        found |= {"files": 1000 * seconds, "memory": peak_memory(module.pid)}
    return found | {"list": 1000 * timed(partial(run, RMM, "image", "list", image))}


def measure(folder: Path, options: argparse.Namespace) -> Results:
    results: Results = defaultdict(list)
    flight, image = folder / "flight", folder / "v.img"
    run("dd", "if=/dev/urandom", f"of={flight}", "bs=1M", f"count={options.mib}")
    run(RMM, "image", "create", image, "--size", str((options.mib + 1) * MIB), flight)

    def note(server: str, found: dict[str, float]) -> None:
        print(server, {name: round(value, 1) for name, value in found.items()}, file=sys.stderr)
        for name, value in found.items():
            results[server, name].append(value)

    with ExitStack() as stack:
        module = stack.enter_context(serving(image, folder))
        ours = Peer(module.pid, f"ftp://IRIG%3ACH10:RMM%3AFTP@127.0.0.1:{module.ftp}/flight")
        ftp = {"rmm": ours} | {
            start.__name__: stack.enter_context(start(flight, folder)) for start in (vsftpd, libunftp)
        }
        for file in (flight, image):
            settle(file, cached=True)
        for _ in range(3 * options.rounds):
            for name, peer in ftp.items():
                note(name, {"ftp": options.mib / timed(partial(run, "curl", "-sS", "-o", "/dev/null", peer.url))})
        iscsi = {"rmm": Peer(module.pid, f"iscsi://127.0.0.1:{module.iscsi}/{module.iqn}/0")}
        iscsi["tgt"] = stack.enter_context(tgt(image, folder))
        for _ in range(options.rounds):
            for name, peer in iscsi.items():
                note(name, iscsi_round(peer, image, options))
        for name, peer in iscsi.items():
            note(name, {"peak": peak_memory(peer.pid)})
        settle(image, cached=True)
        delays = sorted(status_under_load(module, ours.url, folder))
        note("rmm", {"p99": delays[len(delays) * 99 // 100], "worst": delays[-1]})
    for count in (10_000, 100_000):
        many_files(folder / f"{count}.img", count)
        for _ in range(options.rounds):
            note(str(count), scale_round(folder / f"{count}.img", count, folder))
    return results


# Title, measure, who is measured, against whom, and the bound on their ratio or, with no peer, on the value.
ROWS: list[tuple[str, str, str, str | None, str]] = [
    ("iSCSI 1 MiB sequential read, depth 8 (MiB/s)", "large", "rmm", "tgt", ">= 3"),
    ("Server CPU on that (ms per GiB)", "cpu", "rmm", "tgt", "<= 0.25"),
    ("iSCSI 64 KiB sequential read, depth 1 (MiB/s)", "medium", "rmm", "tgt", ">= 1.5"),
    ("iSCSI 4 KiB random read, depth 32 (IOPS)", "small", "rmm", "tgt", ">= 2"),
    ("iSCSI sequential write (MiB/s)", "write", "rmm", "tgt", ">= 1"),
    ("iSCSI read from a cold cache (MiB/s)", "cold", "rmm", "tgt", ">= 1"),
    ("FTP download with curl (MiB/s)", "ftp", "rmm", "vsftpd", ">= 0.95"),
    ("The same (MiB/s)", "ftp", "rmm", "libunftp", ""),
    ("Peak resident memory over those runs (MiB)", "peak", "rmm", None, "<= 19"),
    ("`.STATUS` during 16 downloads, 99% (ms)", "p99", "rmm", None, "<= 10"),
    ("The same, slowest (ms)", "worst", "rmm", None, "<= 100"),
    ("100,000 files: start (ms)", "start", "100000", "10000", "<= 12"),
    ("100,000 files: `image list` (ms)", "list", "100000", "10000", "<= 12"),
    ("100,000 files: `.FILES` (ms)", "files", "100000", "10000", "<= 12"),
    ("100,000 files: peak memory (MiB)", "memory", "100000", "10000", "<= 12"),
]


def report(results: Results) -> bool:
    def shown(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"

    print("| Measure | rmm | Against | Ratio | Goal | |\n|---|---|---|---|---|---|")
    all_met = True
    for title, name, server, peer, goal in ROWS:
        ours = median(results[server, name])
        judged = ours / median(results[peer, name]) if peer else ours
        against = f"{peer}: {shown(median(results[peer, name]))} | {judged:.2f}" if peer else "|"
        met = not goal or (judged >= float(goal[3:]) if goal[0] == ">" else judged <= float(goal[3:]))
        all_met &= met
        print(f"| {title} | {shown(ours)} | {against} | {goal} | {'' if met else 'missed'} |")
    return all_met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="the recording's size")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each iscsi-perf run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="target") as name:
        results = measure(Path(name).resolve(), options)
    print(f"{options.mib} MiB, medians of {options.rounds} rounds; {machine()}\n")
    return 0 if report(results) else 1


if __name__ == "__main__":
    sys.exit(main())
