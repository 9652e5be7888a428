//! The view Sanitize.

use super::*;

fn sanitize(browser: &mut Browser) {
    browser.click("#sanitize");
    browser.fill("#answer-operator", "A. <b>Name</b>");
    confirm(browser, "SANITIZE");
}

/// Fetches a file by its link on the page.
fn fetch(browser: &mut Browser, api: &Api, file: &str) -> Vec<u8> {
    let link = format!("a[data-file='{file}']");
    browser.locate(&link);
    let address = browser.evaluate(&format!("document.querySelector({link:?}).getAttribute('href')"));
    api.visit(address.as_str().unwrap(), &[]).body
}

#[test]
#[ignore = "needs Chromium and openssl"]
fn a_pass_holds_until_a_write_and_its_proof_stays_in_reach() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/bench");
    server.ftp().fetch("RETR run 2.b");
    send_command(&mut browser, ".FILES");
    browser.wait_for("#replies", "run 2.b");
    browser.wait_for("#log", "run 2.b");
    go_to(&mut browser, "/recordings");
    browser.click("[data-inspect='run 2.b']");
    browser.wait_for("#conclusion", "no Chapter 10 recording");
    go_to(&mut browser, "/sanitize");
    wait_until_refused(&mut browser, "#verify", "has not been sanitized here");
    browser.wait_for("#certificates", "none yet");
    browser.check_looks("sanitize-empty");

    api.faults(json!({ "erase_duration": 600 }));
    sanitize(&mut browser);
    browser.wait_for("#headline", "Sanitizing the cartridge.");
    browser.check_looks("sanitize-busy");
    api.faults(json!({ "erase_duration": 0 }));
    browser.wait_for("#headline", "The cartridge is sanitized.");
    assert_eq!(lit_lamps(&mut browser), "Ready, Sanitized");
    browser.fill("#checker", "B. Checker");
    browser.press("Enter");
    browser.wait_for("#headline", "sanitized and verified");
    browser.wait_for("#certificates", "B. Checker");
    assert_has(&browser.text("#certificates"), "This holds for the cartridge as it is now.");
    assert_has(&browser.text("#certificates"), "A. <b>Name</b>");
    browser.check_looks("sanitize-passed");

    for view in ["/bench", "/recordings"] {
        go_to(&mut browser, view);
        browser.wait_until_gone("run 2.b");
    }
    browser.wait_for("#files", "This one file is no recording.");
    wait_until_refused(&mut browser, "#add", "completion file fills the volume");
    browser.click("#self-test");
    browser.wait_for("#message", "The self-test has passed.");
    assert_eq!(lit_lamps(&mut browser), "Ready, Sanitized");
    browser.check_looks("recordings-sanitized");

    browser.click("#initialize");
    browser.wait_for("#question", "no longer shows as sanitized");
    tick_and_confirm(&mut browser);
    browser.wait_for("#headline", "The cartridge is empty.");
    assert_eq!(lit_lamps(&mut browser), "Ready");
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
    browser.click("#format");
    confirm(&mut browser, "FORMAT");
    browser.wait_for("#message", "formatted");
    go_to(&mut browser, "/sanitize");
    browser.wait_for("#certificates", "The cartridge has been written since.");
    assert_has(&browser.text("#certificates"), "An earlier run.");
    assert_has(&browser.text("#certificates"), "Of run 1");
    assert_eq!(browser.text("#certificates .good"), "");
    wait_until_refused(&mut browser, "#verify", "written since");
    for (name, file) in [("key", "public-key.pem"), ("pdf", "run-0001-pass.pdf"), ("sig", "run-0001-pass.pdf.sig")] {
        scratch.write(name, fetch(&mut browser, &api, file));
    }
    scratch.run("openssl", "pkeyutl -verify -pubin -inkey key -rawin -in pdf -sigfile sig".split(' ')).ok();
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn a_failure_says_that_data_may_remain_and_accepted_blocks_get_no_green_lamp() {
    let scratch = Scratch::with_volume();
    let library = scratch.stand_in("disk");
    // The disk itself refuses these writes, so the run is no rehearsal.
    let server = Server::with_environment(&scratch, &["v.img"], &[("LD_PRELOAD", &library), ("BAD_OFFSET", "2000000")]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/sanitize");
    sanitize(&mut browser);
    browser.wait_for("#headline", "The sanitize has failed. Data may remain in 1 block.");
    assert_has(&browser.text("#headline"), "Do not release this cartridge.");
    assert_eq!(lit_lamps(&mut browser), "Fault");
    browser.wait_for("#certificates", "FAIL: do not release this medium");
    wait_until_refused(&mut browser, "#accept", "Read a block");
    browser.click("[data-read='15']");
    browser.wait_for("#review", "of its 131,072 bytes differ");
    browser.click("[data-tick='15']");
    browser.check_looks("sanitize-failed");

    browser.click("#accept");
    browser.wait_for("#question", "nothing of value is in 0000000F");
    browser.fill("#answer-operator", " ");
    confirm(&mut browser, "ACCEPT");
    browser.wait_for("#question-error", "must be filled in");
    browser.enter("C. Reviewer");
    browser.wait_for("#headline", "PASS, with blocks accepted by hand");
    assert_eq!(lit_lamps(&mut browser), "Ready, Sanitized with exceptions, Warning");
    assert_eq!(browser.text("#lamps .good"), "Ready\n: on");
    browser.wait_for("#certificates .warning", "PASS, with blocks accepted by hand");
    assert_has(&browser.text("#certificates"), "A later report of this run replaces it.");
    browser.click("#verify");
    browser.wait_for("#certificates", "Verified, with the run's exceptions");
    browser.wait_for("#verified .warning", "Verified");
    assert_eq!(browser.text("#view .good"), "");
    browser.check_looks("sanitize-exceptions");
    assert_has(&api.get("/api/reports/run-0001-pass.json").to_string(), "C. Reviewer");
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn neither_a_rehearsal_nor_a_failed_verification_shows_as_sanitized() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut browser = open(&scratch, &server, "/sanitize");
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
    browser.wait_for("#headline", "The cartridge is sanitized.");
    let clean = scratch.read("v.img");
    scratch.patch("v.img", 9 << 20, b"data that the disk has brought back");
    browser.click("#verify");
    browser.wait_for("#headline", "The verification has failed. Data may remain.");
    assert_eq!(lit_lamps(&mut browser), "Ready, Fault");
    browser.wait_for("#certificates", "A verification has since FAILED");
    browser.check_looks("sanitize-verification-failed");
    // A disk that gives the data only now and then is no cleaner for that.
    scratch.patch("v.img", 9 << 20, &clean[9 << 20..10 << 20]);
    browser.click("#verify");
    browser.wait_for("#certificates", "Verified");
    assert_eq!(browser.text("#view .good"), "");
    browser.wait_for("#headline", "The verification has failed.");

    scratch.write("a.ch10", noise(1, 100_000));
    let overlay = Server::start(&scratch, &["a.ch10"]);
    let api = overlay.api();
    browser.open(&format!("{}/sanitize?token={}", api.base, api.token));
    browser.wait_for("#run", "Only a rehearsal here");
    sanitize(&mut browser);
    browser.wait_for("#headline", "The sanitize was only a rehearsal.");
    assert_eq!(lit_lamps(&mut browser), "Ready, Rehearsal only, Warning");
    browser.wait_for("#certificates .warning", "REHEARSAL: nothing was destroyed");
    wait_until_refused(&mut browser, "#verify", "nothing to verify");
}
