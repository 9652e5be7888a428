"""Recording a UDP stream, passing it on, and replaying one, each in turn with the plainest program that does so."""

import argparse
import hashlib
import math
import multiprocessing
import os
import socket
import struct
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from harness import MIB, RMM, Module, Telnet, cpu_seconds, machine, peak_memory, run, serving

UDP_SEGMENT, UDP_GRO, SO_RCVBUFFORCE, SO_TIMESTAMPNS = 103, 104, 33, 35
DATAGRAM, RUN, PER_PACKET = 1472, 1464, 11
STEP, GOAL_MS, LIVE_GOAL_MS = 0.002, 10, 2
# A recorder holds data back until it has a setup record and a time packet, whatever is in them.
FIRST_TYPES = {0: 0x01, 1: 0x11}
BUFFER_OPTION = SO_RCVBUFFORCE if os.geteuid() == 0 else socket.SO_RCVBUF


def header(length: int, number: int, seconds: float, data_type: int = 0x09) -> bytes:
    fields = struct.pack(
        "<HHIIBBBBQ", 0xEB25, 1, length, length - 24, 3, number % 256, 0, data_type, int(seconds * 1e7)
    )
    return fields[:22] + struct.pack("<H", sum(struct.unpack("<11H", fields[:22])) & 0xFFFF)


def send(port: int, bits_per_second: float, seconds: float, times: list[int]) -> tuple[int, float, str]:
    """Format 3. Returns the packets' bytes, their rate in Gbit/s, and their SHA-256. Notes when each was sent."""
    length, digest, number = RUN * PER_PACKET, hashlib.sha256(), 0
    body, count = os.urandom(length - 24), int(bits_per_second * seconds / 8 / length) + 1
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        # The kernel cuts each packet into datagrams, which Python alone could not send fast enough.
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, DATAGRAM)
        started = time.monotonic()
        for index in range(count):
            due = index * length * 8 / bits_per_second
            packet, pieces = header(length, index, due, FIRST_TYPES.get(index, 0x09)) + body, []
            for at in range(0, length, RUN):
                pieces += [struct.pack("<BBHI", 3, 0, 0 if at else 8, number), packet[at : at + RUN]]
                number += 1
            digest.update(packet)
            if (early := started + due - time.monotonic()) > 0:
                time.sleep(early)
            datagrams = b"".join(pieces)
            times.append(time.time_ns())
            sender.sendto(datagrams, ("127.0.0.1", port))
        return count * length, count * length * 8 / (time.monotonic() - started) / 1e9, digest.hexdigest()


def listening() -> socket.socket:
    receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, BUFFER_OPTION, 32 * MIB)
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


def plain_relay(receiver: socket.socket, ports: list[int], results: Connection) -> None:
    """Sends each run of datagrams on as it comes, with one system call in and one out to each port."""
    receiver.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
    receiver.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, DATAGRAM)
    while datagrams := receiver.recv(1 << 16):
        for port in ports:
            receiver.sendto(datagrams, ("127.0.0.1", port))
    results.send(None)


def display(receiver: socket.socket, results: Connection) -> None:
    """Gives the SHA-256 of what comes, and when each packet's last byte came, by the kernel's time stamps."""
    digest, size, ends, length = hashlib.sha256(), 0, list[bytes](), RUN * PER_PACKET
    # It stands for another machine, so it is cheap and comes last. Its socket holds what it does not read at once.
    os.nice(19)
    while (message := receiver.recvmsg(1 << 16, 128))[0]:
        datagrams, notes = memoryview(message[0]), {kind: value for _, kind, value in message[1]}
        each = int.from_bytes(notes.get(UDP_GRO, b""), sys.byteorder) or len(datagrams)
        for at in range(0, len(datagrams), each):
            digest.update(payload := datagrams[at + 8 : at + each])
            size += len(payload)
        ends += [notes[SO_TIMESTAMPNS]] * (size // length - len(ends))
    results.send((digest.hexdigest(), [it[0] * 10**9 + it[1] for it in map(struct.Struct("qq").unpack, ends)]))


@contextmanager
def receiving(work: Callable[..., None], *arguments: object) -> Iterator[tuple[int, Callable[[], Any]]]:
    """Runs `work` on a socket in a process of its own. Gives the port, and a way to end it and get its result."""
    with listening() as receiver:
        if work is display:
            receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            receiver.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
            receiver.setsockopt(socket.SOL_SOCKET, BUFFER_OPTION, 1000 * MIB)
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.Process(target=work, args=(receiver, *arguments, theirs), daemon=True).start()

        def result() -> object:
            while not ours.poll(0.3):
                receiver.sendto(b"", receiver.getsockname())
            return ours.recv()

        yield receiver.getsockname()[1], result


def delays(sent: list[int], came: list[int]) -> list[float]:
    """Those of half of the packets, of 99% and of all, in milliseconds. They are endless unless all have come."""
    if len(sent) != len(came):
        return [math.inf] * 3
    times = sorted((end - start) / 1e6 for start, end in zip(sent, came, strict=True))
    return [times[len(times) // 2], times[len(times) * 99 // 100], times[-1]]


def stolen_seconds() -> float:
    """The time for which a hypervisor has kept this machine's processors from it."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


@contextmanager
def recording(folder: Path, gigabits: float, seconds: float) -> Iterator[tuple[Module, Telnet]]:
    image = folder / "v.img"
    image.unlink(missing_ok=True)
    run(RMM, "image", "create", image, "--size", str(int(gigabits * 1e9 * seconds / 8) // MIB * MIB + 64 * MIB))
    with serving(image, folder, "--profile", "recorder", "--stream-port", "0") as module:
        telnet = Telnet(module.telnet)
        telnet.ask(".RECORD")
        yield module, telnet


def stop(module: Module, telnet: Telnet, rate: float, expected: str) -> tuple[bool, float]:
    """Says whether all that was sent is in the file, and gives the recorder's CPU time."""
    _, closing = telnet.ask(".STOP")
    counts, used, memory = telnet.ask(".STREAM")[0].split()[:-1], cpu_seconds(module.pid), peak_memory(module.pid)
    url = f"ftp://IRIG%3ACH10:RMM%3AFTP@127.0.0.1:{module.ftp}/1"
    is_whole = run("sh", "-c", f"curl -sS {url} | sha256sum").startswith(expected)
    print(f"  At {rate:.3f} Gbit/s, the file is {'whole' if is_whole else 'NOT WHOLE'}: {' '.join(counts).lower()}")
    print(f"  .STOP took {closing * 1000:.0f} ms; peak memory {memory:.0f} MiB; CPU {used:.1f} s")
    return is_whole and rate >= 1, used


def record(folder: Path, gigabits: float, seconds: float) -> bool:
    print(f"Recording for {seconds:g} s:")
    with recording(folder, gigabits, seconds) as (module, telnet):
        size, rate, expected = send(module.stream, gigabits * 1e9, seconds, [])
        is_good, used = stop(module, telnet, rate, expected)
    with receiving(plain_recorder, folder / "plain") as (port, result):
        send(port, gigabits * 1e9, seconds, [])
        ratio, kept = used / result(), (folder / "plain").stat().st_size / size
    print(f"  That CPU time is {ratio:.2f} times a Python loop's, which kept {kept:.2%}")
    return is_good


def pass_on(folder: Path, gigabits: float, seconds: float) -> bool:
    print(f"Recording in {folder.parent} and passing on for {seconds:g} s:")
    sent, peer_sent = list[int](), list[int]()
    with recording(folder, gigabits, seconds) as (module, telnet), receiving(display) as (port, result):
        telnet.ask(f".PUBLISH START 127.0.0.1 {port} ALL")
        before = stolen_seconds()
        _, rate, expected = send(module.stream, gigabits * 1e9, seconds, sent)
        stolen, (digest, came) = stolen_seconds() - before, result()
        is_good, ours = stop(module, telnet, rate, expected)[0] and digest == expected, delays(sent, came)
    # The relay feeds a recorder too, so that the machine has the same writing to do.
    with (
        recording(folder, gigabits, seconds) as (module, _),
        receiving(display) as (port, result),
        receiving(plain_relay, [port, module.stream]) as (relay, end_relay),
    ):
        send(relay, gigabits * 1e9, seconds, peer_sent)
        end_relay()
        theirs = delays(peer_sent, result()[1])
    for name, (half, most, worst) in (("Passed on", ours), ("A plain relay", theirs)):
        print(f"  {name}: half within {half:.2f} ms, 99% within {most:.2f} ms, all within {worst:.1f} ms")
    print(f"  For 99% that is {ours[1] / theirs[1]:.2f} times the relay's. Goal: {LIVE_GOAL_MS} ms.")
    print(f"  The hypervisor took {stolen:.2f} s of the processors' time meanwhile.")
    return is_good and ours[1] < LIVE_GOAL_MS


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
    parser.add_argument("parts", nargs="*", help="replay, record, live or live-in-memory; by default all")
    parser.add_argument("--gigabits", type=float, default=1.01, help="of packets, without the headers around them")
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    print(machine())
    parts: dict[str, tuple[str, Callable[[Path], bool]]] = {
        "replay": ("target", lambda folder: replay(folder, options.seconds)),
        "record": ("target", lambda folder: record(folder, options.gigabits, options.seconds)),
        "live": ("target", lambda folder: pass_on(folder, options.gigabits, options.seconds)),
        "live-in-memory": ("/dev/shm", lambda folder: pass_on(folder, options.gigabits, options.seconds)),
    }
    results = []
    for place, work in (parts[part] for part in options.parts or parts):
        with tempfile.TemporaryDirectory(dir=place) as name:
            results.append(work(Path(name)))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
