//! Volumes and recordings at rest.

mod cut;
mod folder;
mod guard;
mod handling;
mod image;
mod inspect;
mod recover;
