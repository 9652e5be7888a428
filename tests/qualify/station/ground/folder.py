"""The saved files, named as 10.11.4.1 says.

A copy is written under a temporary name, synced, and then renamed, and the folder is synced last. So a file with its
final name is whole, and stays after a power cut.
"""

import os
import re
import tempfile
from datetime import datetime
from pathlib import Path

from .bugs import Bug
from .cartridge import Cartridge, File


class Folder:
    """A new folder for one cartridge, so that no earlier download is overwritten."""

    def __init__(self, bug: Bug, out: Path, volume: str) -> None:
        self.bug = bug
        self.out = out.resolve()
        self.volume = volume
        self.path: Path | None = None

    def save(self, file: File, cartridge: Cartridge) -> Path:
        if self.path is None:
            self.path = self.create()
        path = self.path / self.file_name(file)
        if self.bug is Bug.SKIPS_EXISTING_NAME and path.exists():
            return path

        descriptor, partial = tempfile.mkstemp(suffix=".part", dir=self.path)
        try:
            with open(descriptor, "wb") as target:
                cartridge.copy(file, target)
                target.flush()
                os.chmod(partial, 0o644)
                if self.bug is not Bug.NO_SYNC_BEFORE_ERASE:
                    os.fsync(descriptor)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        self.sync(self.path)
        return path

    def create(self) -> Path:
        new_folders = [folder for folder in (self.out, *self.out.parents) if not folder.exists()]
        self.out.mkdir(parents=True, exist_ok=True)
        for folder in new_folders:
            self.sync(folder.parent)
        if self.bug is Bug.SKIPS_EXISTING_NAME:
            return self.out

        name = plain_name(self.volume).lower()
        number = 1
        while True:
            if not name:
                path = self.out / f"ch10dir{number:03}"
            elif number == 1:
                path = self.out / name
            else:
                path = self.out / f"{name}_{number}"
            try:
                path.mkdir()
            except FileExistsError:
                number += 1
            else:
                self.sync(self.out)
                return path

    def file_name(self, file: File) -> str:
        if self.bug is Bug.REPLACES_SUFFIX:
            return Path(plain_name(file.name)).with_suffix(".ch10").name
        if self.bug is Bug.SKIPS_EXISTING_NAME:
            return f"{plain_name(file.name)}.ch10"
        if self.bug is Bug.NAMES_BY_TIME:
            return plain_name(f"{file.create_date}_{file.create_time[:6]}.ch10")

        times = f"{file.create_date}_{file.create_time}_{file.close_time}"
        if not re.fullmatch(r"[0-9]{8}_[0-9]{8}_[0-9]{8}", times):
            times = f"{datetime.now():%d%m%Y_%H%M%S}_sys_time"
        return f"file{file.number:04}_{times}.ch10"

    def sync(self, folder: Path) -> None:
        # Python cannot open a folder on Windows.
        if self.bug is Bug.NO_SYNC_BEFORE_ERASE or os.name == "nt":
            return
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def plain_name(name: str) -> str:
    """A name that cannot leave its folder, or be hidden in it."""
    return re.sub(r"^\.|[^A-Za-z0-9 ._-]", "_", name)
