"""A whole sanitize against dd doing the same writes and reads, on a scratch image of our own."""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path

from harness import MIB, Telnet, machine, peak_memory, run, serving, timed


def with_dd(image: Path, mebibytes: int) -> None:
    """Three erases, two patterns, the address test and the completion file; all but the erases are read back."""
    size = ["bs=4M", f"count={mebibytes // 4}", "status=none"]
    for is_read_back in (False, True, False, True, False, True, True):
        run("dd", "if=/dev/zero", f"of={image}", "oflag=direct", "conv=notrunc,fdatasync", *size)
        if is_read_back:
            run("dd", f"if={image}", "of=/dev/null", "iflag=direct", *size)
    # The address test writes its first quarter twice.
    quarter = ["bs=4M", f"count={mebibytes // 16}", "status=none"]
    run("dd", "if=/dev/zero", f"of={image}", "oflag=direct", "conv=notrunc,fdatasync", *quarter)


def with_rmm(image: Path, folder: Path) -> tuple[float, float, list[float]]:
    """Seconds, peak memory, and the seconds that each reply took."""
    with serving(image, folder) as module:
        telnet, started = Telnet(module.telnet), time.monotonic()
        status, replies = "S 04", [telnet.ask(".SANITIZE")[1]]
        while status.startswith("S 04"):
            time.sleep(0.02)
            status, seconds = telnet.ask(".STATUS")
            replies.append(seconds)
        if not status.startswith("S 12"):
            raise RuntimeError(f"the sanitize ended in {status!r}")
        return time.monotonic() - started, peak_memory(module.pid), replies


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("target"), help="on the disk to measure")
    parser.add_argument("--mib", type=int, default=2048, help="the image's size, a multiple of 4")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        image = folder / "bench.img"
        run("dd", "if=/dev/zero", f"of={image}", f"bs={MIB}", f"count={options.mib}", "oflag=direct", "conv=fsync")
        theirs, ours = [], []
        for _ in range(options.rounds):
            theirs.append(timed(lambda: with_dd(image, options.mib)))
            ours.append(with_rmm(image, folder))
            print(f"dd {theirs[-1]:.2f} s, rmm {ours[-1][0]:.2f} s", file=sys.stderr)
    ratio = statistics.median(seconds for seconds, _, _ in ours) / statistics.median(theirs)
    memory = max(peak for _, peak, _ in ours)
    slowest = 1000 * max(max(replies) for _, _, replies in ours)
    print(f"{options.mib} MiB, median of {options.rounds} rounds; {machine()}")
    print(f"time: {ratio:.2f} times dd's {statistics.median(theirs):.1f} s (goal: 1.05 or less)")
    print(f"peak memory: {memory:.1f} MiB (goal: under 64)")
    print(f"slowest reply to .SANITIZE or .STATUS: {slowest:.1f} ms (goal: 100 or less)")
    return 0 if ratio <= 1.05 and memory < 64 and slowest <= 100 else 1


if __name__ == "__main__":
    sys.exit(main())
