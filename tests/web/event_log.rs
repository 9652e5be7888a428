//! The front panel's event log, in Chromium.

use crate::support::*;

#[test]
#[ignore = "needs Chromium"]
fn errors_that_alternate_take_one_line_each_with_their_count() {
    let scratch = Scratch::new();
    scratch.write("a.ch10", noise(1, 300_000));
    let server = Server::start(&scratch, &["a.ch10"]);
    let api = server.api();
    let mut browser = Browser::start(&scratch);
    browser.open(&format!("{}/?token={}", api.base.trim_end_matches('/'), api.token));
    let mut host = server.iscsi();
    let mut ftp = server.ftp();
    ftp.expect(&[("NOOP", 200), ("NOOP", 200)]);
    scratch.write("a.ch10", noise(2, 300_000));
    for block in 100..500 {
        assert_eq!(host.read(&read_10(block, 1), 512).check(), [3, 0x11, 0]);
        ftp.expect(&[("DELE a", 550)]);
    }
    browser.wait_for("#log", "CHECK CONDITION 03/11/00 (400 times)");
    browser.wait_for("#log", "DELE a → 550 (400 times)");
    let log = browser.text("#log");
    assert_eq!(log.matches("03/11/00").count(), 1, "{log}");
    assert_eq!(log.matches("NOOP").count(), 2, "what succeeded is no repeat: {log}");
}
