//! The HTTP API, the metrics and the front panel. `openapi.json` describes every route.
//!
//! The page is a client of the API like any other, and the API's commands go through the same
//! interpreter as Telnet's.

mod appliance;
mod command;
mod compat;
mod failure;
mod faults;
mod files;
mod guard;
mod journal;
mod media;
mod metrics;
mod operator;
mod page;
mod recorder;
mod reports;
mod review;
mod status;
mod transport;
mod verifications;

use std::sync::Arc;

use axum::routing::{delete, get, post};
use axum::{Router, middleware};
use rmm_device::{Device, Identity};
use rmm_faults::Injector;
use rmm_journal::Journal;
use rmm_net::{Admission, Listener};
use tokio::sync::watch;

pub use appliance::{Appliance, BayDisk, BayHandle, BayRequest, ReplySender};
pub use compat::*;
use failure::{ApiError, ApiResult};

pub struct Settings {
    /// The API's token. It changes with the module, when another disk is plugged in.
    pub token: watch::Receiver<String>,
    /// The names that are accepted in the Host header, besides the address that the client connected to.
    pub hosts: Vec<String>,
}

/// The panel's mDNS host name, such as `rmm-3f0a19c2b7d4.local`. It is always accepted in the Host header.
pub fn local_name(identity: &Identity) -> String {
    let serial = identity.serial.as_str().to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    format!("{}.local", format!("rmm-{serial}").trim_end_matches('-'))
}

/// The HTTP service of one module.
pub struct Panel {
    device: Box<dyn Fn() -> Arc<Device> + Send + Sync>,
    journal: Arc<Journal>,
    injector: Arc<Injector>,
    settings: Settings,
    appliance: Appliance,
    console: command::Console,
    verification: verifications::LatestVerification,
    /// Held during an inspection. Each reads a whole file, so only one runs at a time.
    inspection_lock: Arc<tokio::sync::Mutex<()>>,
}

type PanelState = axum::extract::State<Arc<Panel>>;

impl Panel {
    /// Creates the service. `device` returns the module that is being served now, which changes when another disk is
    /// plugged in.
    pub fn new(
        device: impl Fn() -> Arc<Device> + Send + Sync + 'static,
        injector: Arc<Injector>,
        settings: Settings,
    ) -> Self {
        Self {
            journal: device().journal(),
            device: Box::new(device),
            injector,
            settings,
            appliance: Appliance::default(),
            console: Default::default(),
            verification: Default::default(),
            inspection_lock: Arc::default(),
        }
    }

    /// Gives the panel control of an appliance's disk bay and machine.
    #[doc(hidden)]
    pub fn with_appliance(self, appliance: Appliance) -> Self {
        Self { appliance, ..self }
    }

    /// Serves HTTP on `listener` until the future is dropped.
    pub async fn serve(self, listener: Listener, admission: Admission) {
        const BUSY_RESPONSE: &[u8] =
            b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
        let router = routes(Arc::new(self));
        listener.serve("http", admission, BUSY_RESPONSE, |stream| transport::serve_http(stream, router.clone())).await;
    }

    fn device(&self) -> Arc<Device> {
        (self.device)()
    }

    /// Runs `work` with the current device on a blocking thread, since it may wait for a disk.
    async fn on_device<T: Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Device>) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let device = self.device();
        rmm_net::off_thread(move || work(device)).await?
    }
}

fn routes(panel: Arc<Panel>) -> Router {
    let public_routes = Router::new()
        .route("/api/status", get(status::status))
        .route("/api/health", get(status::health))
        .route("/api/sessions", get(journal::sessions))
        .route("/api/media", get(media::map))
        .route("/api/bad-blocks", get(media::bad_blocks))
        .route("/api/faults", get(faults::show))
        .route("/api/discretes", get(recorder::discretes))
        .route("/metrics", get(metrics::metrics));
    // These routes need the token. The directory, and anything else that may name a file, counts as recorded data.
    let token_routes = Router::new()
        .route("/api/files", get(files::list))
        .route("/api/files/{name}", get(files::download).put(operator::upload))
        .route("/api/files/{name}/inspection", get(files::inspect))
        .route("/api/format", post(operator::format))
        .route("/api/sanitize", post(operator::sanitize))
        .route("/api/reports", get(reports::list))
        .route("/api/reports/{name}", get(reports::fetch))
        .route("/api/failed-blocks/{name}", get(review::read_block))
        .route("/api/accept", post(review::accept))
        .route("/api/verify", post(verifications::begin))
        .route("/api/verifications", get(verifications::list))
        .route("/api/verifications/{name}", get(verifications::fetch))
        .route("/api/archive", get(reports::list_archive))
        .route("/api/archive/{folder}/{name}", get(reports::fetch_archived))
        .route("/api/appliance", get(appliance::show))
        .route("/api/appliance/choose", post(appliance::choose))
        .route("/api/appliance/eject", post(appliance::eject))
        .route("/api/appliance/clock", post(appliance::set_clock))
        .route("/api/appliance/shutdown", post(appliance::shut_down))
        .route("/api/events", get(journal::events))
        .route("/api/transcript", get(journal::transcript))
        .route("/api/deviations", get(journal::deviations).delete(journal::clear_deviations))
        .route("/api/deviations.xml", get(journal::junit))
        .route("/api/command", post(command::run))
        .route("/api/faults", post(faults::change).merge(delete(faults::clear)))
        .route("/api/recorder", get(recorder::show))
        .route("/api/discretes", post(recorder::switch))
        .route("/api/scenario", post(faults::play))
        .route_layer(middleware::from_fn_with_state(panel.clone(), guard::require_token));
    (page::routes().merge(public_routes).merge(token_routes))
        .fallback(async || ApiError::not_found("route; /api/openapi.json lists them"))
        .layer(middleware::from_fn_with_state(panel.clone(), guard::require_host_and_origin))
        .with_state(panel)
}
