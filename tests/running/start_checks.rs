//! `rmm doctor` and `rmm config check` find what a start refuses, for the same cause, and nothing else.

use std::fs;

use serde_json::Value;

use crate::support::*;

const FREE: &str = "telnet.port = 0\nftp.port = 0\niscsi.port = 0\nslp.port = 0\nhttp.port = 0\n";

/// Settings that no module starts with, and the cause.
const BROKEN: &[(&str, &str)] = &[
    // The files that the configuration names.
    ("faults = 'none.toml'", "cannot read none.toml"),
    ("media = 'usb:ffff:ffff:none-such'\nfaults = 'none.toml'", "cannot read none.toml"),
    ("media = 'v.img'\nfaults = 'far-plan.toml'", "no physical block 99999"),
    ("scenario = 'none.toml'", "cannot read none.toml"),
    ("media = 'v.img'\nscenario = 'far-scenario.toml'", "no physical block 99999"),
    ("stream.port = 0", "only a recorder takes streams"),
    // Outputs.
    ("transcript = 'none/run.jsonl'", "cannot write the transcript none/run.jsonl: there is no folder for it"),
    ("transcript = 'flights'", "is a directory"),
    ("transcript = 'v.img'", "holds something other than text"),
    ("junit = 'a/junit.xml'", "cannot write the JUnit report a/junit.xml: there is no folder for it"),
    ("junit = 'flights'", "something other than a file has that name"),
    ("ready_file = 'none/ready'", "cannot write the ready file none/ready: there is no folder for it"),
    ("ready_file = 'v.img'", "holds something other than text"),
    ("junit = 'out'\ntranscript = './out'", "is named for two things"),
    ("sbp2 = 'a'", "something other than a socket has that name"),
    // The media.
    ("media = 'none.img'", "none.img does not exist"),
    ("media = 'empty.img'", "less than one block"),
    ("media = '/dev/null'", "neither an image file nor a block device"),
    ("media = 'x.df10'", "is a directory file"),
    ("media = 'x.tf10'", "it is no transfer file"),
    ("media = ['flights', 'none.ch10']", "cannot serve none.ch10"),
    ("media = ['flights', 'v.img']", "an image is served alone"),
    ("media = 'flights'\nstate = 'flights'", "cannot be the state folder too"),
    // Device files.
    ("serial = ['none']", "cannot use none as a serial port: No such file"),
    ("serial = ['a']", "cannot use a as a serial port: it is not a character device"),
    ("gpio = { chip = 'none', lamps.fault = 1 }", "cannot use the GPIO chip none"),
    // The state folder.
    ("media = 'v.img'\nstate = 'a/state'", "for the module's state: Not a directory"),
    ("media = 'v.img'\nstate = 'bad-settings'", "module.json is damaged"),
    ("media = 'v.img'\nstate = 'bad-token'", "token.json is damaged"),
    ("media = 'v.img'\nstate = 'newer'", "use a newer rmm"),
    ("media = 'link.img'", "module.json is damaged"),
];

/// The same for the machine's clocks and ports, which `rmm config check` does not look at.
const BROKEN_ON_THIS_MACHINE: &[(&str, &str)] = &[
    ("clock.source = 'DIR/none'", "this machine has no such clock"),
    ("clock.source = '/dev/null'", "cannot use /dev/null as a real-time clock"),
    ("clock.ptp = 'DIR/none'", "this machine has no such clock"),
    ("interface = 'rmm-absent0'", "there is no network interface rmm-absent0"),
];

/// Settings that look suspect, and that a module starts with.
const SOUND: &[&str] = &[
    "media = 'empty.ch10'",
    "media = ['flights', 'empty.ch10']",
    "media = 'flights'\nclock = { source = 'off', ptp = 'DIR/none' }",
    "media = 'flights'\ntranscript = '/dev/null'",
];

fn scratch_with_faults() -> Scratch {
    let scratch = Scratch::with_volume();
    for folder in ["flights", "bad-settings", "bad-token", "newer", "other.img.state"] {
        fs::create_dir(scratch.path(folder)).unwrap();
    }
    scratch.write("empty.img", "");
    scratch.write("empty.ch10", "");
    scratch.write("x.df10", [0; 1024]);
    scratch.write("x.tf10", [0; 1024]);
    scratch.write("far-plan.toml", "block = [{ id = 99999, fault = 'unreadable' }]");
    scratch.write("far-scenario.toml", "[[step]]\nat = 5\nblocks = [{ id = 99999, fault = 'unreadable' }]");
    scratch.write("bad-settings/module.json", "{");
    scratch.write("bad-token/token.json", "{");
    scratch.write("newer/module.json", "{\"format\": 99}");
    scratch.write("other.img", [0; 4096]);
    scratch.write("other.img.state/module.json", "{");
    std::os::unix::fs::symlink("other.img", scratch.path("link.img")).unwrap();
    scratch
}

fn configure(scratch: &Scratch, settings: &str) {
    let settings = settings.replace("DIR/", &scratch.path("").display().to_string());
    scratch.write("rmm.toml", format!("{FREE}{settings}"));
}

fn listing(scratch: &Scratch) -> String {
    scratch.run("find", [".", "-printf", "%p %s %T@\\n"]).ok().stdout
}

/// Checks that the doctor and a start both give `cause`, and returns the start's whole error.
fn assert_both_refuse(scratch: &Scratch, settings: &str, cause: &str) -> String {
    configure(scratch, settings);
    let report = scratch.rmm(["doctor", "--config", "rmm.toml", "--json"]).fails(1, "").json();
    let refused = scratch.rmm(["serve", "--config", "rmm.toml"]).fails(1, cause).stderr;
    let (_, error) = refused.split_once("error: ").unwrap();
    let findings = report["findings"].as_array().unwrap();
    let foretold: Vec<_> = findings.iter().filter_map(|finding| finding["start_error"].as_str()).collect();
    assert_eq!(foretold, [error.trim_end()], "{settings}");
    error.to_owned()
}

#[test]
fn the_doctor_and_a_start_refuse_each_broken_set_up_for_the_same_cause() {
    let scratch = scratch_with_faults();
    for (settings, cause) in BROKEN {
        let error = assert_both_refuse(&scratch, settings, cause);
        assert_has(&scratch.rmm(["config", "check", "rmm.toml"]).ok().stderr, &error);
    }
    for (settings, cause) in BROKEN_ON_THIS_MACHINE {
        assert_both_refuse(&scratch, settings, cause);
    }
}

#[test]
#[ignore = "needs root"]
fn both_refuse_an_address_or_a_port_that_the_module_cannot_have_as_root() {
    let scratch = Scratch::new();
    // The network namespace has only a loopback port, which is up.
    let isolated = |command: &str| {
        scratch.run("unshare", ["--net", "sh", "-c", &format!("ip link set lo up && exec '{RMM}' {command}")])
    };
    for (settings, cause) in [
        ("bind = '192.0.2.1'", "cannot listen on 192.0.2.1; give --bind an address of this machine"),
        ("http.bind = '192.0.2.1'", "cannot listen on 192.0.2.1; give http.bind an address of this machine"),
        ("interface = 'lo'", "lo is not an Ethernet interface"),
    ] {
        configure(&scratch, settings);
        assert_has(&isolated("doctor --config rmm.toml").fails(1, "").stdout, cause);
        isolated("serve --config rmm.toml").fails(1, cause);
    }
}

#[test]
fn the_doctor_finds_no_problem_in_what_a_start_takes() {
    let scratch = scratch_with_faults();
    for settings in SOUND {
        configure(&scratch, settings);
        let report = scratch.rmm(["doctor", "--config", "rmm.toml", "--json"]).ok().json();
        assert_eq!(report["ok"], Value::Bool(true), "{settings}");
        assert_eq!(Server::start(&scratch, &["--config", "rmm.toml"]).telnet().ask(".STATUS"), "S 01 00 00");
    }
}

#[test]
fn the_doctor_and_config_check_make_and_change_no_file() {
    let scratch = Scratch::with_volume();
    configure(&scratch, "media = 'v.img'\nstate = 'new/state'\ntranscript = 't'\njunit = 'j'\nready_file = 'r'");
    let before = listing(&scratch);
    let report = scratch.rmm(["doctor", "--config", "rmm.toml", "--json"]).stdout;
    assert_has(&report, "v.img: volume");
    assert_eq!(scratch.rmm(["config", "check", "rmm.toml"]).ok().stderr, "");
    assert_eq!(listing(&scratch), before);
}

#[test]
fn a_bad_output_stops_a_start_before_it_makes_anything() {
    let scratch = Scratch::with_volume();
    configure(&scratch, "media = 'v.img'\nstate = 'state'\nready_file = 'none/ready'");
    scratch.write("bench.toml", format!("ready_file = 'none/ready'\n[[module]]\n{FREE}state = 'state'"));
    scratch.rmm(["serve", "--config", "rmm.toml"]).fails(1, "there is no folder for it");
    scratch.rmm(["bench", "bench.toml"]).fails(1, "there is no folder for it");
    assert!(!scratch.path("state").exists());
}
