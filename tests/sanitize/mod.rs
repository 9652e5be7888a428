//! Sanitizing, and its evidence.

mod drives_as_root;
mod evidence;
mod hands;
mod procedure;
mod service;
