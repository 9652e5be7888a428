//! Serves the front panel's static files, which are built into the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
/// Each file's URL path, content type and contents.
const FILES: [(&str, &str, &str); 15] = [
    ("/", "text/html; charset=utf-8", include_str!("../panel/index.html")),
    ("/panel.css", "text/css; charset=utf-8", include_str!("../panel/panel.css")),
    ("/icon.svg", "image/svg+xml", include_str!("../panel/icon.svg")),
    ("/main.js", JAVASCRIPT, include_str!("../panel/main.js")),
    ("/api.js", JAVASCRIPT, include_str!("../panel/api.js")),
    ("/appliance.js", JAVASCRIPT, include_str!("../panel/appliance.js")),
    ("/operator.js", JAVASCRIPT, include_str!("../panel/operator.js")),
    ("/dom.js", JAVASCRIPT, include_str!("../panel/dom.js")),
    ("/console.js", JAVASCRIPT, include_str!("../panel/console.js")),
    ("/faults.js", JAVASCRIPT, include_str!("../panel/faults.js")),
    ("/hosts.js", JAVASCRIPT, include_str!("../panel/hosts.js")),
    ("/inspection.js", JAVASCRIPT, include_str!("../panel/inspection.js")),
    ("/media.js", JAVASCRIPT, include_str!("../panel/media.js")),
    ("/recorder.js", JAVASCRIPT, include_str!("../panel/recorder.js")),
    ("/api/openapi.json", "application/json", include_str!("../openapi.json")),
];

pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let mut router = Router::new();
    for (path, content_type, text) in FILES {
        router = router.route(path, get(async move || ([(header::CONTENT_TYPE, content_type)], text)));
    }
    router
}
