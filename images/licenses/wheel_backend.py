"""The wheel's build backend, which is maturin's with one step before it: the licences are collected for the wheel.

Run as a program, it takes only that step, so that `maturin build` can follow.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
# pyproject.toml names this folder. What is in its `data` goes to the top of the environment that gets the wheel.
WHEEL_DATA = HERE.parent.parent / "target/wheel-data"

# maturin would warn that pip does not use it.
os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"


def collect_licenses() -> None:
    shutil.rmtree(WHEEL_DATA, ignore_errors=True)
    target = os.environ.get("CARGO_BUILD_TARGET")
    options = ["--target", target] if target else []
    folder = WHEEL_DATA / "data/share/doc/rmm/licenses"
    subprocess.run([sys.executable, HERE / "collect.py", folder, *options], check=True)


def call_maturin(hook: str, *arguments: object) -> str:
    import maturin

    collect_licenses()
    return str(getattr(maturin, hook)(*arguments))


def build_wheel(
    wheel_directory: str, config_settings: dict[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    return call_maturin("build_wheel", wheel_directory, config_settings, metadata_directory)


def build_editable(
    wheel_directory: str, config_settings: dict[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    return call_maturin("build_editable", wheel_directory, config_settings, metadata_directory)


def build_sdist(sdist_directory: str, config_settings: dict[str, Any] | None = None) -> str:
    return call_maturin("build_sdist", sdist_directory, config_settings)


if __name__ == "__main__":
    collect_licenses()
