"""Running `rmm serve` for a test."""

from __future__ import annotations

import functools
import json
import os
import secrets
import shutil
import subprocess
import tempfile
import time
import weakref
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .client import Client

if TYPE_CHECKING:
    from typing_extensions import Self

# Windows has no signal that stops a process in good order, so there the module stops when its input is closed.
_STOPS_BY_INPUT = os.name == "nt"
_FREE_PORTS = ("telnet", "ftp", "iscsi", "slp", "http")


class ModuleError(Exception):
    """The module did not start, or did not end well. The message has its log."""


@functools.cache
def _packaged_program() -> str | None:
    try:
        files = metadata.files("rmm-ch10") or []
    except metadata.PackageNotFoundError:
        return None
    return next((os.path.normpath(file.locate()) for file in files if file.name in ("rmm", "rmm.exe")), None)


def find_program() -> str:
    """The `rmm` that the variable RMM names, or else this package's own, or else the one on the PATH."""
    found = os.environ.get("RMM") or _packaged_program() or shutil.which("rmm")
    if not found:
        raise ModuleError("there is no rmm program; install the wheel rmm-ch10, or name one in the variable RMM")
    return found


def _end(process: subprocess.Popen[bytes], folder: Path, patience: float) -> tuple[int, str]:
    """Returns the exit code and the log."""
    if process.stdin:
        process.stdin.close()
    else:
        process.terminate()
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
    code, log = process.wait(), (folder / "log").read_text("utf-8", "replace")
    shutil.rmtree(folder, ignore_errors=True)
    return code, log


class Module(Client):
    """A module of its own, on free ports of 127.0.0.1. Use it in a `with`, or call `stop`.

    `media` are folders and recordings, which are never written, or else one image or flight plan. With none it has a
    demo volume.
    `qualify_scenario` names a scenario of `rmm qualify`, whose cartridge is served in place of any media.
    `strict` is True, or names services and rules. `waive` gives rules their reasons.
    `flags` go to `rmm serve` as they are.
    """

    def __init__(
        self,
        *media: str | os.PathLike[str],
        qualify_scenario: str | None = None,
        strict: bool | str | Sequence[str] = False,
        waive: Mapping[str, str] | None = None,
        read_only: bool = False,
        recorder: bool = False,
        flags: Sequence[str | os.PathLike[str]] = (),
        timeout: float = 30,
    ) -> None:
        if isinstance(flags, str):
            raise TypeError('flags is a list, such as ["--year", "2024"]')
        if qualify_scenario is not None:
            media = (f"qualify:{qualify_scenario}",)
        words = [os.fspath(flag) for flag in flags]
        named = {word.split("=")[0] for word in words}
        ports = [f"--{service}-port" for service in (*_FREE_PORTS, *(["stream"] if recorder else []))]
        words += [f"{flag}=0" for flag in ports if flag not in named]
        words += ["--read-only"] * read_only + ["--profile=recorder"] * recorder
        words += [f"--waive={rule}={reason}" for rule, reason in (waive or {}).items()]
        if strict:
            words.append(
                "--strict=" + ("all" if strict is True else strict if isinstance(strict, str) else ",".join(strict))
            )

        program, token = find_program(), secrets.token_hex(16)
        self._folder = Path(tempfile.mkdtemp(prefix="rmm-ch10-"))
        command = [
            program,
            "serve",
            f"--ready-file={self._folder / 'ready.json'}",
            *words,
            "--",
            *[os.fspath(path) for path in media],
        ]
        try:
            with (self._folder / "log").open("wb") as log:
                self._process = subprocess.Popen(
                    command,
                    env={**os.environ, "RMM_HTTP_TOKEN": token, "RMM_STOP_AT_END_OF_INPUT": "1" * _STOPS_BY_INPUT},
                    stdin=subprocess.PIPE if _STOPS_BY_INPUT else subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=log,
                )
        except OSError as error:
            shutil.rmtree(self._folder)
            raise ModuleError(f"cannot run {program}: {error}") from error
        # It also runs if nobody stops the module.
        self._finish = weakref.finalize(self, _end, self._process, self._folder, timeout)
        self._last_log = ""
        self._ready = self._await_ready(timeout)
        host = self._ready["http_address"]
        super().__init__(f"http://{f'[{host}]' if ':' in host else host}:{self._ready['http']}", token, timeout=timeout)

    def _await_ready(self, timeout: float) -> dict[str, Any]:
        deadline = time.monotonic() + timeout
        while not (ready := self._read_ready()):
            has_ended = self._process.poll() is not None
            if has_ended or time.monotonic() > deadline:
                self._halt()
                how = "did not start" if has_ended else f"was not ready within {timeout} s"
                raise ModuleError(f"rmm {how}:\n{self._last_log}")
            time.sleep(0.001)
        return ready

    def _read_ready(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self._folder / "ready.json").read_bytes()))
        # On Windows, a file cannot be opened at the moment in which it is renamed.
        except (FileNotFoundError, PermissionError):
            return {}

    def _halt(self) -> int:
        code, self._last_log = self._finish() or (0, self._last_log)
        return code

    @property
    def ready(self) -> dict[str, Any]:
        """The ready file. It follows `.TCPPORTS`."""
        self._ready = self._read_ready() or self._ready
        return self._ready

    def address(self, service: str) -> tuple[str, int]:
        """The host and the port of "telnet", "ftp", "iscsi", "slp", or a recorder's "stream"."""
        ready = self.ready
        if not isinstance(ready.get(service), int):
            raise ModuleError(f"this module has no service {service!r}")
        return ready["address"], ready[service]

    @property
    def telnet(self) -> tuple[str, int]:
        return self.address("telnet")

    @property
    def ftp(self) -> tuple[str, int]:
        """The user is "IRIG:CH10", and the password "RMM:FTP"."""
        return self.address("ftp")

    @property
    def iscsi(self) -> tuple[str, int]:
        return self.address("iscsi")

    @property
    def iqn(self) -> str:
        """The iSCSI target's name."""
        return str(self.ready["iqn"])

    def log(self) -> str:
        """What the program has logged."""
        return (self._folder / "log").read_text("utf-8", "replace") if self._finish.alive else self._last_log

    def stop(self) -> None:
        """Raises ModuleError if the module has crashed, or a write may not have reached the media."""
        if code := self._halt():
            raise ModuleError(f"rmm ended with status {code}:\n{self._last_log}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
