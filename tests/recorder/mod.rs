//! Recording, live data and replay.

mod discretes;
mod live;
mod play;
mod record;
mod record_start;
mod replay;
mod stream_faults;
mod stream_loss;
mod transport;
