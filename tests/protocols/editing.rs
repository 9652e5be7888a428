//! Typing at a terminal, and taking it back.

use std::fs::File;
use std::io::Write;

use crate::support::*;

/// Each is `.IRIG106` once it is edited.
const MISTYPED: [&str; 5] =
    [".IRIG107\x086", "\x7F.IRIG1ü\x7F06", ".ERASE\x15.IRIG106", ".IRIG106 now  \x17", ".ERASE \x17\x17.IRIG106"];

#[test]
fn a_cancelled_command_does_not_run() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let before = scratch.read("v.img");
    let mut telnet = server.telnet();
    for key in [&b"\xFF\xF8"[..], b"\x15", b"\x17", &b"\xFF\xF7".repeat(6), &[0x7F; 9]] {
        telnet.send(&[b".ERASE", key, b" \r\n"].concat());
        assert_eq!(telnet.reply(), b"\r\n", "{key:02X?}");
    }
    // Interrupt, break, abort and suspend. The last has the Synch that a client may send with it.
    for key in [&b"\x03"[..], b"\xFF\xF4", b"\xFF\xF3", b"\xFF\xEE", b"\xFF\xED", b"\xFF\xF4\xFF\xF2"] {
        telnet.send(&[b".ERASE", key, b"\r\n"].concat());
        assert_eq!(telnet.reply(), b"\r\n", "{key:02X?}");
    }
    telnet.expect(&[(".STATUS", "S 01 00 00")]);
    assert!(scratch.read("v.img") == before);
}

#[test]
fn a_line_is_edited_alike_over_telnet_and_on_a_serial_port() {
    let scratch = Scratch::with_volume();
    let mut terminal = Terminal::open();
    let server = Server::start(&scratch, &["v.img", "--serial", &terminal.path]);
    let mut telnet = server.telnet();
    assert_eq!(terminal.reply(), "*");
    for line in MISTYPED {
        assert_eq!(telnet.ask(line), "17", "{line:?}");
        assert_eq!(terminal.ask(line), "17\r\n*", "{line:?}");
    }
    assert_eq!(terminal.ask(".ERASE\x03"), "\r\n*");
    assert_eq!(terminal.ask(".STATUS"), "S 01 00 00\r\n*");
    // The start of a line that was too long is gone, so its end cannot become a command.
    telnet.expect(&[(&format!("{}\x15.ERASE", "x".repeat(5000)), "E 00"), (".STATUS", "S 01 00 00")]);
}

#[test]
fn control_characters_in_a_text_are_data_and_an_interrupt_gives_the_text_up() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let text = "G\\COM:\x03\x08\x15\x17\x7F;";
    telnet.send(&[b".TMATS WRITE\r\nslip\xFF\xF8", text.as_bytes(), b"x\xFF\xF7\r\n"].concat());
    telnet.expect(&[("END", ""), (".TMATS READ", text)]);
    for rest in [&b""[..], b"rest of a paste\r\n.ERASE\r\nEND\r\n"] {
        telnet.send(&[b".TMATS WRITE\r\nG\\COM:other;\r\nG\\1\xFF\xF4", rest].concat());
        assert_eq!(telnet.reply(), b"E 05\r\n");
        telnet.expect(&[(".TMATS READ", text), (".STATUS", "S 01 00 00")]);
    }
}

#[test]
#[ignore = "needs telnet"]
fn a_real_client_edits_in_line_mode_and_without_it() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let before = scratch.read("v.img");
    // A minus before the port makes the client negotiate options.
    for (minus, mode) in [("-", "Operating with LINEMODE option"), ("", "Operating in obsolete linemode")] {
        let mut terminal = Terminal::open();
        let tty = || File::options().read(true).write(true).open(&terminal.path).unwrap();
        let mut client = std::process::Command::new("setsid")
            .args(["--ctty", "telnet", "--", "127.0.0.1", &format!("{minus}{}", server.port("telnet"))])
            .stdin(tty())
            .stdout(tty())
            .spawn()
            .unwrap();
        terminal.reply();
        let mut press = |keys: &str| {
            terminal.file.write_all(keys.as_bytes()).unwrap();
            terminal.reply()
        };
        // By the second reply, the negotiation is over.
        assert_has(&press(".STATUS\r"), "S 01");
        assert_has(&press(".STATUS\r"), "S 01");
        assert_has(&press(".ERASE\x15.IRIG107\x7F6\r"), "\n17\r");
        press(".ERASE\x03");
        assert_has(&press("\r.STATUS\r"), "S 01");
        terminal.file.write_all(b"\x1D").unwrap();
        terminal.read_to(b'>');
        terminal.file.write_all(b"status\r").unwrap();
        assert_has(&terminal.read_to(b']'), mode);
        client.kill().unwrap();
        client.wait().unwrap();
    }
    assert!(scratch.read("v.img") == before);
}
