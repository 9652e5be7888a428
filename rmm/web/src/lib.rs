//! The HTTP API, the metrics and the front panel. `routes.rs` lists every route.
//!
//! The page is a client of the API like any other, and the API's commands go through the same
//! interpreter as Telnet's.

mod appliance;
mod backup;
mod block_faults;
mod command;
mod compat;
mod description;
mod failure;
mod faults;
mod files;
mod guard;
mod journal;
mod media;
mod metrics;
mod operator;
mod page;
mod qualify;
mod recorder;
mod reports;
mod request_body;
mod review;
mod routes;
mod state;
mod status;
mod transport;
mod verifications;

use std::sync::Arc;

use rmm_device::{Device, Identity};
use rmm_faults::Injector;
use rmm_journal::Journal;
use rmm_net::{Admission, Listener};
use tokio::sync::watch;

pub use appliance::{Appliance, BayDisk, BayHandle, BayRequest, ReplySender};
pub use compat::*;
use failure::{ApiError, ApiResult};
#[doc(hidden)]
pub use qualify::{ManualRun, QualifyAnswer, QualifyConclusion, QualifyResult};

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
    injector: Arc<Injector>,
    settings: Settings,
    appliance: Appliance,
    qualify: Option<ManualRun>,
    readings: state::Readings,
    console: command::Console,
    verification: verifications::Verifier,
    /// Held while the list of faulty blocks is read, changed and set again.
    block_fault_lock: parking_lot::Mutex<()>,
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
            device: Box::new(device),
            injector,
            settings,
            appliance: Appliance::default(),
            qualify: None,
            readings: Default::default(),
            console: Default::default(),
            verification: Default::default(),
            block_fault_lock: Default::default(),
            inspection_lock: Arc::default(),
        }
    }

    /// Gives the panel control of an appliance's disk bay and machine.
    #[doc(hidden)]
    pub fn with_appliance(self, appliance: Appliance) -> Self {
        Self { appliance, ..self }
    }

    /// Makes it the panel of a manual `rmm qualify`, which shows the steps of that `run`, and controls nothing else.
    #[doc(hidden)]
    pub fn with_manual_run(self, run: ManualRun) -> Self {
        Self { qualify: Some(run), ..self }
    }

    /// Serves HTTP on `listener` until the future is dropped.
    pub async fn serve(self, listener: Listener, admission: Admission) {
        const BUSY_RESPONSE: &[u8] =
            b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
        let router = routes::router(Arc::new(self));
        listener.serve("http", admission, BUSY_RESPONSE, |stream| transport::serve_http(stream, router.clone())).await;
    }

    fn device(&self) -> Arc<Device> {
        (self.device)()
    }

    fn journal(&self) -> Arc<Journal> {
        self.device().journal()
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
