//! Starting and stopping, the configuration, and the state folder.

use std::fs;
use std::io::Read;
use std::net::TcpListener;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn the_demo_prints_lines_to_try_and_leaves_nothing_behind() {
    for signal in [Signal::TERM, Signal::INT] {
        let scratch = Scratch::new();
        let server = Server::start(&scratch, &[]);
        assert_eq!(server.ready["address"], "127.0.0.1");
        assert!(server.iqn().starts_with("iqn.2017-10.org.tsc:RMM:CH10.SoftRMM-"));
        assert_has(&server.log(), &format!("telnet 127.0.0.1 {}", server.port("telnet")));
        assert_has(&server.log(), &format!("curl {}", server.ftp_url("")));
        assert_has(&server.log(), &format!("iscsi-ls -s iscsi://127.0.0.1:{}", server.port("iscsi")));
        assert_eq!(server.ftp().text("NLST"), "1\r\n2\r\n3\r\n");
        let _telnet = server.telnet();
        let _iscsi = server.iscsi();
        assert_eq!(server.stop(signal), Some(0));
        assert_eq!(files_in(&scratch.path("")).len(), 1, "only the log stays");
    }
}

#[test]
fn start_up_errors_name_the_cause_and_the_remedy() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["serve", "missing.img"]).fails(1, "missing.img does not exist");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let refused = scratch.rmm(["serve", "v.img", "--telnet-port", "0", "--ftp-port", &port]);
    assert_has(&refused.fails(1, "Address already in use").stderr, "choose another with --ftp-port");
    scratch.write("empty.img", "");
    scratch.rmm(["serve", "empty.img"]).fails(1, "less than one block");
    scratch.write("v.img.state/module.json", "{");
    scratch.rmm(["serve", "v.img"]).fails(1, "module.json is damaged");
    assert_eq!(scratch.read("v.img.state/module.json"), b"{");
}

#[test]
fn a_second_writer_is_refused_and_a_look_is_not() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    scratch.write("c", "c");
    for arguments in
        [&["serve", "v.img"][..], &["image", "add", "v.img", "c"], &["image", "check", "v.img", "--repair"]]
    {
        scratch.rmm(arguments).fails(1, "in use by another process");
    }
    scratch.rmm(["image", "create", "v.img", "--size", "1MiB", "--force"]).fails(1, "in use by another process");
    scratch.rmm(["image", "list", "v.img"]).ok();
    assert_eq!(server.telnet().ask(".STATUS"), "S 01 00 00");
}

#[test]
fn read_only_media_refuse_every_write_and_need_no_state_folder() {
    let scratch = Scratch::with_volume();
    let before = scratch.read("v.img");
    let server = Server::start(&scratch, &["v.img", "--read-only", "--state", "a/state"]);
    server.telnet().expect(&[
        (".ERASE", "E 02"),
        (".TMATS WRITE\r\nG\\106:07;\r\nEND", ""),
        (".TMATS SAVE", "E 02"),
        (".DATE 2002-12-31", "DATE 2002-12-31"),
    ]);
    assert_eq!(server.telnet().job(".BIT"), "S 01 00 00");
    server.ftp().expect(&[("EPSV", 229), ("STOR recorder_configuration_file_SAVE_1", 550)]);
    let mut host = server.iscsi();
    assert_eq!(host.write(&write_10(9, 1), &[1; 512]).check(), [7, 0x27, 0]);
    assert_eq!(host.run(&[0x04, 0, 0, 0, 0, 0]).check(), [7, 0x27, 0]);
    assert_eq!(host.read(&[0x1A, 0x08, 0x3F, 0, 4, 0], 4).good()[2], 0x90);
    assert!(scratch.read("v.img") == before);
}

#[test]
fn blank_media_are_served_as_they_are_until_an_erase() {
    let scratch = Scratch::new();
    scratch.write("v.img", noise(1, 1 << 20));
    let server = Server::start(&scratch, &["v.img"]);
    server.telnet().expect(&[(".FILES", ""), (".MEDIA", "MEDIA 512 0 2048")]);
    assert_eq!(server.ftp().text("LIST"), "");
    server.ftp().expect(&[("STOR recorder_configuration_file_SAVE_1", 550)]);
    assert!(server.iscsi().read_blocks(0, 2048) == noise(1, 1 << 20));
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn flags_win_over_a_configuration_saved_on_windows() {
    let scratch = Scratch::with_volume();
    fs::create_dir(scratch.path("etc")).unwrap();
    let text = "\u{FEFF}media = '../v.img'\r\n[identity]\r\nserial = 'S 7'\r\n[telnet]\r\nport = 1\r\n";
    scratch.write("etc/rmm.toml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let server = Server::start(&scratch, &["--config", "etc/rmm.toml"]);
    assert_ne!(server.port("telnet"), 1);
    assert_eq!(server.iqn(), "iqn.2017-10.org.tsc:RMM:CH10.SoftRMM-S.7");
    assert_eq!(server.ftp().text("NLST"), "a\r\nrun 2.b\r\n");
}

#[test]
fn a_configuration_error_gives_its_line() {
    let scratch = Scratch::new();
    let cases = [
        ("[ftp]\nanonymus = true", "unknown field `anonymus`"),
        ("[identity]\nvendor = 'far too long'", "1 to 8 printable"),
        ("[clock]\nsource = 'gps'", "expected \"system\""),
        ("\nmax_connections = 0", "nonzero"),
        ("\nfabric = ['loopback', 'fibre']", "expected fc, sbp or loopback"),
        ("\nfc_hosts = ['21:00']", "16 hex digits"),
        ("\ngadget = 'disk'", "\"network+disk\""),
        ("[gpio.switches]\nerase = -6", "a line's number"),
    ];
    for (text, cause) in cases {
        scratch.write("rmm.toml", text);
        assert_has(&scratch.rmm(["config", "check", "rmm.toml"]).fails(1, cause).stderr, "line 2");
    }
}

#[test]
fn the_example_configuration_is_valid_with_every_key_in_use() {
    let scratch = Scratch::new();
    let example = fs::read_to_string(in_repository("images/rmm.toml")).unwrap();
    // The token lets a visitor erase, so the example must not offer one that works.
    assert_has(&example, "\n#token = \"\"\n");
    let example = example.replace("#token = \"", "#token = \"one-of-our-own-making");
    fs::copy(in_repository("images/track.csv"), scratch.path("track.csv")).unwrap();
    let uncommented =
        example.lines().map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    let networks = ["bind =", "interface =", "tap =", "gadget ="];
    for network in networks {
        let is_rival = |line: &&str| networks.iter().any(|key| *key != network && line.starts_with(key));
        scratch.write("rmm.toml", uncommented.clone().filter(|line| !is_rival(line)).collect::<Vec<_>>().join("\n"));
        scratch.rmm(["config", "check", "rmm.toml"]).ok();
    }
}

#[test]
fn config_check_warns_of_a_file_that_serves_only_with_a_flag() {
    let scratch = Scratch::new();
    scratch.write("rmm.toml", "stream.port = 4400");
    assert_has(&scratch.rmm(["config", "check", "rmm.toml"]).ok().stderr, "only a recorder takes streams");
    scratch.write("rmm.toml", "profile = \"recorder\"\nstream.port = 4400");
    assert_eq!(scratch.rmm(["config", "check", "rmm.toml"]).ok().stderr, "");
}

#[test]
fn a_connection_past_the_limit_is_refused_and_the_others_go_on() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "max_connections = 2");
    let mut telnet = server.telnet();
    let mut ftp = server.ftp();
    let mut host = server.iscsi();
    let _second_telnet = server.telnet();
    let _second_ftp = server.ftp();
    let _second_host = server.iscsi();
    for (service, expected) in [("telnet", "E 05\r\n"), ("ftp", "421 Too many connections.\r\n"), ("iscsi", "")] {
        let mut reply = String::new();
        connect(server.port(service)).read_to_string(&mut reply).unwrap();
        assert_eq!(reply, expected);
    }
    assert_eq!(telnet.ask(".IRIG106"), "17");
    ftp.expect(&[("NOOP", 200)]);
    host.ping();
}

#[test]
fn a_hang_up_stops_it_unless_it_runs_under_nohup() {
    let scratch = Scratch::with_volume();
    let start = |program: &[&str]| {
        let mut command = scratch.command("env");
        command.arg("--default-signal=HUP").args(program).args([RMM, "serve", "v.img"]).args(FREE_PORTS);
        Server::spawn(&scratch, command)
    };
    assert_eq!(start(&[]).stop(Signal::HUP), Some(0));
    let server = start(&["nohup"]);
    server.signal(Signal::HUP);
    assert_eq!(server.telnet().job(".BIT"), "S 01 00 00");
    assert!(!server.log().contains("stopping"));
}

#[test]
#[ignore = "needs curl"]
fn a_state_folder_that_a_restart_would_forget_is_noticed_unless_it_is_meant_to_be_temporary() {
    let scratch = Scratch::with_volume();
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let memory = memory.path().to_str().unwrap();
    let disk = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let warning = |flags: &[&str]| Server::start(&scratch, flags).api().get("/api/status")["state_warning"].to_string();
    assert_has(&warning(&["v.img", "--state", memory]), "in memory or on an overlay");
    assert_has(&warning(&["v.img", "--read-only", "--state", "/dev/null/a"]), "cannot be written");
    let kind = scratch.run("stat", ["--file-system", "--format=%T", disk.path().to_str().unwrap()]).ok().stdout;
    let lasts = !["tmpfs", "overlayfs"].contains(&kind.trim());
    assert_eq!(warning(&["v.img", "--state", disk.path().to_str().unwrap()]) == "null", lasts);
    assert_eq!(warning(&[]), "null");
    assert_has(&scratch.rmm(["sanitize", "v.img", "--yes", "--state", memory]).ok().stderr, "a restart may forget");
}
