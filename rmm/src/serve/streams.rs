//! The recorder, IRIG 168 and the serial ports. They keep running across `.RESET`, which must not interrupt a
//! recording.

use std::sync::{Arc, OnceLock, Weak};

use anyhow::Context;
use rmm_device::Device;
use rmm_net::{Admission, Datagrams, Network};
use rmm_recorder::Recorder;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::{Controls, ports};
use crate::config::{Config, Profile};
use crate::platform::SerialPorts;

pub struct StreamServices {
    network: Network,
    serial: Option<Arc<SerialPorts>>,
    /// The recorder's reference to the serial ports. It is weak, since the ports refer back to the recorder.
    serial_link: Arc<OnceLock<Weak<SerialPorts>>>,
    stream: Option<rmm_recorder::Port>,
    irig168: Option<Arc<Datagrams>>,
    recorder: Option<Arc<Recorder>>,
    tasks: JoinSet<()>,
}

/// The admission rules for stream senders and IRIG 168 subscribers. A reset does not close their connections.
fn admission(config: &Config) -> Admission {
    Admission {
        max_connections: config.connection_limit(),
        allow: config.allow_list(),
        lifetime: Arc::new(Default::default),
    }
}

impl StreamServices {
    pub fn new(network: Network) -> Self {
        Self {
            network,
            serial: None,
            serial_link: Arc::default(),
            stream: None,
            irig168: None,
            recorder: None,
            tasks: JoinSet::new(),
        }
    }

    /// Adds a recorder to `device` if the profile calls for one. The previous device's recorder is stopped.
    pub fn add_recorder(&mut self, device: Device, config: &Config) -> Arc<Device> {
        let previous = self.recorder.clone();
        if let Err(error) = self.stop_recorder() {
            tracing::error!("{error:#}");
        }
        if config.profile != Profile::Recorder {
            return Arc::new(device);
        }
        let serial = self.serial_link.clone();
        let settings = rmm_recorder::Settings {
            network: self.network.clone(),
            admission: admission(config),
            format: config.stream.format.unwrap_or_default(),
            on_discrete: Box::new(move || {
                if let Some(ports) = serial.get().and_then(Weak::upgrade) {
                    ports.announce();
                }
            }),
        };
        let recorder = self.recorder.insert(Recorder::new(&device, settings)).clone();
        recorder.skip_disabled_channels(config.stream.skip_disabled_channels);
        if let Some(previous) = previous {
            recorder.inherit_record_switch(&previous);
        }
        Arc::new(device.with_recorder(recorder))
    }

    pub fn listen(&mut self, controls: &Controls, config: &Config) -> anyhow::Result<()> {
        if self.recorder.is_some() {
            let open = |port| rmm_recorder::Port::open(&self.network, port, config.stream.group);
            self.stream = Some(ports::STREAM.open(config.stream.port, open)?);
        }
        if let Some(port) = config.irig168.port {
            let open = |port| self.network.stream_port(port, None);
            self.irig168 = Some(Arc::new(ports::IRIG168.open(Some(port), open)?));
        }
        let controls = controls.clone();
        let serial = self.serial.insert(SerialPorts::new(move || controls.device(), config.telnet_settings()));
        self.serial_link.get_or_init(|| Arc::downgrade(serial));
        for path in &config.serial {
            serial.serve(path).with_context(|| format!("cannot use {} as a serial port", path.display()))?;
        }
        Ok(())
    }

    /// Serves the device that [`Self::add_recorder`] returned last. [`Self::stop_tasks`] must have stopped the previous
    /// device's tasks.
    pub fn serve(&mut self, device: &Arc<Device>, config: &Config) {
        if let Some(port) = self.irig168.clone() {
            let serve = rmm_irig168::serve(port, admission(config), device.clone(), config.irig168.settings());
            self.tasks.spawn(serve.in_current_span());
        }
        if let Some((recorder, port)) = self.recorder.clone().zip(self.stream.clone()) {
            recorder.adopt_port(&port);
            self.tasks.spawn(recorder.serve(port).in_current_span());
        }
    }

    fn stop_recorder(&mut self) -> anyhow::Result<()> {
        if let Some(recorder) = self.recorder.take() {
            recorder.shut_down().context("the recording could not be closed")?;
        }
        Ok(())
    }

    pub async fn stop_tasks(&mut self) {
        self.tasks.shutdown().await;
    }

    /// Stops the recorder and the tasks. It returns once an open recording is closed.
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
