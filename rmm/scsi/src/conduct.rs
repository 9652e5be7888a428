//! What the journal is told of a command, and how the command stands to table 10-5.

use std::fmt;

use rmm_journal::Rule;

use crate::cdb::Cdb;
use crate::operations::{self, Precedence, Shown};
use crate::{Failure, Lun, Nexus, Request, Sense};

/// Where a command goes beyond what every target must take.
pub(crate) struct Excess {
    pub rule: Rule,
    /// The field, or "" for the command as a whole.
    field: &'static str,
    /// How a target with nothing more answers.
    pub refusal: Sense,
}

pub(crate) fn excess(request: &Request) -> Option<Excess> {
    let cdb = Cdb(&request.cdb);
    let field = |rule, field, byte| Excess { rule, field, refusal: Sense::invalid_field(byte) };
    let has_rel_adr = operations::named(request.lun, cdb).is_some_and(|it| it.has_rel_adr) && cdb.flag(1, 0x01);
    match (request.lun, operations::find(request.lun, cdb).ok().filter(|it| it.is_required)) {
        // Asking is how a host finds the units.
        (Lun::Absent, Some(operation)) if operation.precedence == Precedence::Always => None,
        (Lun::Absent, _) => {
            Some(Excess { rule: Rule::SCSI_LUN, field: "an absent unit", refusal: Sense::NO_SUCH_UNIT })
        }
        _ if has_rel_adr => Some(field(Rule::SCSI_RELADR, "RelAdr", 1)),
        _ if cdb.flag(cdb.length() - 1, 0x01) => Some(field(Rule::SCSI_RELADR, "the link bit", cdb.length() - 1)),
        (_, Some(operation)) => (operation.option)(cdb).map(|(name, byte)| field(Rule::SCSI_OPTION, name, byte)),
        (_, None) => Some(Excess { rule: Rule::SCSI_COMMAND, field: "", refusal: Sense::INVALID_OPERATION }),
    }
}

fn name(request: &Request) -> &'static str {
    operations::named(request.lun, Cdb(&request.cdb)).map_or("an unknown command", |operation| operation.name)
}

impl Nexus {
    pub(crate) fn report(&self, request: &Request, Excess { rule, field, .. }: &Excess) {
        // The table allows these options, so only a strict module counts them against a host.
        if *rule != Rule::SCSI_OPTION || self.target.device.settings.is_strict() {
            let with = if field.is_empty() { "" } else { " with " };
            self.host.deviates(*rule, format_args!("{} ({:02X}h){with}{field}", name(request), request.cdb[0]));
        }
    }

    /// The transport calls this as a command ends. `failure` is `None` for GOOD.
    pub fn record(&self, request: &Request, failure: Option<Failure>) {
        let cdb = Cdb(&request.cdb);
        match operations::find(request.lun, cdb).ok().filter(|_| failure.is_none()).map(|it| (it.name, it.shown)) {
            Some((name, Shown::AsBlocks)) => {
                let (first, count) = cdb.blocks();
                self.host.transferred(name, first.0..first.0.saturating_add(count));
            }
            Some((_, Shown::Not)) => {}
            _ => {
                let (name, unit) = (name(request), ["LUN 0", "LUN 1", "an absent unit"][request.lun as usize]);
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
