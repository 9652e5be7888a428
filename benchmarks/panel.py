"""The front panel on a volume of 10,000 files, in turn with that of the last release."""

import argparse
import random
import statistics
import sys
import tempfile
from pathlib import Path

from browser import TOKEN, TOKEN_VARIABLE, browser_page
from harness import RMM, cpu_seconds, machine, run, serving
from playwright.sync_api import Page

FILES = 10_000
IDLE_SECONDS = 20
CHANGE_GOAL_MS = 200
USABLE_GOAL_MS = 1000

# Runs `act`, and gives the milliseconds from its end to the first frame in which `condition` holds.
STOPWATCH = """async ([act, condition]) => {
    await act();
    const started = performance.now();
    do await new Promise(requestAnimationFrame); while (!condition() && performance.now() - started < 30000);
    return performance.now() - started;
}"""


def time_until(page: Page, act: str, condition: str) -> float:
    """Both are JavaScript. The pause keeps the act from falling in step with the page's own timers."""
    page.wait_for_timeout(random.uniform(300, 1300))
    return float(page.evaluate(f"({STOPWATCH})([async () => {act}, () => {condition}])"))


def request(method: str, path: str, body: str) -> str:
    return f"fetch('{path}?token={TOKEN}', {{method: '{method}', body: {body!r}}})"


def shows(text: str) -> str:
    return f"document.body.innerText.replaceAll(',', '').includes({text!r})"


def measure(program: Path, folder: Path, rounds: int) -> dict[str, list[float]]:
    image = folder / "volume.img"
    run(program, "image", "create", image, "--size", "64MiB", *sorted((folder.parent / "files").iterdir()))
    is_today = program == RMM
    with serving(image, folder, variables=[TOKEN_VARIABLE], program=program) as module, browser_page(1280, 800) as page:
        openings = []
        for _ in range(rounds):
            page.goto(f"http://127.0.0.1:{module.http}/?token={TOKEN}", wait_until="commit")
            page.get_by_text("flight-00001", exact=True).wait_for()
            openings.append(float(page.evaluate("performance.now()")))

        page.wait_for_timeout(2000)
        requests: list[object] = []
        page.on("request", lambda it: requests.append(it))
        cpu_before = cpu_seconds(module.pid)
        page.wait_for_timeout(IDLE_SECONDS * 1000)
        idle_requests = len(requests) * 10 / IDLE_SECONDS
        idle_cpu = (cpu_seconds(module.pid) - cpu_before) * 1000 / IDLE_SECONDS

        lamp = "document.querySelector('#lamps .warning.on, #lamps .amber.lit')"
        later = "[...document.querySelectorAll('button')].find(it => it.innerText.trim() === 'Later').click()"
        page_length = 50 if is_today else 25
        faults, files, pages, searches = [], [], [], []
        for n in range(1, rounds + 1):
            is_low = n % 2 == 1
            change = request("POST", "/api/faults", f'{{"low_battery": {str(is_low).lower()}}}')
            faults.append(time_until(page, change, lamp if is_low else f"!{lamp}"))
            files.append(time_until(page, request("PUT", f"/api/files/new-{n}", "x"), shows(f"{FILES + n} files")))
            pages.append(time_until(page, later, shows(f"flight-{n * page_length + 1:05}")))
        for n in range(rounds if is_today else 0):
            name = f"flight-{FILES - n:05}"
            type_name = f"it => (it.value = '{name}', it.dispatchEvent(new Event('input')))"
            find = f"({type_name})(document.querySelector('#find'))"
            searches.append(time_until(page, find, shows(name)))
    return {
        "Requests of an idle page in 10 s": [idle_requests],
        "The module's CPU for an idle page (ms per s)": [idle_cpu],
        "A fault shows (ms)": faults,
        "A new file shows (ms)": files,
        "The page opens, with its first files (ms)": openings,
        "The next page of files (ms)": pages,
        "A file is found by name (ms)": searches,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", type=Path, required=True, help="the last release's program")
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(scratch) / name for name in ("files", "today", "released")}
        for folder in folders.values():
            folder.mkdir()
        for number in range(1, FILES + 1):
            (folders["files"] / f"flight-{number:05}").write_bytes(b"x")
        ours = measure(RMM, folders["today"], options.rounds)
        theirs = measure(options.released, folders["released"], options.rounds)
    print(f"{machine()}\n\n| Measure | Median | Slowest | The release | Ratio |\n|---|---|---|---|---|")
    for name, values in ours.items():
        median = statistics.median(values)
        peer = statistics.median(theirs[name]) if theirs[name] else None
        against = f"{peer:.0f} | {median / peer:.2f}" if peer else " | "
        print(f"| {name} | {median:.0f} | {max(values):.0f} | {against} |")
    requests, _, faults, files, *handling = (max(values) for values in ours.values())
    goals = {
        "an idle page makes at most one request in 10 s": requests <= 1,
        f"every change shows within {CHANGE_GOAL_MS} ms": max(faults, files) <= CHANGE_GOAL_MS,
        f"opening, paging and finding each take under {USABLE_GOAL_MS} ms": max(handling) <= USABLE_GOAL_MS,
    }
    for goal, is_met in goals.items():
        print(f"{'met' if is_met else 'MISSED'}: {goal}")
    return 0 if all(goals.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
