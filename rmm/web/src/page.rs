//! Serves the front panel's static files, which are built into the binary.
//!
//! They are plain JavaScript modules with types in comments, and have no build step. `scripts/vendor-panel` copies
//! Preact and htm from npm. The page fetches a long list, such as the files, when its `version` in the state changes.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// The addresses of the page.
pub(crate) const VIEWS: [&str; 6] = ["/", "/recordings", "/sanitize", "/bench", "/recorder", "/machine"];

/// The digest is that of the import map in `index.html`, which a browser takes only from within the page.
pub(crate) const CONTENT_SECURITY_POLICY: &str = "default-src 'self'; \
    script-src 'self' 'sha256-r/sU+EyNbQPhIYMeMO0ge510+zM72SxFySIZIdoOJ6I='; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Pairs each file's address with its contents.
macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$((concat!("/", $name), include_str!(concat!("../panel/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "icon.svg",
    "panel.css",
    "api.js",
    "connection.js",
    "focus.js",
    "format.js",
    "main.js",
    "store.js",
    "parts/backup.js",
    "parts/cartridge.js",
    "parts/certificates.js",
    "parts/console.js",
    "parts/fault-kinds.js",
    "parts/faults.js",
    "parts/files.js",
    "parts/header.js",
    "parts/hosts.js",
    "parts/inspection.js",
    "parts/log.js",
    "parts/marks.js",
    "parts/qualify.js",
    "parts/question.js",
    "parts/questions.js",
    "parts/review.js",
    "parts/timeline.js",
    "parts/uploads.js",
    "parts/widgets.js",
    "views/bench.js",
    "views/locked.js",
    "views/machine.js",
    "views/recorder.js",
    "views/recordings.js",
    "views/sanitize.js",
    "vendor/hooks.mjs",
    "vendor/htm.mjs",
    "vendor/preact.mjs",
];

fn content_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("svg") => "image/svg+xml",
        Some("css") => "text/css; charset=utf-8",
        Some("js" | "mjs") => "text/javascript; charset=utf-8",
        _ => "text/html; charset=utf-8",
    }
}

pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let views = VIEWS.map(|path| (path, include_str!("../panel/index.html")));
    let mut router = Router::new();
    for &(path, text) in views.iter().chain(FILES) {
        router = router.route(path, get(async move || ([(header::CONTENT_TYPE, content_type(path))], text)));
    }
    router
}
