"""The STANAG 4575 directory (10.5), in its present form and in the little-endian form of the first edition."""

import struct
from collections.abc import Callable
from datetime import datetime

from .bugs import Bug
from .cartridge import File, Listing, StationError

MAGIC = b"FORTYtwo"
HEADER_BYTES = 64
ENTRY_BYTES = 112
FIRST_BLOCK = 1
NOT_GIVEN = 2**64 - 1
# The first edition reserves the field that later holds the block size.
NO_BLOCK_SIZE = (0, 2**32 - 1)
DISMOUNTED = 0xFF


def read_directory(bug: Bug, read_block: Callable[[int], bytes], block_size: int, capacity: int) -> Listing:
    """List every file that can be read safely, and every fault found on the way. `capacity` is in blocks."""
    block = read_block(FIRST_BLOCK)
    if not block.startswith(MAGIC):
        raise StationError("block 1 is not a directory")
    order = byte_order(block)
    volume = text(block[16:48])
    files: list[File] = []
    faults: list[str] = []
    if block[9] != DISMOUNTED:
        faults.append("the volume was not dismounted, so there may be data that no entry lists")

    chain: dict[int, bytes] = {}
    address = FIRST_BLOCK
    previous = FIRST_BLOCK
    while True:
        chain[address] = block
        count, stated_size, forward, reverse = struct.unpack_from(order + "10xHI32xQQ", block)
        if stated_size != block_size and stated_size not in NO_BLOCK_SIZE:
            raise StationError(f"the directory has blocks of {stated_size} bytes, and the disk of {block_size}")
        if reverse != previous:
            faults.append(f"directory block {address} links back to {reverse}, and not to {previous}")
        room = (block_size - HEADER_BYTES) // ENTRY_BYTES
        if count > room:
            faults.append(f"directory block {address} claims {count} entries, and has room for {room}")

        for index in range(min(count, room)):
            offset = HEADER_BYTES + index * ENTRY_BYTES
            file = parse_entry(bug, block[offset : offset + ENTRY_BYTES], order, len(files) + 1)
            if file is None:
                if bug is Bug.STOPS_AT_DELETED_ENTRY:
                    break
            elif file.first_block + file.block_count > capacity:
                faults.append(f"{file.name!r} runs past the end of the disk")
            elif file.size is not None and file.size > file.block_count * block_size:
                faults.append(f"{file.name!r} is larger than its blocks")
            else:
                files.append(file)

        if forward == address or (bug is Bug.CHAIN_ONLY_ASCENDS and forward < address):
            break
        if forward in chain or forward >= capacity:
            faults.append(f"directory block {address} has a bad forward link, {forward}")
            break
        block = read_block(forward)
        if not block.startswith(MAGIC):
            faults.append(f"block {forward} is in the chain, but is not a directory")
            break
        previous = address
        address = forward

    faults += overlaps(bug, files)
    for file in files:
        if any(file.first_block <= address < file.first_block + file.block_count for address in chain):
            faults.append(f"{file.name!r} overlaps the directory")
    return Listing(volume, files, faults, b"".join(chain.values()))


def byte_order(first_block: bytes) -> str:
    """The revision does not settle the byte order, but the first block's reverse link is known to be 1."""
    if int.from_bytes(first_block[56:64], "little") == FIRST_BLOCK:
        return "<"
    return ">"


def parse_entry(bug: Bug, entry: bytes, order: str, number: int) -> File | None:
    """The file in an entry, or None if the entry is deleted or unused."""
    first_block, block_count, size = struct.unpack_from(order + "QQQ", entry, 56)
    if block_count == 0 or first_block == NOT_GIVEN:
        return None
    if bug is Bug.SIGNED_FILE_SIZE:
        (size,) = struct.unpack_from(order + "q", entry, 72)

    name = entry[:56]
    if bug is Bug.NAME_NEEDS_TERMINATOR:
        name = name[: name.index(0)]
    if bug is Bug.PARSES_EVERY_DATE:
        created = datetime.strptime(text(entry[80:96]), "%d%m%Y%H%M%S%f")
        print(f"found {text(name)!r}, created {created}")

    return File(
        number=number,
        name=text(name),
        size=None if size == NOT_GIVEN else size,
        first_block=first_block,
        block_count=block_count,
        create_date=text(entry[80:88]),
        create_time=text(entry[88:96]),
        close_time=text(entry[104:112]),
    )


def overlaps(bug: Bug, files: list[File]) -> list[str]:
    # 10.5.2 g: the order of the entries says nothing about the order of the files on the disk.
    if bug is not Bug.EXPECTS_ASCENDING_FILES:
        files = sorted(files, key=lambda file: file.first_block)
    faults = []
    end = 0
    for file in files:
        if file.first_block < end:
            faults.append(f"{file.name!r} overlaps another file")
        end = max(end, file.first_block + file.block_count)
    return faults


def text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1")
