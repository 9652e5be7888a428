"""A client of the module's HTTP API. What it does never counts as a host's doing."""

from __future__ import annotations

import json
from contextlib import closing
from dataclasses import dataclass, fields
from http.client import HTTPConnection, HTTPException
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar
from urllib.parse import parse_qs, quote, urlsplit

if TYPE_CHECKING:
    from _typeshed import DataclassInstance
    from typing_extensions import Unpack

Record = TypeVar("Record", bound="DataclassInstance")


class ApiError(Exception):
    """The module refused a request, or could not be reached. `status` is the HTTP status, if one came."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Faults(TypedDict, total=False):
    """What `Client.set_faults` takes. Times are seconds or text such as "250ms", and sizes bytes or "1 MB"."""

    pulled: bool
    drop_after_bytes: int | str
    drop_count: int
    reply_delay: float | str
    reply_jitter: float | str
    rate_limit: int | str
    busy_count: int
    busy_percent: float
    busy_state_count: int
    erase_duration: float | str
    erase_fails: bool
    short_read_count: int
    reply_pieces: int
    dialects: list[str]
    blocks: list[dict[str, int | str]]
    random_blocks: dict[str, int | str]
    low_battery: bool
    bit_fails: bool
    clock_drift_ppm: float
    stream: dict[str, float | str | list[int]]
    seed: int
    clear: bool


@dataclass(frozen=True)
class File:
    """An entry of the volume's directory."""

    name: str
    size: int
    start_block: int
    blocks: int
    created: str | None
    closed: str | None


@dataclass(frozen=True)
class Finding:
    """One thing that one host did, however often."""

    rule: str
    clause: str
    requirement: str
    service: str
    host: str
    detail: str
    count: int
    #: Of a note: whether the module had what the host tried.
    granted: bool | None = None
    #: Of a waived deviation.
    reason: str | None = None

    def __str__(self) -> str:
        times = "once" if self.count == 1 else f"{self.count} times"
        return f"{self.rule} ({self.clause}), {self.host} over {self.service}: {self.detail} ({times})"


@dataclass(frozen=True)
class Event:
    """A line of the transcript."""

    id: int
    time: str
    kind: str
    text: str
    result: str | None = None
    session: int | None = None
    service: str | None = None
    peer: str | None = None
    rule: str | None = None

    def __str__(self) -> str:
        who = f"{self.service} #{self.session or 0}" if self.service else "module"
        what = f"DEVIATION {self.rule}: {self.text}" if self.rule else self.text
        return f"{self.time[11:23]:<12} {who:<10} {what}" + (f" -> {self.result}" if self.result else "")


def _record(kind: type[Record], found: dict[str, Any]) -> Record:
    """A later module may send more fields than this client knows."""
    return kind(**{field.name: found[field.name] for field in fields(kind) if field.name in found})


class Client:
    """`link` is the front panel's, such as "http://127.0.0.1:8923/?token=...". The token may also be given apart."""

    def __init__(self, link: str, token: str | None = None, *, timeout: float = 30) -> None:
        parts = urlsplit(link if "//" in link else f"http://{link}")
        if parts.scheme != "http" or not parts.hostname:
            raise ValueError("expected a link such as http://127.0.0.1:8923/")
        self.http = (parts.hostname, parts.port or 8923)
        self.token = token or parse_qs(parts.query).get("token", [""])[0]
        self.timeout = timeout

    def request(self, method: str, path: str, body: object = None) -> bytes:
        """Any route of the API. A reply that ends short is an error."""
        data, headers = None if body is None else json.dumps(body), {"Authorization": f"Bearer {self.token}"}
        try:
            with closing(HTTPConnection(*self.http, timeout=self.timeout)) as connection:
                connection.request(method, path, data, headers)
                response = connection.getresponse()
                reply = response.read()
        except (OSError, HTTPException) as error:
            raise ApiError(f"{method} {path} at {self.http[0]}:{self.http[1]} failed: {error!r}") from error
        if response.status != 200:
            try:
                why = json.loads(reply)["error"]
            except (ValueError, LookupError, TypeError):
                why = response.reason
            raise ApiError(f"{method} {path}: {why}", response.status)
        return reply

    def _json(self, method: str, path: str, body: object = None) -> dict[str, Any]:
        return dict(json.loads(self.request(method, path, body)))

    def status(self) -> dict[str, Any]:
        """The state, the identity, the clock and the media."""
        return self._json("GET", "/api/status")

    def files(self) -> list[File]:
        """The whole directory."""
        found: list[File] = []
        while True:
            page = self._json("GET", f"/api/files?offset={len(found)}&limit=10000")
            found += (_record(File, entry) for entry in page["files"])
            if len(found) >= page["total"] or not page["files"]:
                return found

    def read(self, name: str) -> bytes:
        """A file, to compare with what your software got. Cut connections, delays and rate limits spare this."""
        return self.request("GET", f"/api/files/{quote(name, safe='')}")

    def command(self, command: str) -> str:
        """Runs a dot command as the operator. A refusal such as "E 02" is a reply too."""
        answer = self._json("POST", "/api/command", {"command": command})
        if answer["truncated"] or answer["base64"] is not None:
            raise ApiError(f"the reply to {command} is binary, or too long; use request()")
        return str(answer["reply"])

    def set_faults(self, **change: Unpack[Faults]) -> None:
        """They are in force when this returns. What is not named stays as it is."""
        self.request("POST", "/api/faults", change)

    def clear_faults(self) -> None:
        """Switches every fault off, and ends a scenario."""
        self.request("DELETE", "/api/faults")

    def _findings(self, kind: str) -> list[Finding]:
        return [_record(Finding, found) for found in self._json("GET", "/api/deviations")[kind]]

    def deviations(self) -> list[Finding]:
        """What hosts did that the standard forbids, and refusals that they have not got over."""
        return self._findings("deviations")

    def notes(self) -> list[Finding]:
        """Optional things that hosts tried, and erases of files that no host had read."""
        return self._findings("notes")

    def waived(self) -> list[Finding]:
        """Deviations from the rules that are waived."""
        return self._findings("waived")

    def clear_deviations(self) -> None:
        """Empties those three lists."""
        self.request("DELETE", "/api/deviations")

    def junit(self) -> str:
        """The verdict as JUnit XML, with a test case for each rule."""
        return self.request("GET", "/api/deviations.xml").decode()

    def transcript(self) -> list[Event]:
        """The latest 2,000 events, oldest first."""
        return [_record(Event, json.loads(line)) for line in self.request("GET", "/api/transcript").splitlines()]
