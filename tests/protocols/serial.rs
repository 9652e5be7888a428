//! Dot commands on serial ports, through pseudo-terminals.

use std::os::unix::fs::symlink;

use crate::support::*;

#[test]
fn each_port_has_its_own_replies_and_all_get_status() {
    let scratch = Scratch::with_volume();
    let mut first = Terminal::open();
    let mut second = Terminal::open();
    let server = Server::start(&scratch, &["v.img", "--serial", &first.path, "--serial", &second.path]);
    assert_eq!(first.reply(), "*");
    assert_eq!(second.reply(), "*");
    let settings = scratch.run("stty", ["-a", "-F", &first.path]).ok().stdout;
    for it in ["speed 38400 baud", " cs8", "-parenb", "-cstopb", "-crtscts", " clocal", "-echo "] {
        assert_has(&settings, it);
    }

    assert_eq!(first.ask(".irig106"), "17\r\n*");
    assert_eq!(first.ask(".FILES"), server.telnet().ask(".FILES").replace('\n', "\r\n") + "\r\n*");
    assert_eq!(first.ask(".TMATS WRITE\r\nG\\106:17;\r\nEND"), "*");
    assert_eq!(second.ask(".TMATS VERSION"), "17\r\n*");
    assert_eq!(second.ask(".RECORD"), "E 00\r\n*");
    assert_eq!(second.ask(&"x".repeat(100)), "E 00\r\n*");
    assert_eq!(first.ask(".STATUS"), "S 01 00 00\r\n*");
    assert_eq!(second.reply(), "S 01 00 00\r\n*");
    assert_eq!(second.ask(".RESET"), "*");
    assert_eq!(second.ask(".STATUS"), "S 01 00 00\r\n*");
    assert_eq!(first.reply(), "S 01 00 00\r\n*");
}

#[test]
fn a_port_that_goes_away_is_taken_up_again_and_one_that_is_none_is_refused() {
    let scratch = Scratch::with_volume();
    let mut terminal = Terminal::open();
    symlink(&terminal.path, scratch.path("tty")).unwrap();
    let server = Server::recorder(&scratch, &["v.img", "--serial", "tty"]);
    assert_eq!(terminal.reply(), "*");
    assert_eq!(terminal.ask(".RECORD Kept"), "*");
    let mut other = Terminal::open();
    std::fs::remove_file(scratch.path("tty")).unwrap();
    symlink(&other.path, scratch.path("tty")).unwrap();
    drop(terminal);
    assert_eq!(other.reply(), "*");
    assert_eq!(other.ask(".STOP"), "*");
    assert_has(&server.telnet().ask(".FILES"), "3 Kept ");

    let before = scratch.read("a");
    scratch.rmm(["serve", "--serial", "a"]).fails(1, "cannot use a as a serial port");
    assert!(scratch.read("a") == before);
}
