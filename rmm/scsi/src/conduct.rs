//! What the journal is told of a command, and how the command stands to table 10-5.

use std::fmt;

use rmm_journal::Rule;

use crate::cdb::Cdb;
use crate::{Failure, Lun, Nexus, Request, Sense};

#[rustfmt::skip]
const NAMES: &[(u8, &str)] = &[
    (0x00, "TEST UNIT READY"), (0x03, "REQUEST SENSE"), (0x04, "FORMAT UNIT"), (0x08, "READ(6)"), (0x0A, "WRITE(6)"),
    (0x12, "INQUIRY"), (0x15, "MODE SELECT(6)"), (0x16, "RESERVE(6)"), (0x17, "RELEASE(6)"), (0x1A, "MODE SENSE(6)"),
    (0x1B, "START STOP UNIT"), (0x1E, "PREVENT ALLOW MEDIUM REMOVAL"), (0x25, "READ CAPACITY(10)"), (0x28, "READ(10)"),
    (0x2A, "WRITE(10)"), (0x2E, "WRITE AND VERIFY(10)"), (0x2F, "VERIFY(10)"), (0x34, "PRE-FETCH(10)"),
    (0x35, "SYNCHRONIZE CACHE(10)"), (0x37, "READ DEFECT DATA(10)"), (0x41, "WRITE SAME(10)"), (0x42, "UNMAP"),
    (0x48, "SANITIZE"), (0x55, "MODE SELECT(10)"), (0x56, "RESERVE(10)"), (0x57, "RELEASE(10)"),
    (0x5A, "MODE SENSE(10)"), (0x5E, "PERSISTENT RESERVE IN"), (0x5F, "PERSISTENT RESERVE OUT"), (0x88, "READ(16)"),
    (0x8A, "WRITE(16)"), (0x8E, "WRITE AND VERIFY(16)"), (0x8F, "VERIFY(16)"), (0x90, "PRE-FETCH(16)"),
    (0x91, "SYNCHRONIZE CACHE(16)"), (0x93, "WRITE SAME(16)"), (0x9E, "SERVICE ACTION IN(16)"), (0xA0, "REPORT LUNS"),
    (0xA3, "MAINTENANCE IN"), (0xA8, "READ(12)"), (0xAA, "WRITE(12)"), (0xAE, "WRITE AND VERIFY(12)"),
    (0xAF, "VERIFY(12)"), (0xB7, "READ DEFECT DATA(12)"),
];

fn name(request: &Request) -> &'static str {
    match (request.lun, request.cdb[0]) {
        (Lun::Processor, 0x08) => "RECEIVE",
        (Lun::Processor, 0x0A) => "SEND",
        (_, 0x9E) if request.cdb[1] & 0x1F == 0x10 => "READ CAPACITY(16)",
        (_, code) => NAMES.iter().find(|(known, _)| *known == code).map_or("an unknown command", |(_, name)| name),
    }
}

/// Where a command goes beyond what every target must take.
pub(crate) struct Excess {
    pub rule: Rule,
    /// The field, or "" for the command as a whole.
    field: &'static str,
    /// How a target with nothing more answers.
    pub refusal: Sense,
}

pub(crate) fn excess(request: &Request) -> Option<Excess> {
    let (cdb, lun) = (Cdb(&request.cdb), request.lun);
    let field = |rule, field, byte| Some(Excess { rule, field, refusal: Sense::invalid_field(byte) });
    let option = |name, byte| field(Rule::SCSI_OPTION, name, byte);
    match (lun, cdb.0[0]) {
        // Asking is how a host finds the units.
        (Lun::Absent, 0x03 | 0x12) => None,
        (Lun::Absent, _) => {
            Some(Excess { rule: Rule::SCSI_LUN, field: "an absent unit", refusal: Sense::NO_SUCH_UNIT })
        }
        (_, 0x25 | 0x28 | 0x2A) if cdb.flag(1, 0x01) => field(Rule::SCSI_RELADR, "RelAdr", 1),
        _ if cdb.flag(cdb.length() - 1, 0x01) => field(Rule::SCSI_RELADR, "the link bit", cdb.length() - 1),
        (_, 0x12) if cdb.flag(1, 0x01) && ![0x00, 0x80, 0x83].contains(&cdb.0[2]) => {
            option("a page other than 00h, 80h and 83h", 2)
        }
        (Lun::Disk, 0x28 | 0x2A) if cdb.flag(1, 0x18) => option("DPO or FUA", 1),
        (Lun::Disk, 0x25) if cdb.flag(8, 0x01) => option("PMI", 8),
        (Lun::Disk, 0x04) if cdb.flag(1, 0x1F) => option("a parameter list", 1),
        (_, 0x00 | 0x03 | 0x12) | (Lun::Disk, 0x04 | 0x25 | 0x28 | 0x2A) | (Lun::Processor, 0x08 | 0x0A) => None,
        _ => Some(Excess { rule: Rule::SCSI_COMMAND, field: "", refusal: Sense::INVALID_OPERATION }),
    }
}

impl Nexus {
    pub(crate) fn report(&self, request: &Request, Excess { rule, field, .. }: &Excess) {
        // The table allows these options, so only a strict module counts them against a host.
        if *rule != Rule::SCSI_OPTION || self.target.device.is_strict() {
            let with = if field.is_empty() { "" } else { " with " };
            self.host.deviates(*rule, format_args!("{} ({:02X}h){with}{field}", name(request), request.cdb[0]));
        }
    }

    /// The transport calls this as a command ends. `failure` is `None` for GOOD.
    pub fn record(&self, request: &Request, failure: Option<Failure>) {
        let (cdb, name) = (Cdb(&request.cdb), name(request));
        match (request.lun, cdb.0[0], failure) {
            (Lun::Disk, 0x08 | 0x0A | 0x28 | 0x2A | 0x88 | 0x8A | 0xA8 | 0xAA, None) => {
                let (first, count) = cdb.blocks();
                self.host.transferred(name, first.0..first.0.saturating_add(count));
            }
            // The dot commands that they carry are in the transcript themselves.
            (Lun::Processor, 0x08 | 0x0A, None) => {}
            (lun, ..) => {
                let unit = ["LUN 0", "LUN 1", "an absent unit"][lun as usize];
                let text = format_args!("{name} to {unit}, CDB {}", hex::encode(&cdb.0[..cdb.length()]));
                self.host.did(text, failure.map_or("GOOD".into(), |failure| failure.to_string()));
            }
        }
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
