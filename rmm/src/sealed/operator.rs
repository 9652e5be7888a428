//! The questions to the person who sanitizes a sealed module.

use std::cell::OnceCell;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use rmm_jobs::Progress;
use rmm_sealed::{FailedBlock, Module, Operator};

use crate::output::{self, Terminal};
use crate::sanitize::{ask_to_type, catch_stop_signals};
use crate::{power_cycle, review};

/// Asks on the terminal.
pub struct Keyboard {
    terminal: Terminal,
    name: PathBuf,
    is_confirmed: bool,
    stop: OnceCell<Arc<AtomicBool>>,
}

/// Describes the module in a few lines, which follow "everything on".
pub fn describe(module: &Module) -> String {
    let identity = module.identity();
    let mut text = format!("the module at {}", module.name.escape_debug());
    for (label, value) in [("Make", identity.make), ("Model", identity.model), ("Serial", identity.serial)] {
        text += &format!("\n  {label:6} {}", value.as_deref().unwrap_or("not told"));
    }
    for disk in &module.disks {
        text +=
            &format!("\n  Disk   {} bytes, serial number {}", disk.size, disk.serial.as_deref().unwrap_or("not told"));
    }
    if module.has_only_files() {
        text += "\n  Disk   none is shown. Over FTP its free space cannot be seen, so it cannot pass";
    }
    text
}

impl Keyboard {
    pub fn new(module: &Module, is_confirmed: bool) -> Self {
        Self { terminal: Terminal::new(), name: module.name.clone().into(), is_confirmed, stop: OnceCell::new() }
    }

    fn stop(&self) -> anyhow::Result<&AtomicBool> {
        Ok(self.stop.get().context("the work has not begun")?)
    }
}

impl Progress for Keyboard {
    fn begin(&self, bytes: Option<u64>) {
        self.terminal.begin(bytes);
    }

    fn advance(&self, bytes: u64) {
        self.terminal.advance(bytes);
    }

    fn note(&self, news: &str) {
        self.terminal.note(news);
    }
}

impl Operator for Keyboard {
    fn confirm(&self, module: &Module) -> anyhow::Result<()> {
        output::note(format_args!("Sanitizing destroys everything on {}", describe(module)));
        match module.identity().serial {
            _ if self.is_confirmed => Ok(()),
            Some(serial) => ask_to_type("serial number", &serial),
            None => ask_to_type("address", &module.name),
        }
    }

    fn begin_work(&self) -> anyhow::Result<&AtomicBool> {
        let stop = catch_stop_signals()?;
        Ok(self.stop.get_or_init(|| stop))
    }

    fn accepts(&self, block: &FailedBlock, bytes: Option<&[u8]>) -> anyhow::Result<bool> {
        let id = block.id;
        match bytes {
            Some(bytes) => {
                output::note(format_args!("The module could not erase block {id}, which holds:"));
                review::write_bytes(&mut io::stderr().lock(), bytes)?;
            }
            None => output::note(format_args!("The module could neither erase nor read block {id}.")),
        }
        output::note(format_args!(
            "If it holds nothing of value, type its identifier ({id}). Anything else refuses it."
        ));
        let typed = power_cycle::read_line(self.stop()?)?;
        Ok(u64::from_str_radix(String::from_utf8_lossy(&typed).trim(), 16) == Ok(id.0))
    }

    fn cycle_power(&self) -> anyhow::Result<()> {
        power_cycle::ask(&[&self.name], self.stop()?)
    }
}
