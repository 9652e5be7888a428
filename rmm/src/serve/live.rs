//! Recording, replay and the serial ports. They outlast `.RESET`, which must not cost a flight.

use std::sync::Arc;

use anyhow::Context;
use rmm_device::Device;
use rmm_faults::Injector;
use rmm_net::{Datagrams, Network};
use rmm_recorder::Recorder;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::{ports, services};
use crate::config::{Config, Profile};

pub struct Live {
    network: Network,
    serial: Arc<rmm_serial::Ports>,
    stream: Option<rmm_recorder::Port>,
    irig168: Option<Arc<Datagrams>>,
    recorder: Option<Arc<Recorder>>,
    tasks: JoinSet<()>,
}

impl Live {
    pub fn start(network: Network, injector: &Arc<Injector>, config: &Config) -> anyhow::Result<Self> {
        config.check_profile()?;
        let open_stream = |port| rmm_recorder::Port::open(&network, port, config.stream.group);
        let stream = (config.profile == Profile::Recorder).then(|| ports::STREAM.open(config.stream.port, open_stream));
        let irig168 =
            config.irig168.port.map(|port| ports::IRIG168.open(Some(port), |it| network.stream_port(it, None)));
        let (stream, irig168, modules) = (stream.transpose()?, irig168.transpose()?.map(Arc::new), injector.clone());
        let serial = rmm_serial::Ports::new(move || modules.device(), config.telnet_settings());
        let mut live = Self { network, serial, stream, irig168, recorder: None, tasks: JoinSet::new() };
        live.follow(&injector.device(), config);
        for path in &config.serial {
            live.serial.serve(path).with_context(|| format!("cannot use {} as a serial port", path.display()))?;
        }
        Ok(live)
    }

    /// Begins afresh for `device`, after [`Self::stop`] for the one before.
    pub fn follow(&mut self, device: &Arc<Device>, config: &Config) {
        let admission = services::admission(device, config);
        if let Some(port) = self.irig168.clone() {
            let serve = rmm_irig168::serve(port, admission.clone(), device.clone(), config.irig168.settings());
            self.tasks.spawn(serve.in_current_span());
        }
        if let Some(port) = self.stream.clone() {
            let (network, serial) = (self.network.clone(), self.serial.clone());
            let (format, on_discrete) = (config.stream.format.unwrap_or_default(), Box::new(move || serial.announce()));
            let recorder =
                Recorder::attach(device.clone(), rmm_recorder::Settings { network, admission, format, on_discrete });
            self.tasks.spawn(self.recorder.insert(recorder).clone().serve(port).in_current_span());
        }
        device
            .recover_recording()
            .unwrap_or_else(|error| tracing::warn!("a recording that was cut off stays open: {error}"));
        device.adopt_configuration();
    }

    /// Returns once an open file is closed.
    pub async fn stop(&mut self) -> anyhow::Result<()> {
        let closed = self.recorder.take().map_or(Ok(()), |recorder| recorder.shut_down());
        self.tasks.shutdown().await;
        closed.context("the recording could not be closed")
    }

    pub fn stream_port(&self) -> Option<u16> {
        self.stream.as_ref().map(rmm_recorder::Port::number)
    }

    pub fn irig168_port(&self) -> Option<u16> {
        self.irig168.as_ref().map(|port| port.port())
    }
}
