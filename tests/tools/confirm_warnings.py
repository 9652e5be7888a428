"""Print as JSON the warnings that follow from what pychapter10 reads in a Chapter 10 file.

Each is [kind, channel, count], with the counts of one kind and channel added up. Only the kinds that real recordings
have been seen to get are worked out, so any other warning of ours shows as a difference, and needs a look.
"""

import json
import sys
from collections import Counter
from pathlib import Path

from chapter10 import C10
from chapter10.packet import Packet

SETUP, INDEX, MIL_STD_1553, ARINC_429 = 0x01, 0x03, 0x19, 0x38
ERROR_BITS = {MIL_STD_1553: ["me", "fe", "timeout", "le", "se", "we"], ARINC_429: ["format_error", "parity_error"]}
Warnings = Counter[tuple[str, int | None]]


def whole_packets(path: str) -> dict[int, Packet]:
    """The packets by their offsets, without one that the file's end cuts short."""
    packets = {}
    offset = 0
    size = Path(path).stat().st_size
    for packet in C10(path):
        if offset + packet.packet_length <= size:
            packets[offset] = packet
            # The library keeps the layout of an index entry in its class, so the next index packet would change it.
            packet.entries = list(packet)[: packet.count] if packet.data_type == INDEX else []
        offset += packet.packet_length
    return packets


def of_channels(setup: Packet, packets: dict[int, Packet]) -> Warnings:
    flags = setup["R-1\\CHE-"]
    tracks = setup["R-1\\TK1-"].items()
    enabled = {int(channel) for code, channel in tracks if flags.get(code.replace(b"TK1", b"CHE")) != b"F"}
    warnings: Warnings = Counter()
    for channel in enabled - {packet.channel_id for packet in packets.values()}:
        warnings["absent-channel", channel] += 1
    for packet in packets.values():
        warnings["undeclared-channel", packet.channel_id] += packet.channel_id not in enabled | {0}
    return warnings


def of_flags(packets: dict[int, Packet]) -> Warnings:
    warnings: Warnings = Counter()
    for packet in packets.values():
        warnings["overflow", packet.channel_id] += packet.data_overflow_error
        warnings["counter-sync", packet.channel_id] += packet.rtc_sync_error
        if bits := ERROR_BITS.get(packet.data_type):
            warnings["data-error", packet.channel_id] += sum(getattr(it, bit) for it in packet for bit in bits)
    return warnings


def of_index(setup: Packet, packets: dict[int, Packet]) -> Warnings:
    def is_index(offset: int, is_node: bool) -> bool:
        return offset in packets and packets[offset].data_type == INDEX and packets[offset].index_type == is_node

    warnings: Warnings = Counter()
    if setup["R-1\\IDX\\E"].get(b"R-1\\IDX\\E") == b"T" and not is_index(max(packets), False):
        warnings["index", None] += 1
    for packet in (packet for packet in packets.values() if packet.data_type == INDEX):
        for number, entry in enumerate(packet.entries, 1):
            if packet.index_type:
                target = packets.get(entry.offset)
                named = entry.channel_id, entry.data_type
                is_right = target is not None and (target.channel_id, target.data_type) == named
            else:
                is_right = is_index(entry.offset, number < packet.count)
            warnings["index", packet.channel_id] += not is_right
    return warnings


def main(path: str) -> None:
    packets = whole_packets(path)
    setup = next(packet for packet in packets.values() if packet.data_type == SETUP)
    warnings = of_channels(setup, packets) + of_flags(packets) + of_index(setup, packets)
    print(json.dumps([[kind, channel, count] for (kind, channel), count in warnings.items()]))


if __name__ == "__main__":
    main(sys.argv[1])
