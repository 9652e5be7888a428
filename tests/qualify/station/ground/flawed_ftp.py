"""Bugs planted on top of `FtpCartridge`. With any other bug, or none, it behaves as its base does."""

import ftplib
from typing import BinaryIO

from .bugs import Bug
from .cartridge import TIMEOUT_SECONDS, File
from .ftp import FtpCartridge


class OneLineClient(ftplib.FTP):
    def getmultiline(self) -> str:
        return self.getline()


class FlawedFtpCartridge(FtpCartridge):
    def __init__(self, bug: Bug, host: str, port: int) -> None:
        self.file_sessions: list[FtpCartridge] = []
        self.subfolders: set[str] = set()
        super().__init__(bug, host, port)

    def new_client(self) -> ftplib.FTP:
        if self.bug is Bug.ONE_LINE_FTP_REPLIES:
            return OneLineClient(encoding="latin-1", timeout=TIMEOUT_SECONDS)
        return super().new_client()

    def fetch_lines(self, command: str) -> list[str]:
        lines = super().fetch_lines(command)
        if self.bug is Bug.DROPS_TOTAL_LINES:
            return [line for line in lines if "total" not in line]
        return lines

    def long_listing(self) -> list[str]:
        lines = super().long_listing()
        if self.bug is Bug.SKIPS_SUBFOLDERS:
            # The name is the ninth field of `ls -l`.
            self.subfolders = {line.split(maxsplit=8)[-1] for line in lines if line.startswith("d")}
        return lines

    def names(self, long_listing: list[str]) -> list[str]:
        names = super().names(long_listing)
        if self.bug is Bug.SKIPS_SUBFOLDERS:
            return [name for name in names if name.removesuffix("/") not in self.subfolders]
        return names

    def copy(self, file: File, target: BinaryIO) -> None:
        if self.bug is Bug.LOGS_IN_FOR_EACH_FILE:
            session = FtpCartridge(self.bug, self.host, self.port)
            self.file_sessions.append(session)
            session.copy(file, target)
            return
        super().copy(file, target)
        if self.bug is Bug.DIVIDES_BY_SIZE and file.size is not None:
            print(f"{file.name!r}: {target.tell() / file.size:.0%}")

    def close(self) -> None:
        for session in self.file_sessions:
            session.close()
        super().close()
