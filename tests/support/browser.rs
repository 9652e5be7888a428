//! Headless Chromium, driven by its DevTools protocol over a pipe.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Stdio};
use std::time::{Duration, Instant};

use base64::Engine;
use serde_json::{Value, json};

use super::{PATIENCE, Scratch, wait_until};

const FLAGS: &str = "--headless --hide-scrollbars --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --no-proxy-server --user-data-dir=browser --remote-debugging-pipe";

pub struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    count: u64,
    size: (u32, u32),
    /// What the page did unasked: requests, exceptions and logged errors.
    pub events: Vec<Value>,
}

impl Browser {
    pub fn start(scratch: &Scratch) -> Self {
        let mut command = scratch.command("sh");
        command.args(["-c", r#"exec timeout 200 chromium "$@" 3<&0 4>&1 0</dev/null >browser.log 2>&1"#, "sh"]);
        command.args(FLAGS.split_whitespace()).arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        if rustix::process::geteuid().is_root() {
            command.arg("--no-sandbox");
        }
        command.env("TMPDIR", scratch.path(""));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, replies, session: None, count: 0, size: (800, 600), events: Vec::new() };
        browser.new_tab();
        browser
    }

    /// Opens a tab, in which all that follows happens. The earlier tabs stay open.
    pub fn new_tab(&mut self) {
        self.session = None;
        let target = self.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        self.session = Some(
            self.call("Target.attachToTarget", json!({ "targetId": target, "flatten": true }))["sessionId"].take(),
        );
        self.call("Runtime.enable", json!({}));
        self.call("Log.enable", json!({}));
        self.call("Network.enable", json!({}));
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.count += 1;
        let mut request = json!({ "id": self.count, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.process.stdin.as_mut().unwrap().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            let mut message: Value =
                serde_json::from_slice(bytes.strip_suffix(b"\0").expect("Chromium ended")).unwrap();
            if message["id"] == self.count {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
    }

    /// Requests whose address matches one of the patterns fail from now on, and no others.
    pub fn block(&mut self, patterns: &[&str]) {
        self.call("Network.setBlockedURLs", json!({ "urls": patterns }));
    }

    pub fn resize(&mut self, width: u32, height: u32, is_dark: bool) {
        let size = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500 });
        self.call("Emulation.setDeviceMetricsOverride", size);
        self.size = (width, height);
        self.set_theme(is_dark);
    }

    fn set_theme(&mut self, is_dark: bool) {
        let scheme = json!({ "name": "prefers-color-scheme", "value": if is_dark { "dark" } else { "light" } });
        self.call("Emulation.setEmulatedMedia", json!({ "features": [scheme] }));
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true, "awaitPromise": true }))
            ["result"]["value"]
            .take()
    }

    /// What a person sees of an element.
    pub fn text(&mut self, selector: &str) -> String {
        let visible = format!("[...document.querySelectorAll({selector:?})].filter(it => it.checkVisibility())");
        self.evaluate(&format!("{visible}.map(it => it.innerText).join()")).as_str().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn wait_for(&mut self, selector: &str, text: &str) {
        let deadline = Instant::now() + PATIENCE;
        while !self.text(selector).contains(text) {
            assert!(Instant::now() < deadline, "{selector} does not show {text:?} in:\n{}", self.text("body"));
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Waits until `text` is nowhere in the page, not even hidden or in a field.
    #[track_caller]
    pub fn wait_until_gone(&mut self, text: &str) {
        let all = "document.documentElement.outerHTML + [...document.querySelectorAll('input')].map(it => it.value)";
        wait_until(&format!("{text:?} has left the page"), || !self.evaluate(all).as_str().unwrap().contains(text));
    }

    /// Scrolls to an element, waits until it stands still and is not disabled, and returns its middle.
    #[track_caller]
    pub fn locate(&mut self, selector: &str) -> Value {
        let middle = format!(
            "(it => {{
                if (!it?.checkVisibility() || it.ariaDisabled === 'true') return null;
                it.scrollIntoView({{block: 'center'}});
                const box = it.getBoundingClientRect();
                return [box.x + box.width / 2, box.y + box.height / 2];
            }})(document.querySelector({selector:?}))"
        );
        // The page's parts fill one by one, and each may move what stands after it.
        let mut at = Value::Null;
        wait_until(&format!("{selector} can be pressed"), || {
            std::thread::sleep(Duration::from_millis(80));
            let now = self.evaluate(&middle);
            std::mem::replace(&mut at, now) == at && !at.is_null()
        });
        at
    }

    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        let at = self.locate(selector);
        self.click_at(&at);
    }

    pub fn click_at(&mut self, at: &Value) {
        for kind in ["mousePressed", "mouseReleased"] {
            self.call(
                "Input.dispatchMouseEvent",
                json!({ "type": kind, "x": at[0], "y": at[1], "button": "left", "clickCount": 1 }),
            );
        }
    }

    /// Picks the option with this `value` in a list.
    pub fn choose(&mut self, selector: &str, value: &str) {
        self.locate(selector);
        let change = format!("(it => (it.value = {value:?}, it.dispatchEvent(new Event('change')), it.value))");
        assert_eq!(self.evaluate(&format!("{change}(document.querySelector({selector:?}))")), value);
    }

    /// Gives a file field these files, as its picker would.
    pub fn pick_files(&mut self, selector: &str, files: &[PathBuf]) {
        let find = json!({ "expression": format!("document.querySelector({selector:?})") });
        let field = self.call("Runtime.evaluate", find)["result"]["objectId"].take();
        self.call("DOM.setFileInputFiles", json!({ "files": files, "objectId": field }));
    }

    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            "Escape" => (27, ""),
            _ => panic!("no key {key}"),
        };
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text }),
            );
        }
    }

    /// Presses Tab until an element has the focus.
    #[track_caller]
    pub fn tab_to(&mut self, selector: &str) {
        for _ in 0..60 {
            self.press("Tab");
            if self.evaluate(&format!("document.activeElement.matches({selector:?})")) == true {
                return;
            }
        }
        panic!("the keyboard does not reach {selector}");
    }

    /// Types `text` in place of what a field has.
    #[track_caller]
    pub fn fill(&mut self, selector: &str, text: &str) {
        self.click(selector);
        self.evaluate("document.activeElement.select()");
        self.call("Input.insertText", json!({ "text": text }));
    }

    pub fn enter(&mut self, text: &str) {
        self.call("Input.insertText", json!({ "text": text }));
        self.press("Enter");
    }

    /// Asserts that the page as it is now fits a phone, that each label fits its button, and that axe-core finds
    /// nothing serious in it: light on a desk, and dark on a phone. If `RMM_SCREENSHOTS` names a folder, it also tries
    /// the other two ways, and saves a picture of each.
    #[track_caller]
    pub fn check_looks(&mut self, name: &str) {
        const FINDINGS: &str = "axe.run({resultTypes: ['violations']}).then(({violations}) => violations
            .filter(it => ['serious', 'critical'].includes(it.impact))
            .map(it => `${it.id}: ${it.nodes.map(node => node.html + node.failureSummary)}`))";
        const SPILLED_LABELS: &str = "[...document.querySelectorAll('button, .button')]
            .filter(it => it.scrollWidth > it.clientWidth).map(it => it.textContent)";
        if self.evaluate("typeof axe") == "undefined" {
            let script = std::env::var("RMM_AXE").expect("RMM_AXE names axe.min.js, as scripts/test has it");
            self.evaluate(&std::fs::read_to_string(script).unwrap());
        }
        let folder = std::env::var_os("RMM_SCREENSHOTS").map(PathBuf::from);
        let ways = [(1280, 800, false), (360, 740, true), (1280, 800, true), (360, 740, false)];
        let size = self.size;
        for (width, height, is_dark) in ways.into_iter().take(if folder.is_some() { 4 } else { 2 }) {
            self.resize(width, height, is_dark);
            let way = format!("{name}-{width}-{}", if is_dark { "dark" } else { "light" });
            if let Some(folder) = &folder {
                self.save_picture(&folder.join(format!("{way}.png")));
            }
            assert_eq!(self.evaluate(FINDINGS), json!([]), "{way}");
            assert_eq!(self.evaluate(SPILLED_LABELS), json!([]), "{way}");
            assert_eq!(self.evaluate("document.documentElement.scrollWidth"), width, "{way}");
        }
        self.resize(size.0, size.1, false);
    }

    fn save_picture(&mut self, path: &Path) {
        let is_whole_page = self.evaluate("scrollTo(0, 0), !document.querySelector('dialog')");
        let picture = self.call("Page.captureScreenshot", json!({ "captureBeyondViewport": is_whole_page }));
        let bytes = base64::engine::general_purpose::STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
}

/// Chromium ends when its pipe closes.
impl Drop for Browser {
    fn drop(&mut self) {
        self.process.stdin.take();
        let _ = std::io::copy(&mut self.replies, &mut std::io::sink());
        self.process.wait().unwrap();
    }
}
