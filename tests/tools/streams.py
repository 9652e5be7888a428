"""Reads Chapter 10 datagrams apart from rmm: streams.py capture|acra IN OUT.

IN has a datagram per line, in hexadecimal. OUT gets the packets that they hold whole. `capture` takes Formats 1 and 2
by the standard's figures, and `acra` takes whatever AcraNetwork can decode.
"""

import struct
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from AcraNetwork.IRIG106.Chapter10.Chapter10UDP import Chapter10UDP

# The offset in the packet, and the bytes.
Piece = tuple[int, bytes]


def by_the_figures(datagram: bytes) -> Piece:
    if datagram[0] == 0x01:
        return 0, datagram[4:]
    if datagram[0] == 0x11:
        return struct.unpack_from("<I", datagram, 8)[0], datagram[12:]
    return 4 * (datagram[4] << 16 | struct.unpack_from(">H", datagram, 8)[0]), datagram[12:]


def whole(pieces: Iterable[Piece]) -> Iterator[bytes]:
    packet = b""
    for offset, piece in pieces:
        packet = piece if offset == 0 else packet + piece if offset == len(packet) else b""
        while len(packet) >= 24 and len(packet) >= (length := struct.unpack_from("<I", packet, 4)[0]):
            yield packet[:length]
            packet = packet[length:]


def by_acra(datagrams: list[bytes]) -> Iterator[bytes]:
    position = 0
    for number, datagram in enumerate(datagrams):
        if datagram[0] == 0x11:
            continue
        decoded = Chapter10UDP()
        decoded.unpack(datagram)
        position = 0 if decoded.format == 2 and decoded.segmentoffset == 0 else position
        is_in_place = 4 * decoded.segmentoffset == position if decoded.format == 2 else decoded.sequence == number
        start = decoded.offset_pkt_start
        if not is_in_place or (start and datagram[start : start + 2] != b"\x25\xeb"):
            raise ValueError(f"datagram {number} is wrong: {decoded}")
        position += len(decoded.payload)
        yield decoded.payload


if __name__ == "__main__":
    given = [bytes.fromhex(line) for line in Path(sys.argv[2]).read_text().split()]
    found = by_acra(given) if sys.argv[1] == "acra" else whole(map(by_the_figures, given))
    Path(sys.argv[3]).write_bytes(b"".join(found))
