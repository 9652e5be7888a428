"""The verification of a sealed module against iscsi-perf, and the memory of an audit of many media."""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import MIB, RMM, machine, run, serving, timed

MANY_RECORDS = RMM.parent / "examples" / "many_records"


def perf_rate(url: str) -> float:
    """MiB/s for 1 MiB commands at depth 8."""
    # Left alone it frees and maps each buffer anew, which would flatter us.
    keeps_memory = ["env", "MALLOC_TRIM_THRESHOLD_=1000000000", "MALLOC_MMAP_THRESHOLD_=33554432"]
    output = run(*keeps_memory, "iscsi-perf", "-t", "2", "-m", "8", "-b", "2048", url)
    return float(re.findall(r"iops average (\d+)", output)[-1])


def verification_ratio(folder: Path, mebibytes: int, rounds: int) -> float:
    image = folder / "module.img"
    with image.open("wb") as file:
        file.truncate(mebibytes * MIB)
    with serving(image, folder) as module:
        address, station = f"127.0.0.1:{module.telnet}", ["--station", str(folder / "station")]
        report = ["--report", str(folder / "module.json")]
        run(RMM, "sanitize", address, "--yes", *station, *report)
        ratios = []
        for _ in range(rounds):
            run(RMM, "verify", address, *station, *report)
            theirs = perf_rate(f"iscsi://127.0.0.1:{module.iscsi}/{module.iqn}/0")
            ours = mebibytes / timed(lambda: run(RMM, "verify", address, *station, *report))
            print(f"iscsi-perf {theirs:.0f} MiB/s, verify {ours:.0f} MiB/s", file=sys.stderr)
            ratios.append(ours / theirs)
    return statistics.median(ratios)


def audit_memory(folder: Path, count: int) -> float:
    """The peak in MiB, with all three outputs."""
    image, report, check, records = (folder / name for name in ("a.img", "a.json", "check.json", "records"))
    image.write_bytes(bytes(MIB))
    run(RMM, "sanitize", image, "--yes", "--operator", "First Name", "--report", report)
    run(RMM, "verify", image, "--operator", "Second Name", "--report", report, "--record", check)
    records.mkdir()
    key = run(MANY_RECORDS, report, check, str(count), records).strip()
    outputs: list[str | Path] = ["--json", "--csv", folder / "register.csv", "--report", folder / "register.pdf"]
    audit = subprocess.Popen([RMM, "audit", records, "--public-key", key, *outputs], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(audit.pid, 0)
    if status != 0 or len((folder / "register.csv").read_text().splitlines()) != count + 1:
        raise RuntimeError("the audit has not passed all the media")
    return usage.ru_maxrss / 1024


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=4096, help="the module's size")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--media", type=int, default=10_000, help="how many media are audited")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="target") as name:
        ratio = verification_ratio(Path(name).resolve(), options.mib, options.rounds)
        memory = audit_memory(Path(name).resolve(), options.media)
    print(machine())
    print(f"verify: {ratio:.2f} of iscsi-perf's rate, median of {options.rounds} rounds (goal: 0.9 or more)")
    print(f"audit of {options.media} media: {memory:.1f} MiB (goal: under 64)")
    return 0 if ratio >= 0.9 and memory < 64 else 1


if __name__ == "__main__":
    sys.exit(main())
