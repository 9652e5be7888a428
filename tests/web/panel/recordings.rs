//! The view Recordings, and the top line.

use super::*;

const LONG_NAME: &str = "2026-03-14 aircraft 407 flutter sweep second sortie.ch10";

#[test]
#[ignore = "needs Chromium"]
fn a_damaged_flight_says_so_first_and_its_inspection_does_not_outlive_it() {
    let scratch = Scratch::new();
    let defects = ["--defect", "dropout,at=2s,for=2s,channel=3", "--defect", "torn-end"];
    scratch.rmm([&["generate", LONG_NAME, "--duration", "6s"][..], &defects].concat()).ok();
    scratch.rmm(["generate", "sound.ch10", "--duration", "1s"]).ok();
    scratch.write("notes.txt", "no recording");
    scratch.rmm(["image", "create", "v.img", "--size", "32MiB", LONG_NAME]).ok();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/");
    browser.wait_for("#headline", "Ready. Serving 1 file.");
    browser.pick_files("#upload", &[scratch.path("sound.ch10"), scratch.path(LONG_NAME), scratch.path("notes.txt")]);
    browser.wait_for("#uploads .added", "notes.txt");
    assert_has(&browser.text("#uploads .failed"), "already has a file");
    browser.wait_for("#files .file", "notes.txt");
    assert_eq!(server.file("sound.ch10"), scratch.read("sound.ch10"));
    browser.check_looks("recordings");
    browser.resize(360, 740, false);
    assert!(browser.evaluate("document.querySelector('.file .name').offsetHeight").as_u64().unwrap() < 3 * 22);

    browser.click(&format!("[data-inspect='{LONG_NAME}']"));
    browser.wait_for("#conclusion", "This recording is damaged: 2 faults and ");
    assert_has(&browser.text("#conclusion"), "Data are missing in 1 channel, first at ");
    assert_has(&browser.text("#conclusion"), "Its end is cut off.");
    let is_in_sight = "document.querySelector('#findings li').getBoundingClientRect().bottom < innerHeight";
    assert_eq!(browser.evaluate(is_in_sight), true);
    assert_has(&browser.text("#findings"), "channel 3");
    assert_eq!(browser.evaluate("document.querySelectorAll('#timeline rect.warning').length > 0"), true);
    browser.check_looks("inspection");
    upload(&scratch, &api, "late");
    browser.wait_for("#inspection", "has been written since this was read");
    browser.evaluate("history.back()");
    browser.wait_for(".file .fault", "Damaged");
    wait_until("the file's row has the focus", || {
        browser.evaluate("document.activeElement.dataset.inspect") == LONG_NAME
    });
    browser.click("#erase");
    browser.wait_for("#question", &format!("Damage was found in {LONG_NAME}"));
    browser.press("Escape");
    for (name, conclusion) in [("notes.txt", "no Chapter 10 recording"), ("sound.ch10", "No fault and no warning")] {
        go_to(&mut browser, "/recordings");
        browser.evaluate("document.getElementById('close-inspection')?.click()");
        browser.click(&format!("[data-inspect='{name}']"));
        browser.wait_for("#conclusion", conclusion);
    }
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    browser.wait_until_gone("sound.ch10");
    assert_eq!(browser.text("#inspection"), "");
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn the_top_line_gives_the_reason_of_each_fault_and_each_button_its_own() {
    let (scratch, _) = Scratch::with_pulled_cartridge();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/");
    browser.wait_for("#headline", "The directory has ");
    browser.wait_for("#files", "goes on for");
    browser.check_looks("recordings-directory-fault");

    browser.click("#self-test");
    browser.wait_for("#headline", "The built-in test did not finish: ");
    assert_eq!(lit_lamps(&mut browser), "Ready, Warning, Fault");
    browser.check_looks("recordings-failed");

    api.faults(json!({ "pulled": true }));
    browser.wait_for("#headline", "The cartridge is out.");
    assert_eq!(lit_lamps(&mut browser), "Fault");
    for button in ["#erase", "#format", "#add", "#dismount"] {
        wait_until_refused(&mut browser, button, "There is no cartridge.");
    }
    browser.check_looks("recordings-no-cartridge");

    api.faults(json!({ "pulled": false, "erase_duration": 600 }));
    browser.click("#dismount");
    browser.wait_for("#notices", "The cartridge is dismounted.");
    wait_until_refused(&mut browser, "#erase", "not mounted");
    browser.click("#mount");
    browser.locate("#dismount");
    wait_until("the focus stays in the card", || browser.evaluate("document.activeElement.id") == "cartridge-title");
    server.telnet().ask(".ERASE");
    browser.wait_for("#headline", "Erasing the cartridge.");
    wait_until_refused(&mut browser, "#self-test", "being erased");
    browser.check_looks("recordings-busy");
    api.faults(json!({ "erase_duration": 0 }));
    browser.click("#self-test");
    browser.wait_for("#message", "The self-test has passed.");
    assert_eq!(lit_lamps(&mut browser), "Ready");

    upload(&scratch, &api, "late");
    server.iscsi().write_blocks(1, &[0; 512]);
    browser.wait_for("#headline", "A host has overwritten the directory");
    assert_has(&lit_lamps(&mut browser), "Fault");
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn a_file_that_cannot_be_read_is_named_and_fails_the_self_test_until_it_can() {
    let scratch = Scratch::new();
    scratch.rmm(["generate", "flight.ch10", "--duration", "2s", "--start", "2024-05-14T09:30:00"]).ok();
    // The self-test's samples lie 16 MiB apart, and miss the file.
    scratch.rmm(["image", "create", "v.img", "--size", "1GiB", "flight.ch10"]).ok();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    assert_eq!(api.get("/api/files?find=05-14%2009:30")["found"], 1);
    assert_eq!(api.get("/api/files?find=2024-05-15")["found"], 0);
    api.post("/api/faults/block", json!({ "file": "flight.ch10", "fault": "unreadable" })).json();
    let mut browser = open(&scratch, &server, "/");
    browser.click("[data-inspect='flight.ch10']");
    browser.wait_for("#conclusion", "A part of the file cannot be read");
    browser.wait_for("#headline", "A read has failed in flight.ch10.");
    assert!(!api.visit("/api/state", &[]).text().contains("flight.ch10"));
    browser.click("#close-inspection");
    browser.wait_for(".file .fault", "A read has failed");
    browser.check_looks("recordings-unreadable");
    assert_has(&server.telnet().job(".BIT"), "S 00");

    api.faults(json!({ "blocks": [] }));
    browser.click("#self-test");
    browser.wait_for("#message", "The self-test has passed.");
    assert_eq!(lit_lamps(&mut browser), "Ready");
}

#[test]
#[ignore = "needs Chromium"]
fn a_long_directory_comes_in_pages_and_can_be_searched() {
    let scratch = Scratch::new();
    for number in 1..=120 {
        scratch.write(&format!("flight-{number:03}"), "x");
    }
    scratch.run("sh", ["-c", &format!("{RMM} image create v.img --size 8MiB flight-*")]).ok();
    let server = Server::start(&scratch, &["v.img", "--read-only"]);
    let mut browser = open(&scratch, &server, "/");
    browser.wait_for("#pages", "1 to 50 of 120 files");
    assert_eq!(browser.text("nav a"), "Recordings,Test bench");
    wait_until_refused(&mut browser, "#erase", "read-only");
    browser.click("#pages button:last-child");
    browser.wait_for("#files", "flight-120");
    browser.fill("#find", "FLIGHT-07");
    wait_until("ten are left", || browser.evaluate("document.querySelectorAll('.file').length") == 10);
    assert_has(&browser.text(".file"), "No. 70");
    assert_quiet(&browser, &server.api());
}
