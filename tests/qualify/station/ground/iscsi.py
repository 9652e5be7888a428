"""An iSCSI initiator (RFC 7143) that only reads: one connection, one command at a time, and no digests."""

import os
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass

from .bugs import Bug
from .cartridge import CHUNK_BYTES, TIMEOUT_SECONDS, StationError

NOP_OUT = 0x00
SCSI_COMMAND = 0x01
LOGIN_REQUEST = 0x03
LOGOUT_REQUEST = 0x06
NOP_IN = 0x20
SCSI_RESPONSE = 0x21
LOGIN_RESPONSE = 0x23
DATA_IN = 0x25
ASYNC_MESSAGE = 0x32

IMMEDIATE = 0x40
FINAL = 0x80
READ = 0x40
SIMPLE_TASK = 0x01
HAS_STATUS = 0x01
TRANSIT = 0x80
CONTINUE = 0x40
OPERATIONAL_STAGE = 0x04
TO_FULL_FEATURE = 0x03

HEADER_BYTES = 48
NO_TAG = 0xFFFFFFFF
MAX_LOGIN_ROUNDS = 16

OFFERS = {
    "InitiatorName": "iqn.2017-10.org.example:ground-station",
    "SessionType": "Normal",
    "HeaderDigest": "None",
    "DataDigest": "None",
    "MaxRecvDataSegmentLength": str(CHUNK_BYTES),
    "MaxBurstLength": str(CHUNK_BYTES),
    "DataPDUInOrder": "Yes",
    "DataSequenceInOrder": "Yes",
    "ErrorRecoveryLevel": "0",
}
# Keys that a target declares, and that need no answer.
DECLARATIONS = {"TargetAlias", "TargetAddress", "TargetPortalGroupTag"}
# Keys for which the target's own offer suits a session that never writes.
AGREEABLE = {
    "DefaultTime2Retain",
    "DefaultTime2Wait",
    "FirstBurstLength",
    "ImmediateData",
    "InitialR2T",
    "MaxConnections",
    "MaxOutstandingR2T",
}


@dataclass(frozen=True)
class Pdu:
    header: bytes
    data: bytes

    @property
    def opcode(self) -> int:
        return self.header[0] & 0x3F

    @property
    def flags(self) -> int:
        return self.header[1]

    def word(self, offset: int) -> int:
        return int.from_bytes(self.header[offset : offset + 4])


@dataclass(frozen=True)
class Response:
    status: int
    data: bytes
    sense: bytes


class Session:
    """Owns the connection and its sequence numbers."""

    def __init__(self, bug: Bug, host: str, port: int, target: str) -> None:
        self.bug = bug
        self.socket = socket.create_connection((host, port), TIMEOUT_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.socket.makefile("rb")
        self.task_tag = 0
        self.cmd_sn = 1
        self.max_cmd_sn = 0
        self.exp_stat_sn = 0
        self.log_in(target)

    def log_in(self, target: str) -> None:
        # A random ISID, so that this session does not replace that of another station.
        isid = b"\x80" + os.urandom(5) + bytes(2)
        keys = OFFERS | {"TargetName": target}
        answered = set(keys) | DECLARATIONS
        received = b""
        # 10.9.3.3.1 b: there is no security stage.
        flags = TRANSIT | OPERATIONAL_STAGE | TO_FULL_FEATURE
        for _ in range(MAX_LOGIN_ROUNDS):
            data = "".join(f"{key}={value}\0" for key, value in keys.items()).encode()
            self.send(IMMEDIATE | LOGIN_REQUEST, flags, isid, self.task_tag, 0, data=data)
            pdu = self.receive()
            if pdu.opcode != LOGIN_RESPONSE or pdu.header[36] != 0:
                raise StationError(f"the iSCSI login failed with status {pdu.header[36:38].hex()}")
            self.acknowledge(pdu)
            if pdu.flags & TRANSIT and pdu.flags & TO_FULL_FEATURE == TO_FULL_FEATURE:
                return

            received += pdu.data
            keys = {}
            if pdu.flags & CONTINUE:
                flags = OPERATIONAL_STAGE
                continue
            for pair in received.decode("latin-1").split("\0"):
                key, _equals, value = pair.partition("=")
                if key and key not in answered:
                    keys[key] = value if key in AGREEABLE else "NotUnderstood"
                    answered.add(key)
            received = b""
            flags = TRANSIT | OPERATIONAL_STAGE | TO_FULL_FEATURE
        raise StationError("the iSCSI login does not end")

    def command(self, lun: int, cdb: bytes, length: int) -> Response:
        """Run a command that returns up to `length` bytes."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while is_before(self.max_cmd_sn, self.cmd_sn):
            self.handle_unsolicited(self.receive(), deadline)

        self.task_tag += 1
        flags = FINAL | SIMPLE_TASK | (READ if length else 0)
        self.send(SCSI_COMMAND, flags, bytes([0, lun]), self.task_tag, length, cdb=cdb)
        self.cmd_sn = (self.cmd_sn + 1) % 2**32

        data = bytearray()
        while True:
            pdu = self.receive()
            if pdu.opcode not in (DATA_IN, SCSI_RESPONSE):
                self.handle_unsolicited(pdu, deadline)
                continue
            if pdu.word(16) != self.task_tag:
                raise StationError("the target answered a command that is not running")

            if pdu.opcode == SCSI_RESPONSE:
                self.acknowledge(pdu)
                if pdu.header[2] != 0:
                    raise StationError(f"the target failed with iSCSI response {pdu.header[2]:02x}")
                if self.bug is Bug.EXPECTS_STATUS_WITH_DATA and data:
                    raise StationError("the read failed")
                sense_length = int.from_bytes(pdu.data[:2])
                return Response(pdu.header[3], bytes(data), pdu.data[2 : 2 + sense_length])

            if pdu.word(40) != len(data) or len(data) + len(pdu.data) > length:
                raise StationError("the target sent data out of order, or too much")
            data += pdu.data
            if pdu.flags & HAS_STATUS:
                self.acknowledge(pdu)
                return Response(pdu.header[3], bytes(data), b"")
            deadline = time.monotonic() + TIMEOUT_SECONDS

    def handle_unsolicited(self, pdu: Pdu, deadline: float) -> None:
        # Pings keep the socket from timing out, so a command needs a deadline of its own.
        if time.monotonic() > deadline:
            raise StationError("the target is alive, but does not run the command")
        if pdu.opcode == NOP_IN and self.bug is not Bug.PING_IS_AN_ERROR:
            if pdu.word(20) != NO_TAG:
                self.send(IMMEDIATE | NOP_OUT, FINAL, pdu.header[8:16], NO_TAG, pdu.word(20))
        elif pdu.opcode == ASYNC_MESSAGE:
            # An event that matters also shows as a unit attention, a changed directory or a closed connection.
            self.acknowledge(pdu)
        else:
            raise StationError(f"unexpected iSCSI opcode {pdu.opcode:02x}")

    def acknowledge(self, pdu: Pdu) -> None:
        self.exp_stat_sn = (pdu.word(24) + 1) % 2**32

    def send(
        self, opcode: int, flags: int, lun: bytes, tag: int, word_20: int, *, cdb: bytes = b"", data: bytes = b""
    ) -> None:
        """Send a PDU. A login has its ISID in place of `lun`, and the meaning of `word_20` depends on the opcode."""
        header = struct.pack(
            ">BB2xI8sIIII16s", opcode, flags, len(data), lun, tag, word_20, self.cmd_sn, self.exp_stat_sn, cdb
        )
        self.socket.sendall(header + data + bytes(-len(data) % 4))

    def receive(self) -> Pdu:
        header = self.read_exactly(HEADER_BYTES)
        additional_header_bytes = 4 * header[4]
        self.read_exactly(additional_header_bytes)
        length = int.from_bytes(header[5:8])
        pdu = Pdu(header, self.read_exactly(length))
        self.read_exactly(-length % 4)
        self.max_cmd_sn = pdu.word(32)
        return pdu

    def read_exactly(self, count: int) -> bytes:
        data = self.reader.read(count)
        if len(data) < count:
            raise StationError("the target closed the connection")
        return data

    def close(self) -> None:
        with suppress(OSError, StationError):
            # The logout is a courtesy, and not worth a long wait.
            self.socket.settimeout(1.0)
            self.send(IMMEDIATE | LOGOUT_REQUEST, FINAL, b"", self.task_tag + 1, 0)
            self.receive()
        self.reader.close()
        self.socket.close()


def is_before(first: int, second: int) -> bool:
    """Compare sequence numbers, which wrap (RFC 1982)."""
    return 0 < (second - first) % 2**32 < 2**31
