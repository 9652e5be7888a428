//! The Python package and the manual's examples, from the source tree. `scripts/test-wheel` installs them.

use crate::support::*;

fn pytest(scratch: &Scratch, files: &[&str]) -> String {
    let read = |path: &str| std::fs::read(in_repository(path)).unwrap();
    for path in files {
        scratch.write(path.rsplit('/').next().unwrap(), read(path));
    }
    let path = format!("{}:{}", RMM.strip_suffix("/rmm").unwrap(), std::env::var("PATH").unwrap());
    let mut command = scratch.command("pytest");
    command.env("PYTHONPATH", in_repository("python")).env("PYTEST_PLUGINS", "rmm_ch10.pytest_plugin");
    Ran::of(command.env("PYTHONDONTWRITEBYTECODE", "1").env("PATH", path).env("RMM", RMM)).ok().stdout
}

#[test]
#[ignore = "needs pytest"]
fn the_package_passes_its_tests() {
    assert_has(&pytest(&Scratch::new(), &["python/tests/test_package.py"]), "9 passed");
}

#[test]
#[ignore = "needs pytest"]
fn the_manuals_examples_pass_and_are_quoted_as_they_are() {
    let scratch = Scratch::new();
    let examples = ["docs/examples/test_station.py", "docs/examples/test_cut.py"];
    std::fs::create_dir(scratch.path("recordings")).unwrap();
    scratch.write("recordings/a.ch10", flight(40, 1, 5000).concat());
    assert_has(&pytest(&scratch, &examples), "5 passed");
    let read = |path: &str| std::fs::read_to_string(in_repository(path)).unwrap();
    let page = read("docs/reference/station-testing.md");
    let blocks = page.split("```python\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let blocks = Vec::from_iter(blocks);
    for example in examples {
        let source = read(example);
        assert!(blocks.iter().any(|block| source.contains(block)), "the manual does not quote {example}");
    }
}
