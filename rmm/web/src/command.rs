//! Dot commands from the API and the page's console.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::{Extension, Json};
use base64::Engine;
use parking_lot::Mutex;
use rmm_command::{Framing, Interpreter, Settings};
use rmm_device::Device;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failure::JsonBody;
use crate::state::why_busy;
use crate::transport::Addresses;
use crate::{ApiError, ApiResult, PanelState};

const MAX_REPLY: usize = 16 << 20;
const INVALID_MODE: &[u8] = b"E 02";

/// The interpreter that all requests share, so that two-step commands such as `.BBLIST R` work across requests.
#[derive(Default)]
pub(crate) struct Console(Mutex<Option<(Arc<Device>, Interpreter)>>);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Command {
    /// One dot command. Only `.TMATS WRITE` has more lines, up to its END.
    command: String,
    /// The status's `media.ticket`. The request is refused if the media has changed since.
    ticket: Option<String>,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Reply {
    /// False for a reply such as `E 00`.
    ok: bool,
    /// Its lines, joined by LF, with no prompt.
    reply: String,
    /// The bytes of a binary reply.
    base64: Option<String>,
    /// Whether it is cut off at 16 MiB.
    truncated: bool,
    /// What an error code means, in sentences.
    #[serde(skip_serializing_if = "Option::is_none")]
    meaning: Option<String>,
}

pub(crate) async fn run(
    State(panel): PanelState,
    Extension(addresses): Extension<Addresses>,
    JsonBody(request): JsonBody<Command>,
) -> ApiResult<Json<Reply>> {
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
        let Some(mut reply) = reply else {
            device.journal().note("nothing was done, since that command's data cannot come through the API");
            return Err(ApiError::bad_request("binary data cannot go through the API; use Telnet or SCSI"));
        };
        interpreter.expect_command();
        *console = Some((device.clone(), interpreter));
        let mut bytes = Vec::new();
        let is_complete = reply.fill(&mut bytes, MAX_REPLY)?;
        if is_complete {
            // The last byte is the prompt.
            bytes.pop();
        }
        let meaning = reply.meaning().map(|meaning| match why_busy(&device) {
            Some(_) if bytes.starts_with(INVALID_MODE) && is_held_by_switch(&device) => {
                format!("{meaning} The RECORD switch is on, and only that ends its recording.")
            }
            Some(cause) if bytes.starts_with(INVALID_MODE) => format!("{meaning} {cause}"),
            _ => meaning.into(),
        });
        Ok(Json(Reply {
            ok: !reply.is_error(),
            reply: String::from_utf8_lossy(&bytes).lines().collect::<Vec<_>>().join("\n"),
            base64: reply.is_binary().then(|| base64::engine::general_purpose::STANDARD.encode(&bytes)),
            truncated: !is_complete,
            meaning,
        }))
    };
    panel.on_device(work).await
}

fn is_held_by_switch(device: &Device) -> bool {
    device.media.state().is_recording() && device.recorder_control().is_some_and(|it| it.discretes().switches.record)
}
