"""`rmm image recover`, `inspect`, `cut` and `download`, each in turn with a peer, on a recording of our own making."""

import argparse
import json
import os
import random
import shutil
import statistics
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from harness import MIB, RMM, machine, run, serving, timed

COUNT_CHANNELS = Path(__file__).resolve().parent.parent / "tests/tools/count_channels.py"
# Of each hundredth of a second: the data type, the count of channels, and the bytes in each one's packet.
MIX = [(0x19, 16, 256), (0x09, 4, 2048), (0x40, 2, 16384)]
Work = Callable[[], object]


def with_checksum(body: bytes) -> bytes:
    return body + struct.pack("<I", sum(struct.unpack(f"<{len(body) // 4}I", body)) & 0xFFFFFFFF)


def header(channel: int, kind: int, sequence: int, counter: int, length: int) -> bytes:
    head = struct.pack("<HHIIBBBB", 0xEB25, channel, length + 24, length - 4, 3, sequence & 255, 3, kind)
    head += counter.to_bytes(6, "little")
    return head + struct.pack("<H", sum(struct.unpack("<11H", head)) & 0xFFFF)


def record(path: Path, size: int) -> int:
    """Writes a sound recording of about `size` bytes, and gives the count of its packets."""
    kinds = [(kind, length) for kind, count, length in MIX for _ in range(count)]
    channels = [(kind, with_checksum(bytes(4) + os.urandom(length - 4))) for kind, length in kinds]
    setup, tick, packets = with_checksum(b"\x07\0\0\0G\\106:17;G\\OD:01-02-2013;;;;"), 0, 1
    with path.open("wb", buffering=MIB) as out:
        out.write(header(0, 0x01, 0, 1, len(setup)) + setup)
        while out.tell() < size:
            counter, (second, part) = 1 + tick * 100_000, divmod(tick, 100)
            if part == 0:
                digits = f"{second % 60:02}00", f"{second // 3600:02}{second // 60 % 60:02}", "100", "0"
                time = with_checksum(struct.pack("<I4H", 1, *(int(it, 16) for it in digits)))
                out.write(header(1, 0x11, second, counter, len(time)) + time)
            for channel, (kind, body) in enumerate(channels, 2):
                out.write(header(channel, kind, tick, counter, len(body)) + body)
            tick, packets = tick + 1, packets + len(channels) + (part == 0)
    return packets


def forget(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def empty(*folders: Path) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    os.sync()


class Program:
    """Runs `rmm`, and keeps the most resident memory of any run, in MiB."""

    peak = 0.0

    def count_packets(self, expected: int, *words: str | Path) -> None:
        with subprocess.Popen([RMM, *words, "--json"], stdout=subprocess.PIPE) as process:
            result = json.load(process.stdout) if process.stdout else {}
            _, status, usage = os.wait4(process.pid, 0)
        self.peak = max(self.peak, usage.ru_maxrss / 1024)
        if status != 0 or result.get("recordings", [result])[0]["packets"] != expected:
            raise RuntimeError(f"{words} has not found the recording whole")


def in_turn(works: dict[str, Work], rounds: int, prepare: Work) -> dict[str, list[float]]:
    seconds: dict[str, list[float]] = {name: [] for name in works}
    # A disk is slower after some work than after other, so none always has the same one before it.
    order = random.Random(1)
    for _ in range(rounds):
        for name in order.sample(list(works), len(works)):
            prepare()
            seconds[name].append(timed(works[name]))
        print(", ".join(f"{name} {times[-1]:.2f} s" for name, times in seconds.items()), file=sys.stderr)
    return seconds


def ratio(times: list[float], others: list[float]) -> tuple[float, str]:
    """The median of each round's own ratio."""
    ratios = [time / other for time, other in zip(times, others, strict=True)]
    return statistics.median(ratios), f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def read(image: Path, folder: Path, elsewhere: Path, packets: int, rounds: int) -> bool:
    rmm, here, there = Program(), folder / "out", elsewhere / "out"
    dd = ["dd", f"if={image}", "bs=1M", "status=none"]
    works: dict[str, Work] = {
        "dd": lambda: run(*dd, "of=/dev/null"),
        "inspect": lambda: rmm.count_packets(packets, "inspect", image, "1"),
        "recover --dry-run": lambda: rmm.count_packets(packets, "image", "recover", image, "--dry-run"),
        "recover to another medium": lambda: rmm.count_packets(packets, "image", "recover", image, there),
        "dd to another medium": lambda: run(*dd, f"of={there}/copy", "conv=fsync"),
        "recover to the same disk": lambda: rmm.count_packets(packets, "image", "recover", image, here),
        "dd to the same disk": lambda: run(*dd, f"of={here}/copy", "conv=fsync"),
    }

    def prepare() -> None:
        empty(here, there)
        forget(image)

    seconds = in_turn(works, rounds, prepare)
    prepare()
    print(f"dd reads {image.stat().st_size / MIB / statistics.median(seconds['dd']):.0f} MiB/s from a cold cache")
    rates = {name: ratio(seconds["dd"], seconds[name]) for name in works if not name.startswith("dd")}
    for name, (_, shown) in rates.items():
        peer = seconds.get(name.replace("recover", "dd"), []) if " to " in name else []
        copying = f", and {ratio(peer, seconds[name])[1]} of dd's when that copies too" if peer else ""
        print(f"{name}: {shown} of dd's read rate (goal: 0.8 or more){copying}")
    print(f"peak memory: {rmm.peak:.1f} MiB (goal: under 64)")
    return rmm.peak < 64 and all(rate >= 0.8 for rate, _ in rates.values())


def cut(image: Path, folder: Path, packets: int, rounds: int) -> bool:
    rmm, out, channels = Program(), folder / "out", sum(count for _, count, _ in MIX)
    dd = ["dd", f"if={image}", "bs=1M", "status=none"]
    part: list[str | Path] = ["cut", image, out / "part", "--name", "1"]
    # There is a setup record, and a time packet for each hundred of a channel.
    ticks = (packets - 1) * 100 // (100 * channels + 1)
    works: dict[str, Work] = {
        "dd": lambda: run(*dd, "of=/dev/null"),
        "cut to one small channel": lambda: rmm.count_packets(packets - (channels - 1) * ticks, *part, "--channels=2"),
        "copying dd": lambda: run(*dd, f"of={out}/copy", "conv=fsync"),
        "cut less one small channel": lambda: rmm.count_packets(packets - ticks, *part, "--without=2"),
    }

    def prepare() -> None:
        empty(out)
        forget(image)

    seconds = in_turn(works, rounds, prepare)
    prepare()
    little = ratio(seconds["dd"], seconds["cut to one small channel"])
    most = ratio(seconds["copying dd"], seconds["cut less one small channel"])
    print(f"cut that keeps little: {little[1]} of the rate of a dd that reads (goal: 0.8 or more)")
    print(f"cut that keeps most: {most[1]} of the rate of a dd that copies and syncs (goal: 0.8 or more)")
    print(f"peak memory: {rmm.peak:.1f} MiB (goal: under 64)")
    return rmm.peak < 64 and min(little[0], most[0]) >= 0.8


def parse(folder: Path, rounds: int) -> bool:
    file = folder / "short.ch10"
    packets = record(file, 128 * MIB)
    works: dict[str, Work] = {
        "pychapter10": lambda: run("python3", COUNT_CHANNELS, file),
        "inspect": lambda: Program().count_packets(packets, "inspect", file),
    }
    seconds = in_turn(works, rounds, lambda: None)
    times, shown = ratio(seconds["pychapter10"], seconds["inspect"])
    print(f"inspect: {shown} times as fast as pychapter10, on 128 MiB in the cache (goal: 20 or more)")
    return times >= 20


def download(image: Path, folder: Path, rounds: int) -> bool:
    out = folder / "out"
    with serving(image, folder) as module:
        url = f"ftp://IRIG%3ACH10:RMM%3AFTP@127.0.0.1:{module.ftp}/"

        def with_curl() -> None:
            run("curl", "-sS", "-o", out / "copy", f"{url}1")
            run("sync", out / "copy")

        works: dict[str, Work] = {
            "curl": with_curl,
            "FTP": lambda: run(RMM, "download", url, out),
            "iSCSI": lambda: run(RMM, "download", f"iscsi://127.0.0.1:{module.iscsi}", out),
        }
        run("dd", f"if={image}", "of=/dev/null", "bs=1M", "status=none")
        seconds = in_turn(works, rounds, lambda: empty(out))
    ratios = {name: ratio(seconds[name], seconds["curl"]) for name in ("FTP", "iSCSI")}
    for name, (_, shown) in ratios.items():
        peer = statistics.median(seconds["curl"])
        print(f"download over {name}: {shown} times the {peer:.1f} s of curl and a sync (goal: 1.15 or less)")
    return all(times <= 1.15 for times, _ in ratios.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["read", "cut", "parse", "download"], help="by default all four")
    parser.add_argument("--folder", type=Path, default=Path("target"), help="on the disk to measure")
    parser.add_argument("--elsewhere", type=Path, default=Path("/dev/shm"), help="on another medium, for the copies")
    parser.add_argument("--mib", type=int, default=1024, help="the recording's size")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as name,
        tempfile.TemporaryDirectory(dir=options.elsewhere) as elsewhere,
    ):
        folder, image = Path(name), Path(name) / "bench.img"
        packets = record(folder / "1", options.mib * MIB)
        run(RMM, "image", "create", image, "--size", f"{options.mib + 3}MiB", folder / "1")
        (folder / "1").unlink()
        print(f"{options.mib} MiB in {packets} packets; median of {options.rounds} rounds, and range; {machine()}")
        parts: dict[str, Callable[[], bool]] = {
            "read": lambda: read(image, folder, Path(elsewhere), packets, options.rounds),
            "cut": lambda: cut(image, folder, packets, options.rounds),
            "parse": lambda: parse(folder, options.rounds),
            "download": lambda: download(image, folder, options.rounds),
        }
        results = [parts[part]() for part in options.parts]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
