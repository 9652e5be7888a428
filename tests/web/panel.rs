//! The front panel, in Chromium.

use serde_json::json;

use crate::support::*;

const OFFERS_A_CONTROL: &str =
    "[...document.querySelectorAll('main :enabled:not(fieldset, option)')].some(it => it.checkVisibility())";

fn start_up_link(server: &Server) -> String {
    server.log().lines().find_map(|line| line.strip_prefix("Front panel: ")).unwrap().to_owned()
}

/// Asserts that the page threw no exception, logged no error but the API's refusals, and asked only the module.
fn assert_quiet(browser: &Browser, api: &Api) {
    let of = |method: &'static str| {
        browser.events.iter().filter(move |event| event["method"] == method).map(|event| &event["params"])
    };
    assert_eq!(of("Runtime.exceptionThrown").next(), None);
    let is_refusal =
        |entry: &serde_json::Value| entry["source"] == "network" && entry["url"].as_str().unwrap().contains("/api/");
    assert_eq!(of("Log.entryAdded").find(|it| it["entry"]["level"] == "error" && !is_refusal(&it["entry"])), None);
    let urls: Vec<_> = of("Network.requestWillBeSent").map(|it| it["request"]["url"].as_str().unwrap()).collect();
    assert!(urls.len() > 10 && urls.iter().all(|url| url.starts_with(&api.base)), "{urls:?}");
}

#[test]
#[ignore = "needs Chromium"]
fn a_sanitize_runs_from_the_page_by_keyboard_and_asks_first() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let before = scratch.read("v.img");
    let mut browser = Browser::start(&scratch);
    api.faults(json!({ "blocks": [{ "id": 70, "fault": "stuck-bit" }] }));
    browser.resize(1280, 900, false);
    browser.open(&start_up_link(&server));
    browser.wait_for("#files", "run 2.b");
    assert_eq!(browser.evaluate("location.search"), "");

    browser.tab_to("#sanitize");
    for refusal in ["Escape", "Enter"] {
        browser.press("Enter");
        browser.wait_for("#confirm", "cannot be stopped or undone");
        browser.screenshot("asking");
        browser.press(refusal);
        wait_until("the question goes", || browser.text("#confirm").is_empty());
    }
    assert!(api.get("/api/status")["sanitize"].is_null() && scratch.read("v.img") == before);
    browser.press("Enter");
    browser.tab_to("#confirm .danger");
    browser.press("Enter");
    browser.wait_for("#state", "S 11 sanitize failed");
    browser.wait_for("#bad-blocks", "00000046");
    browser.wait_for("#lamps .lit", "Fault");
    browser.screenshot("failed");

    browser.tab_to("#command");
    browser.enter(".bbsecure 46");
    browser.wait_for("#confirm", "may still hold data");
    browser.click("#confirm .danger");
    browser.wait_for("#state", "S 12 sanitize passed");
    browser.wait_for("#reports", "run-0001-pass.html");
    browser.wait_for("#log", "sanitize: ended in state 12");
    assert_quiet(&browser, &api);
    assert_eq!(server.telnet().ask(".STATUS"), "S 12 00 00");
    scratch.rmm(["verify", "--report", "v.img.state/reports/run-0001-pass.json", "--state", "v.img.state"]).ok();
    assert!(!scratch.read("v.img").windows(16).any(|bytes| *bytes == noise(2, 16)));
}

#[test]
#[ignore = "needs Chromium"]
fn no_control_is_offered_before_the_page_knows_the_media() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut browser = Browser::start(&scratch);
    browser.block(&["*/api/faults"]);
    browser.open(&start_up_link(&server));
    browser.wait_for("#state", "No answer");
    assert_eq!(browser.evaluate(OFFERS_A_CONTROL), false);
    browser.block(&[]);
    browser.wait_for("#files", "run 2.b");
    assert_eq!(browser.evaluate(OFFERS_A_CONTROL), true);
}

#[test]
#[ignore = "needs Chromium"]
fn a_question_asked_again_at_once_gets_its_own_answer() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut browser = Browser::start(&scratch);
    browser.open(&start_up_link(&server));
    browser.wait_for("#files", "run 2.b");
    browser.evaluate(
        "import('/dom.js').then(({ confirmed }) => {
            const dialog = document.getElementById('confirm');
            window.answers = [];
            confirmed('First?', '').then(isYes => isYes && answers.push('first'));
            dialog.close('no');
            confirmed('Second?', '').then(isYes => answers.push(isYes ? 'second' : 'refused'));
        })",
    );
    browser.wait_for("#confirm", "Second?");
    browser.click("#confirm .danger");
    wait_until("the answer comes", || browser.evaluate("answers.length") != 0);
    assert_eq!(browser.evaluate("answers"), json!(["second"]));
}

#[test]
#[ignore = "needs Chromium"]
fn a_visitor_only_looks_and_hosts_text_stays_text_on_a_phone_too() {
    const MARKUP: &str = "<img src=x onerror=alert(1)><b>bold</b>";
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let api = server.api();
    let mut browser = Browser::start(&scratch);
    browser.resize(360, 740, true);
    browser.open(&api.base);
    browser.wait_for("#media-summary", "3 files");
    browser.wait_for("#unlock", "only shows status");
    assert_eq!(browser.text("#files, #replies, #log"), "");
    assert_eq!(browser.evaluate(OFFERS_A_CONTROL), false);
    browser.tab_to("#token");
    browser.enter("not-the-right-token");
    browser.wait_for("#notice", "not this module's token");
    browser.evaluate("document.getElementById('token').select()");
    browser.enter(&api.token);
    browser.wait_for("#files-title", "DEMO");

    browser.click("[name=low_battery]");
    browser.wait_for("#lamps .lit", "Battery low");
    assert_eq!(server.telnet().ask(".HEALTH"), "0 00000008 RMM");
    api.faults(json!({ "rate_limit": "8 Mbit/s", "seed": 3, "random_blocks": { "count": 3, "fault": "erase-fails" } }));
    let mut ftp = server.ftp();
    ftp.expect(&[("DELE 1", 550)]);
    ftp.fetch("RETR 3");
    let _host = server.iscsi();
    browser.wait_for("#hosts", "iqn.2024-01.example:host");
    browser.tab_to("#command");
    browser.enter(".IDENTIFY");
    browser.wait_for("#replies", "RMM, SoftRMM");
    wait_until("the plot rises", || !browser.text("#scale").ends_with("to 1.0\u{a0}kB/s"));
    browser.screenshot("phone");
    browser.resize(1280, 900, false);
    browser.screenshot("desktop");

    browser.resize(360, 740, false);
    ftp.expect(&[(&format!("DELE {MARKUP}{}", "x".repeat(200)), 550)]);
    server.telnet().ask(&format!(".TMATS WRITE\r\n{MARKUP}\r\nEND"));
    browser.enter(".TMATS READ");
    for part in ["#log", "#deviations", "#replies"] {
        browser.wait_for(part, MARKUP);
    }
    assert_eq!(
        browser.evaluate("[document.querySelectorAll('img, b').length, document.documentElement.scrollWidth]"),
        json!([0, 360])
    );
    assert_quiet(&browser, &api);
    drop(server);
    browser.wait_for("#state", "No answer");
}

#[test]
#[ignore = "needs Chromium"]
fn a_recorder_is_worked_by_its_switches() {
    let scratch = Scratch::with_volume();
    let server = Server::recorder(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = Browser::start(&scratch);
    browser.resize(1280, 900, false);
    browser.open(&start_up_link(&server));
    browser.wait_for("#files", "run 2.b");
    browser.wait_for("#streams", "Not recording.");
    browser.click("#switch-record");
    browser.wait_for("#discrete-lamps .lit", "RECORD");
    send_datagrams(&server, &udp(), &format_1(&flight(9, 1, 400), 0));
    server.telnet().expect(&[(".PUBLISH START 127.0.0.1 9 1 2", "")]);
    browser.wait_for("#streams", "Recording 1: 3.9");
    browser.wait_for("#streams", "UDP format 3");
    browser.screenshot("recorder");
    browser.click("#switch-record");
    browser.wait_for("#state", "S 01");
    browser.click("[data-switch=erase]");
    browser.wait_for("#notice", "only while ENABLE is on");
    browser.click("#switch-enable");
    wait_until("the notice goes", || browser.evaluate("document.getElementById('notice').hidden") == true);
    browser.click("[data-switch=erase]");
    browser.wait_for("#question", "Press ERASE");
    browser.click("#confirm [value=yes]");
    browser.wait_for("#discrete-lamps .lit", "ERASE");
    wait_until("both spring back", || !api.get("/api/discretes")["switches"].to_string().contains("true"));
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_shows_a_files_channels_and_warns_of_a_flight_that_goes_on_and_of_a_lost_directory() {
    let (scratch, _) = Scratch::with_pulled_cartridge();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = Browser::start(&scratch);
    browser.resize(1280, 1300, false);
    browser.open(&start_up_link(&server));
    browser.wait_for("#files .warning", "goes on for");
    browser.click("#files button[data-file='2']");
    browser.wait_for("#findings", "the file ends");
    browser.wait_for("#findings", "Bus A");
    assert_eq!(browser.evaluate("document.querySelectorAll('.strip')[1].querySelectorAll('.level-3').length"), 2);
    browser.screenshot("inspection");
    server.iscsi().write_blocks(1, &[0; 512]);
    browser.wait_for("#media-warning", "a host has overwritten the directory");
    browser.wait_for("#lamps .lit", "Fault");
    assert_quiet(&browser, &api);
}
