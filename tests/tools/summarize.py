"""Print as JSON what pychapter10 finds in a Chapter 10 file."""

import json
import sys
from collections import Counter

from chapter10 import C10

SETUP_RECORD, TIME, MIL_STD_1553 = 0x01, 0x11, 0x19


def summarize(path: str) -> dict[str, object]:
    packets: Counter[int] = Counter()
    size = messages = 0
    edition = first_time = None
    for packet in C10(path):
        packet.validate()
        packets[packet.data_type] += 1
        size += packet.packet_length
        if packet.data_type == SETUP_RECORD and edition is None:
            edition = packet["G\\106"][b"G\\106"].decode()
        elif packet.data_type == TIME and first_time is None:
            first_time = str(packet.time)
        elif packet.data_type == MIL_STD_1553:
            messages += sum(1 for _ in packet)
    return {"packets": packets, "bytes": size, "messages": messages, "edition": edition, "first_time": first_time}


if __name__ == "__main__":
    print(json.dumps(summarize(sys.argv[1])))
