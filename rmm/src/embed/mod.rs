//! The library API, which runs a module inside another program.

mod builder;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use rmm_command::{Framing, Interpreter};
use rmm_faults::{Change, Faults};
use rmm_journal::{Deviation, Event, Verdict};
use rmm_media::Backing;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::serve::{Controls, Endpoints, Instance, ReadyInfo};
pub use builder::Builder;

/// How long stopping waits for a host's read or write that is blocked on the medium.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 16 << 20;

/// An error from a module or its builder. The message names the cause.
pub struct Error(anyhow::Error);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

/// A running module. Dropping it stops it, closes its connections and frees its media.
///
/// The methods return the current addresses, which `.TCPPORTS` and `.RESET` can change.
pub struct Module {
    ready: watch::Receiver<ReadyInfo>,
    controls: Controls,
    stop: CancellationToken,
    thread: Option<JoinHandle<anyhow::Result<()>>>,
}

impl Module {
    /// Starts a module with a temporary demo volume.
    pub fn start() -> Result<Self, Error> {
        Self::builder().start()
    }

    /// Returns a builder for a module with other media or settings.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn launch(config: Config, backing: Option<Arc<dyn Backing>>) -> anyhow::Result<Self> {
        let stop = CancellationToken::new();
        let (startup_sender, startup_receiver) = mpsc::channel();
        let stop_requested = stop.clone();
        let serve = async move {
            let instance = Instance::open(Arc::new(config), backing).await?;
            let controls = instance.controls();
            let mut ready_sender: Option<watch::Sender<ReadyInfo>> = None;
            let announce = |ready: Option<&ReadyInfo>| {
                let Some(ready) = ready else { return Ok(()) };
                if let Some(ready_sender) = &ready_sender {
                    ready_sender.send_replace(ready.clone());
                } else {
                    let (sender, receiver) = watch::channel(ready.clone());
                    ready_sender = Some(sender);
                    let _ = startup_sender.send((receiver, controls.clone()));
                }
                Ok(())
            };
            instance.run(&stop_requested, announce).await
        };
        let thread = thread::Builder::new().name("rmm".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
            let result = runtime.block_on(serve);
            runtime.shutdown_timeout(STOP_TIMEOUT);
            result
        })?;
        let Ok((ready, controls)) = startup_receiver.recv() else {
            join(thread)?;
            bail!("the module ended before it was ready");
        };
        Ok(Self { ready, controls, stop, thread: Some(thread) })
    }

    pub(crate) fn controls(&self) -> &Controls {
        &self.controls
    }

    fn address_of(&self, port: impl FnOnce(&Endpoints) -> u16) -> SocketAddr {
        let endpoints = self.ready.borrow().endpoints;
        endpoints.at(port(&endpoints))
    }

    /// The address of the Telnet service, which takes dot commands.
    pub fn telnet(&self) -> SocketAddr {
        self.address_of(|endpoints| endpoints.telnet)
    }

    /// The address of the FTP service. The user is `IRIG:CH10` and the password `RMM:FTP`, unless configured otherwise.
    pub fn ftp(&self) -> SocketAddr {
        self.address_of(|endpoints| endpoints.ftp)
    }

    /// The address of the iSCSI service. LUN 0 is the disk, and LUN 1 takes dot commands.
    pub fn iscsi(&self) -> SocketAddr {
        self.address_of(|endpoints| endpoints.iscsi)
    }

    /// The iSCSI target's name.
    pub fn iqn(&self) -> String {
        self.ready.borrow().iqn.clone()
    }

    /// The address of the SLP service.
    pub fn slp(&self) -> SocketAddr {
        self.address_of(|endpoints| endpoints.slp)
    }

    /// The address at which a recorder receives streams, by UDP and TCP. `None` for a plain RMM.
    pub fn stream(&self) -> Option<SocketAddr> {
        let endpoints = self.ready.borrow().endpoints;
        endpoints.stream.map(|port| endpoints.at(port))
    }

    /// The address of the IRIG 168 service. `None` unless a port is configured for it.
    pub fn irig168(&self) -> Option<SocketAddr> {
        let endpoints = self.ready.borrow().endpoints;
        endpoints.irig168.map(|port| endpoints.at(port))
    }

    /// The address of the API and the front panel. `None` if the configuration turns them off.
    pub fn http(&self) -> Option<SocketAddr> {
        self.ready.borrow().endpoints.http()
    }

    /// The token that the API requires as `Authorization: Bearer TOKEN`.
    pub fn token(&self) -> Option<String> {
        self.ready.borrow().panel.as_ref().map(|panel| panel.token.clone())
    }

    /// Runs one dot command as the operator: a strict module takes every command this way, and it never
    /// counts as a deviation. Returns the reply's lines, joined by `\n`. A refusal such as `E 02` is a reply too.
    pub fn command(&self, command: &str) -> Result<String, Error> {
        self.run_command(command).map_err(Error)
    }

    fn run_command(&self, command: &str) -> anyhow::Result<String> {
        let text = format!("{}\r\n", command.trim());
        let device = self.controls.device();
        ensure!(rmm_command::is_one_request(text.as_bytes()), "{command:?} is not one command");
        let mut interpreter = Interpreter::for_operator(device.clone(), Default::default(), Framing::Stream);
        interpreter.report_to(device.journal().operator("library", "the test"));
        let mut reply = interpreter.next_reply(&mut text.as_bytes(), Instant::now()).context("it needs data")?;
        let mut bytes = Vec::new();
        ensure!(reply.fill(&mut bytes, MAX_REPLY)?, "the reply is longer than {} MiB", MAX_REPLY >> 20);
        bytes.pop();
        Ok(String::from_utf8_lossy(&bytes).lines().collect::<Vec<_>>().join("\n"))
    }

    /// Turns faults on or off. The change is in force when this returns, and a refused change has no effect.
    pub fn set_faults(&self, change: Change) -> Result<(), Error> {
        if change.at.is_some() {
            return Err(Error(anyhow!("`at` is for the steps of a scenario")));
        }
        self.controls.injector.apply(change).map_err(|error| Error(error.into()))
    }

    /// Turns faults on or off in the streams that a recorder sends, as [`Self::set_faults`] does for other faults.
    pub fn set_stream_faults(&self, change: rmm_faults::StreamChange) -> Result<(), Error> {
        self.controls.injector.apply_step(change.into()).map_err(|error| Error(error.into()))
    }

    /// Makes the module busy, slow to erase or otherwise like another maker's, as [`Self::set_faults`] does for other
    /// faults.
    pub fn set_behavior_faults(&self, change: rmm_faults::BehaviorChange) -> Result<(), Error> {
        self.controls.injector.apply_step(change.into()).map_err(|error| Error(error.into()))
    }

    /// The faults of [`Self::set_behavior_faults`] that are in force.
    pub fn behavior_faults(&self) -> rmm_faults::BehaviorFaults {
        self.controls.injector.behavior_faults()
    }

    /// Switches every fault off, and ends a scenario.
    pub fn clear_faults(&self) -> Result<(), Error> {
        self.controls.injector.stop_scenario();
        self.set_faults(Change { clear: Some(true), ..Change::default() })
    }

    /// The faults that are in force.
    pub fn faults(&self) -> Faults {
        self.controls.injector.faults()
    }

    /// The hosts' deviations from the standard so far.
    pub fn deviations(&self) -> Vec<Deviation> {
        self.controls.journal.deviations()
    }

    /// The deviations, together with the notes on hosts' attempts and the waived rules.
    pub fn verdict(&self) -> Verdict {
        self.controls.journal.verdict()
    }

    /// Clears the deviations and notes recorded so far.
    pub fn clear_deviations(&self) {
        self.controls.journal.clear_deviations();
    }

    /// The events of the hosts and the module, oldest first. Only the latest 2,000 events are kept.
    pub fn transcript(&self) -> Vec<Event> {
        self.controls.journal.flush_transfers();
        self.controls.journal.events_after(0).into_iter().map(Arc::unwrap_or_clone).collect()
    }

    /// Stops the module, as dropping it does. Returns an error if a write may not have reached the media.
    pub fn stop(mut self) -> Result<(), Error> {
        self.stop_and_join().map_err(Error)
    }

    fn stop_and_join(&mut self) -> anyhow::Result<()> {
        self.stop.cancel();
        match self.thread.take() {
            Some(thread) => join(thread),
            None => Ok(()),
        }
    }
}

fn join(thread: JoinHandle<anyhow::Result<()>>) -> anyhow::Result<()> {
    thread.join().unwrap_or_else(|_| Err(anyhow!("the module has crashed")))
}

impl Drop for Module {
    fn drop(&mut self) {
        if let Err(error) = self.stop_and_join() {
            tracing::error!("{error:#}");
        }
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Module").field("telnet", &self.telnet()).field("iqn", &self.iqn()).finish_non_exhaustive()
    }
}
