//! The whole module, assembled from its parts.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rmm_journal::Journal;
use rmm_media::Backing;
use rmm_sanitize::Method;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::compat::Released;
use crate::health::FailureLatch;
use crate::media::ModuleParts;
use crate::recorder::RecorderControl;
use crate::{
    Clock, Error, Health, HealthMonitor, Identity, Label, Media, MediaOptions, OpenError, Profile, Settings, Setups,
    Simulated, StateFolder, Status, Uploads,
};

/// Time for a host to fetch the reply to `.RESET` before its connection is closed.
pub const RESET_GRACE: Duration = Duration::from_millis(200);

/// The module's names, time sources and sanitize method.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub vendor: Option<Label<8>>,
    pub product: Option<Label<16>>,
    /// A serial number that takes the place of the state folder's.
    pub serial: Option<Label<32>>,
    pub clock: rmm_rtc::TimeSource,
    /// The time source that `.TIME PTP` selects, if PTP is set up.
    pub ptp: Option<rmm_rtc::PtpSource>,
    /// The method that `.SANITIZE` uses.
    pub sanitize_method: Method,
}

/// The configuration from which a module is built.
#[derive(Clone, Default)]
pub struct DeviceConfig {
    pub options: Options,
    pub profile: Profile,
    pub media: MediaOptions,
    pub journal: Arc<Journal>,
}

/// A module. Each part guards its own state, and a service takes the parts that it uses.
pub struct Device {
    pub media: Arc<Media>,
    pub settings: Arc<Settings>,
    pub setups: Arc<Setups>,
    pub clock: Arc<Clock>,
    pub health: Arc<HealthMonitor>,
    pub uploads: Arc<Uploads>,
    pub folder: Arc<StateFolder>,
    recorder: Option<Arc<dyn RecorderControl>>,
    /// The token of the current connections, which a reset cancels and replaces.
    connections: Mutex<CancellationToken>,
    resets: watch::Sender<()>,
    pub(crate) released: Released,
}

impl Device {
    /// Builds a module. Hosts find no media until [`Media::start`].
    pub fn new(backing: Arc<dyn Backing>, folder: StateFolder, config: DeviceConfig) -> Result<Self, OpenError> {
        let DeviceConfig { options, profile, media, journal } = config;
        let folder = Arc::new(folder);
        let failures = Arc::<FailureLatch>::default();
        let simulated = Arc::<Simulated>::default();
        let identity = Identity {
            vendor: options.vendor.unwrap_or_else(|| Label("RMM".into())),
            product: options.product.unwrap_or_else(|| Label("SoftRMM".into())),
            serial: options.serial.unwrap_or(folder.saved().serial),
            firmware: env!("CARGO_PKG_VERSION"),
            media_firmware: backing.firmware().and_then(Label::lossy),
        };
        let settings = Arc::new(Settings::new(folder.clone(), profile));
        let setups = Arc::new(Setups::new(folder.clone()));
        let clock = Arc::new(Clock::open(&options.clock, options.ptp.as_ref(), folder.clone(), failures.clone())?);
        let parts = ModuleParts {
            identity,
            folder: folder.clone(),
            settings: settings.clone(),
            clock: clock.clone(),
            setups: setups.clone(),
            failures: failures.clone(),
            simulated: simulated.clone(),
            journal: Mutex::new(journal),
        };
        Ok(Self {
            media: Media::new(backing, media, options.sanitize_method, parts)?,
            health: Arc::new(HealthMonitor {
                failures,
                clock: clock.clone(),
                simulated,
                folder: folder.clone(),
                critical_channels: 0.into(),
            }),
            uploads: Arc::new(Uploads::new(folder.clone())),
            settings,
            setups,
            clock,
            folder,
            recorder: None,
            connections: Mutex::default(),
            resets: watch::Sender::default(),
            released: Released::default(),
        })
    }

    /// Attaches a recorder. The recorder is built on the module's parts and not on the module, so neither keeps the
    /// other alive.
    pub fn with_recorder(self, recorder: Arc<dyn RecorderControl>) -> Self {
        Self { recorder: Some(recorder), ..self }
    }

    /// The module's recorder, or `None` for a plain RMM. Never waits.
    pub fn recorder_control(&self) -> Option<Arc<dyn RecorderControl>> {
        self.recorder.clone().or_else(|| self.released.recorder())
    }

    pub fn identity(&self) -> &Identity {
        &self.media.parts.identity
    }

    pub fn journal(&self) -> Arc<Journal> {
        self.media.journal()
    }

    pub fn simulated(&self) -> &Simulated {
        &self.health.simulated
    }

    pub fn health(&self) -> Health {
        self.health.word(self.media.state())
    }

    /// The bits of the module's health word, each with its description.
    pub fn health_bits(&self) -> impl Iterator<Item = (Health, &'static str)> + use<> {
        Health::described(self.recorder_control().is_some())
    }

    /// The status for a host. The end of an initialization is shown to the first caller only, and "idle" from then on.
    pub fn status(&self) -> Status {
        self.health.status(self.media.take_state())
    }

    /// The status for a caller that is not a host. It does not consume the end of an initialization, which is shown
    /// only once.
    pub fn peek_status(&self) -> Status {
        self.health.status(self.media.state())
    }

    /// The cancellation token for a new connection. The next reset cancels it. Never waits.
    pub fn connection_lifetime(&self) -> CancellationToken {
        self.connections.lock().clone()
    }

    /// A channel that changes at each reset, for the task that restarts the services. Never waits.
    pub fn resets(&self) -> watch::Receiver<()> {
        self.resets.subscribe()
    }

    /// Ends every connection that exists now, and has the services restarted. A running job continues.
    pub fn reset(&self) -> Result<(), Error> {
        let old_connections = std::mem::take(&mut *self.connections.lock());
        self.media.end_upload_for_reset();
        self.resets.send_replace(());
        tracing::info!("reset: dropping all connections");
        std::thread::Builder::new().name("reset".into()).spawn(move || {
            std::thread::sleep(RESET_GRACE);
            old_connections.cancel();
        })?;
        Ok(())
    }
}
