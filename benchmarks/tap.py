"""Downloads over our own stack, beside the kernel's over a veth pair. Runs in a network namespace of its own."""

import json
import re
import statistics
import sys
import tempfile
from pathlib import Path

from harness import MIB, RMM, machine, run, running, timed, wait_until

SIZE = 512 * MIB
GOAL = 120


def measure(folder: Path, command: list[str | Path]) -> list[float]:
    """MB/s over FTP and over iSCSI, each the median of three."""
    ready = folder / "ready.json"
    ready.unlink(missing_ok=True)
    with running([*command, "--ready-file", ready], folder / "log"):
        wait_until("rmm has its static address", ready.exists)
        iqn = json.loads(ready.read_text())["iqn"]
        url = "ftp://IRIG%3ACH10:RMM%3AFTP@10.9.3.2:921/flight"
        ftp = [SIZE / timed(lambda: run("curl", "-sS", "-o", "/dev/null", url)) for _ in range(3)]
        perf = [run("iscsi-perf", "-t", "3", "-m", "8", "-b", "2048", f"iscsi://10.9.3.2/{iqn}/0") for _ in range(3)]
        iscsi = [int(re.findall(r"iops average (\d+)", output)[-1]) * MIB for output in perf]
    return [statistics.median(rates) / 1e6 for rates in (ftp, iscsi)]


def main() -> int:
    if run("ip", "link", "show", "up"):
        raise SystemExit("This needs an empty network namespace; run scripts/bench-tap.")
    with tempfile.TemporaryDirectory(dir="target") as name:
        folder = Path(name)
        run("dd", "if=/dev/urandom", f"of={folder}/flight", f"bs={MIB}", f"count={SIZE // MIB}")
        run(RMM, "image", "create", folder / "v.img", "--size", str(SIZE + MIB), folder / "flight")
        serve: list[str | Path] = [RMM, "serve", folder / "v.img"]
        run("sh", "-ec", "ip tuntap add tap0 mode tap; ip address add 10.9.3.1/8 dev tap0; ip link set tap0 up")
        ours = measure(folder, [*serve, "--tap", "tap0"])
        run("ip", "link", "delete", "tap0")
        with running(["unshare", "--net", "sleep", "300"], folder / "log") as holder:
            wait_until("it is there", lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "sleep\n")
            run("ip", "link", "add", "port", "type", "veth", "peer", "name", "eth0", "netns", str(holder.pid))
            run("sh", "-ec", "ip address add 10.9.3.1/8 dev port; ip link set port up")
            kernel = measure(folder, ["nsenter", f"--net=/proc/{holder.pid}/ns/net", *serve, "--interface", "eth0"])
    print(machine())
    for service, own, theirs in zip(("FTP", "iSCSI"), ours, kernel, strict=True):
        print(f"{service}: {own:.0f} MB/s over TAP (goal: {GOAL}), {own / theirs:.2f} of the kernel's {theirs:.0f}")
    return 0 if min(ours) >= GOAL else 1


if __name__ == "__main__":
    sys.exit(main())
