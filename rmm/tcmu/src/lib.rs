//! The SCSI core behind the kernel's own target (LIO), which has the drivers for Fibre Channel, FCoE, SBP-2 and a
//! local loopback.
//!
//! LIO passes each command to a process through a ring in shared memory (target_core_user, or TCMU). An entry there
//! does not say which host sent it. So each host gets two rings of its own, for the disk and the processor device, and
//! a thread for each.

#![cfg(unix)]

mod backstore;
mod claim;
mod compat;
mod fabric;
mod fcoe;
mod fibre_channel;
mod host_units;
mod loopback;
mod ring;
mod sbp;
mod service;
#[doc(hidden)]
pub mod stand_in;
#[cfg(test)]
mod tests;
mod uio;
mod unit;

pub use claim::remove_leftovers;
pub use compat::*;
pub use fabric::{Fabric, FabricAddress, Kind, PortName};
pub use service::Service;
