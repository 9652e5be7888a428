//! The questions before the steps that destroy.

use super::*;

#[test]
#[ignore = "needs Chromium"]
fn no_run_of_taps_erases_and_the_question_names_what_is_lost() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let before = scratch.read("v.img");
    let mut browser = open(&scratch, &server, "/");
    browser.resize(360, 740, false);
    for (view, button) in [("/recordings", "#erase"), ("/recordings", "#format"), ("/sanitize", "#sanitize")] {
        go_to(&mut browser, view);
        let at = browser.locate(button);
        browser.click_at(&at);
        browser.wait_for("#question", "2 files of 3.1\u{a0}MB will be lost");
        assert_has(&browser.text("#question"), "run 2.b, a");
        assert_has(&browser.text("#question-title"), "“FLIGHT 042” in SoftRMM");
        browser.check_looks(&format!("question-{}", &button[1..]));
        // Wherever the next taps land, even on the button that destroys.
        let go_ahead = "(it => (it.scrollIntoView(), it = it.getBoundingClientRect(), [it.x + 9, it.y + 9]))";
        let on_button = browser.evaluate(&format!("{go_ahead}(document.getElementById('go-ahead'))"));
        browser.click_at(&on_button);
        browser.wait_for("#question-error", "to confirm");
        browser.click_at(&at);
        browser.press("Enter");
        browser.press("Escape");
        browser.wait_until_gone("will be lost");
    }
    assert!(scratch.read("v.img") == before);

    go_to(&mut browser, "/recordings");
    browser.click("#erase");
    confirm(&mut browser, "erase");
    browser.wait_for("#headline", "The cartridge is empty");
    assert_eq!(file_count(&api), 0);
    browser.check_looks("recordings-empty");
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn an_answer_holds_only_for_the_cartridge_and_the_files_that_were_shown() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/");
    browser.click("#erase");
    browser.fill("#answer-consent", "ERASE");
    upload(&scratch, &api, "late");
    browser.wait_for("#question", "Something has been written to the cartridge since you opened this");
    browser.press("Enter");
    browser.check_looks("question-stale");
    browser.click("#look-again");
    browser.wait_for("#question", "late, run 2.b, a");
    assert_eq!(browser.evaluate("document.getElementById('answer-consent').value"), "");

    browser.fill("#answer-consent", "ERASE");
    api.faults(json!({ "pulled": true }));
    browser.wait_for("#question-error", "There is no cartridge");
    api.faults(json!({ "pulled": false }));
    browser.wait_for("#headline", "Ready");
    browser.press("Enter");
    browser.wait_for("#question", "The cartridge has been changed or erased since");
    browser.press("Escape");

    go_to(&mut browser, "/bench");
    for command in [".erase", ".ERASE_IF x", " .Sanitize", ".DECLASSIFY"] {
        send_command(&mut browser, command);
        browser.wait_for("#question", "3 files");
        browser.press("Escape");
        browser.wait_until_gone("will be lost");
    }
    assert_eq!(file_count(&api), 3);
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn a_question_states_its_rule_keeps_what_was_typed_and_works_by_keyboard() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/");
    let typed = |browser: &mut Browser| browser.evaluate("document.getElementById('answer-name').value");
    browser.wait_for("#files", "run 2.b");
    browser.tab_to("#format");
    browser.press("Enter");
    browser.wait_for("#rule-name", "Up to 32");
    browser.enter("CART/7");
    browser.wait_for("#question-error", "Type FORMAT to confirm.");
    browser.enter("FORMAT");
    browser.wait_for("#question-error", "The volume's name");
    assert_eq!(typed(&mut browser), "CART/7");
    browser.press("Escape");
    wait_until("the focus is back", || browser.evaluate("document.activeElement.id") == "format");
    browser.press("Enter");
    browser.wait_for("#question", "Format");
    assert_eq!(typed(&mut browser), "CART/7");

    browser.fill("#answer-name", "CART 7");
    browser.block(&["*/api/format"]);
    confirm(&mut browser, "FORMAT");
    browser.wait_for("#question-error", "The module did not answer. Check the connection");
    browser.block(&[]);
    browser.press("Enter");
    browser.wait_for("#message", "The cartridge is formatted.");
    browser.wait_for("#cartridge", "CART 7");
    assert_eq!(api.get("/api/files")["name"], "CART 7");
    browser.wait_until_gone("The cartridge is formatted.");
    assert_quiet(&browser, &api);
}
