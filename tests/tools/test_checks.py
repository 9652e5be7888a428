"""Shows that the repository's own checks can fail. scripts/lint runs this."""

from pathlib import Path

import pytest
from collect import Crate, MissingLicense, describe
from plain_rust import findings
from released_api import Name, new_names
from released_tree import add_dependencies


@pytest.mark.parametrize(
    "code",
    [
        "let (a, b) = (1, 2);",
        "let (mut a, b): (u8, [u8; 2]) =\n (f(1, ')'), [2, 3]);",
        "let (a, b) = Default::default();",
        "let (Some(a), Some(b)) = (x, y) else { return };",
        "if let (Some(a), 1) = (x, y) {}",
        "(self.a, self.b) = (b, a);",
        "match x { 0 => (a, b) = (1, 2), }",
        "x.filter(|_| is_on);",
        "x.filter(move |_| is_on);",
    ],
)
def test_a_form_that_is_not_plain_is_found(code: str) -> None:
    assert [line for line, _ in findings(f"fn f<'a>(x: &'a u8) {{\n{code}\n}}")] == [2]


@pytest.mark.parametrize(
    "code",
    [
        "let (a, b) = x.split_at(1);",
        "let (a, b) = if c { (1, 2) } else { (2, 1) };",
        "let (a, b) = (x + f(1, 2)).overflowing_add(1);",
        "let (a, b) = (x, y).min(other);",
        "let pair = (1, 2);",
        "(a, b) == (1, 2)",
        "match x { _ => {} (a, b) => (b, a), }",
        "// let (a, b) = (1, 2);",
        'let text = r#"" let (a, b) = (1, 2);"#;',
        "x.filter(|it| it.is_on);",
    ],
)
def test_a_plain_form_passes(code: str) -> None:
    assert list(findings(f"fn f() {{\n{code}\n}}")) == []


def crate(folder: Path, name: str, license: str, files: dict[str, str]) -> Crate:
    for path, text in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)
    return Crate(name, "1.0.0", license, ["A. Name"], folder)


@pytest.mark.parametrize(
    ("name", "files", "cause"),
    [
        ("new", {"src/license.rs": "code", "tests/LICENSE": "a font's", "AUTHORS": "A. Name"}, "has no licence text"),
        ("new", {"LICENSE": "\n"}, "has no licence text"),
        ("etherparse", {}, "has no licence text"),
        ("new", {"LICENSE": "terms", "vendor/zlib.c": ""}, "holds vendor/zlib.c"),
        ("libusb1-sys", {"LICENSE": "terms"}, "has no libusb/COPYING"),
    ],
)
def test_a_crate_without_its_licence_is_refused(tmp_path: Path, name: str, files: dict[str, str], cause: str) -> None:
    with pytest.raises(MissingLicense, match=cause):
        describe([crate(tmp_path, name, "MIT", files)])


def test_every_text_of_a_crate_is_shipped_once(tmp_path: Path) -> None:
    one = crate(tmp_path / "1", "one", "MIT", {"LICENSE": "shared terms", "src/spin/LICENSE": "inner terms"})
    two = crate(tmp_path / "2", "two", "MIT", {"LICENSES/MIT.txt": "shared terms", "NOTICE": "a notice"})
    bare = crate(tmp_path / "3", "byteorder_slice", "MIT", {})
    description = describe([one, two, bare])
    for text in ["shared terms", "inner terms", "a notice", "Text 1: LICENSES/MIT.txt", "Copyright (c) A. Name"]:
        assert description.count(text) == 1, text


def name(path: str, *children: Name, origin: str = "", is_hidden: bool = False, note: str = "") -> Name:
    return Name(path, origin or path, is_hidden, note, list(children))


def test_only_a_new_item_that_an_inner_crate_shows_is_a_new_name() -> None:
    before = [name("rmm"), name("a", name("a::Old", name("a::Old::len")), name("a::run"))]
    renamed = name("a::Queue", name("a::Queue::len"), name("a::Queue::clear"))
    alias = name("a::Old", origin="a::Queue", is_hidden=True)
    forwarder = name("a::run", is_hidden=True, note="use `start`")
    after = [
        name("rmm", name("rmm::anything")),
        name("a", renamed, alias, forwarder, name("a::start"), name("a::added"), name("a::own", is_hidden=True)),
        name("hidden", name("hidden::Job"), is_hidden=True),
        name("shown", name("shown::Job")),
    ]
    assert new_names(before, after) == ["a::Queue::clear", "a::added", "shown"]


def test_the_releases_code_keeps_the_dependencies_and_features_that_today_has_dropped() -> None:
    today: dict[str, object] = {"dependencies": {"kept": "2"}}
    add_dependencies(
        today, {"dependencies": {"kept": {"version": "1", "features": ["x"]}, "gone": "3"}}, "dependencies"
    )
    assert today == {"dependencies": {"kept": {"version": "2", "features": ["x"]}, "gone": "3"}}
