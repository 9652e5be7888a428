"""The commands that move recordings, each in turn with the last release and a peer, on a recording that we make."""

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
from dataclasses import dataclass
from enum import Enum
from functools import partial
from pathlib import Path

from harness import MIB, RMM, machine, run, running, serving, timed, wait_until

COUNT_CHANNELS = Path(__file__).resolve().parent.parent / "tests/tools/count_channels.py"
# Of each hundredth of a second: the kind of input, its data type and the count of its channels.
MIX = [("1553IN", 0x19, 16), ("PCMIN", 0x09, 4), ("VIDIN", 0x40, 2)]
MODULES = 6
Work = Callable[[], object]
Command = Callable[["Program"], object]
# The time of each round, by the name of what was timed.
Seconds = dict[str, list[float]]


def with_checksum(body: bytes) -> bytes:
    return body + struct.pack("<I", sum(struct.unpack(f"<{len(body) // 4}I", body)) & 0xFFFFFFFF)


def header(channel: int, kind: int, sequence: int, counter: int, length: int) -> bytes:
    head = struct.pack("<HHIIBBBB", 0xEB25, channel, length + 24, length - 4, 3, sequence & 255, 3, kind)
    head += counter.to_bytes(6, "little")
    return head + struct.pack("<H", sum(struct.unpack("<11H", head)) & 0xFFFF)


def data_packet_body(kind: int) -> bytes:
    """Ten bus messages, sixteen PCM frames or 87 transport packets. Their stamps are those of a flight's start."""
    if kind == 0x19:
        messages = (struct.pack("<Q3H", 1000 * n, 0, 0, 12) + os.urandom(12) for n in range(10))
        return with_checksum(struct.pack("<I", 10) + b"".join(messages))
    if kind == 0x09:
        frames = (struct.pack("<QH", 6000 * n, 0xF000) + os.urandom(118) for n in range(16))
        return with_checksum(struct.pack("<I", 0x7F080000) + b"".join(frames))
    return with_checksum(bytes(4) + os.urandom(87 * 188))


def setup_body() -> bytes:
    inputs = ["TIMEIN", *(name for name, _, count in MIX for _ in range(count))]
    text = "G\\106:17;G\\OD:01-02-2013;"
    text += "".join(f"R-1\\TK1-{n}:{n};R-1\\CHE-{n}:T;R-1\\CDT-{n}:{name};" for n, name in enumerate(inputs, 1))
    return with_checksum(b"\x07\0\0\0" + text.encode() + bytes(-len(text) % 4))


def record(path: Path, size: int) -> int:
    """Writes a sound recording of about `size` bytes, and gives the count of its packets."""
    channels = [(kind, data_packet_body(kind)) for _, kind, count in MIX for _ in range(count)]
    setup = setup_body()
    tick = 0
    packets = 1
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
    """Runs one build of `rmm`, and keeps the most resident memory of any run, in MiB."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.peak = 0.0

    def run(self, *words: str | Path) -> bytes:
        with subprocess.Popen([self.path, *words], stdout=subprocess.PIPE) as process:
            printed = process.stdout.read() if process.stdout else b""
            _, status, usage = os.wait4(process.pid, 0)
        self.peak = max(self.peak, usage.ru_maxrss / 1024)
        if status != 0:
            raise RuntimeError(f"{self.path} {words} has failed")
        return printed

    def count_packets(self, expected: int, *words: str | Path) -> None:
        result = json.loads(self.run(*words, "--json"))
        if result.get("recordings", [result])[0]["packets"] != expected or result.get("warnings"):
            raise RuntimeError(f"{self.path} {words} has not found the recording whole")


class Group(Enum):
    """The kinds of goal, which are judged apart."""

    RELEASE = "Against the release, with a tenth allowed for noise"
    PEERS = "Against other programs, and memory"


@dataclass
class Row:
    group: Group
    text: str
    is_met: bool


def in_turn(works: dict[str, Work], rounds: int, prepare: Work) -> Seconds:
    seconds: Seconds = {name: [] for name in works}
    # A disk is slower after some work than after other, so none always has the same one before it.
    order = random.Random(1)
    for _ in range(rounds):
        for name in order.sample(list(works), len(works)):
            prepare()
            seconds[name].append(timed(works[name]))
        print(", ".join(f"{name} {times[-1]:.2f} s" for name, times in seconds.items()), file=sys.stderr)
    return seconds


class Bench:
    """One run of the benchmark: its files, the two programs, and the results so far."""

    def __init__(self, folder: Path, elsewhere: Path, options: argparse.Namespace) -> None:
        self.folder = folder
        self.out = folder / "out"
        self.out_elsewhere = elsewhere / "out"
        self.rounds: int = options.rounds
        self.released: Path = options.released
        self.rows: list[Row] = []
        self.recording = folder / "1"
        self.packets = record(self.recording, options.mib * MIB)
        self.image = folder / "bench.img"
        self.image_size = f"{options.mib + 3}MiB"
        run(RMM, "image", "create", self.image, "--size", self.image_size, self.recording)

    def measure(
        self,
        commands: dict[str, Command],
        peers: dict[str, Work],
        prepare: Work,
        mib: int = 64,
        share_of_release: float | None = 0.9,
    ) -> Seconds:
        """Times each command with both programs, in turn with the peers. Adds the rows for the release and memory."""
        today = Program(RMM)
        release = Program(self.released)
        works = dict(peers)
        for name, command in commands.items():
            works[name] = partial(command, today)
            works[f"the release's {name}"] = partial(command, release)
        seconds = in_turn(works, self.rounds, prepare)
        for name in commands:
            self.compare(Group.RELEASE, seconds, name, f"the release's {name}", share_of_release)
        memory = f"peak memory of {', '.join(commands)}: {today.peak:.1f} MiB, and the release's {release.peak:.1f}"
        self.rows.append(Row(Group.PEERS, f"{memory} (goal: under {mib})", today.peak < mib))
        empty(self.out, self.out_elsewhere)
        return seconds

    def compare(self, group: Group, seconds: Seconds, name: str, peer: str, goal: float | None = None) -> None:
        """Notes the rate of `name` as a share of the peer's. That is the median of each round's own ratio."""
        ratios = [theirs / ours for ours, theirs in zip(seconds[name], seconds[peer], strict=True)]
        rate = statistics.median(ratios)
        text = f"{name}: {rate:.2f} ({min(ratios):.2f} to {max(ratios):.2f}) of the rate of {peer}"
        text += f", which takes {statistics.median(seconds[peer]):.2f} s"
        if goal is not None:
            text += f" (goal: {goal:.2g} or more)"
        self.rows.append(Row(group, text, goal is None or rate >= goal))

    def from_cold_cache(self) -> None:
        empty(self.out, self.out_elsewhere)
        forget(self.image)
        forget(self.recording)

    def read_with_dd(self) -> None:
        run("dd", f"if={self.image}", "bs=1M", "status=none", "of=/dev/null")

    def copy_with_dd(self, folder: Path) -> None:
        run("dd", f"if={self.image}", "bs=1M", "status=none", f"of={folder}/copy", "conv=fsync")

    def inspect(self) -> None:
        commands: dict[str, Command] = {
            "inspect": lambda rmm: rmm.count_packets(self.packets, "inspect", self.image, "1")
        }
        seconds = self.measure(commands, {"a reading dd": self.read_with_dd}, self.from_cold_cache, 32)
        self.compare(Group.PEERS, seconds, "inspect", "a reading dd", 0.9)

    def read(self) -> None:
        def recover(destination: str | Path) -> Command:
            return lambda rmm: rmm.count_packets(self.packets, "image", "recover", self.image, destination)

        commands: dict[str, Command] = {
            "recover --dry-run": recover("--dry-run"),
            "recover to another medium": recover(self.out_elsewhere),
            "recover to the same disk": recover(self.out),
        }
        peers: dict[str, Work] = {
            "a reading dd": self.read_with_dd,
            "dd to another medium": lambda: self.copy_with_dd(self.out_elsewhere),
            "dd to the same disk": lambda: self.copy_with_dd(self.out),
        }
        seconds = self.measure(commands, peers, self.from_cold_cache)
        rate = self.image.stat().st_size / MIB / statistics.median(seconds["a reading dd"])
        self.rows.append(Row(Group.PEERS, f"dd reads {rate:.0f} MiB/s from a cold cache", True))
        self.compare(Group.PEERS, seconds, "recover --dry-run", "a reading dd", 0.8)
        for place in ("another medium", "the same disk"):
            self.compare(Group.PEERS, seconds, f"recover to {place}", f"dd to {place}", 0.8)

    def cut(self) -> None:
        def keeping(packets: int, choice: str) -> Command:
            return lambda rmm: rmm.count_packets(packets, "cut", self.image, self.out / "part", "--name", "1", choice)

        channels = sum(count for _, _, count in MIX)
        # There is a setup record, and a time packet for each hundred of a channel.
        ticks = (self.packets - 1) * 100 // (100 * channels + 1)
        commands = {
            "cut that keeps little": keeping(self.packets - (channels - 1) * ticks, "--channels=2"),
            "cut that keeps most": keeping(self.packets - ticks, "--without=2"),
        }
        peers: dict[str, Work] = {
            "a reading dd": self.read_with_dd,
            "a copying dd": lambda: self.copy_with_dd(self.out),
        }
        seconds = self.measure(commands, peers, self.from_cold_cache)
        self.compare(Group.PEERS, seconds, "cut that keeps little", "a reading dd", 0.8)
        self.compare(Group.PEERS, seconds, "cut that keeps most", "a copying dd", 0.8)

    def copy(self) -> None:
        blank = self.out / "blank.img"

        def prepare() -> None:
            self.from_cold_cache()
            run(RMM, "image", "create", blank, "--size", self.image_size)

        commands: dict[str, Command] = {
            "image add": lambda rmm: rmm.run("image", "add", blank, self.recording),
            "image extract": lambda rmm: rmm.run("image", "extract", self.image, self.out / "files"),
        }
        seconds = self.measure(commands, {"a copying dd": lambda: self.copy_with_dd(self.out)}, prepare)
        for name in commands:
            self.compare(Group.PEERS, seconds, name, "a copying dd")

    def parse(self) -> None:
        file = self.folder / "short.ch10"
        packets = record(file, min(128 * MIB, self.recording.stat().st_size))
        name = f"inspect of {file.stat().st_size // MIB} MiB in the cache"
        commands: dict[str, Command] = {name: lambda rmm: rmm.count_packets(packets, "inspect", file)}
        peers: dict[str, Work] = {"pychapter10": lambda: run("python3", COUNT_CHANNELS, file)}
        # The release checks only the framing, so where no disk sets the pace, it is no yardstick.
        seconds = self.measure(commands, peers, lambda: None, share_of_release=None)
        self.compare(Group.PEERS, seconds, name, "pychapter10", 20)

    def download(self) -> None:
        """Today's module serves all three clients. scripts/bench compares the servers."""
        with serving(self.image, self.folder) as module:
            url = f"ftp://IRIG%3ACH10:RMM%3AFTP@127.0.0.1:{module.ftp}/"

            def with_curl() -> None:
                run("curl", "-sS", "-o", self.out / "copy", f"{url}1")
                run("sync", self.out / "copy")

            commands: dict[str, Command] = {
                "download over FTP": lambda rmm: rmm.run("download", url, self.out),
                "download over iSCSI": lambda rmm: rmm.run("download", f"iscsi://127.0.0.1:{module.iscsi}", self.out),
            }
            self.read_with_dd()
            seconds = self.measure(commands, {"curl and a sync": with_curl}, lambda: empty(self.out))
        for name in commands:
            self.compare(Group.PEERS, seconds, name, "curl and a sync", 1)

    def several(self) -> None:
        """Six modules, each behind a link of 1 Gbit/s, beside one of them and beside six dd that write as much."""
        size = self.recording.stat().st_size
        (self.folder / "link.toml").write_text('[[step]]\nat = 0\nrate_limit = "1 Gbit/s"\n')
        bench = f'[[module]]\ncount = {MODULES}\nmedia = "{self.recording.resolve()}"\nscenario = "link.toml"\n'
        (self.folder / "bench.toml").write_text(bench)
        ready = self.folder / "bench.json"
        rmm = Program(RMM)

        def write_with_dd() -> None:
            words = ["dd", f"if={self.recording}", "bs=1M", "status=none", "conv=fsync"]
            writers = [subprocess.Popen([*words, f"of={self.out}/{number}"]) for number in range(MODULES)]
            if any(writer.wait() for writer in writers):
                raise RuntimeError("dd has failed")

        with running([RMM, "bench", self.folder / "bench.toml", "--ready-file", ready], self.folder / "bench.log"):
            wait_until("the bench is ready", ready.exists)
            hosts = [f"{module['address']}:{module['telnet']}" for module in json.loads(ready.read_text())["modules"]]
            works: dict[str, Work] = {
                "one module": lambda: rmm.run("download", hosts[0], self.out),
                "six modules": lambda: rmm.run("download", *hosts, self.out),
                "six dd": write_with_dd,
            }
            seconds = in_turn(works, self.rounds, lambda: empty(self.out))
        empty(self.out)
        medians = {name: statistics.median(times) for name, times in seconds.items()}
        is_disk_the_limit = medians["six dd"] > 1.2 * medians["one module"]
        self.compare(Group.PEERS, seconds, "six modules", "one module", None if is_disk_the_limit else 1 / 1.2)
        self.compare(Group.PEERS, seconds, "six modules", "six dd", 0.9 if is_disk_the_limit else None)
        rate = MODULES * size / MIB / medians["six dd"]
        self.rows.append(Row(Group.PEERS, f"six dd write {rate:.0f} MiB/s, and six links carry {MODULES * 119}", True))
        self.rows.append(
            Row(Group.PEERS, f"peak memory with six modules: {rmm.peak:.1f} MiB (goal: under 64)", rmm.peak < 64)
        )


PARTS = {
    "inspect": Bench.inspect,
    "read": Bench.read,
    "cut": Bench.cut,
    "copy": Bench.copy,
    "parse": Bench.parse,
    "download": Bench.download,
    "several": Bench.several,
}


def report(rows: list[Row]) -> int:
    """Prints each group with a verdict of its own, and returns the exit code."""
    missed = {row.group for row in rows if not row.is_met}
    for group in Group:
        members = [row for row in rows if row.group == group]
        if members:
            print(f"\n{group.value}: {'MISSED' if group in missed else 'met'}")
        for row in members:
            print(f"  {row.text}{'' if row.is_met else ' MISSED'}")
    return 1 if missed else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--released", type=Path, required=True, help="the program of the last release")
    parser.add_argument("--folder", type=Path, default=Path("target"), help="on the disk to measure")
    parser.add_argument("--elsewhere", type=Path, default=Path("/dev/shm"), help="on another medium, for the copies")
    parser.add_argument("--mib", type=int, default=1024, help="the recording's size")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    for part in options.parts:
        if part not in PARTS:
            parser.error(f"there is no part {part}")
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        tempfile.TemporaryDirectory(dir=options.elsewhere) as elsewhere,
    ):
        bench = Bench(Path(folder), Path(elsewhere), options)
        for part in options.parts or PARTS:
            PARTS[part](bench)
    print(f"{options.mib} MiB in {bench.packets} packets; median of {options.rounds} rounds, and range; {machine()}")
    return report(bench.rows)


if __name__ == "__main__":
    sys.exit(main())
