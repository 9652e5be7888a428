//! The services that go through the kernel's drivers: fabrics, the USB gadget, and GPIO lines. They outlast `.RESET`
//! and a change of disk.

use std::sync::Arc;

use anyhow::Context;
use rmm_device::Device;
use rmm_gadget::Gadget;
use rmm_scsi::{CurrentTarget, Sessions};
use rmm_tcmu::{Fabric, FabricAddress};

use crate::config::{Config, GadgetMode};
use crate::serve::Controls;

#[derive(Default)]
pub struct KernelDrivers {
    /// The GPIO lines, from when they are claimed until they are served.
    lines: Option<rmm_discretes::Lines>,
    discretes: Option<rmm_discretes::Running>,
    fabrics: Vec<(Fabric, rmm_tcmu::Service)>,
    pub fabric_addresses: Vec<FabricAddress>,
    gadget: Option<Gadget>,
    /// The first failure of a fabric. It ends neither a recording nor a sanitize, and is returned at the stop.
    failure: Option<anyhow::Error>,
}

fn fabric_error_context(fabric: &Fabric) -> impl FnOnce() -> String {
    move || format!("cannot serve the fabric {fabric}")
}

impl KernelDrivers {
    /// How often to call [`Self::poll`], if [`Self::needs_polling`].
    pub const POLL: std::time::Duration = rmm_tcmu::Service::POLL;

    /// Starts the USB gadget, if one is configured. It starts before the other drivers, since it is the module's
    /// network.
    pub fn new(device: &Device, config: &Config) -> anyhow::Result<Self> {
        let Some(mode) = config.gadget else { return Ok(Self::default()) };
        let gadget = Gadget::start(device.identity(), mode == GadgetMode::NetworkAndDisk);
        Ok(Self { gadget: Some(gadget.context("cannot be a USB device")?), ..Self::default() })
    }

    pub fn interface(&self) -> Option<&str> {
        self.gadget.as_ref().map(Gadget::interface)
    }

    /// Claims the fabric ports and the GPIO lines, without serving them yet.
    pub fn claim(&mut self, scsi: &Arc<CurrentTarget>, config: &Config) -> anyhow::Result<()> {
        if let Some(wiring) = &config.gpio {
            self.lines = Some(rmm_discretes::Lines::request(wiring)?);
        }
        for fabric in &config.fabric {
            let service = rmm_tcmu::Service::claim(fabric, &config.fc_hosts, scsi.clone())
                .with_context(fabric_error_context(fabric))?;
            self.fabrics.push((fabric.clone(), service));
        }
        Ok(())
    }

    pub fn serve(&mut self, scsi: &Arc<CurrentTarget>, controls: Controls) -> anyhow::Result<()> {
        for (fabric, service) in &mut self.fabrics {
            self.fabric_addresses.push(service.open().with_context(fabric_error_context(fabric))?);
        }
        if let Some(gadget) = &mut self.gadget {
            gadget.serve_disk(Sessions::new(scsi.clone(), "usb", "the cable".into()))?;
        }
        if let Some(lines) = self.lines.take() {
            self.discretes = Some(lines.serve(move || controls.device())?);
        }
        Ok(())
    }

    pub fn needs_polling(&self) -> bool {
        !self.fabrics.is_empty()
    }

    pub fn poll(&mut self) {
        for (fabric, service) in &mut self.fabrics {
            if let Err(error) = service.poll().with_context(fabric_error_context(fabric)) {
                tracing::error!("{error:#}");
                self.failure.get_or_insert(error);
            }
        }
    }

    /// Stops the discretes and the fabrics, so that they start no more work on the media. Returns the first fabric
    /// failure.
    pub fn stop_hosts(&mut self) -> anyhow::Result<()> {
        self.discretes = None;
        for (fabric, service) in self.fabrics.drain(..) {
            if let Err(error) = service.stop().with_context(|| format!("cannot take the fabric {fabric} down")) {
                self.failure.get_or_insert(error);
            }
        }
        match self.failure.take() {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    pub fn stop_gadget(&mut self) -> anyhow::Result<()> {
        if let Some(gadget) = &mut self.gadget {
            gadget.stop().context("cannot take the USB gadget down")?;
        }
        Ok(())
    }
}
