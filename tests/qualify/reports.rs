//! The list of scenarios, the JUnit file and the page.

use super::*;

/// A station that says success after a bad sector, and whose output and command line are full of markup.
const RUDE_STATION: &str = r#""$0" download "iscsi://$RMM_HOST:$RMM_ISCSI" "$RMM_OUT"
printf '</pre><script>document.title="taken"</script> & \033[2J \357\277\277 \377\n'"#;

fn write_reports(scratch: &Scratch) -> Ran {
    let options = only(&["ordinary", "bad-sector", "erase-fails"]);
    let files = ["--junit", "run.xml", "--report", "report.html"];
    scratch.rmm([&["qualify"], &options[..], &files, &["--", "sh", "-c", RUDE_STATION, RMM]].concat())
}

#[test]
fn the_list_describes_every_scenario_as_text_and_as_json() {
    let scratch = Scratch::new();
    let list = scratch.rmm(["qualify", "--list", "--json"]).ok().json();
    let scenarios = list["scenarios"].as_array().unwrap();
    let table = scratch.rmm(["qualify", "--list"]).ok().stdout;
    assert_eq!(table.lines().count(), 1 + scenarios.len());
    for (scenario, row) in scenarios.iter().zip(table.lines().skip(1)) {
        for field in ["name", "summary", "clause"] {
            let text = scenario[field].as_str().unwrap();
            assert!(!text.is_empty() && row.contains(text), "{field}: {row}");
        }
    }

    let may_refuse = |name: &str| &scenarios.iter().find(|scenario| scenario["name"] == name).unwrap()["may_refuse"];
    assert_eq!(may_refuse("ordinary"), false);
    assert_eq!(may_refuse("revision-unknown"), true);
}

#[test]
fn the_list_follows_the_wire_and_the_patterns() {
    let list =
        Scratch::new().rmm(["qualify", "--list", "--wire", "ftp", "--only", "swapped*", "--skip", "*empty"]).ok();
    let names: Vec<_> = list.stdout.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(names, ["SCENARIO", "swapped", "swapped-before-erase"]);
}

#[test]
fn a_pass_says_what_it_does_not_show() {
    let command = ["qualify", "--only", "ordinary", "--", RMM, "download", "ftp://{host}:{ftp}", "{out}"];
    let text = Scratch::new().rmm(command).ok().stdout;
    assert_has(&text, "The station passed the one scenario that was judged.\nThe run has only 1 of the");
    assert_has(&text, "It never erased, so its erase is not tested.\nOver FTP it cannot see a damaged directory");
}

#[test]
#[ignore = "needs Python"]
fn the_text_and_the_junit_file_have_the_finding_and_keep_the_stations_text_as_text() {
    let scratch = Scratch::new();
    let ran = write_reports(&scratch).fails(1, "1 lost, 0 failed, 1 passed, 1 skipped. The station loses data");
    assert_has(&ran.stdout, "-> CHECK CONDITION 03/11/00");
    assert_has(&ran.stdout, "To debug: rmm serve qualify:bad-sector");
    assert!(!ran.stdout.contains('\x1b') && ran.stderr.is_empty(), "{}{}", ran.stdout, ran.stderr);
    let script = "import xml.etree.ElementTree as x
for case in x.parse('run.xml').iter('testcase'): print(case.get('name'), *[(it.tag, it.get('type')) for it in case])";
    let cases = scratch.run("python3", ["-c", script]).ok().stdout;
    assert_eq!(cases, "ordinary\nbad-sector ('failure', 'lost')\nerase-fails ('skipped', None)\n");
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_begins_with_its_conclusion_and_runs_nothing() {
    let scratch = Scratch::new();
    write_reports(&scratch);
    let mut browser = Browser::start(&scratch);
    browser.resize(360, 700, false);
    browser.open(&format!("file://{}", scratch.path("report.html").display()));
    browser.wait_for(".conclusion.lost", "The station loses data, in 1 scenario.");
    browser.wait_for(".conclusion.lost", "1 skipped. The run has only 3 of the");
    browser.wait_for("#bad-sector", "</pre><script>document.title=\"taken\"</script> &");
    assert_eq!(browser.evaluate("document.title"), "rmm qualify: 1 lost, 0 failed, 1 passed, 1 skipped");
    assert_eq!(browser.evaluate("document.scripts.length"), 0);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 360);
}
