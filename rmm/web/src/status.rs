//! The module's state and health.

use axum::Json;
use axum::extract::State;
use jiff::Timestamp;
use rmm_device::Device;
use rmm_sanitize::Verdict;
use schemars::JsonSchema;
use serde::Serialize;

use crate::PanelState;

#[derive(JsonSchema, Serialize)]
pub(crate) struct Status {
    /// The code of `.STATUS`.
    state: u8,
    state_name: &'static str,
    /// Percent, while a job runs.
    progress: Option<u32>,
    non_critical: u32,
    pub critical: u32,
    /// The word of `.HEALTH`.
    pub health: u32,
    vendor: String,
    product: String,
    serial: String,
    firmware: &'static str,
    /// The module's clock.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub time: Option<Timestamp>,
    profile: Profile,
    strict: bool,
    /// The strict services and rules.
    strict_in: Vec<&'static str>,
    pub media: MediaStatus,
    /// Set if settings and reports will not outlast a restart.
    pub state_warning: Option<&'static str>,
    /// The latest run.
    pub sanitize: Option<SanitizeStatus>,
    ports: Ports,
    /// How often hosts have deviated.
    deviations: u64,
}

#[derive(JsonSchema, Serialize)]
#[serde(rename_all = "lowercase")]
enum Profile {
    Rmm,
    Recorder,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct MediaStatus {
    pub present: bool,
    /// Whether hosts can read it.
    pub ready: bool,
    /// Stands for this media and what it holds. An upload and an ejection take it until the media is pulled,
    /// dismounted or erased.
    pub ticket: String,
    pub why_not: Option<String>,
    read_only: bool,
    /// Set once a host has overwritten the directory.
    pub warning: Option<&'static str>,
    /// Whether it is laid over files that are never written. A sanitize is then a rehearsal.
    pub overlay: bool,
    /// Bytes.
    capacity: u64,
    block_size: u32,
    /// Whether this media has passed the latest run, and has not been written since. State 12 ends at the next job,
    /// even one that only reads.
    pub sanitized: bool,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct SanitizeStatus {
    run: u32,
    pub step: String,
    verdict: Verdict,
    /// The verdict with its exceptions, as on the certificate.
    pub banner: String,
    /// Whether it ran on an overlay, or with simulated faults.
    pub rehearsal: bool,
    /// Whether the banner has any exception, so that a pass holds only with that.
    pub has_exceptions: bool,
}

#[derive(JsonSchema, Serialize)]
struct Ports {
    telnet: u16,
    ftp: u16,
    iscsi: u16,
}

impl Status {
    /// Never waits.
    pub fn of(device: &Device) -> Self {
        let id = device.identity();
        let status = device.peek_status();
        let media = &device.media;
        let [telnet, ftp, iscsi] = device.settings.advertised_ports();
        let is_sanitizing = matches!(status.state, rmm_device::State::Sanitize(_));
        let activity = if is_sanitizing { media.sanitize_activity() } else { None };
        let sanitize = media.history().dossier.as_ref().map(|dossier| {
            let run = &dossier.record.run;
            SanitizeStatus {
                run: run.number,
                step: activity.map_or(run.step.to_string(), |it| it.to_string()),
                verdict: dossier.verdict(),
                banner: dossier.banner(),
                rehearsal: run.medium.simulated_faults,
                has_exceptions: !dossier.exceptions().is_empty(),
            }
        });
        Self {
            state: status.state.code(),
            state_name: status.state.name(),
            progress: status.state.progress().map(|progress| progress.percent()),
            non_critical: status.non_critical,
            critical: status.critical,
            health: device.health().0,
            vendor: id.vendor.to_string(),
            product: id.product.to_string(),
            serial: id.serial.to_string(),
            firmware: id.firmware,
            time: device.clock.now().ok(),
            profile: if device.recorder_control().is_some() { Profile::Recorder } else { Profile::Rmm },
            strict: device.settings.is_strict(),
            strict_in: device.settings.strictness().listed(),
            media: MediaStatus {
                present: media.capacity() > 0,
                ready: media.disk().is_ok(),
                ticket: media.ticket(),
                why_not: media.why_not(),
                read_only: media.is_read_only(),
                warning: media.directory_warning(),
                overlay: media.is_overlay(),
                capacity: media.capacity(),
                block_size: media.block_size().get(),
                sanitized: media.is_sanitized(),
            },
            state_warning: device.folder.warning(),
            sanitize,
            ports: Ports { telnet, ftp, iscsi },
            deviations: device.journal().deviations().iter().map(|it| it.count).sum(),
        }
    }
}

pub(crate) async fn status(State(panel): PanelState) -> Json<Status> {
    Json(Status::of(&panel.device()))
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Health {
    word: u32,
    critical_mask: u32,
    bits: Vec<HealthBit>,
}

#[derive(JsonSchema, Serialize)]
struct HealthBit {
    mask: u32,
    text: &'static str,
    set: bool,
    critical: bool,
}

pub(crate) async fn health(State(panel): PanelState) -> Json<Health> {
    let device = panel.device();
    let word = device.health();
    let mask = device.health.critical_mask();
    let bits = device.health_bits().map(|(bit, text)| HealthBit {
        mask: bit.0,
        text,
        set: word.has(bit),
        critical: mask.has(bit),
    });
    Json(Health { word: word.0, critical_mask: mask.0, bits: bits.collect() })
}
