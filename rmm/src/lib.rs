//! An IRIG 106 Chapter 10 removable memory module (RMM) inside your own tests.
//!
//! A [`Module`] is what `rmm serve` runs: Telnet, FTP, iSCSI, SLP and the HTTP API. It listens on free
//! ports of 127.0.0.1, runs on threads of its own, and stops when it is dropped. Any number can run at once,
//! in plain and in async tests.
//!
//! ```
//! use std::io::{BufRead, BufReader, Write};
//!
//! let module = rmm::Module::start()?; // with a demo volume of three flights
//! let mut telnet = std::net::TcpStream::connect(module.telnet())?;
//! telnet.write_all(b".STATUS\r\n")?;
//! assert_eq!(BufReader::new(telnet).lines().next().unwrap()?, "*S 01 00 00");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Your own recordings
//!
//! [`Module::builder`] takes the same media and settings as `rmm serve`. A folder's files are never written.
//!
//! ```
//! # let scratch = tempfile::tempdir()?;
//! # let flights = scratch.path();
//! # std::fs::write(flights.join("monday.ch10"), [0; 1000])?;
//! let module = rmm::Module::builder().media(flights).start()?;
//! assert!(module.command(".FILES")?.starts_with("1 monday.ch10 2 1000"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Faults
//!
//! A [`Change`] has the keys of `POST /api/faults`. Faults that it omits stay as they are.
//!
//! ```
//! let module = rmm::Module::start()?;
//! module.set_faults(rmm::Change { pulled: Some(true), ..Default::default() })?;
//! assert_eq!(module.command(".FILES")?, "E 03"); // no media
//! module.clear_faults()?;
//! assert_eq!(module.command(".FILES")?.lines().count(), 3);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Deviations
//!
//! The module notes where a host strays from the standard. Here the host sends a command that no RMM has.
//!
//! ```
//! use std::io::{BufRead, BufReader, Write};
//!
//! let module = rmm::Module::builder().strict().start()?;
//! let mut telnet = std::net::TcpStream::connect(module.telnet())?;
//! telnet.write_all(b".REWIND\r\n")?;
//! assert_eq!(BufReader::new(telnet).lines().next().unwrap()?, "*E 00");
//!
//! let deviations = module.deviations();
//! assert_eq!((deviations[0].rule.name, deviations[0].detail.as_str()), ("command-syntax", ".REWIND"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The module logs through [`tracing`](https://docs.rs/tracing). It prints nothing, and leaves the process's
//! signals and limits alone.

mod audit;
mod cli;
mod commands;
mod config;
mod desktop;
mod devices;
mod embed;
mod ground;
mod health;
mod image;
mod inspect;
mod log;
mod output;
mod platform;
mod power_cycle;
mod qualify;
mod recordings;
mod review;
mod sanitize;
mod sealed;
mod serve;
mod times;
mod verify;

pub use rmm_faults::{
    BehaviorChange, BehaviorFaults, Bytes, Change, Dialect, Faults, RandomBlocks, Rate, Span, StreamChange, TimeEvent,
    TimeStep,
};
pub use rmm_journal::{Deviation, Event, Kind as EventKind, Note, Rule, Verdict, Waived};
pub use rmm_media::{Backing, BlockFault, BlockId, BlockSize, Description, FaultKind, Memory, Storage};

pub use commands::run_command_line;
pub use embed::{Builder, Error, Module};
