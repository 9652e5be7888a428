"""Recording a UDP stream, and replaying one at its pace, each in turn with the plainest program that does the same."""

import argparse
import hashlib
import multiprocessing
import os
import socket
import struct
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

from harness import MIB, RMM, Telnet, cpu_seconds, machine, peak_memory, run, serving

UDP_SEGMENT, SO_RCVBUFFORCE, SO_TIMESTAMPNS = 103, 33, 35
DATAGRAM, RUN, PER_PACKET = 1472, 1464, 11
STEP, GOAL_MS = 0.002, 10


def header(length: int, number: int, seconds: float, data_type: int = 0x09) -> bytes:
    fields = struct.pack(
        "<HHIIBBBBQ", 0xEB25, 1, length, length - 24, 3, number % 256, 0, data_type, int(seconds * 1e7)
    )
    return fields[:22] + struct.pack("<H", sum(struct.unpack("<11H", fields[:22])) & 0xFFFF)


def send(port: int, bits_per_second: float, seconds: float) -> tuple[int, float, str]:
    """Format 3. Returns the packets' bytes, their rate in Gbit/s, and their SHA-256."""
    length, digest, number = RUN * PER_PACKET, hashlib.sha256(), 0
    body, count = os.urandom(length - 24), int(bits_per_second * seconds / 8 / length) + 1
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        # The kernel cuts each packet into datagrams, which Python alone could not send fast enough.
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, DATAGRAM)
        started = time.monotonic()
        for index in range(count):
            due = index * length * 8 / bits_per_second
            packet, pieces = header(length, index, due) + body, []
            for at in range(0, length, RUN):
                pieces += [struct.pack("<BBHI", 3, 0, 0 if at else 8, number), packet[at : at + RUN]]
                number += 1
            digest.update(packet)
            if (early := started + due - time.monotonic()) > 0:
                time.sleep(early)
            sender.sendto(b"".join(pieces), ("127.0.0.1", port))
        return count * length, count * length * 8 / (time.monotonic() - started) / 1e9, digest.hexdigest()


def listening() -> socket.socket:
    receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE if os.geteuid() == 0 else socket.SO_RCVBUF, 32 * MIB)
    receiver.bind(("127.0.0.1", 0))
    return receiver


def plain_recorder(receiver: socket.socket, path: Path, results: Connection) -> None:
    """Checks nothing, and syncs once."""
    with path.open("wb", buffering=MIB) as file:
        while datagram := receiver.recv(DATAGRAM):
            file.write(datagram[8:])
        file.flush()
        os.fsync(file.fileno())
    results.send(time.process_time())


def record(folder: Path, gigabits: float, seconds: float) -> bool:
    image, plain = folder / "v.img", folder / "plain"
    run(RMM, "image", "create", image, "--size", str(int(gigabits * 1e9 * seconds / 8) // MIB * MIB + 64 * MIB))
    with serving(image, folder, "--profile", "recorder", "--stream-port", "0") as module:
        telnet = Telnet(module.telnet)
        telnet.ask(".RECORD")
        size, rate, expected = send(module.stream, gigabits * 1e9, seconds)
        _, closing = telnet.ask(".STOP")
        counts, used, memory = (
            telnet.ask(".STREAM")[0].split()[:-1],
            cpu_seconds(module.pid),
            peak_memory(module.pid),
        )
    run(RMM, "image", "extract", image, folder / "out")
    image.unlink()
    [copy] = [path for path in (folder / "out").rglob("*") if path.is_file()]
    with copy.open("rb") as opened:
        is_whole = hashlib.file_digest(opened, "sha256").hexdigest() == expected
    copy.unlink()
    with listening() as receiver:
        ours, theirs = multiprocessing.Pipe()
        peer = multiprocessing.Process(target=plain_recorder, args=(receiver, plain, theirs), daemon=True)
        peer.start()
        send(receiver.getsockname()[1], gigabits * 1e9, seconds)
        while not ours.poll(0.1):
            receiver.sendto(b"", receiver.getsockname())
        peer_used = ours.recv()
    print(f"Recording {rate:.3f} Gbit/s for {seconds:g} s: the file is {'whole' if is_whole else 'NOT WHOLE'}.")
    print(f"  {' '.join(counts).lower()}; .STOP took {closing * 1000:.0f} ms; peak memory {memory:.0f} MiB")
    print(
        f"  CPU {used:.1f} s, {used / peer_used:.2f} times a Python loop, which kept {plain.stat().st_size / size:.2%}"
    )
    return is_whole and rate >= 1


def lateness(count: int, start: Callable[[int], object]) -> list[float]:
    """How far each packet is from its time, in milliseconds, by the kernel's time stamps and in order of size."""
    with listening() as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        receiver.settimeout(10)
        start(receiver.getsockname()[1])
        stamps = [struct.unpack("qq", receiver.recvmsg(DATAGRAM, 64)[1][0][2]) for _ in range(count)]
    times = [seconds - stamps[0][0] + nanoseconds / 1e9 for seconds, nanoseconds in stamps]
    return sorted(abs(at - times[0] - number * STEP) * 1000 for number, at in enumerate(times))


def plain_player(port: int, count: int) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        started = time.monotonic()
        for number in range(count):
            time.sleep(max(0, started + number * STEP - time.monotonic()))
            sender.sendto(bytes(1032), ("127.0.0.1", port))


def replay(folder: Path, seconds: float) -> bool:
    count, flight, image = int(seconds / STEP), folder / "flight", folder / "replay.img"
    flight.write_bytes(b"".join(header(1024, number, number * STEP) + bytes(1000) for number in range(count)))
    run(RMM, "image", "create", image, "--size", str(count * 1024 // MIB * MIB + 2 * MIB), flight)
    with serving(image, folder, "--profile", "recorder", "--stream-port", "0") as module:
        telnet = Telnet(module.telnet)
        ours = lateness(count, lambda port: telnet.ask(f".PUBLISH_FILE START 127.0.0.1 {port} flight FORMAT 1"))
    theirs = lateness(count, lambda port: multiprocessing.Process(target=plain_player, args=(port, count)).start())
    most = count * 99 // 100
    print(
        f"Replaying {count} packets over {seconds:g} s: 99% within {ours[most]:.2f} ms, all within {ours[-1]:.2f} ms."
    )
    print(f"  The worst is {ours[-1] / theirs[-1]:.2f} times a Python loop's {theirs[-1]:.2f} ms. Goal: {GOAL_MS} ms.")
    return ours[-1] <= GOAL_MS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabits", type=float, default=1.01, help="of packets, without the headers around them")
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory(dir="target") as name:
        results = [replay(Path(name), options.seconds), record(Path(name), options.gigabits, options.seconds)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
