//! The front panel, in Chromium.

mod bench;
mod connection;
mod machine;
mod questions;
mod recorder;
mod recordings;
mod sanitizing;

use serde_json::{Value, json};

use crate::support::*;

/// Opens a view on a desk's screen, with the token, and waits until it has its state.
fn open(scratch: &Scratch, server: &Server, view: &str) -> Browser {
    let api = server.api();
    let mut browser = Browser::start(scratch);
    browser.resize(1280, 800, false);
    browser.open(&format!("{}{view}?token={}", api.base, api.token));
    browser.wait_for("nav", "Test bench");
    browser
}

fn go_to(browser: &mut Browser, view: &str) {
    browser.click(&format!("nav a[href='{view}']"));
    wait_until("the address changes", || browser.evaluate("location.pathname") == view);
}

/// Types the word that the open question asks for, and presses Enter.
fn confirm(browser: &mut Browser, word: &str) {
    browser.fill("#answer-consent", word);
    browser.locate("#go-ahead");
    browser.press("Enter");
}

fn tick_and_confirm(browser: &mut Browser) {
    browser.click("#answer-consent");
    browser.click("#go-ahead");
}

fn send_command(browser: &mut Browser, command: &str) {
    browser.fill("#command", command);
    browser.press("Enter");
}

/// Waits until a button is disabled, and gives this `reason`.
#[track_caller]
fn wait_until_refused(browser: &mut Browser, button: &str, reason: &str) {
    let why_not = format!(
        "(it => it?.ariaDisabled === 'true' ? document.getElementById(it.getAttribute('aria-describedby')).innerText : '')\
         (document.querySelector({button:?}))"
    );
    wait_until(&format!("{button} says {reason:?}"), || browser.evaluate(&why_not).as_str().unwrap().contains(reason));
}

fn lit_lamps(browser: &mut Browser) -> String {
    let names = "[...document.querySelectorAll('#lamps .on')].map(it => it.firstChild.data).join(', ')";
    browser.evaluate(names).as_str().unwrap().to_owned()
}

fn events_of<'a>(browser: &'a Browser, method: &'a str) -> impl Iterator<Item = &'a Value> {
    browser.events.iter().filter(move |event| event["method"] == method).map(|event| &event["params"])
}

/// Asserts that the page threw no exception, logged no error but the API's refusals, and asked only the module.
#[track_caller]
fn assert_quiet(browser: &Browser, api: &Api) {
    assert_eq!(events_of(browser, "Runtime.exceptionThrown").next(), None);
    let is_refusal = |entry: &Value| entry["source"] == "network" && entry.to_string().contains("/api/");
    let mut errors = events_of(browser, "Log.entryAdded").filter(|it| it["entry"]["level"] == "error");
    assert_eq!(errors.find(|it| !is_refusal(&it["entry"])), None);
    let requests = events_of(browser, "Network.requestWillBeSent");
    let urls: Vec<_> = requests.map(|it| it["request"]["url"].as_str().unwrap()).collect();
    assert!(urls.len() > 10 && urls.iter().all(|url| url.starts_with(&api.base)), "{urls:?}");
}

fn upload(scratch: &Scratch, api: &Api, name: &str) {
    scratch.write("upload", b"a late flight");
    let body = format!("@{}", scratch.path("upload").display());
    api.request(&format!("/api/files/{name}"), &["-X", "PUT", "--data-binary", &body]).json();
}

fn file_count(api: &Api) -> Value {
    api.get("/api/files")["total"].take()
}
