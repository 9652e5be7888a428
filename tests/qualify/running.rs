//! Running the station's command, and serving one scenario alone.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use super::*;

fn assert_has_ended(scratch: &Scratch, pid_file: &str) {
    let pid = String::from_utf8(scratch.read(pid_file)).unwrap();
    // A process that nobody has reaped yet has no command line.
    let is_gone = || std::fs::read(format!("/proc/{}/cmdline", pid.trim())).unwrap_or_default().is_empty();
    wait_until("the station's child has ended", is_gone);
}

#[test]
fn the_placeholders_and_the_environment_name_the_same_module() {
    let scratch = Scratch::new();
    let script = r#"echo "$*" >words; echo $RMM_HOST $RMM_TELNET $RMM_FTP $RMM_ISCSI $RMM_SLP $RMM_IQN $RMM_OUT >variables
"$0" discover --json "$1:$5" >found"#;
    let placeholders = ["{host}", "{telnet}", "{ftp}", "{iscsi}", "{slp}", "{iqn}", "{out}"];
    qualify(&scratch, &["--only", "ordinary"], &[&["sh", "-c", script, RMM], &placeholders[..]].concat());
    assert_eq!(scratch.read("words"), scratch.read("variables"));
    let words = String::from_utf8(scratch.read("words")).unwrap();
    let words: Vec<_> = words.split_whitespace().collect();
    assert_has(&String::from_utf8_lossy(&scratch.read("found")), words[1]);
    assert!(words[5].ends_with("-QUALIFY") && !std::path::Path::new(words[6]).exists(), "{words:?}");
}

#[test]
fn a_station_that_hangs_is_ended_with_its_children_and_not_tried_again() {
    let scratch = Scratch::new();
    let options = ["--timeout", "1", "--only", "ordinary", "--only", "one-file"];
    let run = qualify(&scratch, &options, &["sh", "-c", "sleep 200 & echo $! >child; echo waiting; wait"]);
    assert_eq!(run.said("ordinary"), "fail: It hung: for 1 s it read nothing new, and did not end.");
    assert_eq!(run.result("ordinary")["station_output"][0], "waiting");
    assert_has(&run.said("one-file"), "skipped: Not run, since the station hangs");
    assert_has_ended(&scratch, "child");
}

#[test]
fn endless_output_is_cut_to_its_last_lines() {
    let run = qualify(&Scratch::new(), &["--timeout", "1", "--only", "ordinary"], &["yes", "again"]);
    assert_eq!(run.result("ordinary")["station_output"].as_array().unwrap().len(), 8);
}

#[test]
fn ctrl_c_ends_the_station_leaves_nothing_and_is_no_pass() {
    let scratch = Scratch::new();
    std::fs::create_dir(scratch.path("tmp")).unwrap();
    let script =
        format!("{DOWNLOAD} || exit 1; [ -e once ] || exec touch once; sleep 200 & echo $! >pid; mv pid child; wait");
    let mut command = scratch.command(RMM);
    command.args(["qualify", "--json", "--junit", "run.xml"]).args(only(&["ordinary", "one-file", "no-files"]));
    command.args(["--", "sh", "-c", &script, RMM]).env("TMPDIR", scratch.path("tmp"));
    let process = command.stdout(Stdio::piped()).spawn().unwrap();
    wait_until("the second scenario runs", || scratch.path("child").exists());
    kill_process(Pid::from_child(&process), Signal::TERM).unwrap();
    let output = process.wait_with_output().unwrap();
    let run = Qualified { code: output.status.code(), json: serde_json::from_slice(&output.stdout).unwrap() };
    assert_eq!((run.code, &run.json["complete"]), (Some(1), &false.into()));
    assert_eq!(run.json["counts"], serde_json::json!({ "lost": 0, "fail": 0, "pass": 1, "skipped": 2 }));
    assert_has(&String::from_utf8_lossy(&scratch.read("run.xml")), "The run was cut short, so it is no pass.");
    assert_has_ended(&scratch, "child");
    assert_eq!(files_in(&scratch.path("tmp")), [""; 0].map(std::path::PathBuf::from));
}

#[test]
fn an_error_in_a_later_scenario_keeps_the_earlier_verdicts_and_is_no_pass() {
    let scratch = Scratch::new();
    std::os::unix::fs::symlink("/bin/sh", scratch.path("station")).unwrap();
    let script = format!("rm station; {DOWNLOAD}");
    let run = qualify(&scratch, &only(&["ordinary", "one-file"]), &["./station", "-c", &script, RMM]);
    assert_eq!((run.code, &run.said("ordinary")[..]), (Some(1), "pass: It got every file."));
    assert_has(run.json["error"].as_str().unwrap(), "cannot run ./station");
}

#[test]
fn a_mistake_in_the_arguments_is_named_before_anything_runs() {
    let scratch = Scratch::with_volume();
    let run = |options: &[&str]| scratch.rmm([&["qualify"], options, &["--", "touch", "has-run"]].concat());
    run(&["--only", "power_lost"]).fails(1, "no scenario's name fits \"power_lost\"");
    run(&["--report", "no/such/r.html"]).fails(1, "cannot write no/such/r.html");
    run(&["--junit", "v.img"]).fails(1, "it exists, and holds something other than text");
    run(&["--junit", "r", "--report", "r"]).fails(1, "--junit and --report name one file");
    run(&["--out", "."]).fails(2, "--out");
    assert!(!scratch.path("has-run").exists());
    scratch.rmm(["qualify"]).fails(2, "<COMMAND>");
    scratch.rmm(["qualify", "--only", "ordinary", "--", "./absent"]).fails(1, "cannot run ./absent");
}

#[test]
#[ignore = "needs root"]
fn as_root_too_little_scratch_space_is_named_and_not_blamed_on_the_station() {
    let scratch = Scratch::new();
    let script = r#"mkdir small && mount -t tmpfs -o size=200m none small && TMPDIR=small exec "$0" qualify -- true"#;
    let ran = scratch.run("unshare", ["--mount", "sh", "-c", script, RMM]);
    ran.fails(1, "the scenario size-past-32-bits needs 4.1 GiB in small");
}

#[test]
fn a_scenario_is_served_alone_with_its_faults_and_its_change() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &["qualify:added-before-erase"]);
    let files = || server.telnet().ask(".FILES").lines().count();
    assert_eq!(files(), 3);
    scratch.rmm(["download", &server.host(), "copies"]).fails(1, "more files have come meanwhile (1)");
    assert_eq!(files(), 4);
    let server = Server::start(&scratch, &["qualify:erase-refused"]);
    assert_eq!(server.telnet().ask(".ERASE"), "E 02");
    scratch.rmm(["serve", "qualify:nothing"]).fails(1, "there is no scenario \"nothing\"");
    scratch.rmm(["serve", "qualify:ordinary", "."]).fails(1, "a scenario's cartridge is served alone");
}
