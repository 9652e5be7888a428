"""Makes the manual's pictures: pictures.py DOCS."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from browser import TOKEN, TOKEN_VARIABLE, browser_page
from harness import RMM, run, serving

WIDTH = 1180
DROPOUT = "dropout,at=9s,for=4s,channel=3"
FLIGHTS = {
    "taxi-test.ch10": ["--start", "2024-05-14T08:05:00", "--duration", "8s"],
    "flutter-sweep.ch10": ["--start", "2024-05-14T09:30:00", "--duration", "40s"],
    "landing.ch10": ["--start", "2024-05-14T11:12:00", "--duration", "20s", "--defect", DROPOUT],
}


def picture_panel(docs: Path, folder: Path) -> None:
    for name, options in FLIGHTS.items():
        run(RMM, "generate", folder / name, *options)
    image = folder / "flights.img"
    run(RMM, "image", "create", image, "--size", "256MiB", "--name", "FLIGHT 042", *(folder / it for it in FLIGHTS))
    with serving(image, folder, variables=[TOKEN_VARIABLE]) as module, browser_page(WIDTH, 700) as page:
        page.goto(f"http://127.0.0.1:{module.http}/?token={TOKEN}")
        inspect = page.get_by_role("button", name="Inspect landing.ch10")
        inspect.wait_for()
        page.screenshot(path=docs / "panel.png")
        inspect.click()
        page.locator("#timeline").wait_for()
        page.locator("#inspection").screenshot(path=docs / "panel-inspection.png")


def picture_report(docs: Path, folder: Path) -> None:
    """The report of the station in the guide, with the guide's scenarios."""
    guide = (docs / "guides/ground-station.md").read_text()
    [script] = re.findall(r"```sh station\.sh\n(.*?)```", guide, re.DOTALL)
    [command] = re.findall(r"^\$ rmm (qualify .*--report report\.html .*)$", guide, re.MULTILINE)
    (folder / "station.sh").write_text(script)
    if subprocess.run([RMM, *command.split()], cwd=folder, stdout=subprocess.DEVNULL, check=False).returncode != 1:
        raise RuntimeError("the guide's station should lose data")
    with browser_page(1000, 700) as page:
        page.goto((folder / "report.html").as_uri())
        page.screenshot(path=docs / "qualify-report.png")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        picture_panel(Path(sys.argv[1]), Path(folder))
        picture_report(Path(sys.argv[1]), Path(folder))


if __name__ == "__main__":
    main()
