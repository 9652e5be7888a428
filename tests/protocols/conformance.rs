//! libiscsi's conformance suite. It counts a skipped test as passed, so we count for ourselves.

use std::io::Write;

use crate::support::*;

#[derive(Debug, Default)]
pub struct Counts {
    pub passed: Vec<String>,
    skipped: Vec<String>,
    pub failed: Vec<String>,
}

fn volume(size: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.rmm(["image", "create", "v.img", "--size", size]).ok();
    scratch
}

pub fn suite(scratch: &Scratch, server: &Server, name: &str, options: &[&str]) -> Counts {
    let output = scratch
        .run("timeout", [&["150", "iscsi-test-cu"], options, &["-t", name, &server.iscsi_url(0)]].concat())
        .stdout;
    let (tests, summary) = output.split_once("Run Summary:").unwrap_or_else(|| panic!("{output}"));
    let mut counts = Counts::default();
    for group in tests.split("\nSuite: ").skip(1) {
        for test in group.split("\n  Test: ").skip(1) {
            let full_name = format!("{}.{}", group.lines().next().unwrap(), test.split(' ').next().unwrap());
            // What follows the verdict is the suite's own tidying up.
            match test.split_once("passed") {
                _ if test.contains("\nFAILED\n") || test.contains("...FAILED\n") => {
                    counts.failed.push(format!("{full_name}: {test}"))
                }
                Some((during, _)) if during.contains("[SKIPPED]") => counts.skipped.push(full_name),
                Some(_) => counts.passed.push(full_name),
                None => panic!("no verdict: {test}"),
            }
        }
    }
    let row = summary.lines().find_map(|line| line.trim().strip_prefix("tests")).unwrap();
    let theirs: Vec<usize> = row.split_whitespace().map(|number| number.parse().unwrap()).collect();
    assert_eq!([counts.passed.len() + counts.skipped.len(), counts.failed.len()], theirs[2..4], "{output}");
    let passed = counts.passed.len();
    let skipped = counts.skipped.len();
    let failed = counts.failed.len();
    let label = name.split_once(',').map_or(name, |(first, _)| first.rsplit_once('.').unwrap().0);
    let line = format!("iscsi-test-cu {label}: passes {passed}, skips {skipped}, failures {failed}\n");
    // Writing to the stream itself gets past the harness's capture, so that every run shows the line.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    counts
}

#[test]
#[ignore = "needs libiscsi's tools"]
fn the_whole_suite_has_no_failure_and_at_least_150_real_passes() {
    let scratch = volume("64MiB");
    let counts = suite(&scratch, &Server::start(&scratch, &["v.img"]), "ALL", &["-d"]);
    assert!(counts.failed.is_empty() && counts.passed.len() >= 150, "{counts:#?}");
}

/// Its one test counts as skipped, since it passes over the commands that we lack.
#[test]
#[ignore = "needs libiscsi's tools"]
fn read_only_media_pass_the_read_only_suite() {
    let scratch = volume("64MiB");
    let before = scratch.read("v.img");
    let counts = suite(&scratch, &Server::start(&scratch, &["v.img", "--read-only"]), "ALL.ReadOnly", &["-d"]);
    assert!(counts.failed.is_empty() && scratch.read("v.img") == before, "{counts:#?}");
}

/// `Overwrite` wants its own pattern back, and Appendix 10-B ends in the completion file instead.
#[test]
#[ignore = "needs libiscsi's tools and a C compiler"]
fn the_sanitize_suite_fails_only_on_the_pattern_that_is_left() {
    let scratch = volume("1MiB");
    let server = Server::with_environment(
        &scratch,
        &["v.img"],
        &[("LD_PRELOAD", &scratch.stand_in("disk")), ("STALL_WHILE", "stall")],
    );
    let quick = "BlockErase BlockEraseReserved CryptoErase CryptoEraseReserved ExitFailureMode InvalidServiceAction \
        Overwrite OverwriteReserved Readonly Reservations";
    let names: Vec<_> = quick.split(' ').map(|test| format!("ALL.Sanitize.{test}")).collect();
    let counts = suite(&scratch, &server, &names.join(","), &["-d", "-S"]);
    let [failure] = &counts.failed[..] else { panic!("{counts:#?}") };
    assert!(failure.starts_with("Sanitize.Overwrite:") && counts.passed.len() >= 5, "{counts:#?}");
    assert_eq!(failure.matches("[FAILED]").count(), failure.matches("did not read back as").count(), "{failure}");

    // `Reset` needs a sanitize that is still running after each of its resets, the cold one last.
    scratch.write("stall", "");
    let counts = std::thread::scope(|scope| {
        scope.spawn(|| {
            server.wait_for_log("cold reset");
            std::thread::sleep(std::time::Duration::from_secs(3));
            std::fs::remove_file(scratch.path("stall")).unwrap();
        });
        suite(&scratch, &server, "ALL.Sanitize.Reset", &["-d", "-S"])
    });
    assert_eq!(counts.passed, ["Sanitize.Reset"], "{counts:#?}");
}
