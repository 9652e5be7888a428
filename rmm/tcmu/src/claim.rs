//! Records the ports that we set up in the kernel, so that any later process can take them down.
//!
//! Before a port is set up, a backstore is named after it and locked as its record. That backstore is never enabled.
//! The names of the backstores that carry commands start with the record's name. A port with no such record belongs to
//! another program, and is left alone.

use std::io;
use std::path::{Path, PathBuf};

use rmm_configfs::{self as configfs, Lock};

use crate::{backstore, fcoe, loopback, sbp};

const PREFIX: &str = "rmm";

pub(crate) fn target_folder() -> PathBuf {
    Path::new(configfs::ROOT).join("target")
}

/// The folder of our backstores. Its number is arbitrary, and is taken from STANAG 4575.
pub(crate) fn backstores() -> PathBuf {
    target_folder().join("core/user_4575")
}

/// Ownership of a port of one of LIO's drivers, or of an FCoE controller. Dropping the claim takes the port or
/// controller down.
pub(crate) struct Claim {
    driver: &'static str,
    port: String,
    /// The lock on the claim's record, or `None` once the claim has been released.
    lock: Option<Lock>,
}

impl Claim {
    /// Claims `port`. `is_in_use` says whether the port or controller exists already.
    pub fn new(driver: &'static str, port: &str, is_in_use: impl FnOnce() -> bool) -> io::Result<Self> {
        let _setup_lock = Lock::wait_for(&target_folder())?;
        let mut claim = Self { driver, port: port.into(), lock: None };
        let record = backstores().join(claim.name());
        if record.exists() || is_in_use() {
            let owner = if record.exists() { "another rmm" } else { "another program, such as targetcli" };
            return Err(io::Error::other(format!("the port {port} is in use by {owner}")));
        }
        claim.lock = Some(Lock::wait_for(&configfs::make(record)?)?);
        Ok(claim)
    }

    pub fn name(&self) -> String {
        format!("{PREFIX}+{}+{}", self.driver, self.port)
    }

    /// Takes the port down. The threads of its units must have ended.
    pub fn release(&mut self) -> io::Result<()> {
        let Some(_lock) = self.lock.take() else { return Ok(()) };
        let _setup_lock = Lock::wait_for(&target_folder())?;
        take_down(self.driver, &self.port)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Err(error) = self.release() {
            tracing::error!("{error}");
        }
    }
}

/// Takes down the ports that killed processes have left. Their hosts' commands fail at once.
pub fn remove_leftovers() -> io::Result<()> {
    if !backstores().exists() {
        return Ok(());
    }
    let _setup_lock = Lock::wait_for(&target_folder())?;
    for (name, record) in configfs::list(backstores()) {
        if let [PREFIX, driver, port] = name.split('+').collect::<Vec<_>>()[..]
            && let Some(_lock) = Lock::take(&record)?
        {
            tracing::info!("taking down the {driver} port {port}, which a killed rmm has left");
            take_down(driver, port)?;
        }
    }
    Ok(())
}

fn take_down(driver: &str, port: &str) -> io::Result<()> {
    let name = format!("{PREFIX}+{driver}+{port}");
    let folder = target_folder().join(driver).join(port);
    let units = backstores_with_prefix(&format!("{name}+"));
    backstore::run_while_failing_commands(&units, || {
        match driver {
            fcoe::DRIVER => fcoe::remove_controller(port)?,
            loopback::DRIVER => loopback::fail_commands(&folder),
            sbp::DRIVER => sbp::close(&folder)?,
            // Not every driver has this, and removing the port disables it too.
            _ => _ = configfs::set(folder.join("tpgt_1/enable"), 0),
        }
        configfs::remove(&folder)
    })?;
    for unit in &units {
        configfs::remove(unit)?;
    }
    configfs::remove(&backstores().join(name))?;
    // These two folders are shared, and cannot be removed while anybody else has something in them.
    std::fs::remove_dir(backstores()).ok();
    std::fs::remove_dir(target_folder().join(driver)).ok();
    Ok(())
}

fn backstores_with_prefix(prefix: &str) -> Vec<PathBuf> {
    let all = configfs::list(backstores()).into_iter();
    all.filter(|(name, _)| name.starts_with(prefix)).map(|(_, path)| path).collect()
}
