"""rmm against its last release, tgt, vsftpd and libunftp, in turn, with the same clients and the same data."""

import argparse
import os
import re
import struct
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from ftplib import FTP
from functools import partial
from pathlib import Path
from statistics import median, quantiles
from typing import TypeVar

from harness import (
    MIB,
    RMM,
    Module,
    Telnet,
    cpu_seconds,
    machine,
    peak_data_memory,
    peak_memory,
    run,
    running,
    serving,
    timed,
)
from peers import Peer, libunftp, tgt, vsftpd

# By server and measure, one value for each round.
Results = dict[tuple[str, str], list[float]]
Note = Callable[[str, dict[str, float]], None]
T = TypeVar("T")


def packet(data_type: int, body: bytes) -> bytes:
    header = struct.pack("<HHIIBBBB6x", 0xEB25, 0, 24 + len(body), len(body), 3, 0, 0, data_type)
    return header + struct.pack("<H", sum(struct.unpack("<11H", header)) & 0xFFFF) + body


# A setup record and a time packet, so that the module looks for the recording's end too.
RECORDING_START = packet(0x01, b"\7\0\0\0G\\106:17;   ") + packet(0x11, bytes([1, 0, 0, 0, 0, 0, 0, 0x12, 1, 0, 0, 0]))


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


def large_reads(peer: Peer, seconds: int) -> dict[str, float]:
    before = cpu_seconds(peer.pid)
    rate = iops(peer.url, seconds, "-m 8 -b 2048")
    return {"large": rate, "cpu": 1000 * (cpu_seconds(peer.pid) - before) / (rate * seconds / 1024)}


def medium_reads(peer: Peer, seconds: int) -> dict[str, float]:
    return {"medium": iops(peer.url, seconds, "-m 1 -b 128") / 16}


def small_reads(peer: Peer, seconds: int) -> dict[str, float]:
    return {"small": iops(peer.url, seconds, "-m 32 -b 8 -r")}


def measure_reads(peers: dict[str, Peer], files: list[Path], options: argparse.Namespace, note: Note) -> None:
    """The machine's speed drifts, so the runs that make a ratio are short, and follow each other at once."""
    for reads in (large_reads, medium_reads, small_reads):
        for file in files:
            settle(file, cached=True)
        for name, peer in in_turn(peers, 3 * options.rounds):
            note(name, reads(peer, options.seconds))


def cold_read_and_write(peer: Peer, image: Path, options: argparse.Namespace) -> dict[str, float]:
    settle(image, cached=False)
    cold, write = whole_pass(peer.url, options.mib), whole_pass(peer.url, options.mib, "-w", "--pattern=165")
    return {"cold": cold, "write": write, "peak": peak_memory(peer.pid), "data": peak_data_memory(peer.pid)}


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


def scale_round(program: Path, image: Path, count: int, folder: Path) -> dict[str, float]:
    started = time.monotonic()
    with serving(image, folder, program=program) as module:
        found = {"start": 1000 * (time.monotonic() - started)}
        reply, seconds = Telnet(module.telnet).ask(".FILES")
        if reply.count("\n") != count:
            raise RuntimeError("files are missing")
        found |= {"files": 1000 * seconds, "memory": peak_memory(module.pid)}
    return found | {"list": 1000 * timed(partial(run, program, "image", "list", image))}


def large_folder_round(files: Path, folder: Path) -> dict[str, float]:
    """It reads from all over the volume, so that nearly every file is opened."""
    started = time.monotonic()
    with serving(files, folder) as module:
        found = {"start": 1000 * (time.monotonic() - started)}
        run("qemu-img", "bench", "-f", "raw", "-s", "1M", "-S", "100M", "-c", "1000", iscsi_peer(module).url)
        return found | {"memory": peak_memory(module.pid)}


def iscsi_peer(module: Module) -> Peer:
    return Peer(module.pid, f"iscsi://127.0.0.1:{module.iscsi}/{module.iqn}/0")


def ftp_peer(module: Module) -> Peer:
    return Peer(module.pid, f"ftp://IRIG%3ACH10:RMM%3AFTP@127.0.0.1:{module.ftp}/flight")


def in_turn(peers: dict[str, T], rounds: int) -> Iterator[tuple[str, T]]:
    """Every other round runs backwards, so that none gains by its place."""
    for number in range(rounds):
        yield from list(peers.items())[:: -1 if number % 2 else 1]


def measure_image(folder: Path, options: argparse.Namespace, note: Note) -> None:
    # All read the same cached pages. Two modules cannot write one image, so those that may write take turns.
    flight, image, programs = folder / "flight", folder / "v.img", {"rmm": RMM, "release": options.released}
    with ExitStack() as stack:
        others = {start.__name__: stack.enter_context(start(flight, folder)) for start in (vsftpd, libunftp)}
        for file in (flight, image):
            settle(file, cached=True)
        for name, server in in_turn({**programs, **others}, 3 * options.rounds):
            with ExitStack() as own:
                if not isinstance(server, Peer):
                    server = ftp_peer(own.enter_context(serving(image, folder, program=server)))
                note(name, ftp_round(server, options))
    with ExitStack() as stack:
        readers = {name: serving(image, folder, "--read-only", program=program) for name, program in programs.items()}
        peers = {name: iscsi_peer(stack.enter_context(reader)) for name, reader in readers.items()}
        measure_reads(peers | {"tgt": stack.enter_context(tgt(image, folder))}, [image], options, note)
    for name, program in in_turn({**programs, "tgt": None}, options.rounds):
        with ExitStack() as stack:
            module = stack.enter_context(serving(image, folder, program=program)) if program else None
            peer = iscsi_peer(module) if module else stack.enter_context(tgt(image, folder))
            note(name, cold_read_and_write(peer, image, options))
            if module:
                settle(image, cached=True)
                delays = sorted(status_under_load(module, ftp_peer(module).url, folder))
                note(name, {"p99": delays[len(delays) * 99 // 100], "worst": delays[-1]})


def ftp_round(peer: Peer, options: argparse.Namespace) -> dict[str, float]:
    return {"ftp": options.mib / timed(partial(run, "curl", "-sS", "-o", "/dev/null", peer.url))}


def measure_folder(folder: Path, options: argparse.Namespace, note: Note) -> None:
    """Many links to one recording, so that next to all of the volume is cached data, as the image's is."""
    files, sparse = folder / "files", folder / "sparse"
    files.mkdir()
    for name in ["flight", *(f"link{number}" for number in range(100))]:
        os.link(folder / "flight", files / name)
    for file in (files / "flight", folder / "v.img"):
        settle(file, cached=True)
    with serving(files, folder) as laid, serving(folder / "v.img", folder) as stored:
        modules = {"folder": laid, "image": stored}
        for name, module in in_turn(modules, 3 * options.rounds):
            note(name, ftp_round(ftp_peer(module), options))
        peers = {name: iscsi_peer(module) for name, module in modules.items()}
        measure_reads(peers, [files / "flight", folder / "v.img"], options, note)
    sparse.mkdir()
    for number in range(1000):
        with (sparse / f"{number}.ch10").open("wb") as out:
            out.write(RECORDING_START)
            out.truncate((100 << 30) // 1000)
    for _ in range(options.rounds):
        note("sparse", large_folder_round(sparse, folder))


def measure_directories(folder: Path, options: argparse.Namespace, note: Note) -> None:
    for count in (10_000, 100_000):
        many_files(folder / f"{count}.img", count)
    cases = {"10,000 files": (RMM, 10_000), "100,000 files": (RMM, 100_000), "release": (options.released, 100_000)}
    for name, (program, count) in in_turn(cases, 3 * options.rounds):
        note(name, scale_round(program, folder / f"{count}.img", count, folder))


def measure_small_files(folder: Path, options: argparse.Namespace, note: Note) -> None:
    """ftplib fetches every file of a volume. curl would sleep for a second whenever a reply comes too soon."""
    counts = {"FTP of 1,000": 1000, "FTP of 10,000": 10_000}
    for count in counts.values():
        many_files(folder / f"{count}.img", count)
    for name, count in in_turn(counts, options.rounds):
        with serving(folder / f"{count}.img", folder) as module, FTP(timeout=60) as client:
            before = cpu_seconds(module.pid)
            client.connect("127.0.0.1", module.ftp)
            client.login("IRIG:CH10", "RMM:FTP")
            received: list[bytes] = []
            for file in client.nlst():
                client.retrbinary(f"RETR {file}", received.append)
            if sum(map(len, received)) != 512 * count:
                raise RuntimeError("files are missing")
            note(name, {"small_files": 1000 * (cpu_seconds(module.pid) - before)})


def measure(folder: Path, options: argparse.Namespace) -> Results:
    results: Results = defaultdict(list)
    run("dd", "if=/dev/urandom", f"of={folder / 'flight'}", "bs=1M", f"count={options.mib}")
    run(RMM, "image", "create", folder / "v.img", "--size", str((options.mib + 1) * MIB), folder / "flight")

    def note(server: str, found: dict[str, float]) -> None:
        print(server, {name: round(value, 1) for name, value in found.items()}, file=sys.stderr)
        for name, value in found.items():
            results[server, name].append(value)

    for part in options.only or PARTS:
        PARTS[part](folder, options, note)
    return results


PARTS = {
    "image": measure_image,
    "folder": measure_folder,
    "directories": measure_directories,
    "small-files": measure_small_files,
}
TITLES = {
    "large": "iSCSI 1 MiB sequential read, depth 8 (MiB/s)",
    "cpu": "Server CPU on that (ms per GiB)",
    "medium": "iSCSI 64 KiB sequential read, depth 1 (MiB/s)",
    "small": "iSCSI 4 KiB random read, depth 32 (IOPS)",
    "write": "iSCSI sequential write (MiB/s)",
    "cold": "iSCSI read from a cold cache (MiB/s)",
    "ftp": "FTP download with curl (MiB/s)",
    "peak": "Peak resident memory over the cold read and the write (MiB)",
    "data": "Of that, what is not the program's or a library's file (MiB)",
    "p99": "`.STATUS` during 16 downloads, 99% (ms)",
    "worst": "`.STATUS` during 16 downloads, slowest (ms)",
    "small_files": "Server CPU for small files (ms)",
    "start": "Start (ms)",
    "list": "`image list` (ms)",
    "files": "`.FILES` (ms)",
    "memory": "Peak resident memory (MiB)",
}
# Measure, who is measured, against whom, and the bound on their ratio or, with no peer, on the value.
# Against the release, a tenth is allowed for noise.
ROWS: list[tuple[str, str, str | None, str]] = [
    ("large", "rmm", "tgt", ">= 3.4"),
    ("cpu", "rmm", "tgt", "<= 0.15"),
    ("medium", "rmm", "tgt", ">= 1.5"),
    ("small", "rmm", "tgt", ">= 2.6"),
    ("write", "rmm", "tgt", ">= 1"),
    ("cold", "rmm", "tgt", ">= 1"),
    ("peak", "rmm", "tgt", "<= 1"),
    ("data", "rmm", "tgt", ""),
    ("ftp", "rmm", "vsftpd", ">= 1"),
    ("ftp", "rmm", "libunftp", ""),
    ("p99", "rmm", None, "<= 10"),
    ("worst", "rmm", None, "<= 100"),
    *((name, "rmm", "release", ">= 0.9") for name in ("large", "medium", "small", "write", "cold", "ftp")),
    *((name, "rmm", "release", "<= 1.1") for name in ("cpu", "peak")),
    ("p99", "rmm", "release", "<= 0.25"),
    ("small_files", "FTP of 10,000", "FTP of 1,000", "<= 11"),
    *((name, "folder", "image", ">= 0.9") for name in ("large", "medium", "small", "ftp")),
    ("start", "sparse", None, "<= 1000"),
    ("memory", "sparse", None, "<= 30"),
    *((name, "100,000 files", "10,000 files", "<= 12") for name in ("start", "list", "files", "memory")),
    *((name, "100,000 files", "release", "<= 1.1") for name in ("start", "list", "files", "memory")),
]


def report(results: Results) -> bool:
    """A ratio is taken within each round, and judged by its median."""

    def shown(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"

    print("| Measure | Of | Against | Result | Middle half | All rounds | Goal | |\n|" + "---|" * 8)
    all_met = True
    for name, server, peer, goal in (row for row in ROWS if (row[1], row[0]) in results):
        ours = results[server, name]
        rounds = [one / other for one, other in zip(ours, results[peer, name], strict=True)] if peer else ours
        low, judged, high = quantiles(rounds, method="inclusive")
        met = not goal or (judged >= float(goal[3:]) if goal[0] == ">" else judged <= float(goal[3:]))
        all_met &= met
        cells = [
            TITLES[name],
            f"{server}: {shown(median(ours))}",
            f"{peer}: {shown(median(results[peer, name]))}" if peer else "",
            shown(judged),
            f"{shown(low)} to {shown(high)}",
            f"{shown(min(rounds))} to {shown(max(rounds))}",
            goal,
            "" if met else "missed",
        ]
        print(f"| {' | '.join(cells)} |")
    return all_met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="the recording's size")
    parser.add_argument("--released", type=Path, required=True, help="the program of the last release")
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part alone; may be repeated")
    parser.add_argument("--rounds", type=int, default=7, choices=range(2, 100), metavar="N")
    parser.add_argument("--seconds", type=int, default=1, help="of each iscsi-perf run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="target") as name:
        results = measure(Path(name).resolve(), options)
    print(f"{options.mib} MiB; {options.rounds} rounds, and {3 * options.rounds} of the short runs; {machine()}\n")
    return 0 if report(results) else 1


if __name__ == "__main__":
    sys.exit(main())
