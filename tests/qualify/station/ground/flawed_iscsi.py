"""Bugs planted on top of `Session`. With any other bug, or none, it behaves as its base does."""

from dataclasses import replace

from .bugs import Bug
from .cartridge import StationError
from .iscsi import DATA_IN, FINAL, HEADER_BYTES, LOGIN_RESPONSE, TO_FULL_FEATURE, TRANSIT, Pdu, Response, Session

FIXED_FORMAT = b"\x70"


class FlawedSession(Session):
    has_burst_ended = False

    def command(self, lun: int, cdb: bytes, length: int) -> Response:
        self.has_burst_ended = False
        if self.bug is Bug.IGNORES_COMMAND_WINDOW:
            self.max_cmd_sn = self.cmd_sn
        response = super().command(lun, cdb, length)
        if self.bug is Bug.ONLY_FIXED_SENSE:
            # This has the effect of never looking at the response code.
            return replace(response, sense=FIXED_FORMAT + response.sense[1:])
        return response

    def acknowledge(self, pdu: Pdu) -> None:
        if self.bug is Bug.STAT_SN_OVERFLOWS:
            self.exp_stat_sn = pdu.word(24) + 1
        else:
            super().acknowledge(pdu)

    def receive(self) -> Pdu:
        if self.bug is Bug.PADS_ONLY_LOGIN:
            return self.receive_without_padding()
        pdu = super().receive()
        if self.bug is Bug.ONE_LOGIN_ROUND and pdu.opcode == LOGIN_RESPONSE:
            # This has the effect of never looking at the stage.
            header = bytearray(pdu.header)
            header[1] |= TRANSIT | TO_FULL_FEATURE
            return Pdu(bytes(header), pdu.data)
        if self.bug is Bug.ONE_BURST_PER_READ and pdu.opcode == DATA_IN:
            if self.has_burst_ended:
                raise StationError("the target sent data after the final PDU")
            self.has_burst_ended = bool(pdu.flags & FINAL)
        return pdu

    def receive_without_padding(self) -> Pdu:
        header = self.read_exactly(HEADER_BYTES)
        self.read_exactly(4 * header[4])
        length = int.from_bytes(header[5:8])
        pdu = Pdu(header, self.read_exactly(length))
        if pdu.opcode == LOGIN_RESPONSE:
            self.read_exactly(-length % 4)
        self.max_cmd_sn = pdu.word(32)
        return pdu
