//! The claims that a report may make about a run, and the limits that it must state.

use rmm_media::{Drive, EraseCommand, HiddenArea, Interface, MediumKind};

use crate::{DriveEraseResult, EraseStatus, RunState, Verdict};

const REVISION_1: &str = "NIST SP 800-88 Rev. 1 (December 2014)";
const REVISION_2: &str = "NIST SP 800-88 Rev. 2 (September 2025)";

pub(super) struct Claim {
    /// The category under NIST SP 800-88, and the edition that the claim is based on.
    pub category: Option<(&'static str, &'static str)>,
    /// Why no category is claimed, or no more than "Clear".
    pub reason: Option<&'static str>,
}

/// The words that name `edition` after a category.
pub(super) fn cite(edition: &str) -> String {
    let status = if edition == REVISION_1 { ", which was withdrawn on 2025-09-26" } else { "" };
    format!(", by {edition}{status}")
}

/// The drive's command, if it was shown to have worked.
fn successful_purge_command(run_state: &RunState) -> Option<EraseCommand> {
    match run_state.record.run.drive_erase {
        DriveEraseResult::Done(_) => run_state.annex.purge.as_ref()?.command,
        _ => None,
    }
}

/// Whether `command` may do no more than change the drive's key. A Format is free to do that.
fn may_be_cryptographic(command: EraseCommand) -> bool {
    use EraseCommand::{AtaCryptoScramble, NvmeCryptoErase, NvmeFormat, ScsiCryptoErase};
    matches!(command, AtaCryptoScramble | NvmeCryptoErase | NvmeFormat | ScsiCryptoErase)
}

fn accepted_count(run_state: &RunState) -> usize {
    run_state.record.table.with_standing(EraseStatus::Accepted).count()
}

/// Why the run can claim no category at all.
fn reason_for_no_category(run_state: &RunState) -> Option<&'static str> {
    let medium = &run_state.record.run.medium;
    let drive = run_state.annex.drive.as_ref();
    if run_state.verdict() != Verdict::Pass {
        Some("the run has not passed")
    } else if medium.simulated_faults {
        Some("the run is a rehearsal")
    } else if medium.kind != MediumKind::Disk || drive.is_some_and(|it| it.is_slice) {
        Some("the medium is no whole drive")
    } else if drive.is_some_and(|it| it.is_virtual) {
        Some("the disk is virtual, so nothing is known of the media beneath it")
    } else if !drive.is_none_or(Drive::has_no_other_namespace) {
        Some("the drive has, or may have, other namespaces")
    } else if accepted_count(run_state) > 0 {
        Some("blocks were accepted that could not be erased")
    } else {
        match medium.hidden_area {
            HiddenArea::Present => Some("the drive has a hidden area"),
            HiddenArea::Unknown => Some("it is not known whether the drive has a hidden area"),
            HiddenArea::Absent => None,
        }
    }
}

pub(super) fn nist_claim(run_state: &RunState) -> Claim {
    if let Some(reason) = reason_for_no_category(run_state) {
        return Claim { category: None, reason: Some(reason) };
    }
    let clear = |reason| Claim { category: Some(("Clear", REVISION_2)), reason };
    match successful_purge_command(run_state) {
        None if run_state.record.run.request.drive_erase => {
            clear(Some("the drive's own erase was not made, or has failed"))
        }
        None => clear(None),
        Some(_) if run_state.annex.purge.as_ref().is_some_and(|it| it.was_followed_by_wait) => {
            clear(Some("the run has waited since the drive's own erase"))
        }
        Some(EraseCommand::SecureDiscard) => clear(Some("a secure discard does not count as a Purge")),
        // The first revision counts Format NVM as a Purge. The second asks for a dedicated sanitize command.
        Some(EraseCommand::NvmeFormat) => Claim { category: Some(("Purge", REVISION_1)), reason: None },
        Some(_) => Claim { category: Some(("Purge", REVISION_2)), reason: None },
    }
}

pub(super) fn summary(run_state: &RunState) -> String {
    let record = &run_state.record;
    let run = &run_state.record.run;
    let blocks = record.geometry.blocks(run.medium.size);
    let failed = record.failed().count();
    let outcome = match (run_state.verdict(), accepted_count(run_state)) {
        (Verdict::Pass, 0) => format!("All {blocks} physical blocks were overwritten and read back."),
        (Verdict::Pass, count) => format!(
            "An operator accepted {count} of {blocks} physical blocks that could not be erased, and may still hold data. All others were overwritten and read back."
        ),
        (Verdict::Fail, _) if run_state.annex.obstacles.is_empty() => {
            format!("{failed} of {blocks} physical blocks could not be erased, and may still hold data.")
        }
        (Verdict::Fail, _) => {
            "Every sector that took a write was overwritten, but the medium may still hold data.".into()
        }
        (Verdict::Incomplete, _) => {
            format!("The run has not ended: it stands at \"{}\". The medium may still hold data.", run.step)
        }
    };
    let mut sentences = Vec::new();
    if run.medium.is_overlay() {
        sentences.push("REHEARSAL on a temporary overlay: the files beneath it still hold all their data.".into());
    }
    sentences.extend(run_state.annex.obstacles.iter().map(ToString::to_string));
    sentences.push(outcome);
    if run.medium.hidden_area == HiddenArea::Present {
        sentences.push("The drive's hidden area was NOT overwritten.".into());
    }
    sentences.join(" ")
}

pub(super) fn limits(run_state: &RunState) -> Vec<String> {
    const SETUPS_LIMIT: &str = "Stored setups were overwritten and deleted from the module's state folder. The disk that holds that folder was not sanitized.";
    let medium = &run_state.record.run.medium;
    let annex = &run_state.annex;
    if medium.is_overlay() {
        let rehearsal = "This run is a rehearsal. The medium is a temporary overlay on files that were never written, and no recording was destroyed.";
        return vec![rehearsal.into(), SETUPS_LIMIT.into()];
    }
    let scope = match medium.kind {
        _ if medium.is_undescribed() => {
            "The medium is neither a disk nor an image file. This report claims nothing about where it keeps its data, or about its caches."
        }
        MediumKind::Image => {
            "The medium is an image file. This report claims nothing about the disk beneath it: the file system's journal, freed blocks, snapshots and backups may still hold the data."
        }
        MediumKind::Partition => {
            "The medium is one partition, or another part. The rest of its disk or image was not touched."
        }
        MediumKind::Disk if annex.drive.as_ref().is_some_and(|it| it.is_slice) => {
            "The medium is a slice. The rest of its disk or image was not touched."
        }
        MediumKind::Disk if annex.drive.as_ref().is_some_and(|it| it.is_virtual) => {
            "The disk is virtual. Neither an overwrite nor its erase command says anything of the media beneath it, or of their snapshots."
        }
        MediumKind::Disk => "Only the sectors that the drive shows were overwritten.",
    };
    let is_purged = successful_purge_command(run_state).is_some();
    let reallocated = annex.health_after.as_ref().and_then(|health| health.reallocated_sectors).unwrap_or(0);
    let mut limits = Vec::new();
    let mut add = |limit: &str| limits.push(limit.to_owned());
    if !annex.kept_old_data.is_empty() {
        let count = annex.kept_old_data.len();
        add(&format!("Blocks that took writes and still showed old data, whatever they show now: {count}."));
    }
    if annex.restarts > 0 {
        add(
            "The run began again, since the medium showed something that it had not written. Unless it was used or swapped meanwhile, a cache may hide sectors that take no writes.",
        );
    }
    if annex.drive.as_ref().is_some_and(|it| matches!(it.interface, Interface::Sas | Interface::Card)) {
        add("Neither a SAS drive's clipped capacity nor an eMMC's boot partitions were looked for.");
    }
    if !is_purged {
        add("An overwrite is \"Clear\" at most under NIST SP 800-88, never \"Purge\" or \"Destroy\".");
    }
    add(scope);
    if !annex.drive.as_ref().is_none_or(Drive::has_no_other_namespace) {
        add("The medium is one NVMe namespace. Others were not touched.");
    }
    if is_purged {
        add(
            "That the drive's own erase reached its spare and reallocated cells is the drive's word: no host can read those.",
        );
        if successful_purge_command(run_state).is_some_and(may_be_cryptographic) {
            add(
                "A cryptographic erase is a Purge only if the drive has never stored plaintext, and every copy of its key is destroyed. No host can see either.",
            );
        }
    } else {
        add("No overwrite reaches a drive's spare, reallocated or wear-levelled cells, or its own cache.");
        if reallocated > 0 {
            add(&format!("The drive has reallocated {reallocated} sectors, whose old cells may still hold data."));
        }
    }
    match &annex.power_cycle {
        Some(cycle) => add(&format!(
            "The address test was read back after a power cycle ({cycle}). No host can rule out that a cache which keeps its data without power has answered for a sector that takes no writes."
        )),
        None => add(
            "Each pass was read back only after all of it was written. No host can rule out that the drive's cache has answered for a sector that takes no writes: verify the medium after cycling its power.",
        ),
    }
    match medium.hidden_area {
        HiddenArea::Present => add("THE DRIVE HAS A HIDDEN AREA, which was not overwritten."),
        HiddenArea::Unknown => add("Whether there is a hidden area, such as a host protected area, is unknown."),
        HiddenArea::Absent => {}
    }
    if !run_state.record.table.label_blocks().is_empty() {
        add("Bad blocks are mapped out, so other software cannot read this medium raw. Read it through rmm.");
    }
    add(SETUPS_LIMIT);
    if annex.had_transcript {
        add("The module's transcript file was not changed, and may name the recordings.");
    }
    if annex.kernel_cache_error.is_some() {
        add("The kernel may still have pages of the medium's partitions in memory, until the station is restarted.");
    }
    if !medium.direct_io && !medium.is_undescribed() {
        add(
            "The file system has no direct I/O. Before each read-back the kernel was asked to drop its cache, which it may refuse.",
        );
    }
    if medium.simulated_faults {
        add("A fault plan was in force: this run is a rehearsal, and its faults may be simulated.");
    }
    limits
}
