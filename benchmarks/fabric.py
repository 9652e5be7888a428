"""Turns the lines of guest-fabric into ratios, each taken within a round."""

import sys
from collections import defaultdict
from statistics import median

from harness import machine

GOAL = 0.8


def main() -> int:
    rates: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for line in sys.stdin:
        if line.startswith("RESULT;"):
            _, name, disk, rate = line.strip().split(";")
            rates[name][disk].append(int(rate) / 1024)
    print(machine())
    middles = []
    for name, disks in rates.items():
        ours, theirs = disks["sda"], disks["sdb"]
        ratios = [own / peer for own, peer in zip(ours, theirs, strict=True)]
        middles.append(median(ratios))
        print(
            f"{name}: {median(ours):.1f} MiB/s against fileio's {median(theirs):.1f}; "
            f"ratio {middles[-1]:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        )
    return 0 if min(middles) >= GOAL else 1


if __name__ == "__main__":
    sys.exit(main())
