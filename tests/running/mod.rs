//! Starting a module, its settings, and what it stores.

mod as_root;
mod compatibility;
mod doctor;
mod saved_files;
mod serve;
mod start_checks;
