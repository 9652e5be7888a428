//! The page and the module that it follows: the lock, restarts, silence, and many tabs.

use rustix::process::Signal;

use super::*;

const MARKUP: &str = "<img src=x onerror=alert(1)><b>bold</b>";

#[test]
#[ignore = "needs Chromium"]
fn a_visitor_only_looks_and_hosts_text_stays_text() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    server.ftp().fetch("RETR run 2.b");
    let mut browser = Browser::start(&scratch);
    browser.resize(360, 740, true);
    browser.open(&format!("{}/bench", api.base));
    browser.wait_for("#headline", "Ready. Serving 2 files.");
    assert_eq!(browser.text("button, nav"), "Unlock");
    browser.check_looks("locked");
    browser.tab_to("#token");
    browser.enter("not-the-right-token");
    browser.wait_for("#token-error", "not this module's token");
    let received: Vec<_> = events_of(&browser, "Network.webSocketFrameReceived").map(Value::to_string).collect();
    assert!(received.len() >= 2 && received.iter().all(|it| !it.contains("run 2.b") && !it.contains("FLIGHT")));

    browser.fill("#token", &format!("{}/?token={}", api.base, api.token));
    browser.press("Enter");
    browser.wait_for("#log", "run 2.b");
    server.ftp().expect(&[(&format!("DELE {MARKUP}{}", "x".repeat(200)), 550)]);
    server.telnet().ask(&format!(".TMATS WRITE\r\n{MARKUP}\r\nEND"));
    send_command(&mut browser, ".TMATS READ");
    for part in ["#log", "#verdict", "#replies"] {
        browser.wait_for(part, MARKUP);
    }
    let markup_and_width = "[document.querySelectorAll('img, b').length, document.documentElement.scrollWidth]";
    assert_eq!(browser.evaluate(markup_and_width), json!([0, 360]));
    assert_quiet(&browser, &api);
}

#[test]
#[ignore = "needs Chromium"]
fn an_open_page_follows_a_hang_a_restart_and_a_new_token() {
    let scratch = Scratch::with_volume();
    let [port] = free_ports("127.0.0.1");
    let start = |token: &str| {
        let mut command = scratch.command(RMM);
        command.args(["serve", "v.img", "--http-port", &port.to_string()]).args(&FREE_PORTS[2..]);
        command.env("RMM_HTTP_TOKEN", token);
        Server::spawn(&scratch, command)
    };
    let first = start("the-first-long-token");
    let mut browser = Browser::start(&scratch);
    browser.open(&format!("http://127.0.0.1:{port}/bench?token=the-first-long-token"));
    let mut telnet = first.telnet();
    for _ in 0..20 {
        telnet.ask(".IRIG106");
    }
    browser.wait_for("#log", ".IRIG106");
    assert_eq!(browser.evaluate("location.search"), "");

    first.freeze();
    browser.wait_for("#headline", "The module does not answer.");
    assert_eq!(lit_lamps(&mut browser), "");
    assert_eq!(browser.text("#view, nav"), "");
    browser.check_looks("offline");
    first.signal(Signal::CONT);
    browser.wait_for("#log", ".IRIG106");

    send_command(&mut browser, ".ERASE");
    browser.fill("#answer-consent", "ERASE");
    first.stop(Signal::KILL);
    browser.wait_for("#question-error", "The module does not answer.");
    let second = start("the-first-long-token");
    second.telnet().ask(".IDENTIFY");
    browser.wait_for("#question", "has been changed or erased since you opened this");
    browser.press("Enter");
    browser.press("Escape");
    browser.wait_for("#log", ".IDENTIFY");
    assert!(!browser.text("#log").contains(".IRIG106"));

    go_to(&mut browser, "/recordings");
    browser.click("[data-inspect='run 2.b']");
    browser.wait_for("#conclusion", "no Chapter 10 recording");
    second.stop(Signal::TERM);
    let _third = start("another-long-token");
    browser.wait_for("#token-error", "not this module's token");
    browser.wait_until_gone("run 2.b");
    assert_eq!(events_of(&browser, "Runtime.exceptionThrown").next(), None);
}

#[test]
#[ignore = "needs Chromium"]
fn the_eighth_tab_works_and_an_idle_page_asks_nothing() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut browser = open(&scratch, &server, "/bench");
    for _ in 1..8 {
        browser.new_tab();
        browser.open(&format!("{}/?token={}", api.base, api.token));
        browser.wait_for("#files", "run 2.b");
    }
    upload(&scratch, &api, "late");
    browser.wait_for("#files", "late");
    browser.wait_for("#headline", "Serving 3 files");

    let mut wait_for_ticks = |count| {
        for _ in 0..count {
            let shown = browser.text("#clock");
            wait_until("the module's clock ticks", || browser.text("#clock") != shown);
        }
        events_of(&browser, "Network.requestWillBeSent").count()
    };
    assert_eq!(wait_for_ticks(2), wait_for_ticks(3));
}

#[test]
#[ignore = "needs curl and a C compiler"]
fn a_disk_that_hangs_is_told_of_and_stops_nothing_else() {
    let scratch = Scratch::with_volume();
    let library = scratch.stand_in("disk");
    let environment = [("LD_PRELOAD", library.as_str()), ("STALL_ALL_READS_WHILE", "stall")];
    let server = Server::with_environment(&scratch, &["v.img"], &environment);
    let api = server.api();
    let top_line = || api.get("/api/state")["notices"][0]["text"].take();
    let mut host = server.iscsi();
    host.write_blocks(1, &scratch.read("v.img")[512..1024]);
    scratch.write("stall", "");
    wait_until("the top line says so", || top_line() == "The cartridge does not answer.");
    std::fs::remove_file(scratch.path("stall")).unwrap();
    wait_until("it is over", || top_line() == "Ready. Serving 2 files.");
}
