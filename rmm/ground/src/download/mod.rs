//! Downloads a whole volume, and reconnects if the link breaks. The copying itself is `rmm_jobs::copy_out`.

mod link;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use rmm_jobs::Progress;
use rmm_jobs::copy_out::{self, Copied, CopyOptions, Failure};
use rmm_volume::{Choice, Naming};
use serde::Serialize;

use crate::Address;
use crate::error::{Error, Result};
pub use link::Link;

#[derive(Serialize)]
pub struct Downloaded {
    /// The file's name on the module.
    pub name: String,
    pub path: PathBuf,
    pub size: u64,
    pub sha256: String,
    /// The bytes that an earlier run had left.
    pub resumed_from: u64,
}

impl Downloaded {
    fn of(copied: &Copied) -> Self {
        Self {
            name: copied.name.clone(),
            path: copied.path().to_owned(),
            size: copied.size,
            sha256: copied.sha256.clone().unwrap_or_default(),
            resumed_from: copied.resumed_from,
        }
    }
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub folder: PathBuf,
    pub files: Vec<Downloaded>,
    pub reconnections: u32,
    /// The reasons why the download may be incomplete. It is complete only if this is empty.
    pub problems: Vec<String>,
}

pub trait Observer {
    /// The download begins. `bytes` is its size, or `None` where the module does not tell the sizes.
    fn begin(&mut self, bytes: Option<u64>);
    fn advance(&mut self, name: &str, bytes: u64);
    fn warn(&mut self, warning: &str);
    fn done(&mut self, file: &Downloaded);
}

pub struct Download<'a> {
    pub from: Address,
    pub to: &'a Path,
    /// Whether the copies get the directory's own names.
    pub keep_names: bool,
    /// How many connections in a row may bring nothing new.
    pub retries: u32,
}

/// Which files a download takes, and what it calls them.
#[derive(Default)]
#[non_exhaustive]
pub struct Selection {
    pub choice: Choice,
    pub naming: Naming,
}

impl Download<'_> {
    pub fn run(&self, observer: &mut dyn Observer) -> Result<Outcome> {
        self.run_on(&Selection::default(), observer)
    }

    /// Downloads the files of `selection`. `keep_names` overrides the selection's naming.
    pub fn run_on(&self, selection: &Selection, observer: &mut dyn Observer) -> Result<Outcome> {
        let progress = &ObserverAdapter { observer: RefCell::new(observer), name: RefCell::default() };
        let mut link = Link::new(self.from.clone(), None, self.retries, progress);
        let listing = link.list()?;
        let naming = if self.keep_names { Naming::Kept } else { selection.naming };
        let copy_options = CopyOptions {
            to: &[self.to.to_owned()],
            choice: &selection.choice,
            naming,
            is_download: true,
            is_one_of_several: false,
            will_verify: false,
        };
        let copied =
            copy_out::copy_out(&mut link, &listing, &copy_options, progress).map_err(|failure| match failure {
                Failure::Source(cause) => Error::Refused(cause),
                other => Error::Local(other.to_string()),
            })?;
        Ok(Outcome {
            folder: copied.folders.into_iter().next().unwrap_or_default(),
            files: copied.files.iter().map(Downloaded::of).collect(),
            reconnections: link.reconnections,
            problems: copied.problems.iter().map(|problem| problem.sentence("downloaded")).collect(),
        })
    }
}

/// Passes a job's progress on to an [`Observer`].
struct ObserverAdapter<'a> {
    observer: RefCell<&'a mut dyn Observer>,
    /// The file that is being copied.
    name: RefCell<String>,
}

impl Progress for ObserverAdapter<'_> {
    fn begin(&self, bytes: Option<u64>) {
        self.observer.borrow_mut().begin(bytes);
    }

    fn working_on(&self, name: &str) {
        self.name.replace(name.to_owned());
    }

    fn advance(&self, bytes: u64) {
        self.observer.borrow_mut().advance(&self.name.borrow(), bytes);
    }

    fn warn(&self, warning: &str) {
        self.observer.borrow_mut().warn(warning);
    }

    fn copied(&self, file: &Copied) {
        if let Some(findings) = &file.findings
            && findings.is_damaged
        {
            self.warn(&format!("{} is damaged on the cartridge; `rmm inspect` says where", file.name));
        }
        self.observer.borrow_mut().done(&Downloaded::of(file));
    }
}
