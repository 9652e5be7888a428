"""Checks a generated flight with pychapter10 and ffmpeg, against 10.6 of the 2009 edition and the manual's formulas.

Usage: check_generated.py FILE SEED START. It prints how many values it has compared, for each channel.
"""

import json
import re
import struct
import subprocess
import sys
import zlib
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from chapter10 import C10
from chapter10.packet import Packet

SECOND = 10_000_000
MANUAL = Path(__file__).resolve().parents[2] / "docs/reference/generating.md"
FORMULAS: dict[str, Any] = {}
exec(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S)[0], FORMULAS)


def bits_of(stored: bytes) -> str:
    """A serial stream, from little-endian 16-bit words."""
    return "".join(f"{word:016b}" for word in array("H", stored))


class Channel:
    """Each method is for the packets of one data type, and returns how many values it has compared."""

    def __init__(self, number: int, seed: int, setup: dict[str, str]) -> None:
        self.number, self.seed, self.setup = number, seed, setup
        tracks = [code for code, value in setup.items() if re.fullmatch(r"R-1\\TK1-\d+", code) and int(value) == number]
        self.track = tracks[0].split("-")[-1] if tracks else ""
        # The bytes of data in the channel's earlier packets.
        self.before = 0

    def attribute(self, name: str) -> str:
        return self.setup.get(f"R-1\\{name}-{self.track}", "")

    def word(self, t: int, index: int) -> int:
        return int(FORMULAS["word"](self.seed, self.number, t, index))

    def data(self, t: int, length: int) -> bytes:
        return bytes(FORMULAS["data"](self.seed, self.number, t, length))

    def messages(self, packet: Packet) -> list[Any]:
        found = list(packet)
        assert len(found) == getattr(packet, "count", len(found)) > 0
        stamps = [getattr(message, "ipts", packet.rtc) for message in found]
        assert stamps[0] == packet.rtc and stamps == sorted(stamps) and stamps[-1] - stamps[0] <= SECOND // 10
        return found

    def blocks(self, packet: Packet, body: bytes) -> int:
        found = self.messages(packet)
        timed = found if hasattr(found[0], "ipts") else found[:1]
        for message in timed:
            assert message.data == self.data(getattr(message, "ipts", packet.rtc), len(message.data))
        return len(timed)

    def bus(self, packet: Packet, body: bytes) -> int:
        found = self.messages(packet)
        for message in found:
            words = len(message.data) // 2 - 2
            assert message.data == struct.pack("<HH", 0x0C20 | words % 32, 0x0800) + self.data(message.ipts, 2 * words)
            assert not (message.me or message.le or message.timeout or message.bus)
        return len(found)

    def arinc(self, packet: Packet, body: bytes) -> int:
        found, t = self.messages(packet), packet.rtc
        for message in found:
            t += message.gap_time
            value = int.from_bytes(message.data, "little")
            assert value & 0x7FFFFFFF == self.word(t, 0) & 0x7FFFFF00 | 0o201 and value.bit_count() % 2 == 1
        assert found[0].gap_time == 0 and t - packet.rtc <= SECOND // 10
        return len(found)

    def ethernet(self, packet: Packet, body: bytes) -> int:
        found = self.messages(packet)
        for message in found:
            frame = message.data
            assert len(frame) >= 64 and frame[-4:] == struct.pack("<I", zlib.crc32(frame[:-4]))
            assert frame[12:15] == b"\x08\x00\x45" and sum(struct.unpack(">10H", frame[14:34])) % 0xFFFF == 0
            assert frame[16:18] == struct.pack(">H", len(frame) - 18) and frame[23] == 17
            assert frame[26:42] == struct.pack(">8B4H", 192, 0, 2, 1, 192, 0, 2, 2, 50000, 50000, len(frame) - 38, 0)
            assert frame[42:-4] == self.data(message.ipts, len(frame) - 46)
        return len(found)

    def analog(self, packet: Packet, body: bytes) -> int:
        """pychapter10 decodes only samples of whole bytes, so the bits are taken apart here (10.6.5.2.b)."""
        words = packet.subchannels
        numbers = range(1, packet.subchannel_count + 1) if packet.same else [word["subchannel"] for word in words]
        formats = dict(zip(numbers, words * len(numbers) if packet.same else words, strict=True))
        length = 1 << max(word["factor"] for word in words)
        schedule = [(s, n) for n in range(1, length + 1) for s in formats if n % (1 << formats[s]["factor"]) == 0]
        stored = {s: it["length"] + (-it["length"] % 16 if it["mode"] else 0) for s, it in formats.items()}
        first = -(-packet.rtc * int(self.attribute("ASR")) // SECOND)
        schedules = len(packet.data) // sum(stored[s] for s, _ in schedule)
        assert schedules * length * 10 <= int(self.attribute("ASR")) + 10 * length
        rest, compared = int.from_bytes(packet.data.bytes[:2000], "little"), 0
        for index in range(min(schedules, 16000 // sum(stored[s] for s, _ in schedule))):
            for s, n in schedule:
                sample = (first + index * length + n >> formats[s]["factor"]) - 1
                assert rest % (1 << stored[s]) == (self.word(0, s) + sample) % (1 << formats[s]["length"])
                rest, compared = rest >> stored[s], compared + 1
        if len(formats) == 1 and packet.length in (8, 16) and packet.mode == 0:
            for n, message in enumerate(islice(packet, min(schedules, 50)), first):
                assert int.from_bytes(message.data, "little") == (self.word(0, numbers[0]) + n) % (1 << packet.length)
        return compared

    def pcm_group(self) -> dict[str, str]:
        link = self.attribute("CDLN")
        prefix = next(
            code[:-3] for code, value in self.setup.items() if re.match(r"P-\d+\\DLN", code) and value == link
        )
        return {code.removeprefix(prefix): value for code, value in self.setup.items() if code.startswith(prefix)}

    def frame(self, group: dict[str, str], n: int) -> tuple[int, list[str]]:
        """The time and the data words of minor frame n."""
        t = n * int(group["MF2"]) * SECOND // int(group["D2"])
        other = {int(value): int(group["MFW2" + code[4:]]) for code, value in group.items() if code[:4] == "MFW1"}
        lengths = [other.get(number, int(group["F1"])) for number in range(1, int(group["MF1"]))]
        short = array("H", self.data(t, 2 * len(lengths)))
        words = [f"{short[i] if bits <= 16 else self.word(t, i):064b}"[-bits:] for i, bits in enumerate(lengths)]
        if int(group["MF\\N"]) > 1:
            at, first, bits, initial = (int(group[f"IDC{code}-1"]) for code in (1, 3, 4, 6))
            steps = (n - int(group["IDC7-1"]) + 1) % int(group["MF\\N"])
            counter = f"{initial + (steps if group['IDC10-1'] == 'INC' else -steps):0{bits}b}"
            words[at - 1] = words[at - 1][: first - 1] + counter + words[at - 1][first - 1 + bits :]
        return t, words

    def pcm(self, packet: Packet, body: bytes) -> int:
        group, (word,) = self.pcm_group(), struct.unpack_from("<I", body)
        sync, frame_bits = group["MF5"], int(group["MF2"])
        assert word >> 18 & 7 == {"UN": 1, "PFS": 2, "TM": 4}[self.attribute("PDP")]
        if self.attribute("PDP") == "TM":
            first, skipped = divmod(8 * self.before, frame_bits)
            stream = bits_of(body[4:4004])
            frames = range(first, first + len(stream) // frame_bits + 2)
            assert word == 1 << 20 and packet.rtc == 8 * self.before * SECOND // int(group["D2"])
            assert "".join(sync + "".join(self.frame(group, n)[1]) for n in frames)[skipped:].startswith(stream)
            return len(frames)
        first = -(-packet.rtc * int(group["D2"]) // (frame_bits * SECOND))
        assert word >> 24 == (0x7F if first % int(group["MF\\N"]) == 0 else 0x5F)

        def stored(words: list[str]) -> str:
            parts = [sync, *words]
            if self.attribute("PDP") == "UN":
                halves = [sync] if len(sync) <= 16 else [sync[: len(sync) // 2], sync[len(sync) // 2 :]]
                parts = ["0" * (-len(part) % 16) + part for part in halves + words]
            return "".join(parts) + "0" * (-len("".join(parts)) % 16)

        # pychapter10 does not read the frame's length from the setup record.
        packet.Message.length = len(stored(self.frame(group, first)[1])) // 8
        found = self.messages(packet)
        assert len(found) * (packet.Message.length + 10) == len(body) - 4
        for n, message in enumerate(found[:20], first):
            t, words = self.frame(group, n)
            assert (message.ipts, bits_of(message.data)) == (t, stored(words))
        return len(found[:20])

    def stand_in(self, packet: Packet, body: bytes) -> int:
        """Its messages are whole, and as many as it says. pychapter10 cannot read those of 16PP194."""
        return len(self.messages(packet)) if getattr(packet, "count", 0) and packet.data_type != 0x1A else 0

    def video(self, stored: bytes, seconds: int) -> int:
        stream = array("H", stored)
        stream.byteswap()

        def run(*command: str) -> bytes:
            done = subprocess.run(command, input=stream.tobytes(), capture_output=True, check=True)
            assert not done.stderr, done.stderr
            return done.stdout

        (found,) = json.loads(run("ffprobe", "-v", "warning", "-show_streams", "-of", "json", "-"))["streams"]
        assert [found[key] for key in ("codec_name", "width", "height")] == ["mpeg2video", 176, 144]
        pictures = run("ffmpeg", "-v", "warning", "-err_detect", "explode", "-i", "-", "-f", "rawvideo", "-")
        stripes = [[16 + (self.word(0, i) + n) % 220 for i in range(9)] for n in range(25 * seconds)]
        colour = bytes([128]) * (176 * 144 // 2)
        assert pictures == b"".join(b"".join(bytes([it]) * 176 * 16 for it in one) + colour for one in stripes)
        return len(stripes)


CHECKS: dict[int, Callable[[Channel, Packet, bytes], int]] = {
    0x09: Channel.pcm,
    0x19: Channel.bus,
    0x21: Channel.analog,
    0x29: Channel.blocks,
    0x30: Channel.blocks,
    0x38: Channel.arinc,
    0x50: Channel.blocks,
    0x68: Channel.ethernet,
}


def check_index(file: bytes, times: list[int]) -> None:
    """From the root that ends the file, the index leads to every time packet (10.6.7.4)."""

    def entries(offset: int, form: str) -> list[tuple[int, ...]]:
        length, word = struct.unpack_from("<I12xI", file, offset + 8)
        assert file[offset + 15] == 3 and word == (len(form) == 4) << 31 | (length - 4) // struct.calcsize(form)
        found = list(struct.iter_unpack(form, file[offset + 28 : offset + 24 + length]))
        assert all(file[entry[-1] + 16 : entry[-1] + 22] == entry[0].to_bytes(6, "little") for entry in found)
        return found

    root, listed = file.rindex(b"\x25\xeb\0\0"), []
    while True:
        *nodes, (_, previous) = entries(root, "<QQ")
        listed += [entry[-1] for _, node in nodes for entry in entries(node, "<QIQ")]
        if previous == root:
            break
        root = previous
    assert sorted(listed) == times


def main() -> None:
    path, seed, start = sys.argv[1], int(sys.argv[2]), datetime.fromisoformat(sys.argv[3])
    file, packets = Path(path).read_bytes(), C10(path)
    first = next(packets)
    setup = dict(re.findall(r"([A-Z][-\d]*\\[^:;\r\n]+):([^;\r\n]*);", first.data.decode("latin-1")))
    channels: dict[int, Channel] = {}
    counts, compared = Counter({0: 1}), Counter[int]()
    videos: dict[int, bytearray] = defaultdict(bytearray)
    times: list[int] = []
    offset, counter = first.packet_length, 0
    for packet in packets:
        number, whole = packet.channel_id, file[offset : offset + packet.packet_length]
        body = whole[24 : 24 + packet.data_length]
        assert whole[:2] == b"\x25\xeb" and len(whole) == 28 + len(body) + -len(body) % 4 <= 524_288 and len(body) > 4
        assert struct.pack("<I", sum(array("I", whole[24:-4])) & 0xFFFFFFFF) == whole[-4:]
        assert packet.sequence_number == counts[number] % 256 and packet.rtc >= counter
        assert (number == 0) == (packet.data_type < 8) and (times or packet.data_type == 0x11)
        if number not in channels:
            channels[number] = Channel(number, seed, setup)
        channel = channels[number]
        if packet.data_type == 0x11:
            assert (packet.rtc, packet.time) == (counts[number] * SECOND, start + timedelta(seconds=counts[number]))
            times.append(offset)
            compared[number] += 1
        elif packet.data_type in (0x40, 0x41):
            videos[number] += b"".join(message.data for message in packet)
        # Python is slow, so only some packets' values are compared.
        elif number != 0 and (counts[number] < 3 or counts[number] % 23 == 0):
            compared[number] += CHECKS.get(packet.data_type, Channel.stand_in)(channel, packet, body)
        channel.before += len(body) - 4
        counts[number] += 1
        offset, counter = offset + len(whole), packet.rtc
    assert offset == len(file), "every byte is in a valid packet"
    if setup.get("R-1\\IDX\\E") == "T":
        check_index(file, times)
    for number, stored in videos.items():
        compared[number] = channels[number].video(bytes(stored), counter // SECOND)
    json.dump(compared, sys.stdout)


if __name__ == "__main__":
    main()
