"""Bugs planted on top of `Control`."""

import time
from functools import cache

from .bugs import Bug
from .cartridge import StationError
from .control import Control, State

ERASE_SECONDS = 30.0


class TimedControl(Control):
    """Gives up on an erase after a fixed time."""

    erase_deadline: float | None = None

    def erase(self) -> None:
        self.erase_deadline = time.monotonic() + ERASE_SECONDS
        super().erase()

    def status(self) -> tuple[int, str]:
        state, line = super().status()
        if state in State.WORKING and self.erase_deadline is not None and time.monotonic() > self.erase_deadline:
            raise StationError("the erase timed out")
        return state, line


class SharedControl(Control):
    def close(self) -> None:
        """Stay connected for the next caller, until the process ends."""


@cache
def shared_control(bug: Bug, host: str, port: int) -> Control:
    return SharedControl(bug, host, port)


def open_control(bug: Bug, host: str, port: int) -> Control:
    if bug is Bug.KEEPS_TELNET_OPEN:
        return shared_control(bug, host, port)
    if bug is Bug.FIXED_ERASE_TIME:
        return TimedControl(bug, host, port)
    return Control(bug, host, port)
