"""Collects what must go with each copy of the program: the licence of all that it holds, and the source for libusb's.

It reads Cargo.lock through cargo, and the standard library's notices from the compiler that RUSTC names.
docs/reference/licenses.md describes the files that it writes.
"""

import argparse
import gzip
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
REPOSITORY = HERE.parent.parent
RUSTC = os.environ.get("RUSTC", "rustc")

LICENSE_NAME = re.compile(r"(un)?licen[cs]e|copying|copyright|notice|authors", re.IGNORECASE)
# Nothing in these folders of a crate reaches the program.
NOT_LINKED = {".github", "benches", "examples", "test", "testing-tools", "tests"}
CODE_SUFFIXES = {".rs", ".py", ".sh"}
FOREIGN_SUFFIXES = {".a", ".asm", ".c", ".cc", ".cpp", ".o", ".otf", ".s", ".ttf"}

# Crates that are published with no licence file, and which of their declared licences we take them under.
WITHOUT_TEXT = {
    "byteorder_slice": "MIT",
    "etherparse": "Apache-2.0",
    "gpiocdev": "Apache-2.0",
    "gpiocdev-uapi": "Apache-2.0",
    "ioctl-sys": "Apache-2.0",
    "suppaftp": "Apache-2.0",
}
STANDARD_TEXTS = {"Apache-2.0": REPOSITORY / "LICENSE", "MIT": HERE / "MIT.txt"}

# Crates that hold more than Rust: what that is, and the crate's file that has its licence.
BUNDLED = {
    "dejavu": ("the typeface DejaVu Sans", "assets/dejavu-fonts-ttf-2.37/LICENSE"),
    "libusb1-sys": ("libusb, which is under LGPL-2.1-or-later", "libusb/COPYING"),
    "signal-hook": ("C code of its own", "LICENSE-MIT"),
    "tun-tap": ("C code of its own", "LICENSE-MIT"),
    "walkdir": ("a benchmark of its own in C, which is not built", "LICENSE-MIT"),
}

# Where toolchains keep the standard library's notices, below their sysroot: rustup's, Arch's and Fedora's, Debian's.
RUST_NOTICES = [
    "share/doc/rust*/COPYRIGHT-library.html",
    "share/licenses/rust*/COPYRIGHT-library.html",
    "share/doc/libstd-rust*/copyright",
]
MINGW_NOTICES = [Path("/usr/share/doc", it, "copyright") for it in ("mingw-w64-common", "gcc-mingw-w64-base")]
# What cargo needs to build the program. The Containerfile copies the same.
PROGRAM_SOURCE = [".cargo", "Cargo.lock", "Cargo.toml", "LICENSE", "fuzz", "rmm", "tests"]


class MissingLicense(Exception):
    """Something that the program holds has no licence text that we know of."""


@dataclass(frozen=True)
class Crate:
    name: str
    version: str
    license: str
    authors: list[str]
    folder: Path

    def files(self) -> list[Path]:
        """The files that may reach the program or speak of its licence, by their paths within the crate."""
        paths = (path.relative_to(self.folder) for path in sorted(self.folder.rglob("*")) if path.is_file())
        return [path for path in paths if NOT_LINKED.isdisjoint(path.parts)]

    def texts(self) -> dict[str, str]:
        """Each licence text and notice, by where it comes from."""
        files = self.files()
        names = [str(it) for it in files if any(map(LICENSE_NAME.match, it.parts)) and it.suffix not in CODE_SUFFIXES]
        texts = {name: (self.folder / name).read_text("utf-8", "replace").strip() for name in names}
        texts = {name: text for name, text in texts.items() if text}
        if self.name in BUNDLED:
            what, file = BUNDLED[self.name]
            if file not in texts:
                raise MissingLicense(f"{self.name} holds {what}, but has no {file}. Correct BUNDLED.")
        elif foreign := [it for it in files if it.suffix.lower() in FOREIGN_SUFFIXES]:
            raise MissingLicense(f"{self.name} holds {foreign[0]}. Find its licence, and add the crate to BUNDLED.")
        if any(not name.upper().endswith("AUTHORS") for name in texts):
            return texts
        chosen = WITHOUT_TEXT.get(self.name)
        if chosen is None or chosen not in self.license.split(" OR "):
            raise MissingLicense(f"{self.name} ({self.license}) has no licence text. Choose one in WITHOUT_TEXT.")
        standard = STANDARD_TEXTS[chosen].read_text("utf-8").replace("@AUTHORS@", ", ".join(self.authors))
        return texts | {f"The standard text of {chosen}, since the crate has none": standard.strip()}


def output_of(*command: str) -> str:
    return subprocess.run(command, cwd=REPOSITORY, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def linked_crates(target: str) -> list[Crate]:
    """The crates of others that are linked into the program. Macros and build scripts only run in the compiler."""
    cargo = ["cargo", "--locked", "--quiet"]
    options = ["--package=rmm", "--edges=normal,no-proc-macro", "--prefix=none", f"--target={target}"]
    linked = {" ".join(line.split()[:2]) for line in output_of(*cargo, "tree", *options).splitlines() if line}
    metadata = json.loads(output_of(*cargo, "metadata", "--format-version=1", f"--filter-platform={target}"))
    packages = {f"{it['name']} v{it['version']}": it for it in metadata["packages"]}
    return [
        Crate(it["name"], it["version"], it["license"] or "", it["authors"], Path(it["manifest_path"]).parent)
        for it in (packages[key] for key in sorted(linked))
        if it["id"] not in metadata["workspace_members"]
    ]


def describe(crates: list[Crate]) -> str:
    """A list of the crates, and then each different text once."""
    numbers: dict[str, int] = {}
    lines = [
        "The program rmm holds the crates below. Each is followed by the numbers of its licence texts and notices,",
        "which come after the list. README.txt says what else the program holds.",
    ]
    for crate in crates:
        lines += ["", f"{crate.name} {crate.version} ({crate.license})"]
        if crate.authors:
            lines.append(f"    By {', '.join(crate.authors)}")
        if crate.name in BUNDLED:
            lines.append(f"    It holds {BUNDLED[crate.name][0]}.")
        for origin, text in crate.texts().items():
            lines.append(f"    Text {numbers.setdefault(text, len(numbers) + 1)}: {origin}")
    for text, number in numbers.items():
        lines += ["", f" Text {number} ".center(100, "="), "", text]
    return "\n".join(lines) + "\n"


def describe_panel() -> str:
    """The licence texts of the libraries that the front panel's page holds."""
    lines = ["The front panel, which is built into the program rmm, holds the JavaScript libraries below."]
    for file in sorted((REPOSITORY / "rmm/web/panel/vendor").glob("LICENSE-*")):
        lines += ["", f" {file.name.removeprefix('LICENSE-')} ".center(100, "="), "", file.read_text("utf-8").strip()]
    return "\n".join(lines) + "\n"


def describe_mingw() -> str:
    """The licences of the start-up code and the helpers that the linker for Windows adds to the program."""
    lines = ["The program rmm.exe holds parts of the run-time libraries of mingw-w64 and of GCC."]
    for file in MINGW_NOTICES:
        if not file.is_file():
            raise MissingLicense(f"{file} is missing. Install Debian's gcc-mingw-w64-x86-64-win32.")
        lines += ["", f" {file.parent.name} ".center(100, "="), "", file.read_text("utf-8").strip()]
    return "\n".join(lines) + "\n"


def rust_notices() -> Path:
    sysroot = Path(output_of(RUSTC, "--print", "sysroot").strip())
    for pattern in RUST_NOTICES:
        for file in sorted(sysroot.glob(pattern)):
            if file.is_file():
                return file
    raise MissingLicense(f"The Rust in {sysroot} has no notices for its standard library. Use one from rustup.")


def source_files(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif path.name not in ("__pycache__", "target"):
        for child in sorted(path.iterdir()):
            yield from source_files(child)


def write_source(archive: Path, libusb: Crate) -> None:
    """Section 6 of the LGPL asks for libusb's source, and for the rest in a form that can be linked with another."""
    members = {f"libusb1-sys/{file.relative_to(libusb.folder)}": file for file in source_files(libusb.folder)}
    for name in PROGRAM_SOURCE:
        members |= {f"rmm/{file.relative_to(REPOSITORY)}": file for file in source_files(REPOSITORY / name)}
    # With one fixed time and no owners in it, the same source gives the same bytes.
    with gzip.GzipFile(archive, "wb", mtime=0) as packed, tarfile.open(fileobj=packed, mode="w") as tar:
        for name, file in members.items():
            member = tarfile.TarInfo(name)
            member.mtime = 1_000_000_000
            member.size = file.stat().st_size
            member.mode = 0o755 if os.access(file, os.X_OK) else 0o644
            with file.open("rb") as contents:
                tar.addfile(member, contents)


def collect(folder: Path, target: str) -> None:
    crates = linked_crates(target)
    description = describe(crates)
    notices = rust_notices()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "crates.txt").write_text(description, "utf-8")
    (folder / "front-panel.txt").write_text(describe_panel(), "utf-8")
    shutil.copyfile(notices, folder / f"rust-standard-library{notices.suffix or '.txt'}")
    shutil.copyfile(HERE / "README.txt", folder / "README.txt")
    if target.endswith("-windows-gnu"):
        (folder / "mingw-w64.txt").write_text(describe_mingw(), "utf-8")
    for libusb in (crate for crate in crates if crate.name == "libusb1-sys"):
        write_source(folder / "source.tar.gz", libusb)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the files go")
    parser.add_argument("--target", help="the program's Rust target; by default this machine's")
    options = parser.parse_args()
    try:
        collect(options.folder, options.target or output_of(RUSTC, "--print", "host-tuple").strip())
    except MissingLicense as error:
        sys.exit(f"{Path(__file__).relative_to(REPOSITORY)}: {error}")


if __name__ == "__main__":
    main()
