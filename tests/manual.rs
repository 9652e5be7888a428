//! What the manual says of the repository itself.

use std::fs;
use std::path::Path;

use crate::support::*;

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

fn code_spans(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

#[test]
fn crates_depend_only_down_the_table_of_the_design() {
    let (design, mut above) = (read("docs/design.md"), vec![]);
    for row in design.lines().filter(|line| line.starts_with("| `")).skip(1) {
        let crates: Vec<_> = code_spans(row.split('|').nth(1).unwrap()).map(|it| it.trim_end_matches('/')).collect();
        above.extend(crates.clone());
        for name in crates {
            let manifest = read(&format!("rmm/{name}/Cargo.toml"));
            let upward = above.iter().find(|other| manifest.contains(&format!("\nrmm-{other}.workspace")));
            assert_eq!(upward, None, "{name} depends on it");
        }
    }
    assert_eq!(above.len(), read("Cargo.toml").matches("{ path = \"rmm/").count(), "every crate is in the table");
}

#[test]
fn every_test_that_the_conformance_page_names_exists() {
    let page = read("docs/conformance.md");
    let named: Vec<_> = code_spans(&page).filter_map(|span| span.split_once("::")).collect();
    assert!(named.len() > 40);
    for (place, test) in named {
        let path = place.strip_prefix("rmm-").map_or(format!("tests/{place}.rs"), |it| format!("rmm/{it}/src"));
        let found = Scratch::new().run("grep", ["-rq", &format!("fn {test}"), &in_repository(&path)]);
        assert_eq!(found.code, Some(0), "{place}::{test}");
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let pages = files_in(Path::new(&in_repository("docs")))
        .into_iter()
        .filter(|it| it.extension().is_some_and(|it| it == "md"));
    for page in pages.chain(["README.md", "CONTRIBUTING.md"].map(|name| in_repository(name).into())) {
        let text = fs::read_to_string(&page).unwrap();
        for link in text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|it| !it.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let found = String::from_utf8_lossy(&fs::read(&target).unwrap_or_else(|_| panic!("{page:?}: {link}")))
                .to_lowercase();
            let mut anchors = found
                .lines()
                .filter_map(|line| Some(line.split_once("# ")?.1.replace(['`', '\'', ','], "").replace(' ', "-")));
            assert!(anchor.is_empty() || anchors.any(|it| it == anchor), "{page:?}: {link}");
        }
    }
}

/// The error for an unknown key lists the known ones.
#[test]
fn the_configuration_page_has_every_key() {
    let (scratch, page) = (Scratch::new(), read("docs/configuration.md"));
    let keys = |table: &str| {
        scratch.write("rmm.toml", format!("{table}unknown = 1"));
        let error = scratch.rmm(["config", "check", "rmm.toml"]).stderr;
        let listed = error.split_once("unknown field `unknown`").map(|it| it.1).unwrap_or_default();
        code_spans(listed).map(|key| format!("{table}{key}")).collect::<Vec<_>>()
    };
    let expand = |key: String| Some(keys(&format!("{key}."))).filter(|it| !it.is_empty()).unwrap_or(vec![key]);
    let all: Vec<_> = keys("").into_iter().filter(|key| key != "name" && key != "count").flat_map(expand).collect();
    assert!(all.len() > 40);
    assert_eq!(all.iter().find(|key| !page.contains(&format!("`{key}`"))), None);
}
