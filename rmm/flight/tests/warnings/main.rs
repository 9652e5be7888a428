//! The warnings of an inspection, on recordings that are built here from the standard's figures.

#![cfg(test)]

mod dropouts;
mod made;
mod packets;
mod setup_and_index;
mod time;
