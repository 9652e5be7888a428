//! Volumes and recordings at rest.

mod cut;
mod folder;
pub mod generate;
mod guard;
mod handling;
mod image;
mod inspect;
mod recover;
