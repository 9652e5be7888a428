//! The steps of copying a volume's files: choosing the folders, copying, reading everything again, and the last check.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use jiff::ZonedDateTime;
use rmm_os::placing;
use rmm_volume::{FolderSeries, Naming};

use super::copy::{Copy, FinishedCopy};
use super::examiner::{Examined, Follower, examine};
use super::folder::{Folder, NamingRules};
use super::own_folder::{begins_alike, open_own_folder};
use super::sums::sum_of_file;
use super::{
    Copied, CopyOptions, Failure, Listing, Original, Originals, Outcome, Problem, Transfer, recheck_directory,
};
use crate::{Progress, Silent, printable};

/// The extension of a copy that a second read has not confirmed.
const SUSPECT_EXTENSION: &str = "suspect";

/// A copy of a volume that is under way. Its folders stay locked until it is dropped.
pub struct CopyJob<'a> {
    listing: &'a Listing,
    options: &'a CopyOptions<'a>,
    progress: &'a dyn Progress,
    /// The indices of the files to copy.
    chosen: Vec<usize>,
    folders: Vec<Folder>,
    /// The indices of the folders that take no more files.
    full_folders: Vec<usize>,
    /// Whether the source is gone or changed, or every folder is full.
    has_stopped: bool,
    /// How often the source had been opened when the first file began.
    openings_at_start: u32,
    pub outcome: Outcome,
}

impl<'a> CopyJob<'a> {
    /// Chooses the files and opens the folders. Fails only if no folder can be opened.
    pub fn open(
        originals: &mut dyn Originals,
        listing: &'a Listing,
        options: &'a CopyOptions<'a>,
        progress: &'a dyn Progress,
    ) -> Result<Self, Failure> {
        let files = &listing.files;
        let chosen =
            options.choice.among(files.iter().map(|file| (&file.name[..], &file.times))).map_err(Failure::Source)?;
        let rules = NamingRules { options, files, now: ZonedDateTime::now().datetime() };
        let first_day = files.iter().find_map(|file| file.times.created()).unwrap_or(rules.now);
        let series = FolderSeries::new(options.naming, &listing.volume, first_day);
        let mut folders = Vec::new();
        let mut failures = Vec::new();
        for (index, parent) in options.to.iter().enumerate() {
            let opened = if options.naming == Naming::Kept && !options.is_one_of_several {
                Folder::open(index, parent, rules)
            } else {
                open_own_folder(index, parent, &series, rules, originals)
            };
            match opened {
                Ok(folder) => folders.push(folder),
                Err(failure) => failures.push(failure),
            }
        }
        if folders.is_empty() {
            return Err(failures.into_iter().next().unwrap_or(Failure::NoCopyLeft));
        }
        let mut problems = listing.report_faults(progress);
        problems.extend(failures.into_iter().map(Problem::Folder));
        let paths = folders.iter().map(|folder| folder.path.clone()).collect();
        Ok(Self {
            listing,
            options,
            progress,
            chosen,
            folders,
            full_folders: Vec::new(),
            has_stopped: false,
            openings_at_start: originals.openings(),
            outcome: Outcome { folders: paths, files: Vec::new(), problems },
        })
    }

    /// Copies each chosen file into each folder, from one read.
    pub fn copy(&mut self, originals: &mut dyn Originals) {
        let files = &self.listing.files;
        self.progress.begin(self.chosen.iter().try_fold(0u64, |sum, &index| sum.checked_add(files[index].size?)));
        for (tried, index) in self.chosen.clone().into_iter().enumerate() {
            self.progress.working_on(&printable(&files[index].name));
            if let Some(mut copied) = self.copy_one(originals, index) {
                let is_damaged = copied.findings.as_ref().is_some_and(|findings| findings.is_damaged);
                // Only a second read tells damage on the cartridge from damage on the way.
                if is_damaged && !copied.is_read_twice && !self.options.will_verify {
                    self.progress.note(&format!("{} is damaged, and is read a second time.", copied.name));
                    self.read_again(originals, &mut copied, &Silent);
                }
                if !copied.copies.is_empty() {
                    self.progress.copied(&copied);
                    self.outcome.files.push(copied);
                }
            }
            let left = self.chosen.len() - tried - 1;
            if self.has_stopped && left > 0 {
                self.outcome.problems.push(Problem::NotTried(left));
                break;
            }
        }
    }

    fn copy_one(&mut self, originals: &mut dyn Originals, index: usize) -> Option<Copied> {
        let Listing { files, block_size, .. } = self.listing;
        let file = &files[index];
        let mut transfer = Transfer::new(file, self.progress);
        for folder in self.folders.iter().filter(|folder| !self.full_folders.contains(&folder.index)) {
            transfer.add(folder.index, Copy::open(&folder.path_for(files, index), file, folder));
        }
        let arrival = transfer.arrival.clone();
        let mut follower = None;
        if self.options.is_download
            && let Some(copy) = transfer.first_copy()
            && let Ok(shared_file) = copy.share_file()
        {
            follower = Follower::start(shared_file, arrival, file, *block_size).map(|it| (copy.folder, it));
        }
        let transferred = transfer.run(originals);
        for (folder, failure) in transferred.failures {
            self.note_failure(originals, file, folder, failure);
        }
        let first = transferred.copies.first()?;
        let mut copied = Copied {
            name: printable(&file.name),
            index,
            size: first.size,
            sha256: None,
            findings: None,
            resumed_from: first.resumed_from,
            is_read_twice: transferred.copies.iter().all(|copy| copy.resumed_from == copy.size && !copy.has_had_filler),
            copies: Vec::new(),
        };
        if !self.options.is_download {
            return Some(Copied { copies: transferred.copies, ..copied });
        }
        let examined = match follower {
            Some((folder, follower)) if folder == first.folder && !first.has_had_filler => follower.finish(),
            _ => examine(&first.path, file, *block_size),
        };
        let Examined { sha256, findings } = match examined.map_err(Failure::reading_back(&first.path)) {
            Ok(examined) => examined,
            Err(failure) => {
                self.note_failure(originals, file, Some(first.folder), failure);
                return None;
            }
        };
        for copy in transferred.copies {
            if self.contradicts_its_sum(&copy, &sha256) {
                self.note_failure(originals, file, Some(copy.folder), Failure::OtherSum(copy.path));
            } else {
                copied.copies.push(copy);
            }
        }
        Some(Copied { sha256: Some(sha256), findings: Some(findings.into()), ..copied })
    }

    /// Whether an earlier download has finished `copy`, and listed another sum than `sha256` for it.
    fn contradicts_its_sum(&self, copy: &FinishedCopy, sha256: &str) -> bool {
        let folder = self.folders.iter().find(|folder| folder.index == copy.folder);
        let listed = folder.and_then(|folder| folder.sums.get(&copy.path));
        copy.resumed_from == copy.size && listed.is_some_and(|sum| sum != sha256)
    }

    /// Adds the problem, and decides whether to go on. One unreadable file must not stop the others from being copied.
    fn note_failure(
        &mut self,
        originals: &mut dyn Originals,
        file: &Original,
        folder: Option<usize>,
        failure: Failure,
    ) {
        if let Some(folder) = folder
            && failure.is_destination_full()
        {
            self.full_folders.push(folder);
        }
        self.has_stopped |= match failure {
            Failure::Changed => true,
            Failure::Source(_) => !originals.is_reachable(),
            _ => self.full_folders.len() >= self.folders.len(),
        };
        self.outcome.problems.push(Problem::File { name: printable(&file.name), failure });
    }

    /// Reads every copied file from the source again, and compares it with each copy as its disk gives it.
    pub fn verify(&mut self, originals: &mut dyn Originals) {
        let mut files = std::mem::take(&mut self.outcome.files);
        self.progress.begin(Some(files.iter().map(|file| file.size).sum()));
        for copied in &mut files {
            copied.is_read_twice = false;
            if !self.has_stopped {
                self.progress.working_on(&format!("verifying {}", copied.name));
                self.read_again(originals, copied, self.progress);
            }
        }
        files.retain(|copied| !copied.copies.is_empty());
        self.outcome.files = files;
    }

    /// Compares the copies of `copied` with a second read, and takes those that differ out of it.
    fn read_again(&mut self, originals: &mut dyn Originals, copied: &mut Copied, progress: &dyn Progress) {
        let file = &self.listing.files[copied.index];
        let mut transfer = Transfer::new(file, progress);
        for copy in &copied.copies {
            transfer.add(copy.folder, Copy::reopen(copy));
        }
        transfer.needs_every_byte = true;
        let transferred = transfer.run(originals);
        copied.is_read_twice = !transferred.copies.is_empty();
        for (folder, mut failure) in transferred.failures {
            let place = copied.copies.iter().position(|copy| Some(copy.folder) == folder);
            if let Some(place) = place {
                if matches!(failure, Failure::OtherData(_))
                    && matches!(originals.recheck_directory(), Err(Failure::Changed))
                {
                    failure = Failure::Changed;
                } else {
                    let copy = copied.copies.remove(place);
                    if matches!(failure, Failure::OtherData(_)) {
                        failure = explain_difference(&copy, copied.sha256.as_deref());
                    }
                }
            }
            self.note_failure(originals, file, folder, failure);
        }
    }

    /// Syncs the folders, and lists the sums of the copies in them.
    pub fn save(&mut self) {
        for folder in &mut self.folders {
            for file in &self.outcome.files {
                if let Some(copy) = file.copies.iter().find(|copy| copy.folder == folder.index)
                    && let Some(sum) = &file.sha256
                {
                    folder.sums.set(&copy.path, sum);
                }
            }
            if let Err(failure) = folder.save() {
                self.outcome.problems.push(Problem::Unconfirmed(failure));
            }
        }
    }

    /// Ends the job. Its folders stay locked until the returned files are closed.
    pub fn into_locks(self) -> Vec<File> {
        self.folders.into_iter().filter_map(|folder| folder.lock).collect()
    }

    /// Adds a problem unless the source still has the cartridge and the directory that were copied.
    pub fn check_unchanged(&mut self, originals: &mut dyn Originals) {
        if self.has_stopped {
            return;
        }
        let mut problem = recheck_directory(originals);
        // A cartridge with the very same directory may have been put in between two connections.
        if problem.is_none() && originals.openings() != self.openings_at_start {
            problem = self.check_first_flight(originals).err().map(Problem::Unconfirmed);
        }
        self.outcome.problems.extend(problem);
    }

    fn check_first_flight(&self, originals: &mut dyn Originals) -> Result<(), Failure> {
        let is_telling = |file: &&Copied| file.size > 0 && rmm_volume::ConfigurationFile::named(&file.name).is_none();
        if let Some(first) = self.outcome.files.iter().find(is_telling)
            && !begins_alike(first.path(), &self.listing.files[first.index], originals)?
        {
            return Err(Failure::Changed);
        }
        Ok(())
    }
}

/// Finds out why `copy` differs from a second read. A copy that this run has written is set aside, so that nobody takes
/// it for a good one, and the next run makes another.
fn explain_difference(copy: &FinishedCopy, sha256: Option<&str>) -> Failure {
    let is_as_written = match sum_of_file(&copy.path) {
        Ok(sum) => Some(sum.as_str()) == sha256,
        Err(cause) => return Failure::ReadBack { path: copy.path.clone(), cause },
    };
    let mut path = copy.path.clone();
    if copy.resumed_from < copy.size {
        match set_aside(&path) {
            Ok(new_path) => path = new_path,
            Err(cause) => return Failure::Destination { path, cause },
        }
    }
    if is_as_written { Failure::ReadsDiffer(path) } else { Failure::NotKept(path) }
}

fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let mut new_path = path.with_added_extension(SUSPECT_EXTENSION);
    let mut number = 1;
    while new_path.symlink_metadata().is_ok() {
        number += 1;
        new_path = path.with_added_extension(format!("{SUSPECT_EXTENSION}{number}"));
    }
    placing::rename_without_replacing(path, &new_path)?;
    Ok(new_path)
}
