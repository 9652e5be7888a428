//! Dot commands, over Telnet.

use std::io::Read;

use jiff::civil::Time;
use jiff::{SignedDuration, Timestamp};

use crate::support::*;

const TEXT: &str = "G\\PN:TEST;\r\n\r\nG\\106:17;\r\n.ERASE\r\n";

#[test]
fn replies_have_the_documented_form() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let mut telnet = server.telnet();
    telnet.expect(&[
        (".STATUS", "S 01 00 00"),
        ("  .irig106  ", "17"),
        (".IRIG-106", "17"),
        (".HEALTH", "0 00000000 RMM"),
        (".HEALTH 0", ""),
        (".CRITICAL", "0 00000007 RMM"),
        (".MEDIA", "MEDIA 512 6175 124897"),
        (".media e", "PROTOCOLS FTP ISCSI"),
        (".SETUP", "SETUP NONE"),
        (".CLEAR", "E 00"),
        (".STATUS NOW", "E 01"),
        (".MOUNT", "E 02"),
    ]);
    assert_has(&telnet.ask(".CRITICAL 0"), "0 00000008 RMM Low or dead battery\n");
    assert!(telnet.ask(".FILES").starts_with("1 1 2 225988 135-09:30:00.000 135-09:31:00.000\n2 2 "));
    let serial = server.iqn().rsplit('-').next().unwrap();
    assert_eq!(telnet.ask(".IDENTIFY"), format!("RMM, SoftRMM, {serial}, {}, none", env!("CARGO_PKG_VERSION")));
}

#[test]
fn every_command_in_help_exists_and_is_in_the_manual() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let manual = std::fs::read_to_string(in_repository("docs/reference/dot-commands.md")).unwrap();
    let mut telnet = server.telnet();
    let help = telnet.ask(".HELP");
    assert_has(&help, ".STATUS\n");
    for name in help.lines().map(|line| line.split(' ').next().unwrap()) {
        assert_eq!(telnet.ask(&format!("{name} ? ? ?")), "E 01", "{name}");
        assert_has(&manual, &format!("`{name}"));
    }
}

#[test]
fn line_endings_negotiation_and_overlong_lines() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let mut telnet = server.telnet();
    telnet.send(b"\r\n \r\n.IRIG106\r.IRIG106\n.IRIG106\r\0.IRIG106\r\n");
    for _ in 0..4 {
        assert_eq!(telnet.reply(), b"17\r\n");
    }
    telnet.send(b"\xFF\xFD\x01.IRIG\xFF\xFB\x1F106\r\n");
    assert_eq!(telnet.reply(), b"\xFF\xFC\x01\xFF\xFE\x1F17\r\n");
    let padded = |length: usize| format!(".IRIG106{}", " ".repeat(length - 8));
    telnet.expect(&[(&padded(4096), "17"), (&padded(4097), "E 00"), (&padded(1 << 20), "E 00"), (".IRIG106", "17")]);
}

#[test]
fn a_setting_ends_each_prompt_with_a_line_ending() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "telnet.prompt_newline = true");
    let mut telnet = server.telnet();
    telnet.send(b".IRIG106\r\n");
    let mut bytes = [0; 9];
    telnet.0.read_exact(&mut bytes).unwrap();
    assert_eq!(&bytes, b"\r\n17\r\n*\r\n");
}

#[test]
fn the_clock_and_the_mask_last_across_a_restart() {
    let scratch = Scratch::with_volume();
    Server::start(&scratch, &["v.img"]).telnet().expect(&[
        (".TIME 12", &format!("TIME {}-12:00:00.000", Timestamp::now().strftime("%j"))),
        (".DATE 2002-12-31", "DATE 2002-12-31"),
        (".TIME 366-", "E 01"),
        (".TIME 17:30", "TIME 365-17:30:00.000"),
        (".TIME 123-17:30:05.232", "TIME 123-17:30:05.232"),
        (".CRITICAL 0 1f", "0 0000001F RMM"),
    ]);
    let server = Server::start(&scratch, &["v.img"]);
    server.telnet().expect(&[(".DATE", "DATE 2002-05-03"), (".CRITICAL", "0 0000001F RMM")]);
    assert!(server.telnet().ask(".TIME").starts_with("TIME 123-17:3"));
    assert!(Timestamp::now() > "2020-01-01T00:00Z".parse().unwrap(), "the host's clock is untouched");
}

/// The saved offset tells at which instant of the host's clock the setting took effect.
#[test]
fn a_setting_holds_from_within_a_millisecond_of_its_arrival() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    telnet.ask(".DATE 2002-01-01");
    let set: Timestamp = "2002-01-01T12:00Z".parse().unwrap();
    // A busy machine delays the command on its way, which can fail a good try but cannot pass a bad one.
    wait_until("one setting is that close", || {
        let sent = Timestamp::now();
        telnet.ask(".TIME 001-12");
        let state = scratch.json("v.img.state/module.json");
        let offset = SignedDuration::from_nanos(state["clock_offset_ns"].as_i64().unwrap());
        (set - offset).duration_since(sent).abs() < SignedDuration::from_millis(1)
    });
    let shown: Time = telnet.ask(".TIME")["TIME 001-".len()..].parse().unwrap();
    assert_eq!(shown.hour(), 12);
}

#[test]
fn the_clock_can_be_off() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "clock.source = 'off'");
    server.telnet().expect(&[(".TIME", "E 02"), (".DATE 2002-12-31", "E 02")]);
    assert!(!server.telnet().ask(".HELP").contains(".TIME"));
    assert_eq!(server.telnet().job(".BIT"), "S 01 00 00");
}

#[test]
fn the_self_test_finds_a_damaged_directory_state_folder_and_medium() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let image = scratch.read("v.img");
    let state = scratch.read("v.img.state/module.json");
    assert_eq!(telnet.job(".BIT"), "S 01 00 00");
    assert!(scratch.read("v.img") == image);

    scratch.patch("v.img", 512 + 48, &[1]);
    assert_eq!(telnet.job(".BIT"), "S 00 00 01");
    telnet.expect(&[
        (".HEALTH 0", "0 00000001 RMM BIT failure"),
        (".CRITICAL 0 6", "0 00000006 RMM"),
        (".STATUS", "S 00 01 00"),
    ]);
    scratch.write("v.img", &image[..8 << 20]);
    assert_eq!(telnet.job(".BIT"), "S 00 01 01");
    scratch.write("v.img", &image);
    scratch.write("v.img.state/module.json", "junk");
    assert!(telnet.job(".BIT").starts_with("S 00"));
    scratch.write("v.img.state/module.json", state);
    assert_eq!(telnet.job(".BIT"), "S 01 00 00");
}

#[test]
fn tmats_text_goes_to_a_slot_and_onto_the_volume() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    server.telnet().expect(&[
        (".TMATS READ", ""),
        (".TMATS SAVE 3", "E 05"),
        (&format!(".TMATS WRITE\n\u{FEFF}{}end", TEXT.replace('\r', "")), ""),
        (".TMATS VERSION", "17"),
        (".TMATS CHECKSUM", &format!("2-{}", sha256(TEXT.as_bytes()))),
        (".TMATS SAVE 3", ""),
        (".SETUP 3", "SETUP 3"),
        (".SETUP 4", "E 05"),
    ]);
    let file = server.ftp().fetch("RETR recorder_configuration_file_SAVE_3");
    assert_eq!(&file[..2], &b"\x25\xEB"[..]);
    assert_eq!(file[15], 0x01);
    assert_eq!(&file[28..28 + TEXT.len()], TEXT.as_bytes());
    drop(server);

    let server = Server::start(&scratch, &["v.img"]);
    let shown = "G\\PN:TEST;\n\nG\\106:17;\n.ERASE";
    server.telnet().expect(&[
        (".SETUP", "SETUP 3"),
        (".TMATS READ", shown),
        (".TMATS WRITE\r\nother\r\nEND", ""),
        (".SETUP", "SETUP NONE"),
        (".TMATS GET 3", ""),
        (".TMATS READ", shown),
        (".TMATS DELETE 3", ""),
        (".TMATS GET 3", "E 05"),
    ]);
    assert_eq!(server.ftp().text("NLST"), "a\r\nrun 2.b\r\n");
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn tmats_text_too_large_for_the_volume_is_media_full() {
    let scratch = Scratch::new();
    scratch.rmm(["image", "create", "v.img", "--size", "8KiB"]).ok();
    let server = Server::start(&scratch, &["v.img"]);
    let line = "x".repeat(10_000);
    server.telnet().expect(&[
        (&format!(".TMATS WRITE\r\n{line}\r\nEND"), ""),
        (".TMATS READ", &line),
        (".TMATS SAVE", "E 04"),
        (".TMATS GET", "E 05"),
    ]);
}

#[test]
fn a_reset_drops_every_connection_and_takes_new_ones() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let mut telnet = server.telnet();
    let mut ftp = server.ftp();
    let mut host = server.iscsi();
    assert_eq!(telnet.ask(".RESET"), "");
    let mut later = server.telnet();
    assert!(is_closed(&mut telnet.0) && is_closed(&mut ftp.0) && is_closed(&mut host.stream));
    assert_eq!(later.ask(".STATUS"), "S 01 00 00");
}
