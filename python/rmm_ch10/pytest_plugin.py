"""The fixture `rmm`, and the module's side of the story in a failure's report. pytest finds this by itself."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import Any

import pytest

from .client import ApiError
from .module import Module

_SHOWN_EVENTS = 100


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("rmm_media", "What the fixture rmm serves, unless a marker says otherwise", type="paths")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "rmm(*media, **options): the arguments of the fixture's rmm_ch10.Module")


@pytest.fixture
def rmm(request: pytest.FixtureRequest) -> Iterator[Module]:
    """A module for this test alone. `@pytest.mark.rmm("recordings", strict=True)` gives its media and options.

    A nearer marker wins over that of a class or a file, option by option. Its paths start from pytest's root folder.
    """
    media, options = request.config.getini("rmm_media"), dict[str, Any]()
    for marker in reversed(list(request.node.iter_markers("rmm"))):
        media = [request.config.rootpath / path for path in marker.args] or media
        options.update(marker.kwargs)
    with Module(*media, **options) as module:
        yield module


def _sections(module: Module) -> Iterator[tuple[str, str]]:
    try:
        found = [f"deviation: {it}" for it in module.deviations()] + [f"waived: {it}" for it in module.waived()]
        yield "deviations", "\n".join(found + [f"note: {it}" for it in module.notes()]) or "none"
        events = module.transcript()
        earlier = [f"({len(events) - _SHOWN_EVENTS} earlier events)"] if len(events) > _SHOWN_EVENTS else []
        yield "transcript", "\n".join(earlier + [str(event) for event in events[-_SHOWN_EVENTS:]]) or "no host came"
    except ApiError as error:
        yield "log", f"{module.log()}{error}"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Covers any fixture whose value is a Module, so also a wider one of your own."""
    report = yield
    if report.failed and report.when != "teardown":
        modules = {id(it): (name, it) for name, it in getattr(item, "funcargs", {}).items() if isinstance(it, Module)}
        add_to_traceback = getattr(report.longrepr, "addsection", None)
        for name, module in modules.values():
            for title, text in _sections(module):
                # Only the traceback goes into pytest's JUnit file.
                if add_to_traceback:
                    add_to_traceback(f"{name}: {title}", text)
                else:
                    report.sections.append((f"{name}: {title}", text))
    return report
