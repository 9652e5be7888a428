"""A cartridge as a SCSI disk. Up to 2**32 blocks, it needs only the required commands of table 10-5."""

import struct
import time
from dataclasses import dataclass
from typing import BinaryIO

from .bugs import Bug
from .cartridge import CHUNK_BYTES, RETRY_SECONDS, TIMEOUT_SECONDS, File, Listing, StationError
from .directory import read_directory
from .iscsi import Session

TEST_UNIT_READY = bytes(6)
INQUIRY = bytes([0x12, 0, 0, 0, 36, 0])
READ_CAPACITY_10 = bytes([0x25]) + bytes(9)
READ_CAPACITY_16 = struct.pack(">BB8xI2x", 0x9E, 0x10, 32)
READ_10 = 0x28
READ_16 = 0x88

GOOD = 0x00
CHECK_CONDITION = 0x02
BUSY = 0x08
TASK_SET_FULL = 0x28

RECOVERED_ERROR = 0x1
NOT_READY = 0x2
MEDIUM_ERROR = 0x3
ILLEGAL_REQUEST = 0x5
UNIT_ATTENTION = 0x6
ABORTED_COMMAND = 0xB

INVALID_FIELD_IN_CDB = 0x24
MEDIUM_MAY_HAVE_CHANGED = 0x28
MEDIUM_NOT_PRESENT = 0x3A

# 10.4.3.1
DATA_LUNS = (0, 32)
DIRECT_ACCESS = b"\0"
MAX_MEDIUM_RETRIES = 2


@dataclass
class CheckConditionError(StationError):
    key: int
    code: int
    qualifier: int

    @classmethod
    def parse(cls, sense: bytes) -> "CheckConditionError":
        sense = sense.ljust(14, b"\0")
        is_descriptor_format = sense[0] & 0x7F >= 0x72
        if is_descriptor_format:
            return cls(sense[1] & 0x0F, sense[2], sense[3])
        return cls(sense[2] & 0x0F, sense[12], sense[13])

    def __str__(self) -> str:
        return f"a SCSI command failed with sense {self.key:02X}/{self.code:02X}/{self.qualifier:02X}"


class ScsiCartridge:
    session_type = Session

    def __init__(self, bug: Bug, host: str, port: int, target: str) -> None:
        self.bug = bug
        self.session = self.session_type(bug, host, port, target)
        # Until the disk is ready, a change of medium is only news of the cartridge's arrival.
        self.is_ready = False
        self.lun = self.find_disk()
        self.run(self.lun, TEST_UNIT_READY, 0)
        self.capacity, self.block_size = self.read_capacity()
        self.blocks_per_read = max(1, CHUNK_BYTES // self.block_size)
        self.is_ready = True

    def find_disk(self) -> int:
        for lun in DATA_LUNS:
            try:
                if self.run(lun, INQUIRY, 36).startswith(DIRECT_ACCESS):
                    return lun
            except CheckConditionError as error:
                if error.key != ILLEGAL_REQUEST:
                    raise
        raise StationError("neither LUN 0 nor LUN 32 is a disk")

    def read_capacity(self) -> tuple[int, int]:
        """The number of blocks, and their size."""
        data = self.run(self.lun, READ_CAPACITY_10, 8)
        last_block = int.from_bytes(data[:4])
        block_size = int.from_bytes(data[4:8])
        if last_block == 2**32 - 1:
            data = self.run(self.lun, READ_CAPACITY_16, 32)
            last_block = int.from_bytes(data[:8])
            block_size = int.from_bytes(data[8:12])
        if block_size < 512:
            raise StationError(f"the disk claims blocks of {block_size} bytes")
        return last_block + 1, block_size

    def list_files(self) -> Listing:
        return read_directory(self.bug, lambda address: self.read(address, 1), self.block_size, self.capacity)

    def copy(self, file: File, target: BinaryIO) -> None:
        address = file.first_block
        remaining = self.byte_count(file)
        while remaining > 0:
            # 10.5.2 h: a read of blocks past the data may fail, even if they are reserved for the file.
            blocks_left = (remaining + self.block_size - 1) // self.block_size
            data = self.read(address, blocks_left)
            target.write(data[:remaining])
            address += len(data) // self.block_size
            remaining -= len(data)

    def byte_count(self, file: File) -> int:
        reserved = file.block_count * self.block_size
        if file.size is None:
            return reserved
        if self.bug is Bug.DROPS_FULL_LAST_BLOCK:
            last_block = (file.size - 1) // self.block_size
            return max(0, last_block) * self.block_size + file.size % self.block_size
        if self.bug is Bug.SAVES_RESERVED_BLOCKS:
            return reserved - (-file.size % self.block_size)
        return file.size

    def read(self, address: int, wanted: int) -> bytes:
        """Read whole blocks: at least one, and at most `wanted`."""
        while True:
            count = min(wanted, self.blocks_per_read)
            if address + count <= 2**32:
                cdb = struct.pack(">BxIxHx", READ_10, address, count)
            else:
                cdb = struct.pack(">BxQI2x", READ_16, address, count)
            try:
                data = self.run(self.lun, cdb, count * self.block_size)
                break
            except CheckConditionError as error:
                # A disk may limit the length of a read, and need not have the page that tells the limit.
                if (error.key, error.code) != (ILLEGAL_REQUEST, INVALID_FIELD_IN_CDB) or count == 1:
                    raise
                self.blocks_per_read = count // 2

        if self.bug is Bug.IGNORES_RESIDUAL:
            return data.ljust(count * self.block_size, b"\0")
        whole_blocks = len(data) // self.block_size
        if whole_blocks == 0:
            raise StationError(f"the disk returned less than a block at {address}")
        return data[: whole_blocks * self.block_size]

    def run(self, lun: int, cdb: bytes, length: int) -> bytes:
        """Run a command, and repeat it for a while if its failure may pass."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        medium_retries = 0
        while True:
            response = self.session.command(lun, cdb, length)
            if response.status == GOOD:
                return response.data

            failure: StationError
            if response.status == CHECK_CONDITION:
                failure = CheckConditionError.parse(response.sense)
                if failure.key == RECOVERED_ERROR:
                    return response.data
                if failure.key == MEDIUM_ERROR and self.bug is Bug.RETRIES_BAD_BLOCK_FOREVER:
                    time.sleep(RETRY_SECONDS)
                    continue
                if failure.key == MEDIUM_ERROR and medium_retries < MAX_MEDIUM_RETRIES:
                    medium_retries += 1
                elif not self.may_pass(failure):
                    raise failure
                if failure.key == UNIT_ATTENTION and time.monotonic() < deadline:
                    continue
            elif self.bug is Bug.BUSY_IS_GOOD:
                return response.data.ljust(length, b"\0")
            else:
                failure = StationError(f"a SCSI command ended with status {response.status:02X}")
                if response.status not in (BUSY, TASK_SET_FULL):
                    raise failure

            if time.monotonic() > deadline:
                raise failure
            time.sleep(RETRY_SECONDS)

    def may_pass(self, failure: CheckConditionError) -> bool:
        if self.is_ready and failure.code in (MEDIUM_MAY_HAVE_CHANGED, MEDIUM_NOT_PRESENT):
            # Whatever could be read from now on may be another cartridge.
            return False
        return failure.key in (NOT_READY, UNIT_ATTENTION, ABORTED_COMMAND)

    def close(self) -> None:
        self.session.close()
