//! The JUnit file is XML, whatever text it quotes.

use rustix::process::Signal;

use crate::support::*;

#[test]
#[ignore = "needs Python"]
fn characters_that_xml_forbids_are_replaced_in_a_hosts_words_and_in_a_waiver() {
    const AWKWARD: &str = "a\u{FFFF}b\u{FFFE}c\u{1}d\u{1B}e]]><&\"\u{10FFFF}";
    let scratch = Scratch::with_volume();
    // The command line refuses a reason with a control character.
    let waiver = format!("--waive=scsi-lun={}", AWKWARD.replace(char::is_control, "\u{FFFF}"));
    let server = Server::start(&scratch, &["v.img", "--junit", "run.xml", &waiver]);
    server.ftp().expect(&[(&format!("DELE {AWKWARD}"), 550)]);
    assert_eq!(server.stop(Signal::TERM), Some(0));
    let Junit(results) = Junit::read(&scratch, "run.xml");
    let shown = "a\u{FFFD}b\u{FFFD}c\u{FFFD}d\u{FFFD}e]]><&\"\u{10FFFF}";
    assert_has(&results["scsi-lun"], &format!("waived: {shown}"));
    assert_has(&results["ftp-forbidden-command"], &format!("DELE {shown}"));
}
