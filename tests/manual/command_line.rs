//! The manual's page on the command line, which is made of what `--help` prints.

use super::read;
use crate::support::*;

const PAGE: &str = "docs/reference/command-line.md";
const OPENING: &str = "# The command line

This page is what `rmm --help` and each command's `--help` print. The package installs the same text as man pages, such
as `man rmm-serve`. It is generated: [Testing](../internals/testing.md#the-manual) says how.

| Exit code | Meaning |
|---|---|
| 0 | The command has done all that it was asked to do |
| 1 | It has failed, or it has found a fault |
| 2 | The command line is wrong, and nothing was done |

Results go to standard output. Warnings, errors and the log go to standard error.
";

/// Adds a section for this command, and one for each that is beneath it.
fn describe(command: &str, page: &mut String) {
    let words = command.split(' ').skip(1);
    let help = Ran::of(Scratch::new().command(RMM).args(words).arg("--help").env("COLUMNS", "100")).ok().stdout;
    let lines = Vec::from_iter(help.lines().map(str::trim_end));
    *page += &format!("\n## `{command}`\n\n```text\n{}\n```\n", lines.join("\n"));

    let listed = lines.iter().skip_while(|line| **line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in names.filter(|name| !["", "help"].contains(name)) {
        describe(&format!("{command} {name}"), page);
    }
}

#[test]
fn the_page_is_what_help_prints() {
    let mut page = OPENING.to_owned();
    describe("rmm", &mut page);
    assert_has(&page, "## `rmm image recover`");
    if std::env::var_os("RMM_WRITE_MANUAL").is_some() {
        std::fs::write(in_repository(PAGE), &page).unwrap();
    }
    assert!(read(PAGE) == page, "{PAGE} is out of date: run `RMM_WRITE_MANUAL=1 cargo test command_line::`");
}
