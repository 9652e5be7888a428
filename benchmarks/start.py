"""The time from asking for a module to its first Telnet prompt, in turn with Python's own web server."""

import argparse
import os
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

from harness import RMM, Telnet, machine, wait_until
from rmm_ch10 import Module

GOAL_MS = 100


def module(media: list[Path]) -> float:
    started = time.monotonic()
    with Module(*media) as running:
        Telnet(running.telnet[1]).socket.close()
        return 1000 * (time.monotonic() - started)


def peer() -> float:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def answers() -> bool:
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    started, command = time.monotonic(), [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            wait_until("the web server answers", answers)
            return 1000 * (time.monotonic() - started)
        finally:
            server.terminate()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=os.environ.get("RMM_RECORDINGS"), help="recordings")
    parser.add_argument("--rounds", type=int, default=50)
    options = parser.parse_args()
    os.environ["RMM"] = str(RMM)
    cases = {"the demo volume": []} | ({str(options.folder): [options.folder]} if options.folder else {})
    print(f"{options.rounds} rounds; {machine()}")
    medians = []
    for name, media in cases.items():
        ours, theirs = zip(*((module(media), peer()) for _ in range(options.rounds)), strict=True)
        median, other = statistics.median(ours), statistics.median(theirs)
        print(f"With {name}: {median:.1f} ms (slowest {max(ours):.1f}), {median / other:.2f} times http.server's.")
        medians.append(median)
    return 0 if max(medians) < GOAL_MS else 1


if __name__ == "__main__":
    sys.exit(main())
