"""Generated cartridges over iSCSI, in turn with tgt on a cached file; and the time and memory that 2 TB take."""

import argparse
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from statistics import median, quantiles

from harness import RMM, Telnet, machine, peak_memory, run, serving
from peers import tgt
from serving import in_turn, iscsi_peer, large_reads, medium_reads, settle, small_reads

EXAMPLE = Path(__file__).resolve().parent.parent / "images/flights.toml"
# Each read's title, and the least ratio to tgt. A download is sequential, so random reads have no goal.
READS = {
    large_reads: ("large", "iSCSI 1 MiB sequential read, depth 8 (MiB/s)", 1.0),
    medium_reads: ("medium", "iSCSI 64 KiB sequential read, depth 1 (MiB/s)", 1.0),
    small_reads: ("small", "iSCSI 4 KiB random read, depth 32 (IOPS)", 0.0),
}
GOAL_MS, GOAL_MIB = 1000, 40


def compare_reads(folder: Path, options: argparse.Namespace) -> bool:
    file, sized = folder / "flight", folder / "sized.toml"
    run("dd", "if=/dev/urandom", f"of={file}", "bs=1M", f"count={options.mib}")
    sized.write_text('[[flight]]\ncount = 100\nsize = "20GB"\n')
    plans, is_met = {"One channel of each type": EXAMPLE, "Flights of an exact size": sized}, True
    print("| Measure | Plan | rmm | tgt | Ratio | Middle half |\n|---|---|---|---|---|---|")
    with ExitStack() as stack:
        modules = {
            name: stack.enter_context(serving(plan, folder, program=options.rmm)) for name, plan in plans.items()
        }
        peers = {name: iscsi_peer(module) for name, module in modules.items()}
        peers["tgt"] = stack.enter_context(tgt(file, folder))
        for reads, (key, title, goal) in READS.items():
            settle(file, cached=True)
            rates = defaultdict(list)
            for name, peer in in_turn(peers, options.rounds):
                rates[name].append(reads(peer, options.seconds)[key])
            for name in plans:
                ratios = [ours / theirs for ours, theirs in zip(rates[name], rates["tgt"], strict=True)]
                low, ratio, high = quantiles(ratios, method="inclusive")
                figures = f"{median(rates[name]):,.0f} | {median(rates['tgt']):,.0f} | {ratio:.2f}"
                print(f"| {title} | {name} | {figures} | {low:.2f} to {high:.2f} |" + " MISSED" * (ratio < goal))
                is_met &= ratio >= goal
    return is_met


def measure_start(folder: Path, options: argparse.Namespace) -> bool:
    """The time is until the module has listed its files. The memory is the peak after reads from all over."""
    times, peaks = [], []
    for _ in range(options.rounds):
        started = time.monotonic()
        with serving(EXAMPLE, folder, program=options.rmm) as module:
            listing, _ = Telnet(module.telnet).ask(".FILES")
            times.append(1000 * (time.monotonic() - started))
            size = sum(int(line.split()[3]) for line in listing.splitlines()[:-1])
            if size < 2e12:
                raise RuntimeError(f"the cartridge has only {size} bytes")
            run(
                "qemu-img",
                "bench",
                "-f",
                "raw",
                "-d",
                "8",
                "-s",
                "1M",
                "-S",
                "1900M",
                "-c",
                "1000",
                iscsi_peer(module).url,
            )
            peaks.append(peak_memory(module.pid))
    print(f"\n{size / 1e12:.2f} TB are ready in {median(times):.1f} ms (slowest {max(times):.1f}).")
    print(f"Peak resident memory is {max(peaks):.1f} MiB.")
    return max(times) < GOAL_MS and max(peaks) < GOAL_MIB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rmm", type=Path, default=RMM, help="the program [default: the release build]")
    parser.add_argument("--rounds", type=int, default=9, help="at least 2")
    parser.add_argument("--seconds", type=int, default=2, help="for each run of reads")
    parser.add_argument("--mib", type=int, default=1024, help="the size of tgt's file")
    options = parser.parse_args()
    print(f"{options.rounds} rounds; {machine()}\n")
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        results = [compare_reads(Path(folder), options), measure_start(Path(folder), options)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
