//! The module's state and health.

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use crate::PanelState;

pub(crate) async fn status(State(panel): PanelState) -> Json<Value> {
    let device = panel.device();
    let id = device.identity();
    let status = device.peek_status();
    let [telnet, ftp, iscsi] = device.settings.advertised_ports();
    let history = device.media.history();
    let sanitize = history.dossier.as_ref().map(|dossier| {
        let record = &dossier.record;
        let is_running = matches!(status.state, rmm_device::State::Sanitize(_));
        let activity = if is_running { device.media.sanitize_activity() } else { None };
        json!({
            "run": record.run.number,
            "step": activity.map_or(record.run.step.to_string(), |it| it.to_string()),
            "verdict": dossier.verdict(),
            "banner": dossier.banner(),
            "rehearsal": record.run.medium.simulated_faults,
        })
    });
    Json(json!({
        "state": status.state.code(),
        "state_name": status.state.name(),
        "progress": status.state.progress().map(|progress| progress.percent()),
        "non_critical": status.non_critical,
        "critical": status.critical,
        "health": device.health().0,
        "vendor": id.vendor,
        "product": id.product,
        "serial": id.serial,
        "firmware": id.firmware,
        "time": device.clock.now().ok(),
        "profile": if device.recorder_control().is_some() { "recorder" } else { "rmm" },
        "strict": device.settings.is_strict(),
        "strict_in": device.settings.strictness().listed(),
        "media": {
            "present": device.media.capacity() > 0,
            "ready": device.media.disk().is_ok(),
            "ticket": device.media.ticket(),
            "why_not": device.media.why_not(),
            "read_only": device.media.is_read_only(),
            "warning": device.media.directory_warning(),
            "overlay": device.media.is_overlay(),
            "capacity": device.media.capacity(),
            "block_size": device.media.block_size(),
        },
        "state_warning": device.folder.warning(),
        "sanitize": sanitize,
        "ports": { "telnet": telnet, "ftp": ftp, "iscsi": iscsi },
        "deviations": panel.journal.deviations().iter().map(|it| it.count).sum::<u64>(),
    }))
}

pub(crate) async fn health(State(panel): PanelState) -> Json<Value> {
    let device = panel.device();
    let word = device.health();
    let mask = device.health.critical_mask();
    let bits = device
        .health_bits()
        .map(|(bit, text)| json!({ "mask": bit.0, "text": text, "set": word.has(bit), "critical": mask.has(bit) }));
    Json(json!({ "word": word.0, "critical_mask": mask.0, "bits": bits.collect::<Vec<_>>() }))
}
