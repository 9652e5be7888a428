//! Downloading a whole volume, with the names of 10.11.4, through whatever breaks on the way.

mod copy;
mod digest;
mod folder;

use std::path::{Path, PathBuf};
use std::time::Duration;

use rmm_volume::{Choice, Naming};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::source::{self, RemoteFile, Source};
use crate::{Address, printable};
use copy::Copy;
use folder::Folder;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
pub struct Downloaded {
    /// On the module.
    pub name: String,
    pub path: PathBuf,
    pub size: u64,
    pub sha256: String,
    /// The bytes that an earlier run had left.
    pub resumed_from: u64,
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub folder: PathBuf,
    pub files: Vec<Downloaded>,
    pub reconnections: u32,
    /// Why the copy may lack something. It is whole only if there are none.
    pub problems: Vec<String>,
}

pub trait Observer {
    /// `bytes` is `None` where the module does not tell the sizes.
    fn begin(&mut self, bytes: Option<u64>);
    fn advance(&mut self, name: &str, bytes: u64);
    fn warn(&mut self, warning: &str);
    fn done(&mut self, file: &Downloaded);
}

pub struct Download<'a> {
    pub from: Address,
    pub to: &'a Path,
    /// Uses the directory's own names.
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

/// A source that is opened again when it breaks.
struct Link<'a> {
    address: Address,
    source: Option<Box<dyn Source>>,
    /// A module that was never there is not waited for.
    has_reached: bool,
    /// What it first listed.
    files: Option<Vec<RemoteFile>>,
    retries: u32,
    reconnections: u32,
    observer: &'a mut dyn Observer,
}

impl Link<'_> {
    /// Runs `work` until it ends for a reason other than the link. `work` sets its last argument
    /// when it has got further than before.
    fn persist<T>(
        &mut self,
        mut work: impl FnMut(&mut dyn Source, &mut dyn Observer, &mut bool) -> Result<T>,
    ) -> Result<T> {
        let mut failures = 0;
        loop {
            let mut has_advanced = false;
            let result = self.connected().and_then(|mut source| {
                let value = work(&mut *source, self.observer, &mut has_advanced)?;
                self.source = Some(source);
                Ok(value)
            });
            failures = if has_advanced { 0 } else { failures };
            self.has_reached |= !matches!(result, Err(Error::Unreachable(_)));
            match result {
                Err(Error::Link(cause) | Error::Unreachable(cause)) if self.has_reached && failures < self.retries => {
                    self.observer.warn(&format!("{cause}; trying again"))
                }
                result => return result,
            }
            std::thread::sleep(FIRST_PAUSE.saturating_mul(1 << failures.min(16)).min(MAX_PAUSE));
            failures = failures + 1;
            self.reconnections = self.reconnections + 1;
        }
    }

    fn connected(&mut self) -> Result<Box<dyn Source>> {
        if let Some(source) = self.source.take() {
            return Ok(source);
        }
        let mut source;
        (source, self.address) = source::open(&self.address)?;
        self.files.iter().try_for_each(|files| check_unchanged(&mut *source, files).map(drop))?;
        Ok(source)
    }
}

/// These must all be there still. Gives how many more have come.
fn check_unchanged(source: &mut dyn Source, files: &[RemoteFile]) -> Result<usize> {
    let now = source.list()?.files;
    let by_name: std::collections::HashMap<_, _> = now.iter().map(|file| (&file.name, file)).collect();
    let is_same = files.iter().all(|file| by_name.get(&file.name) == Some(&file));
    if is_same { Ok(now.len().saturating_sub(files.len())) } else { Err(Error::Changed) }
}

impl Download<'_> {
    pub fn run(&self, observer: &mut dyn Observer) -> Result<Outcome> {
        self.run_on(&Selection::default(), observer)
    }

    /// `keep_names` wins over the selection's naming.
    pub fn run_on(&self, selection: &Selection, observer: &mut dyn Observer) -> Result<Outcome> {
        let address = self.from.clone();
        let retries = self.retries;
        let mut link =
            Link { address, source: None, has_reached: false, files: None, retries, reconnections: 0, observer };
        let listed = link.persist(|source, _, _| source.list())?;
        link.files = Some(listed.files.clone());
        let listing = link.persist(|source, _, _| source.list_in_full())?.unwrap_or(listed);
        let chosen = selection
            .choice
            .among(listing.files.iter().map(|file| (&file.name[..], &file.times)))
            .map_err(Error::Refused)?;
        let folder = Folder::open(self.to, if self.keep_names { Naming::Kept } else { selection.naming }, &listing)?;
        let mut outcome = Outcome { folder: folder.path.clone(), ..Outcome::default() };
        for (fault, may_hide_data) in listing.faults {
            link.observer.warn(&fault);
            outcome.problems.extend(may_hide_data.then_some(fault));
        }
        link.observer.begin(chosen.iter().try_fold(0u64, |sum, &index| sum.checked_add(listing.files[index].size?)));
        for (&index, left) in chosen.iter().zip((0..chosen.len()).rev()) {
            let file = &listing.files[index];
            let number = index + 1;
            let name = printable(&file.name);
            match fetch(&mut link, file, &folder, number).and_then(|done| folder.check(done)) {
                Ok(done) => {
                    link.observer.done(&done);
                    outcome.files.push(done);
                }
                // One unreadable file must not cost the others, but a module that is gone costs all.
                Err(error) => {
                    outcome.problems.push(format!(
                        "{name} was not downloaded{}: {error}",
                        if folder.path_for(file, number).with_added_extension(copy::INCOMPLETE).exists() {
                            " whole"
                        } else {
                            ""
                        }
                    ));
                    if matches!(error, Error::Changed) || link.connected().map(|it| link.source = Some(it)).is_err() {
                        outcome.problems.extend((left > 0).then(|| format!("nor were the {left} after it")));
                        break;
                    }
                }
            }
        }
        // People erase a cartridge once this has succeeded.
        if outcome.problems.is_empty() {
            let files = link.files.clone().unwrap_or_default();
            outcome.problems.extend(match link.persist(|source, _, _| check_unchanged(source, &files)) {
                Ok(0) => None,
                Ok(more) => Some(format!("more files have come meanwhile ({more}); run it again for them")),
                Err(error) => Some(format!("the copies are not confirmed: {error}")),
            });
        }
        folder.close(&outcome.files)?;
        Ok(Outcome { reconnections: link.reconnections, ..outcome })
    }
}

fn fetch(link: &mut Link<'_>, file: &RemoteFile, folder: &Folder, number: usize) -> Result<Downloaded> {
    let path = folder.path_for(file, number);
    // An empty copy has nothing to compare.
    let is_short = std::fs::metadata(&path).is_ok_and(|found| (1..file.size.unwrap_or(0)).contains(&found.len()));
    let mut copy = Copy::open(&path, is_short && folder.lists(&path))?;
    let name = printable(&file.name);
    link.observer.advance(&name, copy.length());
    link.persist(|source, observer, has_advanced| {
        copy.complete_from(source, file, &mut |bytes| {
            *has_advanced |= bytes > 0;
            observer.advance(&name, bytes);
        })
    })?;
    copy.finish(name)
}
