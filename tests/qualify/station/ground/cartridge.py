"""What the station needs from a cartridge, on either wire."""

from dataclasses import dataclass
from typing import BinaryIO, Protocol

# How long a module may stay silent, or keep saying that it is not ready.
TIMEOUT_SECONDS = 20.0
RETRY_SECONDS = 0.25
CHUNK_BYTES = 1 << 20


class StationError(Exception):
    """Something is in doubt, so the station must stop."""


@dataclass(frozen=True)
class File:
    """A file as the cartridge lists it. FTP gives only the first three fields, and may not give the size."""

    number: int
    name: str
    size: int | None
    first_block: int = 0
    block_count: int = 0
    create_date: str = ""
    create_time: str = ""
    close_time: str = ""


@dataclass(frozen=True)
class Listing:
    """The contents of a cartridge at one moment."""

    volume: str
    files: list[File]
    faults: list[str]
    """Reasons not to erase, even when all of `files` are saved."""
    raw: bytes
    """The listing as the module gave it, in which any change shows."""


class Cartridge(Protocol):
    def list_files(self) -> Listing: ...

    def copy(self, file: File, target: BinaryIO) -> None:
        """Write the whole of the file to `target`, or raise."""

    def close(self) -> None:
        """Hang up. This never raises, and may be repeated."""
