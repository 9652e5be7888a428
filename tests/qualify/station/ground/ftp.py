"""A cartridge as an FTP folder (10.9.3.4). It needs only RFC 959, and uses RFC 3659 where the module has it."""

import ftplib
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO, TypeVar

from .bugs import Bug
from .cartridge import CHUNK_BYTES, RETRY_SECONDS, TIMEOUT_SECONDS, File, Listing, StationError

USER = "IRIG:CH10"
PASSWORD = "RMM:FTP"
# RFC 959 leaves the form of LIST open. This is the usual one, that of `ls -l`.
LIST_LINE = re.compile(r"-\S{9,10} .*? (?P<size>\d+) [A-Z][a-z]{2} +\d+ +[\d:]{4,5} (?P<name>.+)")
# Cannot open the data connection, and file busy. Both come before any data.
TRY_AGAIN = ("425", "450")
NO_FILES = ("450", "550")

T = TypeVar("T")


class FtpCartridge:
    def __init__(self, bug: Bug, host: str, port: int) -> None:
        self.bug = bug
        self.host = host
        self.port = port
        self.connect()

    def connect(self) -> None:
        self.ftp = self.new_client()
        self.ftp.connect(self.host, self.port)
        self.ftp.login(USER, PASSWORD)
        self.ftp.voidcmd("TYPE I")

    def new_client(self) -> ftplib.FTP:
        # Latin-1 carries any byte of a name there and back.
        if self.bug is Bug.NO_FTP_TIMEOUT:
            return ftplib.FTP(encoding="latin-1")
        return ftplib.FTP(encoding="latin-1", timeout=TIMEOUT_SECONDS)

    def list_files(self) -> Listing:
        try:
            lines = self.long_listing()
            names = self.names(lines)
        except (ftplib.error_temp, ftplib.error_perm) as error:
            if self.bug is Bug.REFUSED_LISTING_IS_EMPTY and str(error).startswith(NO_FILES):
                return Listing("", [], [], b"")
            raise

        listed_sizes = {}
        for line in lines:
            if match := LIST_LINE.fullmatch(line):
                listed_sizes[match["name"]] = int(match["size"])
        faults = []
        if len(set(names)) < len(names):
            faults.append("two files have one name, so only one of them can be fetched")
        if listed_sizes.keys() - set(names) and self.bug is not Bug.SPLITS_LIST_AT_SPACES:
            faults.append("LIST has files that NLST lacks")

        # SIZE depends on the type.
        self.choose_binary()
        files = []
        for number, name in enumerate(names, 1):
            size = self.size(name)
            files.append(File(number, name, listed_sizes.get(name) if size is None else size))
            # The time in LIST is too coarse to show that a file was replaced.
            with suppress(ftplib.error_perm):
                lines.append(self.ftp.sendcmd(f"MDTM {name}"))
        return Listing("", files, faults, "\n".join(lines).encode("latin-1"))

    def long_listing(self) -> list[str]:
        return [line for line in self.fetch_lines("LIST") if not re.fullmatch(r"total \d+|d.* \.\.?", line)]

    def names(self, long_listing: list[str]) -> list[str]:
        if self.bug is Bug.SPLITS_LIST_AT_SPACES:
            return [line.split()[-1] for line in long_listing]
        if not long_listing:
            # Some servers refuse NLST in an empty folder.
            return []
        names = [line.removeprefix("./").removeprefix("/") for line in self.fetch_lines("NLST")]
        names = [name for name in names if name not in (".", "..")]
        if not names:
            raise StationError("NLST is empty, but LIST is not")
        return names

    def fetch_lines(self, command: str) -> list[str]:
        def fetch() -> list[str]:
            lines: list[str] = []
            self.ftp.retrlines(command, lines.append)
            return [line for line in lines if line]

        if self.bug is Bug.REFUSED_LISTING_IS_EMPTY:
            return fetch()
        return when_not_busy(fetch)

    def size(self, name: str) -> int | None:
        try:
            return when_not_busy(lambda: self.ftp.size(name))
        except ftplib.error_perm:
            if self.bug is Bug.NEEDS_SIZE_COMMAND:
                raise
            return None

    def choose_binary(self) -> None:
        if self.bug is not Bug.STAYS_IN_ASCII_MODE:
            self.ftp.voidcmd("TYPE I")

    def copy(self, file: File, target: BinaryIO) -> None:
        try:
            self.retrieve(file, target)
        except (StationError, ConnectionError, EOFError, ftplib.error_temp):
            if self.bug is not Bug.RETRY_APPENDS:
                raise
            self.ftp.close()
            self.connect()
            self.retrieve(file, target)

    def retrieve(self, file: File, target: BinaryIO) -> None:
        self.choose_binary()
        received = 0
        with when_not_busy(lambda: self.ftp.transfercmd(f"RETR {file.name}")) as connection:
            while data := connection.recv(CHUNK_BYTES):
                target.write(data)
                received += len(data)
        self.ftp.voidresp()
        if file.size is not None and received != file.size:
            raise StationError(f"{file.name!r} has {file.size} bytes, but {received} came")

    def close(self) -> None:
        if self.ftp.sock is not None:
            with suppress(OSError, EOFError, ftplib.Error):
                # QUIT is a courtesy, and not worth a long wait.
                self.ftp.sock.settimeout(1.0)
                self.ftp.quit()
        self.ftp.close()


def when_not_busy(request: Callable[[], T]) -> T:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while True:
        try:
            return request()
        except ftplib.error_temp as error:
            if not str(error).startswith(TRY_AGAIN) or time.monotonic() > deadline:
                raise
        time.sleep(RETRY_SECONDS)
