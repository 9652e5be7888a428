//! Opens the media to sanitize, refuses any that must not be erased, and checks that none has been swapped.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use rmm_cartridge::OpenedMedium;
use rmm_cartridge::state_home::escaped;
use rmm_jobs::Progress;
use rmm_media::{Access, Drive, HiddenAreaState, Storage};
use rmm_sanitize::{FullReport, MediumIdentity};

use super::Options;
use crate::filing::{Destination, read_regular_file};

/// An opened and identified medium that is to be sanitized.
pub struct Subject {
    pub opened: OpenedMedium,
    pub identity: MediumIdentity,
    /// The base name of this medium's files and folders. It is unique within the batch.
    pub(super) name: String,
}

/// Opens every medium of `options`, and fails if any must not be erased.
pub fn open_all(options: &Options) -> anyhow::Result<Vec<Subject>> {
    ensure!(
        options.asset_tags.is_empty() || options.asset_tags.len() == options.media.len(),
        "give one --asset-tag for each medium, in their order: there are {} for {}",
        options.asset_tags.len(),
        options.media.len()
    );
    let mut subjects: Vec<Subject> = Vec::new();
    for path in &options.media {
        if let Ok(real_path) = path.canonicalize() {
            let is_same = |other: &Subject| other.opened.path.canonicalize().is_ok_and(|other| other == real_path);
            ensure!(!subjects.iter().any(is_same), "{} is named twice", path.display());
        }
        let (mut opened, identity) = open(path, options.state.as_deref())?;
        let name = batch_name(&identity, |name| subjects.iter().any(|other| other.name == name));
        if options.has_several_media()
            && let Some(state) = &options.state
        {
            opened = opened.with_state(&state.join(format!("{name}.state")))?;
        }
        let is_state_shared = opened.state.is_some() && subjects.iter().any(|other| other.opened.state == opened.state);
        ensure!(
            !is_state_shared,
            "{} shows the serial number of another of these disks; --state gives each its own folder",
            path.display()
        );
        subjects.push(Subject { opened, identity, name });
    }
    Ok(subjects)
}

/// Opens and identifies one medium. Fails if the medium is in use or covers only part of its image file.
fn open(path: &Path, state: Option<&Path>) -> anyhow::Result<(OpenedMedium, MediumIdentity)> {
    let opened = OpenedMedium::open(path, Access::ReadWrite, state)?;
    if let Some(usage) = opened.medium.system_use()? {
        bail!("{} is {usage}, and is left alone", path.display());
    }
    if let Some(user) = opened.medium.condition()?.other_user {
        bail!("{} is {user}, which may write the old data back; detach that first, or name it instead", path.display());
    }
    let identity = opened.identity()?;
    let size = opened.medium.size();
    ensure!(
        identity.description.size == size,
        "{} covers {size} of its image's {} bytes; detach it, and name the image",
        path.display(),
        identity.description.size
    );
    Ok((opened, identity))
}

/// The base name of the files and folders of `medium`, among the media of one command.
pub(crate) fn batch_name(medium: &MediumIdentity, is_taken: impl Fn(&str) -> bool) -> String {
    numbered_name(&short_name(medium), is_taken)
}

/// Returns `name` if it is free, or else the first of `name-2`, `name-3` and so on that is not taken.
pub(super) fn numbered_name(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut candidate = name.to_owned();
    let mut number = 1;
    while is_taken(&candidate) {
        number += 1;
        candidate = format!("{name}-{number}");
    }
    candidate
}

fn file_name(medium: &MediumIdentity) -> String {
    Path::new(&medium.description.path).file_name().unwrap_or_default().to_string_lossy().into()
}

/// The medium's serial number or else its file name, made safe for use in the name of a file.
fn short_name(medium: &MediumIdentity) -> String {
    let Some(serial) = &medium.description.serial else {
        return file_name(medium).split('.').map(escaped).collect::<Vec<_>>().join(".");
    };
    match medium.drive.as_ref().and_then(|drive| drive.namespace) {
        None | Some(1) => escaped(serial),
        Some(namespace) => format!("{}-n{namespace}", escaped(serial)),
    }
}

impl Subject {
    pub fn drive(&self) -> Option<&Drive> {
        self.identity.drive.as_ref()
    }

    pub fn file_name(&self) -> String {
        file_name(&self.identity)
    }

    /// Whether the drive has an HPA or a DCO, which are the hidden areas that can be removed.
    pub fn can_be_unhidden(&self) -> bool {
        self.drive().is_some_and(|it| {
            matches!(it.hpa, HiddenAreaState::Present(_)) || matches!(it.dco, HiddenAreaState::Present(_))
        })
    }

    /// Checks that this medium's report can be copied to `json`, and warns if another medium's report has that name.
    pub(crate) fn check_destination(&self, json: &Path, progress: &dyn Progress) -> anyhow::Result<Destination> {
        let destination = Destination::check(json)?;
        let earlier = read_regular_file(json).and_then(|file| FullReport::from_signed(&file).ok());
        if let Some((earlier, _)) = earlier
            && !earlier.medium().is_same(&self.identity)
        {
            let path = json.display();
            let other = earlier.report.medium.path.escape_debug();
            progress.warn(&format!(
                "{path} is the report of {other}, and will be replaced under that name; it is kept as {}",
                json.with_extension("earlier-N.json").display()
            ));
        }
        Ok(destination)
    }

    pub(super) fn check_unchanged(&self) -> anyhow::Result<()> {
        let is_unchanged =
            self.opened.identity()? == self.identity && !self.opened.medium.condition()?.has_lost_its_name;
        ensure!(
            is_unchanged,
            "{} has changed since it was identified, so nothing is erased",
            self.opened.path.display()
        );
        Ok(())
    }

    /// Opens the medium that is called `name` in its batch, and is at `path` after a power cycle.
    pub(super) fn reopen(name: String, path: &Path, state: Option<&Path>) -> anyhow::Result<Self> {
        let (opened, identity) = open(path, state)?;
        Ok(Self { opened, identity, name })
    }

    /// Removes the drive's hidden areas, and opens it again at its new size.
    pub(super) fn unhide(self) -> anyhow::Result<Self> {
        let serial = self.drive().and_then(|drive| drive.serial.clone());
        let OpenedMedium { path, medium, state, .. } = self.opened;
        medium.unhide().with_context(|| format!("cannot unhide {}, so nothing was erased", path.display()))?;
        drop(medium);
        let (opened, identity) = open(&path, state.as_deref())?;
        let reopened = Self { opened, identity, name: self.name };
        ensure!(
            reopened.drive().and_then(|drive| drive.serial.clone()) == serial,
            "{} is another drive by now, so nothing is erased",
            path.display()
        );
        ensure!(
            !reopened.can_be_unhidden(),
            "{} does not show its whole size yet, so nothing was erased; unplug it or restart the machine, and run this again",
            path.display()
        );
        Ok(reopened)
    }
}
