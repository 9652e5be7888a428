//! The view Recorder.

use super::*;

#[test]
#[ignore = "needs Chromium"]
fn record_holds_for_a_later_cartridge_and_each_recording_has_its_own_losses() {
    let scratch = Scratch::with_volume();
    let server = Server::recorder(&scratch, &["v.img"]);
    let api = server.api();
    let source = udp();
    let mut browser = open(&scratch, &server, "/recorder");
    browser.wait_for("#recording", "Nothing is being recorded.");
    browser.click("#switch-record");
    browser.wait_for("#discrete-lamps .on", "RECORD");
    browser.wait_for("#recording", "No packet has come yet.");
    let mut datagrams = format_1(&flight(9, 1, 400), 0);
    let count = datagrams.len() as u32;
    datagrams.remove(5);
    send_datagrams(&server, &source, &datagrams);
    server.telnet().expect(&[(".PUBLISH START 127.0.0.1 9 1 2", "")]);
    browser.wait_for("#recording", "It is not whole. 1 datagram never came.");
    browser.wait_for("#outlets", "UDP format 3");
    browser.check_looks("recorder");
    browser.click("#switch-record");
    browser.wait_for("#recording", "The last recording was “1”");

    api.faults(json!({ "pulled": true }));
    browser.wait_for("#discretes", "the next one is recorded on");
    browser.click("#switch-record");
    browser.locate("#switch-record[aria-checked=true]");
    api.faults(json!({ "pulled": false }));
    browser.wait_for("#recording", "Recording “2”");
    send_datagrams(&server, &source, &format_1(&flight(9, 1, 400), count));
    browser.wait_for("#recording", "No loss has been seen in this recording.");
    assert_has(&browser.text("#totals"), "1 datagram");

    // A swap that is over at once.
    api.faults(json!({ "pulled": true }));
    api.faults(json!({ "pulled": false }));
    browser.wait_for("#recording", "Recording “3”");
    // It gets the last stream's setup record, and nothing more.
    browser.click("#switch-record");
    browser.wait_for("#recording", "No packet came. Check that the source sends to port ");
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn erase_and_declassify_spare_a_recording_that_came_meanwhile_and_say_why_they_refuse() {
    let scratch = Scratch::with_volume();
    let server = Server::recorder(&scratch, &["v.img"]);
    let api = server.api();
    let mut telnet = server.telnet();
    let mut browser = open(&scratch, &server, "/recorder");
    for (switch, word, name) in [("erase", "ERASE", "first"), ("declassify", "SANITIZE", "second")] {
        let button = format!("#press-{switch}");
        wait_until_refused(&mut browser, &button, "only while ENABLE is on");
        browser.click("#switch-enable");
        browser.click(&button);
        browser.fill("#answer-consent", word);
        let shown = api.get("/api/status")["media"]["ticket"].take();
        telnet.expect(&[(&format!(".RECORD {name}"), "")]);
        browser.wait_for("#question-error", "A recording is being written.");
        wait_until_refused(&mut browser, &button, "A recording is being written.");
        browser.press("Enter");
        telnet.expect(&[(".STOP", "")]);
        browser.wait_for("#question", "Something has been written to the cartridge since");
        browser.press("Enter");
        // The module refuses too, as it must for a page that has yet to hear of the recording.
        api.post("/api/discretes/press", json!({ "switch": switch, "ticket": shown })).fails(409, "nothing was done");
        assert_has(&api.get("/api/files").to_string(), name);
        browser.press("Escape");

        browser.click("#switch-enable[aria-checked=false]");
        browser.click(&button);
        browser.wait_for("#question", name);
        confirm(&mut browser, word);
        browser.wait_for("#discrete-lamps .on", &switch.to_uppercase());
    }
    browser.click("#press-bit");
    wait_until("the self-test has run", || api.request("/api/transcript", &[]).text().contains("built-in test: ended"));
    assert_eq!(telnet.settled(), "S 01 00 00");
    let discretes = api.get("/api/discretes");
    assert!(discretes["lamps"]["declassify"] == "on" && discretes["switches"]["enable"] == false, "{discretes}");
    assert_quiet(&browser, &api);
}
