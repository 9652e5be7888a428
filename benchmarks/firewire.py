"""`rmm download` over the virtual IEEE 1394 bus, in turn with the same over iSCSI."""

import argparse
import hashlib
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from harness import MIB, RMM, machine, run, serving

S800_MB_PER_SECOND = 100


def download(source: str, folder: Path, expected: str) -> float:
    """MB/s, with the time to hash the copy and to sync it."""
    started = time.monotonic()
    [file] = json.loads(run(RMM, "download", source, folder, "--json"))["files"]
    seconds = time.monotonic() - started
    shutil.rmtree(folder)
    if file["sha256"] != expected:
        raise RuntimeError(f"{source} gave other data")
    return float(file["size"] / 1e6 / seconds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="the recording's size")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="target") as name:
        folder = Path(name)
        flight, image = folder / "flight", folder / "v.img"
        run("dd", "if=/dev/urandom", f"of={flight}", "bs=1M", f"count={options.mib}")
        run(RMM, "image", "create", image, "--size", str((options.mib + 1) * MIB), flight)
        with flight.open("rb") as opened:
            expected = hashlib.file_digest(opened, "sha256").hexdigest()
        with serving(image, folder, "--sbp2", folder / "bus") as module:
            sources = [f"sbp2:{folder}/bus", f"iscsi://127.0.0.1:{module.iscsi}"]
            rounds = [[download(source, folder / "out", expected) for source in sources] for _ in range(options.rounds)]
    sbp2, iscsi = map(median, zip(*rounds, strict=True))
    print(f"{options.mib} MiB, medians of {options.rounds} rounds; {machine()}")
    print(f"SBP-2: {sbp2:.0f} MB/s, {sbp2 / iscsi:.2f} times iSCSI's {iscsi:.0f}. Goal: over {S800_MB_PER_SECOND}.")
    return 0 if sbp2 > S800_MB_PER_SECOND else 1


if __name__ == "__main__":
    sys.exit(main())
