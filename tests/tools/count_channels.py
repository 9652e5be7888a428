"""Print as JSON the packets and bytes of each channel that pychapter10 finds in a Chapter 10 file."""

import json
import sys

from chapter10 import C10


def count(path: str) -> list[list[int]]:
    channels: dict[int, list[int]] = {}
    for packet in C10(path):
        counts = channels.setdefault(packet.channel_id, [packet.channel_id, 0, 0])
        counts[1] += 1
        counts[2] += packet.packet_length
    return sorted(channels.values())


if __name__ == "__main__":
    print(json.dumps(count(sys.argv[1])))
