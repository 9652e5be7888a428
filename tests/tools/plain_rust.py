"""Finds the forms of Rust that we do not write and that clippy cannot see: plain_rust.py FILE..."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\b[bc]?r(\#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'""", re.DOTALL
)
IGNORED_ARGUMENT = re.compile(r"\bfilter\(\s*(?:move\s*)?\|_\|")
# A pattern after `let`, or the left side of an assignment, which begins a statement, a match arm or a closure's body.
LEFT_SIDE = re.compile(r"(?:\blet|[;{}|]|=>)\s*(?=\()")
EQUALS = re.compile(r"\s*(?::[^={}]*)?=\s*")
END_OF_VALUE = re.compile(r"\s*(?:[;,{})]|&&|else\b)")


def only_code(source: str) -> str:
    """Blanks out comments, strings and characters, and leaves every line where it is."""
    return COMMENT_OR_LITERAL.sub(lambda found: re.sub(r"[^\n]", " ", found[0]), source)


def end_of_tuple(code: str, start: int) -> int | None:
    """Where the tuple that begins at `start` ends, if one begins there."""
    if not code.startswith("(", start):
        return None
    depth = 0
    has_comma = False
    for at in range(start, len(code)):
        if code[at] in "([{":
            depth += 1
        elif code[at] in ")]}":
            depth -= 1
        elif code[at] == "," and depth == 1:
            has_comma = True
        if depth == 0:
            return at + 1 if has_comma else None
    return None


def is_tuple_of_tuple(code: str, start: int) -> bool:
    """Whether a tuple begins at `start` that is given a tuple literal, or defaults."""
    left_end = end_of_tuple(code, start)
    equals = left_end and EQUALS.match(code, left_end)
    if not equals:
        return False
    if code.startswith("Default::default()", equals.end()):
        return True
    right_end = end_of_tuple(code, equals.end())
    return right_end is not None and END_OF_VALUE.match(code, right_end) is not None


def findings(source: str) -> Iterator[tuple[int, str]]:
    """The number of each line that has such a form, and what to write there."""
    code = only_code(source)
    for found in LEFT_SIDE.finditer(code):
        if is_tuple_of_tuple(code, found.end()):
            yield code.count("\n", 0, found.end()) + 1, "give each value its own `let` or assignment, or use mem::swap"
    for found in IGNORED_ARGUMENT.finditer(code):
        yield code.count("\n", 0, found.start()) + 1, "write `if`, since this filter ignores its value"


def main() -> int:
    files = [Path(name) for name in sys.argv[1:]]
    if not files:
        sys.exit(__doc__)
    found = [f"{file}:{line}: {advice}" for file in files for line, advice in sorted(findings(file.read_text()))]
    for line in found:
        print(line)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
