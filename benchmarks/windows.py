"""rmm.exe under Wine, in turn with tgt and with rmm for Linux, with the same client and the same data."""

import argparse
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from harness import MIB, RMM, machine, run, running, serving, wait_until
from peers import Peer, tgt
from serving import iops, settle

EXE = Path(__file__).resolve().parent.parent / "tests/windows/bin/rmm"
GIGABIT_MIB = 1e9 / 8 / MIB
# What "room to spare" is taken to mean.
GOAL = 2 * GIGABIT_MIB
# The port and the sizes of bare_server.c.
BARE_ADDRESS = ("127.0.0.1", 3261)
HEADER_BYTES = 48
LARGE = "1 MiB in sequence, depth 8"
ONE_AT_A_TIME = "64 KiB in sequence, depth 1"
# By name: the options of iscsi-perf, and the MiB in each read.
READS = {
    LARGE: ("-m 8 -b 2048", 1),
    ONE_AT_A_TIME: ("-m 1 -b 128", 1 / 16),
    "4 KiB at random, depth 32": ("-m 32 -b 8 -r", 1 / 256),
}


@contextmanager
def bare_server(folder: Path) -> Iterator[None]:
    def is_listening() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(BARE_ADDRESS) == 0

    program = folder / "bare_server.exe"
    run("x86_64-w64-mingw32-gcc", "-O2", Path(__file__).with_name("bare_server.c"), "-o", program, "-lws2_32")
    with running(["wine", program], folder / "bare_server.log"):
        wait_until("the bare server listens", is_listening)
        yield


def bare_rate(seconds: int) -> float:
    """The MiB/s that the bare server gives a host with one request at a time."""
    reply = bytearray(HEADER_BYTES + MIB // 16)
    count = 0
    with socket.create_connection(BARE_ADDRESS) as host:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            host.sendall(bytes(HEADER_BYTES))
            if host.recv_into(reply, len(reply), socket.MSG_WAITALL) != len(reply):
                raise ConnectionError("the bare server hung up")
            count += 1
    return count / 16 / seconds


def measure(peers: dict[str, Peer], rounds: int, seconds: int) -> dict[tuple[str, str], list[float]]:
    """MiB/s by read and server, for each round."""
    rates: dict[tuple[str, str], list[float]] = {(read, name): [] for read in READS for name in peers}
    rates[ONE_AT_A_TIME, "bare"] = []
    for read, (options, mebibytes) in READS.items():
        for _ in range(rounds):
            for name, peer in peers.items():
                rates[read, name].append(iops(peer.url, seconds, options) * mebibytes)
            if read == ONE_AT_A_TIME:
                rates[read, "bare"].append(bare_rate(seconds))
    return rates


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch) / name for name in ("exe", "linux")]
        image, data = Path(scratch) / "volume.img", Path(scratch) / "data"
        for folder in folders:
            folder.mkdir()
        data.write_bytes(os.urandom(MIB) * 1020)
        run(RMM, "image", "create", image, "--size", "1GiB", data)
        settle(image, cached=True)
        with (
            serving(image, folders[0], "--read-only", "--state", folders[0] / "state", program=EXE) as exe,
            serving(image, folders[1], "--read-only", "--state", folders[1] / "state") as linux,
            tgt(image, Path(scratch)) as peer,
            bare_server(Path(scratch)),
        ):
            ours = {"exe": exe, "linux": linux}
            peers = {name: Peer(it.pid, f"iscsi://127.0.0.1:{it.iscsi}/{it.iqn}/0") for name, it in ours.items()}
            rates = measure({**peers, "tgt": peer}, options.rounds, options.seconds)
    print(f"{machine()}\n")
    print("| Reads | rmm.exe, MiB/s | Against 1 Gbit/s | Against tgt | Against rmm for Linux |\n|---|---|---|---|---|")
    for read in READS:
        exe_rates = rates[read, "exe"]
        ratios = [median(a / b for a, b in zip(exe_rates, rates[read, name], strict=True)) for name in ("tgt", "linux")]
        rate = median(exe_rates)
        spread = f"{min(exe_rates):.0f} to {max(exe_rates):.0f}"
        print(f"| {read} | {rate:.0f} ({spread}) | {rate / GIGABIT_MIB:.1f} | {ratios[0]:.2f} | {ratios[1]:.2f} |")
    bare_rates = rates[ONE_AT_A_TIME, "bare"]
    share = median(a / b for a, b in zip(rates[ONE_AT_A_TIME, "exe"], bare_rates, strict=True))
    print(
        f"\nWith one read at a time, a server that only answers gives {median(bare_rates):.0f} MiB/s under Wine "
        f"({min(bare_rates):.0f} to {max(bare_rates):.0f}). rmm.exe has {share:.2f} of that."
    )
    # Wine's own limit for one read at a time is close to the goal, and on a slower machine it is below.
    small_rate = median(rates[ONE_AT_A_TIME, "exe"])
    is_at_wines_limit = share >= 0.8 and small_rate >= 1.5 * GIGABIT_MIB
    is_met = median(rates[LARGE, "exe"]) >= GOAL and (small_rate >= GOAL or is_at_wines_limit)
    print(
        f"{'met' if is_met else 'MISSED'}: reads in sequence fill 1 Gbit/s twice over, "
        "or one at a time 1.5 times, with 0.8 of that server's rate"
    )
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
