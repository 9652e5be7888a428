"""Lays out a workspace of today's crates and the release's tests: released_tree.py RELEASE FOLDER PROGRAM.

RELEASE is the release's source. PROGRAM says whose rmm/src goes on top of today's crates: `release` or `today`.
FOLDER keeps only its builds. Both layouts have the same dependencies, so that they share those builds.
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import tomllib

Table = dict[str, Any]
TODAY = Path(__file__).resolve().parents[2]
TEST_FOLDERS = ["tests", "examples"]


def read(folder: Path) -> Table:
    return tomllib.loads((folder / "Cargo.toml").read_text())


def inline(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {inline(it)}" for key, it in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def write(folder: Path, manifest: Table) -> None:
    (folder / "Cargo.toml").write_text("".join(f"{key} = {inline(value)}\n" for key, value in manifest.items()))


def add_dependencies(today: Table, released: Table, section: str) -> None:
    """Gives a section of today's manifest every dependency and feature that the release has there."""
    ours = today.setdefault(section, {})
    for name, theirs in released.get(section, {}).items():
        entry = ours.setdefault(name, theirs)
        if isinstance(theirs, dict) and "features" in theirs:
            entry = {"version": entry} if isinstance(entry, str) else entry
            ours[name] = entry | {"features": sorted({*entry.get("features", []), *theirs["features"]})}


def copy_as_new(source: Path, destination: Path) -> None:
    """The copies get the present time, or cargo would not see that they differ from what it built last."""
    shutil.copytree(source, destination, copy_function=shutil.copy, dirs_exist_ok=True)


def lay_out_crate(crate: Path, released: Path, folder: Path) -> None:
    """Today's crate, which keeps its times, with the release's tests and examples in place of its own."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(crate, folder, ignore=lambda within, _: TEST_FOLDERS if Path(within) == crate else [])
    for name in TEST_FOLDERS:
        if (released / name).is_dir():
            copy_as_new(released / name, folder / name)
    manifest = read(crate)
    before = read(released) if released.is_dir() else {}
    add_dependencies(manifest, before, "dev-dependencies")
    manifest["test"] = before.get("test", [])
    manifest["example"] = before.get("example", [])
    # The unit tests are today's, and scripts/test runs them.
    manifest["lib"] = manifest.get("lib", {}) | {"test": False, "doctest": False}
    write(folder, manifest)


def lay_out_program(release: Path, folder: Path, program: str) -> None:
    if program == "today":
        shutil.rmtree(folder / "rmm/src")
        copy_as_new(TODAY / "rmm/src", folder / "rmm/src")
    manifest = read(TODAY / "rmm")
    before = read(release / "rmm")
    add_dependencies(manifest, before, "dependencies")
    add_dependencies(manifest, before, "dev-dependencies")
    # The end-to-end tests run only when they are named.
    manifest["test"] = [it | {"test": it["name"] != "end_to_end"} for it in before["test"]]
    write(folder / "rmm", manifest)


def add_names_crate(folder: Path, workspace: Table) -> None:
    """An empty crate that can name every other. released_api.py writes its source."""
    crates = {name: {"workspace": True} for name in workspace["dependencies"] if name.startswith("rmm-")}
    dependencies = crates | {"rmm": {"path": "../rmm"}, "serde": {"workspace": True}}
    library = {"path": "lib.rs", "test": False, "doctest": False}
    (folder / "names").mkdir()
    (folder / "names/lib.rs").touch()
    write(
        folder / "names",
        {"package": {"name": "names", "edition": "2024"}, "lib": library, "dependencies": dependencies},
    )
    workspace["members"].append("names")


def lay_out(release: Path, folder: Path, program: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.iterdir():
        if not old.is_dir():
            old.unlink()
        elif old.name != "target":
            shutil.rmtree(old)
    copy_as_new(release, folder)
    for crate in TODAY.glob("rmm/*/Cargo.toml"):
        path = crate.parent.relative_to(TODAY)
        lay_out_crate(crate.parent, release / path, folder / path)
    lay_out_program(release, folder, program)
    # Cargo adds to today's lock file whatever only the release needs.
    shutil.copy(TODAY / "Cargo.lock", folder)
    manifest = read(TODAY)
    add_dependencies(manifest["workspace"], read(release)["workspace"], "dependencies")
    # The release's code uses the deprecated names, as it should.
    manifest["workspace"]["lints"]["rust"]["deprecated"] = "allow"
    add_names_crate(folder, manifest["workspace"])
    write(folder, manifest)


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[3] not in ("release", "today"):
        sys.exit(__doc__)
    lay_out(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
