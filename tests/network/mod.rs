//! Addresses, and how stations find a module.

mod advertise;
mod appliance_as_root;
mod bare_cable_as_root;
mod discovery;
