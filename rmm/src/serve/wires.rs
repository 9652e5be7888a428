//! What goes through the kernel's drivers: fabrics, the USB gadget, and GPIO lines. They outlast `.RESET` and a change of disk.

use std::sync::Arc;

use anyhow::Context;
use rmm_device::Device;
use rmm_gadget::Gadget;
use rmm_scsi::{CurrentTarget, Sessions};
use rmm_tcmu::{Fabric, FabricAddress};

use super::Controls;
use crate::config::{Config, GadgetMode};

#[derive(Default)]
pub struct Wires {
    /// Until they are served.
    lines: Option<rmm_discretes::Lines>,
    discretes: Option<rmm_discretes::Running>,
    fabrics: Vec<(Fabric, rmm_tcmu::Service)>,
    pub places: Vec<FabricAddress>,
    gadget: Option<Gadget>,
    /// The first. It ends neither a recording nor a sanitize, and is the error at the stop.
    failure: Option<anyhow::Error>,
}

fn about(fabric: &Fabric) -> impl FnOnce() -> String {
    move || format!("cannot serve the fabric {fabric}")
}

impl Wires {
    /// The gadget comes first, since it is the module's network.
    pub fn new(device: &Device, config: &Config) -> anyhow::Result<Self> {
        let start = |mode| Gadget::start(device.identity(), mode == GadgetMode::NetworkAndDisk);
        Ok(Self { gadget: config.gadget.map(start).transpose().context("cannot be a USB device")?, ..Self::default() })
    }

    pub fn interface(&self) -> Option<&str> {
        self.gadget.as_ref().map(Gadget::interface)
    }

    /// Takes the ports and the lines. Nothing reaches the module yet.
    pub fn claim(&mut self, scsi: &Arc<CurrentTarget>, config: &Config) -> anyhow::Result<()> {
        self.lines = config.gpio.as_ref().map(rmm_discretes::Lines::request).transpose()?;
        for fabric in &config.fabric {
            let service =
                rmm_tcmu::Service::claim(fabric, &config.fc_hosts, scsi.clone()).with_context(about(fabric))?;
            self.fabrics.push((fabric.clone(), service));
        }
        Ok(())
    }

    pub fn serve(&mut self, scsi: &Arc<CurrentTarget>, controls: Controls) -> anyhow::Result<()> {
        for (fabric, service) in &mut self.fabrics {
            self.places.push(service.open().with_context(about(fabric))?);
        }
        if let Some(gadget) = &mut self.gadget {
            gadget.serve_disk(Sessions::new(scsi.clone(), "usb", "the cable".into()))?;
        }
        self.discretes = self.lines.take().map(|lines| lines.serve(move || controls.device())).transpose()?;
        Ok(())
    }

    pub fn need_polling(&self) -> bool {
        !self.fabrics.is_empty()
    }

    pub fn poll(&mut self) {
        for (fabric, service) in &mut self.fabrics {
            if let Err(error) = service.poll().with_context(about(fabric)) {
                tracing::error!("{error:#}");
                self.failure.get_or_insert(error);
            }
        }
    }

    /// Ends all that could start something on the media.
    pub fn stop_hosts(&mut self) -> anyhow::Result<()> {
        self.discretes = None;
        let stop = |(fabric, service): (_, rmm_tcmu::Service)| {
            service.stop().with_context(|| format!("cannot take the fabric {fabric} down"))
        };
        let stopped: Vec<_> = self.fabrics.drain(..).map(stop).collect();
        self.failure.take().map(Err).into_iter().chain(stopped).collect()
    }

    pub fn stop_gadget(&mut self) -> anyhow::Result<()> {
        self.gadget.as_mut().map_or(Ok(()), Gadget::stop).context("cannot take the USB gadget down")
    }
}
