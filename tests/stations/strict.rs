//! `--strict`: the least that the standard allows.

use crate::support::*;

#[test]
#[ignore = "needs curl"]
fn a_strict_module_has_the_tables_commands_and_the_rfcs_defaults() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img", "--strict"]);
    let connect = || Initiator::connect(server.at("iscsi"));
    let secure = connect().login_step(0x81, &["InitiatorName=a", "SessionType=Discovery", "AuthMethod=None"]);
    assert_eq!(secure.login_status(), [2, 1]);
    assert_eq!(connect().log_in(&server.iqn().replace("tsc", "tscc"), &[]).login_status(), [2, 3]);
    let offers = ["HeaderDigest=CRC32C,None", "InitialR2T=No", "MaxBurstLength=1048576", "FirstBurstLength=262144"];
    let keys = connect().log_in(server.iqn(), &offers).keys();
    assert_eq!(offers.map(|offer| &keys[offer.split('=').next().unwrap()]), ["None", "Yes", "262144", "65536"]);
    assert!(!keys.contains_key("MaxRecvDataSegmentLength"));

    let mut host = server.iscsi_with(&[]);
    assert_eq!(host.read(&[0x12, 0, 0, 0, 36, 0], 36).good()[2], 0);
    assert_eq!(host.read(&[0x12, 1, 0, 0, 36, 0], 36).good()[4..], [0x00, 0x80, 0x83]);
    host.write_blocks(20_000, &[5; 100_352]);
    assert!(host.read_blocks(20_000, 196) == [5; 100_352]);
    for code in [0x08, 0x1A, 0x35, 0x48, 0x88, 0x9E, 0xA0] {
        assert_eq!(host.read(&[code, 0, 0, 0, 1], 512).check(), [5, 0x20, 0], "{code:#x}");
    }
    for cdb in [&[0x28, 8, 0, 0, 0, 0, 0, 0, 1][..], &[0x12, 1, 0xB0, 0, 64], &[0x25, 0, 0, 0, 0, 0, 0, 0, 1]] {
        assert_eq!(host.read(cdb, 512).check(), [5, 0x24, 0], "{cdb:x?}");
    }
    host.lun = 1;
    assert_eq!(host.read(&[0x12, 0, 0, 0, 36, 0], 36).good()[0], 0x7F);

    server.ftp().expect(&[
        ("EPSV", 500),
        ("SIZE a", 500),
        ("REST 1", 500),
        ("MLSD", 500),
        ("TYPE A", 200),
        ("RETR a", 504),
        ("PASV", 227),
    ]);
    server.telnet().expect(&[(".FILES", "E 00"), (".HELP", "E 00"), (".TIME", "E 02")]);
    let api = server.api();
    assert_eq!(api.post("/api/command", serde_json::json!({ "command": ".DISMOUNT" })).json()["ok"], true);
    let rules = "command-optional ftp-extension ftp-not-binary iscsi-security-stage iscsi-target-name scsi-command-beyond-table scsi-option-beyond-table";
    assert_eq!(api.broken_rules().join(" "), rules);
}

#[test]
#[ignore = "needs curl"]
fn our_tools_lean_on_nothing_optional_and_curl_copes() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img", "--strict"]);
    let api = server.api();
    let expected = scratch.extracted("v.img");
    for (from, folder) in [(server.host(), "host"), (server.ftp_url(""), "ftp")] {
        api.faults(serde_json::json!({ "drop_after_bytes": 1_000_000 }));
        assert_eq!(scratch.rmm(["download", &from, folder, "--keep-names", "--json"]).ok().json()["reconnections"], 1);
        std::fs::remove_file(scratch.path(folder).join("SHA256SUMS")).unwrap();
        assert_eq!(scratch.sums(folder), expected);
    }
    assert_eq!(api.broken_rules(), [""; 0]);
    let found = scratch.rmm(["discover", &server.at("slp").to_string(), "--timeout", "1", "--json"]).ok().json();
    assert!(found[0]["serial"].is_null() && found[0]["telnet"] == server.port("telnet"));
    scratch.rmm(["probe", &server.host(), "--slp-port", &server.port("slp").to_string()]).ok();
    assert_eq!(by_curl(&scratch, &server), expected);
}
