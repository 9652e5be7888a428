//! Making a valid recording from part of a stream ([`Composer`]) or of a file ([`Excerpt`]), and finding a place
//! in a file ([`Cue`]).
//!
//! Both go through a [`Splicer`], which keeps sequence numbers and the index right when packets are put in or left
//! out. Packets come from the caller, and go to its buffer. Clause numbers up to 10.7 are the 2009 edition's.

mod annotation;
mod compat;
mod composer;
mod cue;
mod excerpt;
mod filtered;
mod index;
mod pieces;
mod preamble;
mod setup_record;
mod splicer;
#[cfg(test)]
mod tests;

pub use compat::*;
pub use composer::{Composer, Event};
pub use cue::Cue;
pub use excerpt::{Excerpt, Refusal, Selection, Summary};
pub use pieces::{Piece, Trust, each_piece};
pub use preamble::StreamPreamble;
pub use setup_record::{MAX_SETUP, SetupRecord};
pub use splicer::Splicer;
