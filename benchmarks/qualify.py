"""The time and the scratch space of the whole of `rmm qualify` with `rmm download`, beside a dd of as many bytes."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, RMM, machine, run, timed

GOAL_SECONDS = 60
GOAL_BYTES = 6e9
# About as much as the scenarios' cartridges hold.
PEER_MIB = 4200


@dataclass
class Round:
    seconds: float
    scratch_bytes: int
    passed: int


def qualify(wire: str, folder: Path) -> Round:
    """Scratch space is how far the file system's use rises, so that files without a name count too."""
    command = [str(RMM), "qualify", "--json", "--wire", wire, "--"]
    command += [str(RMM), "download", f"{wire}://{{host}}:{{{wire}}}", "{out}"]
    used_before = shutil.disk_usage(folder).used
    most_used = used_before
    started = time.monotonic()
    with tempfile.TemporaryFile() as report:
        with subprocess.Popen(command, stdout=report, env={**os.environ, "TMPDIR": str(folder)}) as process:
            while process.poll() is None:
                most_used = max(most_used, shutil.disk_usage(folder).used)
                time.sleep(0.05)
        seconds = time.monotonic() - started
        report.seek(0)
        counts = json.load(report)["counts"]
    if process.returncode != 0:
        raise RuntimeError(f"rmm download does not pass over {wire}: {counts}")
    return Round(seconds, most_used - used_before, counts["pass"])


def write_with_dd(folder: Path) -> None:
    run("dd", "if=/dev/zero", f"of={folder / 'peer'}", f"bs={MIB}", f"count={PEER_MIB}", "conv=fsync")
    (folder / "peer").unlink()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"{options.rounds} rounds; {machine()}")
    has_met_goals = True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for wire in ("iscsi", "ftp"):
            rounds = []
            ratios = []
            for _ in range(options.rounds):
                rounds.append(qualify(wire, folder))
                ratios.append(rounds[-1].seconds / timed(lambda: write_with_dd(folder)))
            seconds = statistics.median(it.seconds for it in rounds)
            scratch = max(it.scratch_bytes for it in rounds)
            print(
                f"{wire}: {rounds[0].passed} scenarios pass in {seconds:.1f} s (goal: under {GOAL_SECONDS}), "
                f"{statistics.median(ratios):.1f} times as long as dd takes to write {PEER_MIB} MiB, "
                f"with {scratch / 1e9:.2f} GB of scratch space (goal: under {GOAL_BYTES / 1e9:.0f})"
            )
            has_met_goals = has_met_goals and seconds < GOAL_SECONDS and scratch < GOAL_BYTES
    return 0 if has_met_goals else 1


if __name__ == "__main__":
    sys.exit(main())
