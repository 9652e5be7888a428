//! What a report may say of a run, and what it must own up to.

use rmm_media::{Drive, EraseCommand, HiddenArea, Interface, MediumKind};

use crate::{Dossier, DriveEraseResult, Standing, Verdict};

const REVISION_1: &str = "NIST SP 800-88 Rev. 1 (December 2014)";
const REVISION_2: &str = "NIST SP 800-88 Rev. 2 (September 2025)";

pub(super) struct Claim {
    /// With its edition.
    pub category: Option<(&'static str, &'static str)>,
    pub reason: Option<&'static str>,
}

/// The drive's command, if it was shown to have worked.
fn purged_by(dossier: &Dossier) -> Option<EraseCommand> {
    dossier
        .annex
        .purge
        .as_ref()?
        .command
        .filter(|_| matches!(dossier.record.run.drive_erase, DriveEraseResult::Done(_)))
}

fn accepted(dossier: &Dossier) -> usize {
    dossier.record.table.with_standing(Standing::Accepted).count()
}

pub(super) fn nist(dossier: &Dossier) -> Claim {
    let medium = &dossier.record.run.medium;
    let drive = dossier.annex.drive.as_ref();
    let hindrances = [
        (dossier.verdict() != Verdict::Pass, "the run has not passed"),
        (medium.simulated_faults, "the run is a rehearsal"),
        (medium.kind != MediumKind::Disk, "the medium is no whole drive"),
        (!drive.is_none_or(Drive::is_whole), "the drive has, or may have, other namespaces"),
        (accepted(dossier) > 0, "blocks were accepted that could not be erased"),
        (medium.hidden_area == HiddenArea::Present, "the drive has a hidden area"),
        (medium.hidden_area == HiddenArea::Unknown, "it is not known whether the drive has a hidden area"),
    ];
    if let Some((_, reason)) = hindrances.into_iter().find(|(applies, _)| *applies) {
        return Claim { category: None, reason: Some(reason) };
    }
    let clear = |reason| Claim { category: Some(("Clear", REVISION_2)), reason };
    match purged_by(dossier) {
        None => {
            clear(dossier.record.run.request.drive_erase.then_some("the drive's own erase was not made, or has failed"))
        }
        Some(_) if dossier.annex.purge.as_ref().is_some_and(|it| it.was_followed_by_wait) => {
            clear(Some("the run has waited since the drive's own erase"))
        }
        Some(EraseCommand::SecureDiscard) => clear(Some("a secure discard does not count as a Purge")),
        // The first revision names it. The second asks for a dedicated sanitize command.
        Some(EraseCommand::NvmeFormat) => Claim { category: Some(("Purge", REVISION_1)), reason: None },
        Some(_) => Claim { category: Some(("Purge", REVISION_2)), reason: None },
    }
}

pub(super) fn summary(dossier: &Dossier) -> String {
    let record = &dossier.record;
    let run = &dossier.record.run;
    let blocks = record.geometry.blocks(run.medium.size);
    let failed = record.failed().count();
    let outcome = match (dossier.verdict(), accepted(dossier)) {
        (Verdict::Pass, 0) => format!("All {blocks} physical blocks were overwritten and read back."),
        (Verdict::Pass, count) => format!(
            "An operator accepted {count} of {blocks} physical blocks that could not be erased, and may still hold data. All others were overwritten and read back."
        ),
        (Verdict::Fail, _) if dossier.annex.obstacles.is_empty() => {
            format!("{failed} of {blocks} physical blocks could not be erased, and may still hold data.")
        }
        (Verdict::Fail, _) => {
            "Every sector that took a write was overwritten, but the medium may still hold data.".into()
        }
        (Verdict::Incomplete, _) => {
            format!("The run has not ended: it stands at \"{}\". The medium may still hold data.", run.step)
        }
    };
    let rehearsal = "REHEARSAL on a temporary overlay: the files beneath it still hold all their data.";
    let hidden = "The drive's hidden area was NOT overwritten.";
    let sentences = (run.medium.is_overlay().then(|| rehearsal.into()).into_iter())
        .chain(dossier.annex.obstacles.iter().map(ToString::to_string))
        .chain([outcome])
        .chain((run.medium.hidden_area == HiddenArea::Present).then(|| hidden.into()));
    sentences.collect::<Vec<String>>().join(" ")
}

pub(super) fn limits(dossier: &Dossier) -> Vec<String> {
    const SETUPS: &str = "Stored setups were overwritten and deleted from the module's state folder. The disk that holds that folder was not sanitized.";
    let medium = &dossier.record.run.medium;
    let annex = &dossier.annex;
    if medium.is_overlay() {
        let rehearsal = "This run is a rehearsal. The medium is a temporary overlay on files that were never written, and no recording was destroyed.";
        return vec![rehearsal.into(), SETUPS.into()];
    }
    let reach = match medium.kind {
        _ if medium.is_undescribed() => {
            "The medium is neither a disk nor an image file. This report claims nothing about where it keeps its data, or about its caches."
        }
        MediumKind::Image => {
            "The medium is an image file. This report claims nothing about the disk beneath it: the file system's journal, freed blocks, snapshots and backups may still hold the data."
        }
        MediumKind::Partition => {
            "The medium is one partition, or another part. The rest of its disk or image was not touched."
        }
        MediumKind::Disk => "Only the sectors that the drive shows were overwritten.",
    };
    let is_purged = purged_by(dossier).is_some();
    let reallocated =
        annex.health_after.as_ref().and_then(|health| health.reallocated_sectors).filter(|&count| count > 0);
    let is_cached = !medium.direct_io && !medium.is_undescribed();
    let can_hide_more = annex.drive.as_ref().is_some_and(|it| matches!(it.interface, Interface::Sas | Interface::Card));
    let limits = [
        (!annex.kept_old_data.is_empty(), format!("Blocks that took writes and still showed old data, whatever they show now: {}.", annex.kept_old_data.len())),
        (annex.restarts > 0, "The run began again, since the medium showed something that it had not written. Unless it was used or swapped meanwhile, a cache may hide sectors that take no writes.".into()),
        (can_hide_more, "Neither a SAS drive's clipped capacity nor an eMMC's boot partitions were looked for.".into()),
        (!is_purged, "An overwrite is \"Clear\" at most under NIST SP 800-88, never \"Purge\" or \"Destroy\".".into()),
        (true, reach.into()),
        (!annex.drive.as_ref().is_none_or(Drive::is_whole), "The medium is one NVMe namespace. Others were not touched.".into()),
        (!is_purged, "No overwrite reaches a drive's spare, reallocated or wear-levelled cells, or its own cache.".into()),
        (is_purged, "That the drive's own erase reached its spare and reallocated cells is the drive's word: no host can read those.".into()),
        (reallocated.is_some() && !is_purged, format!("The drive has reallocated {} sectors, whose old cells may still hold data.", reallocated.unwrap_or(0))),
        (true, "Each pass was read back only after all of it was written. No host can rule out that the drive's cache has answered for a sector that takes no writes: verify the medium after cycling its power.".into()),
        (medium.hidden_area == HiddenArea::Present, "THE DRIVE HAS A HIDDEN AREA, which was not overwritten.".into()),
        (medium.hidden_area == HiddenArea::Unknown, "Whether there is a hidden area, such as a host protected area, is unknown.".into()),
        (!dossier.record.table.label_blocks().is_empty(), "Bad blocks are mapped out, so other software cannot read this medium raw. Read it through rmm.".into()),
        (true, SETUPS.into()),
        (annex.had_transcript, "The module's transcript file was not changed, and may name the recordings.".into()),
        (annex.kernel_cache_error.is_some(), "The kernel may still have pages of the medium's partitions in memory, until the station is restarted.".into()),
        (is_cached, "The file system has no direct I/O. Before each read-back the kernel was asked to drop its cache, which it may refuse.".into()),
        (medium.simulated_faults, "A fault plan was in force: this run is a rehearsal, and its faults may be simulated.".into()),
    ];
    limits.into_iter().filter(|(applies, _)| *applies).map(|(_, limit)| limit).collect()
}
