//! The view Machine, of an appliance whose bay is empty. `tests/appliance` has one with disks.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use super::*;

#[test]
#[ignore = "needs Chromium"]
fn an_appliance_opens_on_recordings_keeps_and_restores_old_certificates_and_shuts_down() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["sanitize", "v.img", "--yes", "--asset-tag", "FT-7", "--state", "home/rmm/disk-A%20B"]).ok();
    let listener = UnixListener::bind(scratch.path("machine")).unwrap();
    let helper = std::thread::spawn(move || {
        let answer = |mut stream: std::os::unix::net::UnixStream| {
            let line = BufReader::new(&stream).lines().next().unwrap().unwrap();
            stream.write_all(b"ok\n").unwrap();
            line
        };
        listener.incoming().take(2).map(Result::unwrap).map(answer).collect::<Vec<_>>()
    });
    let home = scratch.path("home").display().to_string();
    let environment = [("XDG_STATE_HOME", home.as_str()), ("RMM_MACHINE_SOCKET", "machine")];
    let server = Server::with_environment(&scratch, &["usb:ffff:ffff:none-such"], &environment);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/");
    browser.wait_for("#headline", "There is no cartridge.");
    assert_eq!(browser.text("nav a"), "Recordings,Sanitize,Test bench,Machine");
    assert_eq!(browser.text("nav [aria-current]"), "Recordings");
    browser.check_looks("appliance-empty");

    go_to(&mut browser, "/sanitize");
    browser.wait_for("#archive", "FT-7");
    let link = browser.evaluate("document.querySelector('#archive [data-file$=pdf]').getAttribute('href')");
    let pdf = scratch.read("home/rmm/disk-A%20B/reports/run-0001-pass.pdf");
    assert!(api.visit(link.as_str().unwrap(), &[]).body == pdf);
    browser.check_looks("appliance-archive");

    go_to(&mut browser, "/machine");
    browser.wait_for("#backup", "This machine has 1 report and 1 secret key.");
    browser.check_looks("machine");
    let link = browser.evaluate("document.querySelector('#download-backup').getAttribute('href')");
    let backup = api.visit(link.as_str().unwrap(), &[]).body;
    std::fs::remove_dir_all(scratch.path("home/rmm/disk-A%20B")).unwrap();
    scratch.write("cut.tar", &backup[..5000]);
    browser.pick_files("#backup-file", &[scratch.path("cut.tar")]);
    browser.wait_for("#restoration", "nothing was restored");
    browser.wait_for("#backup", "This machine has 0 reports");
    scratch.write("backup.tar", backup);
    browser.pick_files("#backup-file", &[scratch.path("backup.tar")]);
    browser.wait_for("#restoration", "The backup is restored.");
    browser.wait_for("#backup", "This machine has 1 report");
    browser.check_looks("machine-restored");
    browser.click("#set-clock");
    browser.wait_for("#message", "The machine's clock is set.");
    browser.click("#shut-down");
    tick_and_confirm(&mut browser);
    browser.wait_for("#headline", "The machine is shutting down.");
    let requests = helper.join().unwrap();
    assert!(requests[0].starts_with("time ") && requests[1] == "poweroff", "{requests:?}");
    assert_quiet(&browser, &api);
}
