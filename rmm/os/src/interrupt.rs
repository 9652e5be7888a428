//! Files under a temporary name, which are removed even if Ctrl-C ends the program.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};
use std::{fs, io};

/// Every [`Temporary`] of the process. The lock is not held across I/O, so that a slow disk does not delay work on
/// other disks.
static TEMPORARIES: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// Held shared during each step that must not be cut short, and alone by the thread that ends the process.
static UNINTERRUPTIBLE: RwLock<()> = RwLock::new(());

/// Runs `step`, and makes an interruption wait until it has ended.
pub(crate) fn without_interruption<T>(step: impl FnOnce() -> T) -> T {
    let _guard = UNINTERRUPTIBLE.read().unwrap_or_else(PoisonError::into_inner);
    step()
}

fn temporaries() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    TEMPORARIES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The name of an unfinished file. Dropping this removes the file, unless it has been renamed.
pub struct Temporary(PathBuf);

impl Temporary {
    /// Calls `make` to create the file at `path`, and registers the file for removal.
    pub fn new<T>(path: PathBuf, make: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<(Self, T)> {
        // The path is registered first, so that the file never exists without being registered.
        temporaries().insert(path.clone());
        match without_interruption(|| make(&path)) {
            Ok(made) => Ok((Self(path), made)),
            Err(error) => {
                temporaries().remove(&path);
                Err(error)
            }
        }
    }

    /// Calls `rename` to give the file its final name. The file is then no longer removed.
    pub fn rename(&self, rename: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
        rename(&self.0)?;
        temporaries().remove(&self.0);
        Ok(())
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if temporaries().contains(&self.0) {
            // A file that cannot be removed now is removed by the next copy into its folder.
            let _ = fs::remove_file(&self.0);
            temporaries().remove(&self.0);
        }
    }
}

/// From now on, Ctrl-C, SIGTERM and a closed terminal remove every [`Temporary`] before they end the process. This is
/// for a program that does not handle those signals itself.
pub fn remove_temporaries_when_interrupted() -> io::Result<()> {
    crate::signals::before_interruption(|| {
        let uninterruptible = UNINTERRUPTIBLE.write().unwrap_or_else(PoisonError::into_inner);
        let paths = temporaries();
        for path in &*paths {
            let _ = fs::remove_file(path);
        }
        // Both locks are held to the end, so that no other thread begins or renames a file.
        (uninterruptible, paths)
    })
}
