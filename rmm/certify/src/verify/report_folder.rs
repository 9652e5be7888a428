//! Finds each medium's latest report in a folder of reports.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use rmm_sanitize::{FullReport, MediumIdentity};

use super::report::{is_in_card_reader, is_later};
use crate::filing::visit_records;

/// The reports that match one medium.
#[derive(Default)]
struct Matches {
    latest: Option<(PathBuf, FullReport)>,
    asset_tags: BTreeSet<Option<String>>,
}

/// Returns the path of the latest report of each of `media` in `folder`, or why it has none.
pub(super) fn find_latest(folder: &Path, media: &[&MediumIdentity]) -> anyhow::Result<Vec<anyhow::Result<PathBuf>>> {
    let mut all_matches: Vec<Matches> = media.iter().map(|_| Matches::default()).collect();
    visit_records(folder, |path, file| {
        let Ok((full, _)) = FullReport::from_signed(file) else { return };
        for (medium, matches) in media.iter().zip(&mut all_matches) {
            if full.medium().is_same(medium) {
                matches.add(path, &full);
            }
        }
    })?;
    Ok(media.iter().zip(all_matches).map(|(medium, matches)| matches.choose(medium, folder)).collect())
}

impl Matches {
    fn add(&mut self, path: &Path, full: &FullReport) {
        self.asset_tags.insert(full.annex.particulars.asset_tag.clone());
        let is_latest = self.latest.as_ref().is_none_or(|(_, other)| {
            if other.run_id == full.run_id {
                full.report.issued > other.report.issued
            } else {
                is_later(&full.report, &other.report)
            }
        });
        if is_latest {
            self.latest = Some((path.to_owned(), full.clone()));
        }
    }

    fn choose(self, medium: &MediumIdentity, folder: &Path) -> anyhow::Result<PathBuf> {
        let folder = folder.display();
        let description = &medium.description;
        let has_own_name =
            description.file_id.is_some() || (description.serial.is_some() && !is_in_card_reader(medium));
        if !has_own_name && self.asset_tags.len() > 1 {
            bail!("{folder} has reports of several media that look like this one; give its own with --report");
        }
        let missing =
            || anyhow!("{folder} has no report of this medium; for a copy of an image, name the report's file");
        self.latest.map(|(path, _)| path).ok_or_else(missing)
    }
}
