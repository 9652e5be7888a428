"""Compares the crates' public items with a release's: released_api.py CHECKER BEFORE AFTER NAMES.

BEFORE and AFTER are folders of rustdoc's JSON. CHECKER, cargo-semver-checks, sees one crate at a time,
so it misses an item that now lives in another crate, and the automatic traits of a hidden one. Those
findings are left to the compiler: NAMES gets Rust source that names every item, method, variant, field
and common trait that was public.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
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


class Crate:
    def __init__(self, file: Path) -> None:
        description = json.loads(file.read_text())
        self.index: dict[str, Item] = description["index"]
        self.root = self.index[str(description["root"])]

    def items(self, ids: list[int]) -> list[Item]:
        return [self.index[str(id)] for id in ids if str(id) in self.index]

    def public(self, ids: list[int]) -> list[Item]:
        return [item for item in self.items(ids) if item["visibility"] == "public"]

    def statements(self, item: Item, path: str) -> Iterator[str]:
        """Each compiles only if something that was public at or below `path` still is."""
        yield f"use {path} as _;"
        [(kind, inner)] = item["inner"].items()
        if kind == "module":
            yield from self.module(inner, path)
        elif kind in ("struct", "enum"):
            yield from self.members(inner, path)

    def module(self, module: Item, path: str) -> Iterator[str]:
        for child in self.public(module["items"]):
            use = child["inner"].get("use")
            if use is None:
                yield from self.statements(child, f"{path}::{child['name']}")
            elif use["is_glob"]:
                yield from self.module(self.index[str(use["id"])]["inner"]["module"], path)
            elif str(use["id"]) in self.index:
                yield from self.statements(self.index[str(use["id"])], f"{path}::{use['name']}")
            else:
                yield f"use {path}::{use['name']} as _;"

    def members(self, inner: Item, path: str) -> Iterator[str]:
        kinds = [next(iter(parameter["kind"])) for parameter in inner["generics"]["params"]]
        parameters = ", ".join(EXAMPLES[kind] for kind in kinds)
        typed = f"{path}::<{parameters}>" if parameters else path
        variants = [f"{path}::{variant['name']} {{ .. }} => {{}}" for variant in self.items(inner.get("variants", []))]
        if variants:
            yield f"|it: {typed}| match it {{ {' '.join(variants)} }};"
        shape = inner["kind"] if isinstance(inner.get("kind"), dict) else {}
        for field in self.public(shape.get("plain", {}).get("fields", []) or shape.get("tuple", [])):
            yield f"|it: {typed}| {{ let _ = it.{field['name']}; }};"
        for block in (it["inner"]["impl"] for it in self.items(inner["impls"])):
            if any(it["kind"].get("type", {}).get("bounds") for it in block["generics"]["params"]):
                continue  # No example fits every bound.
            if block["trait"] is None:
                yield from (f"let _ = {typed}::{it['name']};" for it in self.public(block["items"]) if is_concrete(it))
            elif (bound := TRAITS.get(block["trait"]["path"].split("::")[-1])) and not block["is_negative"]:
                yield f"fn has<T: {bound}>() {{}} has::<{typed}>();"


def is_concrete(member: Item) -> bool:
    """A generic method cannot be named without its types."""
    generics = member["inner"].get("function", {}).get("generics", {"params": []})
    return all("lifetime" in parameter["kind"] for parameter in generics["params"])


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
    checker, (before, after, names) = sys.argv[1], map(Path, sys.argv[2:])
    files = sorted(before.glob("*.json"))
    found = [text for file in files for text in breaks(checker, file, after / file.name)]
    statements = [it for file in files for crate in [Crate(file)] for it in crate.statements(crate.root, file.stem)]
    names.write_text("#![allow(warnings)]\n" + "".join(f"const _: fn() = || {{ {it} }};\n" for it in statements))
    print(*found, f"{len(files)} crates, {len(statements)} names, {len(found)} breaks", sep="\n")
    return 1 if found or not files else 0


if __name__ == "__main__":
    sys.exit(main())
