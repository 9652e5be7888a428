//! `rmm command`, `rmm probe` and `rmm discover`.

use std::io::{Read, Write};
use std::net::TcpListener;

use serde_json::Value;

use crate::support::*;

fn with_verdict<'a>(report: &'a Value, verdict: &str) -> Vec<&'a str> {
    let findings = report["findings"].as_array().unwrap().iter();
    findings.filter(|it| it["verdict"] == verdict).map(|it| it["requirement"].as_str().unwrap()).collect()
}

#[test]
fn commands_go_over_telnet_and_lun_1_with_their_binary_blocks() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "telnet.prompt_newline = true");
    for (seed, host) in [(1, server.host()), (2, format!("iscsi://{}", server.at("iscsi")))] {
        let send = |words: &[&str]| scratch.rmm([&["command", &host], words].concat());
        assert_eq!(send(&[".STATUS", ".health", "0", ".CRITICAL"]).ok().stdout, "S 01 00 00\n0 00000007 RMM\n");
        assert_eq!(send(&[".TMATS WRITE\n*a;\nb*\nEND", ".TMATS READ", "--json"]).ok().json()[1]["reply"], "*a;\nb*");
        assert_eq!(send(&[".MOUNT", ".ERASE"]).fails(1, ".MOUNT: not in this state").stdout, "E 02\n");
        send(&[".STATUS\n.ERASE"]).fails(1, "not one command");

        let block = [&noise(seed, BLOCK - 4)[..], b"\xFF\r\n*"].concat();
        scratch.write("block", &block);
        send(&[".PBWRITE P 7F", ".PBWRITE D", "--data", "a"]).fails(1, "the data have 100000");
        send(&[".PBWRITE P 7F", ".PBWRITE D", "--data", "block"]).ok();
        let read = scratch.command(RMM).args(["command", &host, ".BBREAD P 7F", ".BBREAD D"]).output().unwrap();
        assert!(read.stdout == block && scratch.read("v.img").ends_with(&block));
    }
    assert_eq!(scratch.extracted("v.img").len(), 2);
    scratch.rmm(["command", &server.at("ftp").to_string(), ".STATUS"]).fails(1, "greets with \"220");
    scratch.rmm(["command", "a:b", ".STATUS"]).fails(2, "a port is 1 to 65535");
}

#[test]
fn the_probe_passes_our_module_and_changes_nothing() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let stored = || (scratch.read("v.img"), scratch.sums("v.img.state"));
    let before = stored();
    let host = server.host();
    let slp = server.port("slp").to_string();
    let report = scratch.rmm(["probe", &host, "--slp-port", &slp, "--json"]).ok().json();
    assert!(report["passed"].as_u64().unwrap() >= 40 && report["failed"] == 0 && stored() == before, "{report}");
    assert!(with_verdict(&report, "not-tested").contains(&"The time is set to within 1 ms"));
    let table = scratch.rmm(["probe", &host, "--slp-port", &slp, "--write"]).ok().stdout;
    assert!(table.lines().any(|line| line.starts_with("10.9.6.1 ") && line.contains(" pass ")), "{table}");
    assert!(scratch.json("v.img.state/module.json")["clock_offset_ns"].as_i64().unwrap().abs() < 30_000_000_000);
}

#[test]
fn the_probe_fails_libunftp_on_renaming_and_touches_none_of_its_files() {
    let scratch = Scratch::with_volume();
    let before = scratch.extracted("v.img");
    let server = Libunftp::serve(scratch.path("extracted"));
    let report = scratch.rmm(["probe", &server.url, "--json"]).fails(1, "RNTO got").json();
    assert!(with_verdict(&report, "fail").contains(&"RNFR and RNTO get 550"), "{report}");
    assert!(with_verdict(&report, "pass").contains(&"Passive mode works"), "{report}");
    assert_eq!(scratch.sums("extracted"), before);
    scratch.rmm(["probe", &server.url, "--write"]).fails(1, "MKD got 257");
    assert_eq!(scratch.sums("extracted"), before);
}

#[test]
#[ignore = "needs root and tgt"]
fn the_probe_fails_tgt_only_on_its_name_its_bursts_and_its_lun_as_root() {
    let scratch = Scratch::with_volume();
    let tgt = Tgt::serve(&scratch, "v.img");
    let report = scratch
        .rmm(["probe", &tgt.url, "--json"])
        .fails(1, "segments of up to 8192 bytes, bursts of up to 1048576")
        .json();
    assert_eq!(
        with_verdict(&report, "fail"),
        ["The target has one name, of the standard's form", "The default lengths are kept", "The disk is LUN 0 or 32"]
    );
}

#[test]
fn the_probe_fails_a_device_that_only_prompts() {
    let scratch = Scratch::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().take(8).map(Result::unwrap) {
            std::thread::spawn(move || {
                let mut reply = &b"*"[..];
                while stream.write_all(reply).is_ok() && stream.read(&mut [0; 99]).is_ok_and(|count| count > 3) {
                    reply = b"E 00\r\n*";
                }
            });
        }
    });
    let silent = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let ports = ["--ftp-port", &silent, "--iscsi-port", &silent, "--slp-port", &silent];
    let report =
        scratch.rmm([&["probe", &format!("127.0.0.1:{port}"), "--json"][..], &ports].concat()).fails(1, "E 00").json();
    let mut passed = with_verdict(&report, "pass");
    passed.retain(|requirement| !requirement.contains("ICMP"));
    assert_eq!(passed, ["A Telnet server answers"]);
    assert_eq!(report["failed"], 13);
}

#[test]
#[ignore = "needs root"]
fn a_bench_behind_tap_devices_is_found_by_multicast_and_passes_the_probe_as_root() {
    Lab::run(|lab| {
        lab.shell("for n in 1 2; do ip tuntap add rmm$n mode tap; ip link set rmm$n master br0; done");
        lab.scratch.rmm(["discover", "--timeout", "0.2"]).fails(1, "No RMM answered");
        lab.scratch.write("b.toml", "[[module]]\ncount = 2\ntap = 'rmm{n}'\nstatic_address = '10.9.3.20/8'\nidentity.serial = 'T(1)'\n[[module]]");
        let mut command = lab.scratch.command(RMM);
        command.args(["bench", "b.toml"]);
        let _bench = Server::spawn(&lab.scratch, command);
        let found = lab.scratch.rmm(["discover", "--json"]).ok().json();
        let found = found.as_array().unwrap();
        assert!(found.iter().map(|it| &it["address"]).eq(["10.9.3.20", "10.9.3.21", "127.0.1.1"]), "{found:?}");
        assert_eq!([&found[1]["serial"], &found[1]["url"]], ["T(1)-2", "service:RMM:IRIG106://10.9.3.21"]);
        let report = lab.scratch.rmm(["probe", "10.9.3.21", "--json"]).ok().json();
        assert!(with_verdict(&report, "pass").contains(&"An ICMP echo request is answered"));
        lab.scratch.rmm(["download", "10.9.3.20", "out"]).ok();
        assert_eq!(lab.scratch.sums("out/demo").len(), 4);
    });
}
