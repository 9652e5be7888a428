//! Records commands in the journal, and judges whether they conform to table 10-5.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rmm_journal::{Part, Rule, Try, Work};

use crate::cdb::Cdb;
use crate::operations::{self, Precedence, TranscriptForm};
use crate::{Failure, Lun, Nexus, Request, Sense};

/// The commands that end a session: RELEASE, START STOP UNIT, PREVENT ALLOW MEDIUM REMOVAL and SYNCHRONIZE CACHE.
const SESSION_ENDING_OPCODES: [u8; 6] = [0x17, 0x57, 0x1B, 0x1E, 0x35, 0x91];

/// A host's activity so far in its session, which is used to judge its later commands.
#[derive(Default)]
pub(crate) struct SessionHistory {
    /// Whether the host has read version 0 in INQUIRY. From then on it must keep to table 10-5 (10.4.1.2).
    pub knows_version_0: AtomicBool,
    has_transferred_any_block: AtomicBool,
    /// Whether the host has read or written a block beyond the directory's first.
    has_transferred_past_directory_start: AtomicBool,
}

/// The part of a command that goes beyond what every target must accept.
struct Extension {
    rule: Rule,
    /// The field, or "" for the command as a whole.
    field: &'static str,
    /// The sense returned by a target that supports only what the table requires.
    refusal: Sense,
}

fn find_extension(request: &Request) -> Option<Extension> {
    let cdb = Cdb(&request.cdb);
    let field_extension = |rule, field, byte| Extension { rule, field, refusal: Sense::invalid_field(byte) };
    let has_rel_adr =
        operations::find_on_any_unit(request.lun, cdb).is_some_and(|it| it.has_rel_adr) && cdb.flag(1, 0x01);
    match (request.lun, operations::find(request.lun, cdb).ok().filter(|it| it.is_required)) {
        // A host finds out which units exist by sending such commands to each.
        (Lun::Absent, Some(operation)) if operation.precedence == Precedence::Always => None,
        (Lun::Absent, _) => {
            Some(Extension { rule: Rule::SCSI_LUN, field: "an absent unit", refusal: Sense::NO_SUCH_UNIT })
        }
        _ if has_rel_adr => Some(field_extension(Rule::SCSI_RELADR, "RelAdr", 1)),
        _ if cdb.flag(cdb.length() - 1, 0x01) => {
            Some(field_extension(Rule::SCSI_RELADR, "the link bit", cdb.length() - 1))
        }
        (_, Some(operation)) => {
            (operation.find_optional_field)(cdb).map(|(name, byte)| field_extension(Rule::SCSI_OPTION, name, byte))
        }
        (_, None) => Some(Extension { rule: Rule::SCSI_COMMAND, field: "", refusal: Sense::INVALID_OPERATION }),
    }
}

fn command_name(request: &Request) -> &'static str {
    operations::find_on_any_unit(request.lun, Cdb(&request.cdb))
        .map_or("an unknown command", |operation| operation.name)
}

fn is_transfer(request: &Request) -> bool {
    operations::find_on_any_unit(request.lun, Cdb(&request.cdb))
        .is_some_and(|it| matches!(it.transcript, TranscriptForm::AsBlocks))
}

impl Nexus {
    /// Tells the journal whether `request` conforms to table 10-5. Returns the sense if strict mode refuses it.
    pub(crate) fn check_conformance(&self, request: &Request) -> Option<Sense> {
        self.host.uses(Part::Scsi);
        let cdb = Cdb(&request.cdb);
        let resolved = Request { lun: self.unit(request.lun), ..*request };
        let Extension { rule, field, refusal } = find_extension(&resolved)?;
        let is_enforced = self.strictness.enforces(rule);
        let separator = if field.is_empty() { "" } else { " with " };
        let detail = format_args!("{} ({:02X}h){separator}{field}", command_name(request), request.cdb[0]);
        let is_forbidden = rule == Rule::SCSI_RELADR
            // A host may have to try LUN 0 before it finds the disk at 32.
            || (request.lun == Lun::Absent && self.disk_number() == 0)
            || (rule == Rule::SCSI_COMMAND && self.history.knows_version_0.load(Relaxed));
        if is_forbidden {
            self.host.deviates(rule, detail);
        } else if !is_enforced && operations::find(resolved.lun, cdb).is_ok() {
            self.host.tries(rule, detail, Try::Granted);
        } else {
            let SessionHistory { has_transferred_any_block, has_transferred_past_directory_start, .. } = &self.history;
            let has_done_work = if SESSION_ENDING_OPCODES.contains(&request.cdb[0]) {
                has_transferred_any_block
            } else {
                has_transferred_past_directory_start
            };
            let has_managed_without = has_done_work.load(Relaxed) && !is_transfer(request);
            self.host.tries(rule, detail, if has_managed_without { Try::Spared } else { Try::Refused(Work::TRANSFER) });
        }
        is_enforced.then_some(refusal)
    }

    /// Records a finished command in the journal. The transport calls this. `failure` is `None` for GOOD.
    pub fn record(&self, request: &Request, failure: Option<Failure>) {
        let cdb = Cdb(&request.cdb);
        if failure.is_none()
            && let Ok(operation) = operations::find(request.lun, cdb)
        {
            match operation.transcript {
                TranscriptForm::AsBlocks => return self.record_transfer(operation.name, cdb),
                TranscriptForm::Omitted => return,
                TranscriptForm::WithCdb => {}
            }
        }
        // A transfer that fails because of the media is not the host's failure.
        if let Some(Failure::CheckCondition(sense)) = failure
            && sense.is_media_problem()
            && is_transfer(request)
        {
            self.host.note_work(Work::TRANSFER);
        }
        let name = command_name(request);
        let unit = match request.lun {
            Lun::Disk if self.disk_number() != 0 => "LUN 32",
            Lun::Disk => "LUN 0",
            Lun::Processor => "LUN 1",
            Lun::Absent => "an absent unit",
        };
        let text = format_args!("{name} to {unit}, CDB {}", hex::encode(&cdb.0[..cdb.length()]));
        self.host.did(text, failure.map_or("GOOD".into(), |failure| failure.to_string()));
    }

    /// Records a READ or WRITE that ended with GOOD.
    fn record_transfer(&self, name: &'static str, cdb: Cdb<'_>) {
        let (first, count) = cdb.blocks();
        let end = first.0.saturating_add(count);
        if count > 0 {
            self.history.has_transferred_any_block.store(true, Relaxed);
            self.history.has_transferred_past_directory_start.fetch_or(end > 2, Relaxed);
            self.host.note_work(Work::TRANSFER);
        }
        self.host.transferred(name, first.0..end);
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CheckCondition(sense) => {
                let data = sense.fixed_format();
                write!(f, "CHECK CONDITION {:02X}/{:02X}/{:02X}", data[2], data[12], data[13])
            }
            Self::Busy => f.write_str("BUSY"),
            Self::ReservationConflict => f.write_str("RESERVATION CONFLICT"),
        }
    }
}
