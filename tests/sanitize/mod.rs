//! Sanitizing, and its evidence.

mod destinations;
mod drives_as_root;
mod evidence;
mod other_users;
mod power_cycle;
mod procedure;
mod records;
mod review;
mod service;
