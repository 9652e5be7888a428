"""rmm.exe under Wine, in turn with tgt and with rmm for Linux, with the same client and the same data."""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from statistics import median

from harness import MIB, RMM, machine, run, serving
from peers import Peer, tgt
from serving import iops, settle

EXE = Path(__file__).resolve().parent.parent / "tests/windows/bin/rmm"
GIGABIT_MIB = 1e9 / 8 / MIB
# What "room to spare" is taken to mean.
GOAL = 2 * GIGABIT_MIB
# By name: the options of iscsi-perf, and the MiB in each read.
READS = {
    "1 MiB in sequence, depth 8": ("-m 8 -b 2048", 1),
    "64 KiB in sequence, depth 1": ("-m 1 -b 128", 1 / 16),
    "4 KiB at random, depth 32": ("-m 32 -b 8 -r", 1 / 256),
}


def measure(peers: dict[str, Peer], rounds: int, seconds: int) -> dict[tuple[str, str], list[float]]:
    """MiB/s by read and server, for each round."""
    rates: dict[tuple[str, str], list[float]] = {(read, name): [] for read in READS for name in peers}
    for read, (options, mebibytes) in READS.items():
        for _ in range(rounds):
            for name, peer in peers.items():
                rates[read, name].append(iops(peer.url, seconds, options) * mebibytes)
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
    is_met = all(median(rates[read, "exe"]) >= GOAL for read in READS if "sequence" in read)
    print(f"{'met' if is_met else 'MISSED'}: reads in sequence fill 1 Gbit/s twice over")
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
