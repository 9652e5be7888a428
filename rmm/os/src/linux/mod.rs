//! The calls as Linux has them.

pub mod block;
pub mod child;
pub mod descriptors;
pub mod desktop;
pub mod direct;
pub mod dirty;
pub mod errors;
pub mod file;
pub mod heap;
pub mod lock;
pub mod names;
pub mod placing;
pub mod process;
pub mod scheduling;
pub mod signals;
pub mod sockets;
pub mod user;
