//! Dot commands from the API and the page's console.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::{Extension, Json};
use base64::Engine;
use parking_lot::Mutex;
use rmm_command::{Framing, Interpreter, Settings};
use rmm_device::Device;
use serde::Deserialize;
use serde_json::json;

use crate::failure::JsonBody;
use crate::transport::Addresses;
use crate::{ApiError, ApiResult, PanelState};

const MAX_REPLY: usize = 16 << 20;

/// The interpreter that all requests share, so that two-step commands such as `.BBLIST R` work across requests.
#[derive(Default)]
pub(crate) struct Console(Mutex<Option<(Arc<Device>, Interpreter)>>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Request {
    command: String,
    ticket: Option<String>,
}

pub(crate) async fn run(
    State(panel): PanelState,
    Extension(addresses): Extension<Addresses>,
    JsonBody(request): JsonBody<Request>,
) -> ApiResult {
    let arrived = Instant::now();
    let text = request.command.trim().to_owned() + "\r\n";
    if !rmm_command::is_one_request(text.as_bytes()) {
        return Err(ApiError::bad_request("send one command; only `.TMATS WRITE` has more lines, up to its END"));
    }
    let worker_panel = panel.clone();
    let work = move |device: Arc<Device>| {
        let mut console = worker_panel.console.0.lock();
        if let Some(ticket) = &request.ticket {
            crate::operator::check_ticket(&device, ticket)?;
        }
        let mut interpreter = match console.take() {
            Some((previous_device, interpreter)) if Arc::ptr_eq(&previous_device, &device) => interpreter,
            _ => Interpreter::for_operator(device.clone(), Settings::default(), Framing::Stream),
        };
        interpreter.report_to(device.journal().operator("http", addresses.peer));
        let reply = interpreter.next_reply(&mut text.as_bytes(), arrived);
        let mut reply =
            reply.ok_or(ApiError::bad_request("binary data cannot go through the API; use Telnet or SCSI"))?;
        interpreter.expect_command();
        *console = Some((device, interpreter));
        let mut bytes = Vec::new();
        let is_complete = reply.fill(&mut bytes, MAX_REPLY)?;
        if is_complete {
            // The last byte is the prompt.
            bytes.pop();
        }
        Ok(Json(json!({
            "ok": !reply.is_error(),
            "reply": String::from_utf8_lossy(&bytes).lines().collect::<Vec<_>>().join("\n"),
            "base64": reply.is_binary().then(|| base64::engine::general_purpose::STANDARD.encode(&bytes)),
            "truncated": !is_complete,
        })))
    };
    panel.on_device(work).await
}
