"""Dot commands over Telnet (10.9.4.2, and 10.9.12 of the 2009 edition)."""

import re
import select
import socket
import time

from .bugs import Bug
from .cartridge import TIMEOUT_SECONDS, StationError

IAC = b"\xff"
WILL = b"\xfb"
WONT = b"\xfc"
DO = b"\xfd"
DONT = b"\xfe"
REFUSALS = {WILL: DONT, DO: WONT}
# An option request, a subnegotiation, or a command of two bytes (RFC 854).
TELNET_COMMAND = re.compile(rb"\xff(?:(?P<verb>[\xfb-\xfe])(?P<option>.)|\xfa.*?\xff\xf0|[^\xfa-\xfe])", re.DOTALL)

STATUS_LINE = re.compile(r"S +(?P<state>\d+)( .*)?")
ERROR_LINE = re.compile(r"E +\d+.*")

GREETING_SECONDS = 3.0
# 10.7.12 of the 2009 edition allows a query every one to two seconds.
POLL_SECONDS = 1.0
# A job may take any time, so long as its status changes this often.
STALL_SECONDS = 120.0


class State:
    """Table 10-12 of the 2009 edition."""

    FAIL = 0
    # Idle, sanitized and initialized.
    READY = (1, 12, 14)
    # Testing, erasing, sanitizing, busy and initializing.
    WORKING = (2, 3, 4, 9, 13)


class Control:
    """Owns one Telnet connection, and the bytes of a Telnet command that has not arrived in full."""

    def __init__(self, bug: Bug, host: str, port: int) -> None:
        self.bug = bug
        self.socket = socket.create_connection((host, port), TIMEOUT_SECONDS)
        self.unparsed = b""
        # Only a recorder has to greet (10.4.3). `status` passes over a greeting that is late or incomplete.
        greeting, _, _ = select.select([self.socket], [], [], GREETING_SECONDS)
        if greeting:
            self.receive_text()

    def identify(self) -> list[str]:
        self.send(".IDENTIFY")
        return [line for line in self.read_reply() if not STATUS_LINE.fullmatch(line)]

    def erase(self) -> None:
        self.send(".ERASE")
        for line in self.read_reply():
            if ERROR_LINE.fullmatch(line) and self.bug is not Bug.IGNORES_ERASE_REPLY:
                raise StationError(f".ERASE got {line}")
        # The state need not show the erase at once.
        time.sleep(POLL_SECONDS)
        state = self.wait_for_job()
        if state not in State.READY and self.bug is not Bug.ANY_STATE_ENDS_ERASE:
            raise StationError(f"the erase ended in state {state:02}")

    def wait_for_job(self) -> int:
        """Wait until no job runs, and return the state."""
        last_line = ""
        last_change = time.monotonic()
        while True:
            state, line = self.status()
            if self.bug is Bug.EXPECTS_NO_WARNINGS:
                is_working = line != "S 01 00 00"
            else:
                is_working = state in State.WORKING
            if not is_working:
                return state
            if line != last_line:
                last_line = line
                last_change = time.monotonic()
            elif time.monotonic() - last_change > STALL_SECONDS:
                raise StationError(f"the module is stuck at {line}")
            time.sleep(POLL_SECONDS)

    def status(self) -> tuple[int, str]:
        """The state, and the line that gave it."""
        self.send(".STATUS")
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            for line in reversed(self.read_reply()):
                if match := STATUS_LINE.fullmatch(line):
                    return int(match["state"]), line
                if ERROR_LINE.fullmatch(line):
                    raise StationError(f".STATUS got {line}")
            if self.bug is Bug.ONE_RECEIVE_PER_REPLY:
                break
        raise StationError("the reply to .STATUS has no status")

    def send(self, command: str) -> None:
        self.socket.sendall(command.encode() + b"\r\n")

    def read_reply(self) -> list[str]:
        """The lines up to the prompt, which may have white space after it."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        text = ""
        while time.monotonic() < deadline:
            text += self.receive_text()
            lines = re.split(r"[\r\n]+", text.strip())
            if lines[-1].strip() == "*" or self.bug is Bug.ONE_RECEIVE_PER_REPLY:
                lines = [line.strip("* ") for line in lines]
                return [line for line in lines if line]
        raise StationError("a reply has no prompt")

    def receive_text(self) -> str:
        """Receive once, refuse any Telnet options, and return the rest."""
        data = self.socket.recv(4096)
        if not data:
            raise StationError("the module closed the Telnet connection")
        if self.bug is Bug.NO_TELNET_NEGOTIATION:
            return data.decode("ascii")

        data = self.unparsed + data
        text = b""
        while True:
            plain, marker, rest = data.partition(IAC)
            text += plain
            command = TELNET_COMMAND.match(marker + rest)
            if command is None:
                self.unparsed = marker + rest
                return text.replace(b"\0", b"").decode("latin-1")
            if command["verb"] in REFUSALS:
                self.socket.sendall(IAC + REFUSALS[command["verb"]] + command["option"])
            data = command.string[command.end() :]

    def close(self) -> None:
        self.socket.close()
