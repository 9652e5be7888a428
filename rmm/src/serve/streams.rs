//! The recorder, IRIG 168 and the serial ports. They outlast `.RESET`, which must not cost a flight.

use std::sync::{Arc, OnceLock, Weak};

use anyhow::Context;
use rmm_device::Device;
use rmm_net::{Admission, Datagrams, Network};
use rmm_recorder::Recorder;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::{Controls, ports};
use crate::config::{Config, Profile};

pub struct Streams {
    network: Network,
    serial: Option<Arc<rmm_serial::Ports>>,
    /// For the recorder, which the ports lead back to.
    serial_link: Arc<OnceLock<Weak<rmm_serial::Ports>>>,
    stream: Option<rmm_recorder::Port>,
    irig168: Option<Arc<Datagrams>>,
    recorder: Option<Arc<Recorder>>,
    tasks: JoinSet<()>,
}

/// No reset ends what comes in through these.
fn admission(config: &Config) -> Admission {
    Admission {
        max_connections: config.connection_limit(),
        allow: config.allow_list(),
        lifetime: Arc::new(Default::default),
    }
}

impl Streams {
    pub fn new(network: Network) -> Self {
        let (serial, serial_link, stream, irig168, recorder, tasks) = Default::default();
        Self { network, serial, serial_link, stream, irig168, recorder, tasks }
    }

    /// Gives `device` its recorder, if it is to have one. That of an earlier module is stopped.
    pub fn complete(&mut self, device: Device, config: &Config) -> Arc<Device> {
        self.stop_recorder().unwrap_or_else(|error| tracing::error!("{error:#}"));
        if config.profile != Profile::Recorder {
            return Arc::new(device);
        }
        let serial = self.serial_link.clone();
        let settings = rmm_recorder::Settings {
            network: self.network.clone(),
            admission: admission(config),
            format: config.stream.format.unwrap_or_default(),
            on_discrete: Box::new(move || serial.get().and_then(Weak::upgrade).iter().for_each(|it| it.announce())),
        };
        let recorder = self.recorder.insert(Recorder::new(&device, settings)).clone();
        recorder.skip_disabled_channels(config.stream.skip_disabled_channels);
        Arc::new(device.with_recorder(recorder))
    }

    pub fn listen(&mut self, controls: &Controls, config: &Config) -> anyhow::Result<()> {
        let open_stream = |port| rmm_recorder::Port::open(&self.network, port, config.stream.group);
        self.stream =
            self.recorder.as_ref().map(|_| ports::STREAM.open(config.stream.port, open_stream)).transpose()?;
        let open_irig168 = |port| ports::IRIG168.open(Some(port), |it| self.network.stream_port(it, None));
        self.irig168 = config.irig168.port.map(open_irig168).transpose()?.map(Arc::new);
        let controls = controls.clone();
        let serial = self.serial.insert(rmm_serial::Ports::new(move || controls.device(), config.telnet_settings()));
        self.serial_link.get_or_init(|| Arc::downgrade(serial));
        for path in &config.serial {
            serial.serve(path).with_context(|| format!("cannot use {} as a serial port", path.display()))?;
        }
        Ok(())
    }

    /// For the module that was completed last, after [`Self::stop_tasks`] for the one before.
    pub fn serve(&mut self, device: &Arc<Device>, config: &Config) {
        if let Some(port) = self.irig168.clone() {
            let serve = rmm_irig168::serve(port, admission(config), device.clone(), config.irig168.settings());
            self.tasks.spawn(serve.in_current_span());
        }
        if let Some((recorder, port)) = self.recorder.clone().zip(self.stream.clone()) {
            self.tasks.spawn(recorder.serve(port).in_current_span());
        }
    }

    fn stop_recorder(&mut self) -> anyhow::Result<()> {
        self.recorder
            .take()
            .map_or(Ok(()), |recorder| recorder.shut_down())
            .context("the recording could not be closed")
    }

    pub async fn stop_tasks(&mut self) {
        self.tasks.shutdown().await;
    }

    /// Returns once an open file is closed.
    pub async fn stop(&mut self) -> anyhow::Result<()> {
        let closed = self.stop_recorder();
        self.stop_tasks().await;
        closed
    }

    pub fn stream_port(&self) -> Option<u16> {
        self.stream.as_ref().map(rmm_recorder::Port::number)
    }

    pub fn irig168_port(&self) -> Option<u16> {
        self.irig168.as_ref().map(|port| port.port())
    }
}
