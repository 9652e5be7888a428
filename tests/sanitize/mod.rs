//! Sanitizing, and its evidence.

mod destinations;
mod drives_as_root;
mod evidence;
mod other_users;
mod procedure;
mod service;
