//! The manual, held against the program and the repository.

mod command_line;
pub mod guides;

use std::fs;
use std::path::Path;

use crate::support::*;

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// The path and the text of each file below a folder that has this extension.
fn files(folder: &str, extension: &str) -> Vec<(String, String)> {
    let found = Scratch::new().run("find", [&in_repository(folder), "-name", &format!("*.{extension}")]).ok().stdout;
    found.lines().map(|path| (path.to_owned(), fs::read_to_string(path).unwrap())).collect()
}

fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

#[test]
fn crates_depend_only_down_the_table_of_the_design() {
    let design = read("docs/internals/architecture.md");
    let mut above = vec![];
    let table = design.lines().skip_while(|line| !line.starts_with("| `rmm/` |"));
    for row in table.take_while(|line| line.starts_with('|')).skip(1) {
        let crates: Vec<_> = code_spans(row.split('|').nth(1).unwrap()).map(|it| it.trim_end_matches('/')).collect();
        above.extend(crates.clone());
        for name in crates {
            let manifest = read(&format!("rmm/{name}/Cargo.toml"));
            let needs = manifest.split("[dev-dependencies]").next().unwrap();
            let upward = above.iter().find(|other| needs.contains(&format!("\nrmm-{other}.workspace")));
            assert_eq!(upward, None, "{name} depends on it");
        }
    }
    assert_eq!(above.len(), read("Cargo.toml").matches("{ path = \"rmm/").count(), "every crate is in the table");
}

#[test]
fn every_test_that_the_conformance_page_names_exists() {
    let page = read("docs/reference/conformance.md");
    let named: Vec<_> = code_spans(&page).filter_map(|span| span.rsplit_once("::")).collect();
    assert!(named.len() > 40);
    let sources = [files("tests", "rs"), files("rmm", "rs")].concat();
    for (place, test) in named {
        let path = place.strip_prefix("rmm-").map_or(place.replace("::", "/"), |it| format!("rmm/{it}/src"));
        let has_it = |(file, text): &(String, String)| {
            (file.contains(&format!("/{path}/")) || file.ends_with(&format!("/{path}.rs")))
                && text.contains(&format!("fn {test}"))
        };
        assert!(sources.iter().any(has_it), "{place}::{test}");
    }
}

/// The anchors of a page's headings, as GitHub makes them.
fn anchors(page: &str) -> Vec<String> {
    let headings = page.lines().filter_map(|line| line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' '));
    let is_dropped = |letter: char| !letter.is_alphanumeric() && !" -_".contains(letter);
    headings.map(|heading| heading.to_lowercase().replace(is_dropped, "").replace(' ', "-")).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let at_the_top = ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"].map(|name| (in_repository(name), read(name)));
    let mut broken = vec![];
    for (page, text) in files("docs", "md").into_iter().chain(at_the_top) {
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone().into() } else { Path::new(&page).with_file_name(file) };
            let has_anchor = || anchors(&fs::read_to_string(&target).unwrap()).contains(&anchor.to_owned());
            if !target.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{page}: {link}"));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_table_of_contents_has_every_page() {
    let contents = read("docs/README.md");
    for (path, _) in files("docs", "md") {
        let page = path.rsplit_once("docs/").unwrap().1;
        assert!(page == "README.md" || contents.contains(&format!("]({page})")), "{page}");
    }
}

/// Each heading of the third level on that page is a message, with `…` for what varies.
#[test]
fn the_program_has_every_message_of_the_troubleshooting_page() {
    let page = read("docs/reference/troubleshooting.md");
    let messages: Vec<_> = page.lines().filter_map(|line| line.strip_prefix("### `")?.strip_suffix('`')).collect();
    assert!(messages.len() > 20);
    let program = String::from_utf8_lossy(&fs::read(RMM).unwrap()).into_owned();
    let parts = messages.iter().flat_map(|message| message.split('…')).map(str::trim);
    assert_eq!(Vec::from_iter(parts.filter(|part| !program.contains(part))), [""; 0]);
}

/// The test learns the keys from the error for an unknown key, which lists the known ones.
#[test]
fn the_configuration_page_has_every_key() {
    let scratch = Scratch::new();
    let page = read("docs/reference/configuration.md");
    let keys = |table: &str| {
        scratch.write("rmm.toml", format!("{table}unknown = 1"));
        let error = scratch.rmm(["config", "check", "rmm.toml"]).stderr;
        let listed = error.split_once("unknown field `unknown`").map(|it| it.1).unwrap_or_default();
        code_spans(listed).map(|key| format!("{table}{key}")).collect::<Vec<_>>()
    };
    let mut all = Vec::new();
    for key in keys("") {
        if key == "name" || key == "count" {
            continue;
        }
        let within = keys(&format!("{key}."));
        if within.is_empty() {
            all.push(key);
        } else {
            all.extend(within);
        }
    }
    assert!(all.len() > 40);
    assert_eq!(all.iter().find(|key| !page.contains(&format!("`{key}`"))), None);
}
