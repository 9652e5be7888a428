"""Compares the crates' public items with a release's: released_api.py CHECKER BEFORE AFTER NAMES ALLOWED.

BEFORE and AFTER are folders of rustdoc's JSON. CHECKER, cargo-semver-checks, sees one crate at a time,
so it misses an item that now lives in another crate, and the automatic traits of a hidden one. Those
findings are left to the compiler: NAMES gets Rust source that names every item, method, variant, field
and common trait that was public.

An inner crate must also gain no name that its documentation would show, but for those in the file ALLOWED.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Item = dict[str, Any]
LEFT_TO_THE_COMPILER = {
    "auto_trait_impl_removed",
    "enum_missing",
    "function_missing",
    "module_missing",
    "pub_module_level_const_missing",
    "struct_missing",
    "trait_missing",
}

# What stands in for a type's parameters.
EXAMPLES = {"lifetime": "'static", "type": "bool", "const": "8"}
TRAITS = {
    **{name: name for name in ("Clone", "Copy", "Default", "Eq", "Ord", "Send", "Sync", "Unpin")},
    **{name: f"std::fmt::{name}" for name in ("Debug", "Display")},
    **{name: f"std::panic::{name}" for name in ("RefUnwindSafe", "UnwindSafe")},
    "Error": "std::error::Error",
    "FromStr": "std::str::FromStr",
    "Hash": "std::hash::Hash",
    "Serialize": "serde::Serialize",
}


@dataclass
class Name:
    """A public path, and the public paths just below it."""

    path: str
    # Where the item is defined. An item and its aliases have the same origin.
    origin: str
    is_hidden: bool
    deprecation_note: str
    children: list["Name"]

    def walk(self) -> Iterator["Name"]:
        yield self
        for child in self.children:
            yield from child.walk()


def is_hidden(item: Item) -> bool:
    return "#[doc(hidden)]" in json.dumps(item["attrs"])


class Crate:
    def __init__(self, file: Path) -> None:
        self.file = file
        description = json.loads(file.read_text())
        self.index: dict[str, Item] = description["index"]
        self.paths: dict[str, Item] = description["paths"]
        self.root = self.index[str(description["root"])]

    def items(self, ids: list[int]) -> list[Item]:
        return [self.index[str(id)] for id in ids if str(id) in self.index]

    def public(self, ids: list[int]) -> list[Item]:
        return [item for item in self.items(ids) if item["visibility"] == "public"]

    def origin(self, id: int | None, otherwise: str) -> str:
        return "::".join(self.paths[str(id)]["path"]) if str(id) in self.paths else otherwise

    def find(self, id: int) -> tuple["Crate", Item]:
        """An item of this crate or of another of ours, with the crate that defines it."""
        if str(id) in self.index:
            return self, self.index[str(id)]
        wanted = self.paths[str(id)]
        other = Crate(self.file.with_stem(wanted["path"][0]))
        [found] = [
            key for key, it in other.paths.items() if (it["path"], it["kind"]) == (wanted["path"], wanted["kind"])
        ]
        return other, other.index[found]

    def name(self, item: Item, path: str) -> Name:
        [(kind, inner)] = item["inner"].items()
        id = item["id"]
        children: list[Name] = []
        if kind == "module":
            children = list(self.names_in_module(inner, path))
        elif kind in ("struct", "enum", "trait"):
            children = list(self.names_of_members(inner, path))
        elif kind == "type_alias":
            id = inner["type"].get("resolved_path", item)["id"]
        note = (item["deprecation"] or {}).get("note") or ""
        return Name(path, self.origin(id, path), is_hidden(item), note, children)

    def names_in_module(self, module: Item, path: str) -> Iterator[Name]:
        for child in self.public(module["items"]):
            use = child["inner"].get("use")
            if use is None:
                yield self.name(child, f"{path}::{child['name']}")
                continue
            target = self.index.get(str(use["id"]))
            own_path = f"{path}::{'*' if use['is_glob'] else use['name']}"
            if target is None:
                names = [Name(own_path, self.origin(use["id"], own_path), False, "", [])]
            elif use["is_glob"]:
                names = self.name(target, path).children
            else:
                names = [self.name(target, own_path)]
            for name in names:
                name.is_hidden |= is_hidden(child)
                yield name

    def names_of_members(self, inner: Item, path: str) -> Iterator[Name]:
        shape = inner["kind"] if isinstance(inner.get("kind"), dict) else {}
        fields = self.public(shape.get("plain", {}).get("fields", []) or shape.get("tuple", []))
        for member in fields + self.items(inner.get("variants", []) + inner.get("items", [])):
            yield self.name(member, f"{path}::{member['name']}")
        for block in self.items(inner.get("impls", [])):
            if block["inner"]["impl"]["trait"] is None:
                for member in self.public(block["inner"]["impl"]["items"]):
                    name = self.name(member, f"{path}::{member['name']}")
                    name.is_hidden |= is_hidden(block)
                    yield name

    def statements(self, item: Item, path: str) -> Iterator[str]:
        """Each compiles only if something that was public at or below `path` still is."""
        yield f"use {path} as _;"
        [(kind, inner)] = item["inner"].items()
        if kind == "module":
            yield from self.module(inner, path)
        elif kind in ("struct", "enum"):
            yield from self.members(inner, path, "non_exhaustive" in item["attrs"])

    def module(self, module: Item, path: str) -> Iterator[str]:
        for child in self.public(module["items"]):
            use = child["inner"].get("use")
            if use is None:
                yield from self.statements(child, f"{path}::{child['name']}")
            elif use["is_glob"]:
                crate, target = self.find(use["id"])
                yield from crate.module(target["inner"]["module"], path)
            elif str(use["id"]) in self.index:
                yield from self.statements(self.index[str(use["id"])], f"{path}::{use['name']}")
            else:
                yield f"use {path}::{use['name']} as _;"

    def members(self, inner: Item, path: str, is_non_exhaustive: bool) -> Iterator[str]:
        parameters = ", ".join(map(example_for, inner["generics"]["params"]))
        typed = f"{path}::<{parameters}>" if parameters else path
        variants = [f"{path}::{variant['name']} {{ .. }} => {{}}" for variant in self.items(inner.get("variants", []))]
        if variants and is_non_exhaustive:
            variants.append("_ => {}")
        if variants:
            yield f"|it: {typed}| match it {{ {' '.join(variants)} }};"
        shape = inner["kind"] if isinstance(inner.get("kind"), dict) else {}
        for field in self.public(shape.get("plain", {}).get("fields", []) or shape.get("tuple", [])):
            yield f"|it: {typed}| {{ let _ = it.{field['name']}; }};"
        for block in (it["inner"]["impl"] for it in self.items(inner["impls"])):
            if any(it["kind"].get("type", {}).get("bounds") for it in block["generics"]["params"]):
                continue  # No example fits every bound.
            if block["trait"] is None:
                # A block with no parameters may be for one instance of the type, which the compiler then infers.
                owner = typed if block["generics"]["params"] else path
                yield from (f"let _ = {owner}::{it['name']};" for it in self.public(block["items"]) if is_concrete(it))
            elif (bound := TRAITS.get(block["trait"]["path"].split("::")[-1])) and not block["is_negative"]:
                yield f"fn has<T: {bound}>() {{}} has::<{typed}>();"


def example_for(parameter: Item) -> str:
    [(kind, details)] = parameter["kind"].items()
    bounds = [it["trait_bound"]["trait"]["path"] for it in details.get("bounds", []) if "trait_bound" in it]
    return "std::fs::File" if any(it.endswith(("Read", "Seek", "Write")) for it in bounds) else EXAMPLES[kind]


def is_concrete(member: Item) -> bool:
    """A generic method cannot be named without its types."""
    generics = member["inner"].get("function", {}).get("generics", {"params": []})
    return all("lifetime" in parameter["kind"] for parameter in generics["params"])


def names_in(folder: Path) -> list[Name]:
    """The root of each crate."""
    crates = {file.stem: Crate(file) for file in sorted(folder.glob("*.json"))}
    return [crate.name(crate.root, name) for name, crate in crates.items()]


def new_names(before: list[Name], after: list[Name]) -> list[str]:
    """The documented names of inner crates that the release lacks. The new name of a renamed item is not among them."""
    released = {name.path for root in before for name in root.walk()}
    kept = [name for root in after for name in root.walk() if name.path in released]
    old_paths: dict[str, list[str]] = {}
    # A deprecated function or constant is no alias of its successor, and can only name that in its note.
    successors = set()
    for name in kept:
        old_paths.setdefault(name.origin, []).append(name.path)
        successors |= {
            (name.path.split("::")[0], word) for word in re.findall(r"`(?:\w+::)*(\w+)", name.deprecation_note)
        }

    def search(name: Name, old_parents: list[str]) -> Iterator[str]:
        if name.is_hidden:
            return
        words = name.path.split("::")
        candidates = [name.path, *old_paths.get(name.origin, []), *(f"{it}::{words[-1]}" for it in old_parents)]
        was_at = sorted(released.intersection(candidates))
        if not was_at and (words[0], words[-1]) not in successors:
            yield name.path
            return
        for child in name.children:
            yield from search(child, was_at)

    return [path for root in after if root.path != "rmm" for path in search(root, [])]


def unexpected_names(before: Path, after: Path, allow_list: Path) -> list[str]:
    allowed = set(re.sub("#.*", "", allow_list.read_text()).split())
    new = set(new_names(names_in(before), names_in(after)))
    advice = f"make it pub(crate) or #[doc(hidden)], or list it in {allow_list} if users of the library need it"
    unlisted = [f"{path} is new: {advice}" for path in sorted(new - allowed)]
    return unlisted + [f"{path} is not new: take it out of {allow_list}" for path in sorted(allowed - new)]


def breaks(checker: str, before: Path, after: Path) -> list[str]:
    command = [checker, "semver-checks", "--color=never", "--release-type=minor"]
    ran = subprocess.run(
        [*command, f"--baseline-rustdoc={before}", f"--current-rustdoc={after}"], capture_output=True, text=True
    )
    findings = re.findall(r"^--- failure (\w+):.*?Failed in:\n(.*?)(?:\n\n|\Z)", ran.stdout, re.M | re.S)
    if ran.returncode != 0 and not findings:
        return [f"{before.stem}: {ran.stderr}"]
    return [f"{before.stem}: {lint}\n{places}" for lint, places in findings if lint not in LEFT_TO_THE_COMPILER]


def main() -> int:
    checker = sys.argv[1]
    before, after, names, allow_list = map(Path, sys.argv[2:])
    files = sorted(before.glob("*.json"))
    found = [text for file in files for text in breaks(checker, file, after / file.name)]
    statements = [it for file in files for crate in [Crate(file)] for it in crate.statements(crate.root, file.stem)]
    names.write_text("#![allow(warnings)]\n" + "".join(f"const _: fn() = || {{ {it} }};\n" for it in statements))
    unexpected = unexpected_names(before, after, allow_list)
    summary = f"{len(files)} crates, {len(statements)} names, {len(found)} breaks, {len(unexpected)} unexpected names"
    print(*found, *unexpected, summary, sep="\n")
    return 1 if found or unexpected or not files else 0


if __name__ == "__main__":
    sys.exit(main())
