"""Print as JSON what pychapter10 reads in each Chapter 10 file, and whether its index is right."""

import hashlib
import json
import struct
import sys
from pathlib import Path

from chapter10 import C10
from chapter10.packet import Packet

INDEX, EVENTS, TIME = 0x03, 0x02, 0x11
# MIL-STD-1553, discretes, messages, UART, Ethernet and events.
WITH_MESSAGES = (0x19, 0x29, 0x30, 0x50, 0x68, 0x69, EVENTS)


def stamps(packet: Packet) -> list[int]:
    """Each message's time stamp, less the packet's counter."""
    return [message.ipts - packet.rtc for message in packet if getattr(message, "ipts", None) is not None]


def indexed(data: bytes, packets: dict[int, Packet]) -> list[int] | None:
    """The offsets that the index leads to from the file's last packet. None if they are not all right."""

    def entries(offset: int, is_node: bool) -> list[bytes]:
        packet, body = packets[offset], offset + 24
        (word,) = struct.unpack_from("<I", data, body)
        if packet.data_type != INDEX or word >> 31 != is_node or word & 0xFFFF != packet.count:
            raise KeyError(offset)
        first, size = body + 4 + 8 * (word >> 30 & 1), 16 + 8 * (word >> 29 & 1) + 4 * is_node
        return [data[first + n * size :][:size] for n in range(packet.count)]

    root, found = max(packets), []
    try:
        while True:
            *nodes, previous = (struct.unpack("<Q", entry[-8:])[0] for entry in entries(root, False))
            for entry in (entry for node in nodes for entry in entries(node, True)):
                (counter,), (channel, kind, offset) = (
                    struct.unpack("<Q", entry[:8]),
                    struct.unpack("<HBxQ", entry[-12:]),
                )
                if (packets[offset].channel_id, packets[offset].data_type, packets[offset].rtc) != (
                    channel,
                    kind,
                    counter,
                ):
                    return None
                found.append(offset)
            if previous == root:
                return sorted(found)
            root = previous
    except KeyError:
        return None


def read(path: str) -> dict[str, object]:
    data, packets, rows, offset = Path(path).read_bytes(), {}, [], 0
    for packet in C10(path):
        body = data[offset + 24 :][: packet.data_length]
        packets[offset] = packet
        rows.append(
            {
                "channel": packet.channel_id,
                "type": packet.data_type,
                "counter": packet.rtc,
                "body": hashlib.sha256(body).hexdigest(),
                "stamps": stamps(packet) if packet.data_type in WITH_MESSAGES else [],
            }
        )
        offset += packet.packet_length
    wanted = [at for at, packet in packets.items() if packet.data_type in (TIME, EVENTS)]
    return {"bytes": offset, "packets": rows, "index_is_right": indexed(data, packets) == wanted}


if __name__ == "__main__":
    print(json.dumps([read(path) for path in sys.argv[1:]]))
