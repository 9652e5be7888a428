"""Bugs planted on top of `ScsiCartridge`. With any other bug, or none, it behaves as its base does."""

from dataclasses import replace
from typing import BinaryIO

from .bugs import Bug
from .cartridge import File, Listing, StationError
from .flawed_iscsi import FlawedSession
from .scsi import DIRECT_ACCESS, INQUIRY, ScsiCartridge

PACKET_SYNC = b"\x25\xeb"


class FlawedScsiCartridge(ScsiCartridge):
    session_type = FlawedSession

    def find_disk(self) -> int:
        if self.bug is not Bug.ONLY_LUN_0:
            return super().find_disk()
        if not self.run(0, INQUIRY, 36).startswith(DIRECT_ACCESS):
            raise StationError("LUN 0 is not a disk")
        return 0

    def read_capacity(self) -> tuple[int, int]:
        capacity, block_size = super().read_capacity()
        if self.bug is Bug.CAPACITY_OFF_BY_ONE:
            return capacity - 1, block_size
        return capacity, block_size

    def list_files(self) -> Listing:
        listing = super().list_files()
        if self.bug is Bug.SKIPS_FILES_WITHOUT_SYNC:
            recordings = [file for file in listing.files if self.read(file.first_block, 1).startswith(PACKET_SYNC)]
            return replace(listing, files=recordings)
        return listing

    def copy(self, file: File, target: BinaryIO) -> None:
        if self.bug is Bug.READS_PAST_END:
            self.copy_in_full_buffers(file, target)
        elif self.bug is Bug.TRIMS_TRAILING_ZEROS and file.size is None:
            whole_blocks = file.block_count - 1
            super().copy(replace(file, block_count=whole_blocks), target)
            target.write(self.read(file.first_block + whole_blocks, 1).rstrip(b"\0"))
        else:
            super().copy(file, target)

    def copy_in_full_buffers(self, file: File, target: BinaryIO) -> None:
        address = file.first_block
        remaining = self.byte_count(file)
        while remaining > 0:
            data = self.read(address, self.capacity - address)
            target.write(data[:remaining])
            address += len(data) // self.block_size
            remaining -= len(data)
