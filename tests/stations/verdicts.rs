//! Fair verdicts: notes, rules that nobody met, strictness by service and by rule, and waivers.

use rustix::process::Signal;

use crate::support::*;

const REPORT_LUNS: [u8; 12] = [0xA0, 0, 0, 0, 0, 0, 0, 0, 0, 64, 0, 0];
const INQUIRY: [u8; 6] = [0x12, 0, 0, 0, 36, 0];
const NONE: [&str; 0] = [];

fn junit(scratch: &Scratch, server: &Server) -> Junit {
    scratch.write("live.xml", server.api().request("/api/deviations.xml", &[]).body);
    Junit::read(scratch, "live.xml")
}

/// Runs a transfer and discards its data. It uses PASV, which even a strict module has.
fn fetch(ftp: &mut Ftp, command: &str) {
    let reply = ftp.ask("PASV");
    let numbers: Vec<u16> = reply.split(['(', ')', ',']).filter_map(|it| it.parse().ok()).collect();
    let mut data = connect(numbers[4] * 256 + numbers[5]);
    ftp.expect(&[(command, 150)]);
    std::io::copy(&mut data, &mut std::io::sink()).unwrap();
    assert_eq!(ftp.code(), 226);
}

#[test]
#[ignore = "needs curl and Python"]
fn a_refused_try_is_a_note_once_the_host_gets_on_and_a_deviation_if_it_gives_up() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img", "--strict"]);
    let api = server.api();
    let mut ftp = server.ftp();
    let mut host = server.iscsi_with(&[]);
    let mut telnet = server.telnet();
    ftp.expect(&[("EPSV", 500), ("SIZE a", 500)]);
    assert_eq!(host.read(&REPORT_LUNS, 64).check(), [5, 0x20, 0]);
    assert_eq!(host.read(&[0x28, 8, 0, 0, 0, 1, 0, 0, 1, 0], 512).check(), [5, 0x24, 0]);
    host.lun = 1;
    assert_eq!(host.run(&[0; 6]).check(), [5, 0x25, 0]);
    telnet.expect(&[(".FILES", "E 00")]);
    let rules =
        ["command-optional", "ftp-extension", "scsi-command-beyond-table", "scsi-lun", "scsi-option-beyond-table"];
    assert_eq!(junit(&scratch, &server).with("failure"), rules);

    fetch(&mut ftp, "RETR a");
    host.lun = 0;
    host.read_blocks(2048, 1);
    telnet.ask(".STATUS");
    // With the file in hand, a question that is refused costs the host nothing.
    ftp.expect(&[("MDTM a", 500)]);
    host.run(&[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(api.broken_rules(), NONE);
    assert_eq!(api.rules_in("notes"), rules);
    assert_has(
        &junit(&scratch, &server).0["ftp-extension"],
        "pass; system-out: note, got on without: 127.0.0.1 over ftp: EPSV",
    );

    // But a refused command that prepares the next transfer is a deviation, if the host then leaves.
    ftp.expect(&[("REST 5", 500), ("QUIT", 221)]);
    assert_eq!(api.broken_rules(), ["ftp-extension"]);
    wait_until("it is in the transcript", || {
        api.request("/api/transcript", &[]).text().contains("REST 5 was refused, and the host left")
    });
    fetch(&mut server.ftp(), "RETR a");
    assert_eq!(api.broken_rules(), NONE, "it has come back, and done without");
}

#[test]
fn only_the_work_that_a_refusal_stood_in_the_way_of_makes_up_for_it() {
    let scratch = Scratch::with_volume();
    let module = rmm::Module::builder().media(scratch.path("v.img")).strict().start().unwrap();
    let blamed = || {
        let details: Vec<_> = module.deviations().into_iter().map(|it| it.detail).collect();
        module.clear_deviations();
        details.join(", ")
    };
    for (dialogue, expected) in [
        ("USER anonymous, PASS x", "USER anonymous"),
        ("USER anonymous, PASS x, USER IRIG:CH10, PASS RMM:FTP", ""),
        ("REIN, AUTH TLS", "AUTH"),
        ("REIN, AUTH TLS, FEAT, USER IRIG:CH10, PASS RMM:FTP", ""),
        ("HASH a", "(a line that is no command)"),
        ("EPSV, PASV", ""),
        ("REST 5, LIST", "REST 5"),
        ("MLSD, RETR none", "MLSD"),
        ("MLSD, NLST", ""),
        ("SIZE a, STAT /", ""),
        ("SIZE none, RETR none", ""),
    ] {
        let mut ftp = Ftp::logged_in(module.ftp());
        for command in dialogue.split(", ") {
            if ["LIST", "NLST"].contains(&command) {
                fetch(&mut ftp, command);
            } else {
                ftp.ask(command);
            }
        }
        assert_eq!(blamed(), expected, "{dialogue}");
    }
    for (dialogue, expected) in [(".TIME", ".TIME"), (".DISMOUNT", ""), (".MEDIA, .STATUS, .MEDIA", "")] {
        let mut telnet = Telnet::connect(module.telnet());
        for command in dialogue.split(", ") {
            telnet.ask(command);
        }
        assert_eq!(blamed(), expected, "{dialogue}");
    }
    let mode_sense = vec![0x1A, 0, 0x3F, 0, 255, 0];
    let eject = vec![0x1B, 0, 0, 0, 2, 0];
    for (commands, expected) in [
        ([mode_sense.clone(), read_10(1, 0)], "MODE SENSE(6) (1Ah)"),
        ([read_10(1, 1), mode_sense.clone()], "MODE SENSE(6) (1Ah)"),
        ([read_10(2048, 1), mode_sense], ""),
        ([read_10(1, 1), eject], ""),
    ] {
        let mut host = Initiator::ready(module.iscsi(), &module.iqn(), &[]);
        for cdb in &commands {
            host.read(cdb, 512);
        }
        host.ping();
        assert_eq!(blamed(), expected, "{commands:x?}");
    }
}

#[test]
#[ignore = "needs curl"]
fn a_host_that_is_told_version_0_must_keep_to_the_table() {
    let scratch = Scratch::with_volume();
    for (flags, expected) in [(&["--strict"][..], &["scsi-command-beyond-table"][..]), (&[], &[])] {
        let server = Server::start(&scratch, &[&["v.img"], flags].concat());
        let mut host = server.iscsi_with(&[]);
        host.read(&INQUIRY, 36).good();
        host.read(&REPORT_LUNS, 64);
        host.read_blocks(1, 1);
        assert_eq!(server.api().broken_rules(), expected);
    }
}

#[test]
#[ignore = "needs curl and Python"]
fn a_rule_passes_only_if_a_host_has_met_it() {
    let scratch = Scratch::with_volume();
    let terminal = Terminal::open();
    let server = Server::start(&scratch, &["v.img", "--serial", &terminal.path]);
    // A port scan, an idle terminal, a failed login and the operator are no use of a service.
    Ftp::connect(server.at("ftp")).expect(&[("USER a", 331), ("PASS b", 530)]);
    let _idle = ["iscsi", "telnet", "ftp"].map(|service| connect(server.at(service)));
    server.api().post("/api/command", serde_json::json!({ "command": ".STATUS" }));
    assert_eq!(junit(&scratch, &server).with("pass"), NONE);
    fetch(&mut server.ftp(), "RETR a");
    let ftp_rules = ["ftp-anonymous", "ftp-extension", "ftp-forbidden-command", "ftp-not-binary", "ftp-store-name"];
    assert_eq!(junit(&scratch, &server).with("pass"), ftp_rules);

    server.ftp().expect(&[("SIZE a", 213)]);
    server.telnet().ask(".STATUS");
    let verdict = junit(&scratch, &server);
    assert_has(&verdict.0["ftp-extension"], "skipped: the module had what the host asked for; --strict=ftp-extension");
    assert!(verdict.0["command-syntax"] == "pass" && verdict.0["command-ending"].starts_with("skipped"));
    server.iscsi().ask(".STATUS");
    assert_eq!(junit(&scratch, &server).with("skipped"), ["ftp-extension", "sbp2-protocol", "stream-offset"]);
    server.api().request("/api/deviations", &["-X", "DELETE"]);
    assert_eq!(junit(&scratch, &server).with("pass"), NONE);
}

#[test]
fn strictness_goes_by_service_and_by_rule() {
    let scratch = Scratch::with_volume();
    let refusals = |server: Server| {
        let mut ftp = server.ftp();
        let mut host = server.iscsi_with(&[]);
        let keys = ["InitiatorName=a", "SessionType=Discovery", "AuthMethod=None"];
        let refused = [
            ("security", Initiator::connect(server.at("iscsi")).login_step(0x81, &keys).login_status() != [0, 0]),
            ("luns", host.read(&REPORT_LUNS, 64).status != 0),
            ("version", host.read(&INQUIRY, 36).good()[2] == 0),
            ("size", ftp.ask("SIZE a").starts_with("500")),
            ("ascii", ftp.ask("TYPE A").starts_with("200") && ftp.ask("RETR a").starts_with("504")),
            ("files", server.telnet().ask(".FILES") == "E 00"),
            ("clock", server.telnet().ask(".TIME") == "E 02"),
        ];
        refused.into_iter().filter(|(_, is)| *is).map(|(what, _)| what).collect::<Vec<_>>().join(" ")
    };
    for (flags, expected) in [
        (&["--strict", "v.img"][..], "security luns version size ascii files clock"),
        (&["v.img", "--strict=iscsi"], "security luns version"),
        (&["v.img", "--strict=SCSI,telnet"], "luns version files"),
        (&["v.img", "--strict=ftp-not-binary", "--strict=clock"], "ascii clock"),
        (&["v.img", "--strict=ftp,scsi-command-beyond-table", "--waive", "ftp-extension=x"], "luns ascii"),
    ] {
        assert_eq!(refusals(Server::start(&scratch, flags)), expected, "{flags:?}");
    }
    let toml = "strict = ['iscsi', 'commands']\nwaive.iscsi-security-stage = 'Windows'";
    assert_eq!(refusals(Server::configured(&scratch, toml)), "luns version files");

    scratch.rmm(["serve", "--strict=fpt"]).fails(2, "there is no rule \"fpt\"");
    scratch.rmm(["serve", "--strict", "ftp"]).fails(1, "write --strict=ftp");
    scratch.rmm(["serve", "--waive", "scsi-lun"]).fails(2, "expected RULE=REASON");
    scratch.rmm(["serve", "--waive", "scsi-lun= "]).fails(2, "the reason");
    scratch.write("rmm.toml", "[waive]\nscsi = 'x'");
    scratch.rmm(["config", "check", "rmm.toml"]).fails(1, "there is no rule \"scsi\"");
}

/// The opening that Microsoft's initiator is known for: the security stage in both sessions, then REPORT LUNS first.
/// It is written from descriptions, and not from a capture.
fn open_as_windows_does(server: &Server) -> Initiator {
    let log_in = |identity: &[&str], keys: &[&str]| {
        let mut host = Initiator::connect(server.at("iscsi"));
        let first = [&["InitiatorName=iqn.1991-05.com.microsoft:station", "AuthMethod=None"], identity].concat();
        assert_eq!(host.login_step(0x81, &first).login_status(), [0, 0]);
        let keys =
            [&["HeaderDigest=None,CRC32C", "DataDigest=None,CRC32C", "MaxRecvDataSegmentLength=65536"], keys].concat();
        assert_eq!(host.login_step(0x87, &keys).login_status(), [0, 0]);
        host
    };
    let mut discovery = log_in(&["SessionType=Discovery"], &[]);
    let request = discovery.request(0x04, 0x80).set(20, u32::MAX).carrying(b"SendTargets=All\0");
    let target = format!("TargetName={}", discovery.exchange(request).keys()["TargetName"]);
    let keys =
        ["InitialR2T=No", "ImmediateData=Yes", "MaxConnections=32", "ErrorRecoveryLevel=2", "MaxOutstandingR2T=16"];
    let mut host = log_in(&["SessionType=Normal", &target], &keys);
    host.read(&REPORT_LUNS, 64);
    host.read(&INQUIRY, 36).good();
    for page in [0x00, 0x80, 0x83] {
        host.read(&[0x12, 1, page, 0, 255, 0], 255).good();
    }
    assert_eq!(host.run(&[0; 6]).check(), [6, 0x29, 0]);
    host.read(&[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], 8).good();
    host
}

#[test]
#[ignore = "needs curl and Python"]
fn the_opening_of_windows_ends_with_no_failure_under_the_waiver() {
    let scratch = Scratch::with_volume();
    let reason = "Microsoft's initiator <always> does & we cannot change it";
    let waiver = format!("--waive=iscsi-security-stage={reason}");
    let flags = ["v.img", "--strict", "--junit=run.xml", &waiver];
    let server = Server::start(&scratch, &flags);
    assert!(open_as_windows_does(&server).read_blocks(0, 2)[512..].starts_with(b"FORTYtwo"));
    assert_eq!(server.api().get("/api/deviations")["waived"][0]["reason"], reason);
    assert!(!server.api().request("/api/transcript", &[]).text().contains("\"deviation\""));
    assert_eq!(server.stop(Signal::TERM), Some(0));
    let junit = Junit::read(&scratch, "run.xml");
    assert_eq!(junit.with("failure"), NONE);
    assert_has(&junit.0["iscsi-security-stage"], &format!("skipped: waived: {reason}; system-out: waived: 127.0.0.1"));
    assert_has(
        &junit.0["scsi-command-beyond-table"],
        "pass; system-out: note, got on without: 127.0.0.1 over iscsi: REPORT LUNS",
    );

    // Its disk driver goes on to MODE SENSE whatever the version, which takes a second waiver.
    let server = Server::start(&scratch, &[&flags[..], &["--waive=scsi-command-beyond-table=Windows"]].concat());
    let mut host = open_as_windows_does(&server);
    assert_eq!(host.read(&REPORT_LUNS, 64).good()[..4], [0, 0, 0, 8], "a strict module has no LUN 1 to list");
    host.read(&[0x1A, 0, 0x3F, 0, 192, 0], 192).good();
    assert_eq!(server.api().broken_rules(), NONE);
}

#[test]
fn the_unit_attention_at_login_can_be_switched_off_and_no_other_is() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img", "--no-login-attention"]);
    let mut host = Initiator::connect(server.at("iscsi"));
    assert_eq!(host.log_in(server.iqn(), &[]).login_status(), [0, 0]);
    host.read_blocks(1, 1);
    server.telnet().job(".ERASE");
    assert_eq!(host.run(&[0; 6]).check(), [6, 0x28, 0]);
}
