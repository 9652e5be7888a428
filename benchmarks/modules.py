"""Many modules in one process, all found by SLP and then downloaded from at once."""

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import MIB, RMM, machine, peak_memory, run, running, wait_until

GOAL_MIB = 200
# Long enough for every client to start while the first is still being held back.
HOLD_SECONDS = 5


def write_bench(folder: Path, count: int, mebibytes: int) -> dict[str, str]:
    """Each module has its own image, with its own data. Returns their sums by serial number."""
    sums, flight = {}, folder / "flight"
    for number in range(1, count + 1):
        run("dd", "if=/dev/urandom", f"of={flight}", "bs=1M", f"count={mebibytes}")
        run(RMM, "image", "create", folder / f"{number}.img", "--size", str((mebibytes + 1) * MIB), flight)
        sums[f"B-{number}"] = hashlib.sha256(flight.read_bytes()).hexdigest()
    (folder / "bench.toml").write_text(
        f'[[module]]\ncount = {count}\nmedia = "{{n}}.img"\nidentity.serial = "B"\nscenario = "hold.toml"\n'
        'transcript = "{n}.jsonl"\n'
    )
    (folder / "hold.toml").write_text(
        f'[[step]]\nat = 0\nrate_limit = "1 Mbit/s"\n[[step]]\nat = {2 + HOLD_SECONDS}\nclear = true\n'
    )
    return sums


def most_at_once(folder: Path) -> int:
    """By the modules' transcripts, the most iSCSI and FTP sessions that were open together."""
    events = [json.loads(line) for file in folder.glob("*.jsonl") for line in file.read_text().splitlines()]
    now = most = 0
    for event in sorted(events, key=lambda event: event["time"].rstrip("Z")):
        if event.get("service") in ("iscsi", "ftp"):
            now += {"connect": 1, "disconnect": -1}.get(event["kind"], 0)
            most = max(most, now)
    return most


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modules", type=int, default=100)
    parser.add_argument("--mib", type=int, default=32, help="the size of each module's recording")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="target") as name:
        folder = Path(name).resolve()
        sums, ready = write_bench(folder, options.modules, options.mib), folder / "ready.json"
        with running([RMM, "bench", folder / "bench.toml", "--ready-file", ready], folder / "rmm.log") as bench:
            wait_until("the bench is ready", ready.exists)
            idle, started = peak_memory(bench.pid), time.monotonic()
            found = json.loads(run(RMM, "discover", "127.0.0.0/22", "--json"))
            downloads = {}
            for number, module in enumerate(found):
                source = f"{('iscsi', 'ftp')[number % 2]}://{module['address']}"
                command: list[str | Path] = [RMM, "download", source, folder / module["serial"], "--json"]
                downloads[module["serial"]] = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
            outcomes = {
                serial: json.loads(process.communicate(timeout=600)[0]) for serial, process in downloads.items()
            }
            seconds, peak = time.monotonic() - started, peak_memory(bench.pid)
            bench.terminate()
            bench.wait()
        right = sum([file["sha256"] for file in it["files"]] == [sums[serial]] for serial, it in outcomes.items())
        together = most_at_once(folder)
    print(f"{options.modules} modules with {options.mib} MiB each, half by iSCSI and half by FTP; {machine()}")
    print(f"Found: {len(found)}. Downloads at once: {together}. Right sums: {right}, after {seconds:.0f} s.")
    print(f"Peak resident memory: {peak:.0f} MiB, and {idle:.0f} MiB before any host came. Goal: under {GOAL_MIB}.")
    return 0 if min(len(found), right, together) >= options.modules and peak < GOAL_MIB else 1


if __name__ == "__main__":
    sys.exit(main())
