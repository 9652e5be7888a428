//! What hosts did, and their deviations from the standard.

use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

#[test]
#[ignore = "needs curl and Python"]
fn each_deviation_is_named_with_its_clause() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img", "--junit", "junit.xml"]);
    let api = server.api();
    let mut seen = Vec::new();
    let mut expect = |rule: &'static str, clause: &str, act: &mut dyn FnMut()| {
        act();
        wait_until(rule, || api.broken_rules().contains(&rule.to_owned()));
        let all = api.get("/api/deviations");
        let found = all["deviations"].as_array().unwrap().iter().find(|it| it["rule"] == rule).unwrap();
        assert_eq!([&found["clause"], &found["host"]], [clause, "127.0.0.1"]);
        seen.push(rule);
        seen.sort_unstable();
        assert_eq!(api.broken_rules(), seen);
    };
    let mut host = server.iscsi();
    let mut ftp = server.ftp();
    let mut telnet = server.telnet();
    let connect = || Initiator::connect(server.at("iscsi"));
    let target = format!("TargetName={}", server.iqn());
    expect("iscsi-security-stage", "10.9.3.3.1.b", &mut || {
        drop(connect().login_step(0x81, &["InitiatorName=a", &target, "AuthMethod=None"]))
    });
    expect("iscsi-target-name", "10.9.3.3.1.c", &mut || drop(connect().log_in("iqn.2024-01.example:other", &[])));
    expect("iscsi-digest-required", "10.9.3.3.1.d", &mut || {
        drop(connect().log_in(server.iqn(), &["HeaderDigest=CRC32C"]))
    });
    expect("iscsi-protocol", "10.9.3.2.e", &mut || drop(host.exchange(Pdu::new(0x1C, 0x80))));
    expect("scsi-reladr", "Table 10-5", &mut || drop(host.read(&[0x28, 1, 0, 0, 0, 1, 0, 0, 1, 0], 512)));
    expect("scsi-command-beyond-table", "Table 10-5", &mut || {
        server.iscsi().run(&[0x42, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    });
    expect("command-ending", "10.9.14.2.c (2009)", &mut || host.send_bytes(b".STATUS"));
    host.lun = 0;
    expect("directory-overwritten", "10.5.2", &mut || {
        let directory = host.read_blocks(1, 1);
        host.write_blocks(1, &[0; 512]);
        host.write_blocks(1, &directory);
    });
    host.lun = 5;
    expect("scsi-lun", "10.4.3.1", &mut || drop(host.run(&[0; 6])));
    expect("ftp-forbidden-command", "10.9.3.4", &mut || ftp.expect(&[("RNFR <a>&\u{1}\"]]>", 550)]));
    expect("ftp-store-name", "10.3.8", &mut || ftp.expect(&[("STOR x", 550), ("TYPE A", 200)]));
    expect("ftp-not-binary", "10.9.3.4", &mut || drop(ftp.fetch("RETR a")));
    for (rule, clause, command) in [
        ("command-syntax", "15", ".TIME 99"),
        ("command-bblist-early", "4", ".BBLIST"),
        ("command-bblist-r-order", "5", ".BBLIST R"),
        ("command-bbread-d-order", "7", ".BBREAD D"),
        ("command-pbwrite-d-order", "10", ".PBWRITE D"),
    ] {
        expect(rule, &format!("10.9.12.{clause} (2009)"), &mut || drop(telnet.ask(command)));
    }
    let live = api.request("/api/deviations.xml", &[]).body;
    assert_eq!(server.stop(Signal::TERM), Some(0));
    assert!(live == scratch.read("junit.xml"));
    let junit = Junit::read(&scratch, "junit.xml");
    assert_eq!(junit.with("failure"), seen);
    assert_eq!(junit.with("skipped"), ["ftp-extension", "sbp2-protocol", "stream-offset"]);

    Server::start(&scratch, &["v.img", "--junit", "junit.xml"]).stop(Signal::TERM);
    assert_eq!(Junit::read(&scratch, "junit.xml").with("skipped").len(), 23);
}

#[test]
fn the_transcript_has_what_hosts_did_and_no_password_or_data() {
    let scratch = Scratch::with_volume();
    scratch.write("t.jsonl", "{\"text\": \"an earlier run\"}\n");
    let server = Server::start(&scratch, &["v.img", "--transcript", "t.jsonl", "--verbose"]);
    let mut ftp = Ftp::connect(server.at("ftp"));
    ftp.expect(&[("USER hush1", 331), ("PASS hush2", 530), ("hush3", 500), ("ACCT hush4", 502)]);
    server.ftp().fetch("RETR a");
    let mut host = server.iscsi();
    for n in 0..50 {
        host.read_blocks(8 * n, 8);
    }
    host.write_blocks(20_000, &b"hush5 ..".repeat(64));
    host.read(&read_10(40_000, 1), 512);
    host.ask(".IDENTIFY");
    Initiator::connect(server.at("iscsi")).login_step(0x87, &["hush6"]);
    server.telnet().expect(&[
        (".TMATS WRITE\r\nhush7\r\nEND", ""),
        (".TMATS READ", "hush7"),
        ("hush8", "E 00"),
        (".TMATS WRITE G\\PN:hush;", "E 01"),
        (".LOGIN hush9", "E 00"),
    ]);
    host.read_blocks(7, 1);
    let log = server.log();
    let token = server.api().token;
    assert_eq!(server.stop(Signal::TERM), Some(0));

    let text = String::from_utf8(scratch.read("t.jsonl")).unwrap();
    assert!(!text.to_lowercase().contains("hush") && !log.to_lowercase().contains("hush"), "{text}{log}");
    assert!(!text.contains("RMM:FTP") && !text.contains(&token));
    let events: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().zip(0..).skip(1).all(|(event, id)| event["id"] == id));
    for expected in [
        ["ftp", "RETR a", "226"],
        ["ftp", "PASS", "530"],
        ["iscsi", "READ(10) of 400 blocks from 0, in 50 commands", "GOOD"],
        ["iscsi", "WRITE(10) of 1 blocks from 20000", "GOOD"],
        ["iscsi", "READ(10) to LUN 0, CDB 280000009c4000000100", "CHECK CONDITION 05/21/00"],
        ["iscsi", ".IDENTIFY", "ok"],
        ["iscsi", "READ(10) of 1 blocks from 7", "GOOD"],
        ["telnet", ".LOGIN", "E 00"],
    ] {
        assert!(
            events.iter().any(|it| [&it["service"], &it["text"], &it["result"]] == expected),
            "{expected:?} is not in {text}"
        );
    }
}

#[test]
fn no_output_takes_the_place_of_an_image_or_of_another() {
    let scratch = Scratch::with_volume();
    let before = scratch.read("v.img");
    let serve = |flags: &[&str]| scratch.rmm([&["serve", "v.img"][..], &FREE_PORTS, flags].concat());
    for flag in ["--junit", "--transcript", "--ready-file"] {
        serve(&[flag, "v.img"]).fails(1, "holds something other than text");
    }
    serve(&["--junit", "out", "--transcript", "./out"]).fails(1, "is named for two things");
    assert!(scratch.read("v.img") == before);
}
