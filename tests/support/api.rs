//! The HTTP API, through curl.

use std::process::Command;

use serde_json::Value;

pub struct Api {
    pub base: String,
    pub token: String,
}

pub struct Response {
    pub status: u16,
    /// The status line and the headers, in lower case.
    pub headers: String,
    pub body: Vec<u8>,
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, status: u16, message: &str) {
        assert_eq!(self.status, status, "{}", self.text());
        super::assert_has(serde_json::from_slice::<Value>(&self.body).unwrap()["error"].as_str().unwrap(), message);
    }
}

impl Api {
    /// The API of the module that this entry of a ready file describes.
    pub fn of(ready: &Value) -> Self {
        let token = match ready["token_file"].as_str() {
            Some(file) => {
                let saved: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
                saved["token"].as_str().unwrap().to_owned()
            }
            None => String::new(),
        };
        Self { base: format!("http://{}:{}", ready["http_address"].as_str().unwrap(), ready["http"]), token }
    }

    pub fn of_module(module: &rmm::Module) -> Self {
        Self { base: format!("http://{}", module.http().unwrap()), token: module.token().unwrap() }
    }

    /// Makes a request without the token.
    pub fn visit(&self, path: &str, options: &[&str]) -> Response {
        let mut curl = Command::new("curl");
        curl.args([
            "--silent",
            "--include",
            "--path-as-is",
            "--noproxy",
            "*",
            "--max-time",
            "30",
            "--header",
            "Expect:",
        ]);
        let output = curl.args(options).arg(format!("{}{path}", self.base)).output().unwrap().stdout;
        let end = output.windows(4).position(|bytes| bytes == b"\r\n\r\n").expect("a reply");
        let headers = String::from_utf8_lossy(&output[..end + 2]).to_lowercase();
        Response { status: headers[9..12].parse().unwrap(), headers, body: output[end + 4..].to_vec() }
    }

    /// Makes a request with the token.
    pub fn request(&self, path: &str, options: &[&str]) -> Response {
        self.visit(path, &[&["--oauth2-bearer", &self.token], options].concat())
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.request(path, &[]).json()
    }

    pub fn post(&self, path: &str, body: Value) -> Response {
        self.request(path, &["--data-binary", &body.to_string()])
    }

    #[track_caller]
    pub fn faults(&self, change: Value) -> Value {
        self.post("/api/faults", change).json()
    }

    /// The rules that hosts have broken, each once.
    pub fn broken_rules(&self) -> Vec<String> {
        self.rules_in("deviations")
    }

    /// The rules that appear in one list of the verdict: "deviations", "notes" or "waived".
    pub fn rules_in(&self, list: &str) -> Vec<String> {
        let all = self.get("/api/deviations");
        let rules = all[list].as_array().unwrap().iter().map(|it| it["rule"].as_str().unwrap().to_owned());
        rules.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }
}
