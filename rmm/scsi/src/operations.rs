//! The table of commands. Dispatch, the checks that all commands share, `--strict`, the transcript
//! and REPORT SUPPORTED OPERATION CODES all read it, so a new command is one row here and its handler.

use std::ops::Range;

use rmm_device::{Disk, Refusal};

use crate::cdb::Cdb;
use crate::{
    Failure, Lun, Nexus, Plan, Request, Sense, blocks, control, inquiry, mode, processor, read, sanitize, write,
};

pub(crate) type PlanResult = Result<Plan, Failure>;

/// A command and its session, as passed to a handler.
pub(crate) struct Command<'a> {
    pub nexus: &'a Nexus,
    pub request: &'a Request,
    pub cdb: Cdb<'a>,
}

impl Command<'_> {
    /// The disk. Fails if this host has ejected it, or has not yet been told that it changed.
    pub fn disk(&self) -> Result<Disk, Refusal> {
        let disk = self.nexus.target.device.media.disk()?.for_writer(&self.nexus.writer);
        let view = self.nexus.view.lock();
        if view.is_ejected {
            return Err(Refusal::NoMedia);
        }
        if view.epoch != disk.epoch() {
            return Err(Refusal::Changed);
        }
        Ok(disk)
    }

    pub fn writable_disk(&self) -> Result<Disk, Refusal> {
        if self.nexus.is_read_only {
            return Err(Refusal::ReadOnly);
        }
        let disk = self.disk()?;
        disk.may_write()?;
        if self.nexus.target.shared.lock().is_write_protected { Err(Refusal::ReadOnly) } else { Ok(disk) }
    }
}

/// The conditions that a command may run in spite of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Precedence {
    Normal,
    /// Runs while another host holds the reservation.
    DespiteReservation,
    /// Runs even on an absent unit, and leaves a unit attention pending.
    Always,
}

/// Which logical units have a command.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Units {
    Every,
    Disk,
    Processor,
    None,
}

/// How the transcript shows a command that ends with GOOD.
#[derive(Clone, Copy)]
pub(crate) enum TranscriptForm {
    WithCdb,
    /// Merged with neighbouring transfers into one range of blocks.
    AsBlocks,
    /// Left out, because the dot commands that it carries have entries of their own.
    Omitted,
}

/// The name and the CDB byte index of a field that table 10-5 leaves optional.
type OptionalField = (&'static str, usize);

/// One row of the table of commands.
pub(crate) struct Operation {
    pub name: &'static str,
    units: Units,
    /// The CDB usage data of SPC-4: the operation code, then the accepted bits of each byte.
    usage: &'static [u8],
    handler: fn(&Command<'_>) -> PlanResult,
    service_action: Option<u8>,
    pub precedence: Precedence,
    allocation_length: Option<Range<usize>>,
    /// Whether table 10-5 requires the command. A strict module supports no other commands.
    pub is_required: bool,
    /// Whether the command has a RelAdr bit, which table 10-5 forbids a host to set.
    pub has_rel_adr: bool,
    /// Finds the optional field that a required command uses, if any.
    pub find_optional_field: fn(Cdb<'_>) -> Option<OptionalField>,
    pub transcript: TranscriptForm,
}

const fn op(
    name: &'static str,
    units: Units,
    usage: &'static [u8],
    handler: fn(&Command<'_>) -> PlanResult,
) -> Operation {
    Operation {
        name,
        units,
        usage,
        handler,
        service_action: None,
        precedence: Precedence::Normal,
        allocation_length: None,
        is_required: false,
        has_rel_adr: false,
        find_optional_field: |_| None,
        transcript: TranscriptForm::WithCdb,
    }
}

const fn unsupported(name: &'static str, code: &'static [u8; 1]) -> Operation {
    op(name, Units::None, code, |_| Err(Sense::INVALID_OPERATION.into()))
}

impl Operation {
    const fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    const fn rel_adr(self) -> Self {
        Self { has_rel_adr: true, ..self }
    }

    const fn option(self, find_optional_field: fn(Cdb<'_>) -> Option<OptionalField>) -> Self {
        Self { find_optional_field, ..self }
    }

    const fn transcript(self, transcript: TranscriptForm) -> Self {
        Self { transcript, ..self }
    }

    const fn action(self, action: u8) -> Self {
        Self { service_action: Some(action), ..self }
    }

    const fn precedence(self, precedence: Precedence) -> Self {
        Self { precedence, ..self }
    }

    const fn allocation(self, bytes: Range<usize>) -> Self {
        Self { allocation_length: Some(bytes), ..self }
    }

    fn matches_service_action(&self, cdb: Cdb<'_>) -> bool {
        self.service_action.is_none_or(|action| action == cdb.0[1] & 0x1F)
    }

    pub fn run(&self, command: &Command<'_>) -> PlanResult {
        let cdb = command.cdb;
        // Byte 1 holds the flags that change a command's meaning, RelAdr among them (table 10-5).
        // In short CDBs, SCSI-2 hosts put the LUN there.
        let lun_bits = if self.usage.len() == 6 && self.usage[0] != 0x04 { 0xE0 } else { 0 };
        if cdb.flag(1, !(self.usage[1] | lun_bits)) {
            // Write protection is the more useful error for a host that asks for UNMAP.
            if matches!(self.usage[0], 0x41 | 0x93) {
                command.writable_disk()?;
            }
            return Err(Sense::invalid_field(1).into());
        }
        // NACA and the obsolete flags of linked commands.
        if cdb.flag(self.usage.len() - 1, 0x07) {
            return Err(Sense::invalid_field(self.usage.len() - 1).into());
        }
        let mut plan = (self.handler)(command)?;
        if let Plan::Done(Ok(data)) = &mut plan
            && let Some(field) = &self.allocation_length
        {
            data.truncate(cdb.number(field.clone()) as usize);
        }
        Ok(plan)
    }
}

use Precedence::{Always, DespiteReservation};
use TranscriptForm::{AsBlocks, Omitted};
use Units::{Disk as OnDisk, Every, Processor};

#[rustfmt::skip]
static OPERATIONS: &[Operation] = &[
    op("FORMAT UNIT", OnDisk, b"\x04\x18\x00\xFF\xFF\x00", control::format_unit)
        .required().option(|cdb| cdb.flag(1, 0x1F).then_some(("a parameter list", 1))),
    op("READ(6)", OnDisk, b"\x08\x1F\xFF\xFF\xFF\x00", read::read).transcript(AsBlocks),
    op("WRITE(6)", OnDisk, b"\x0A\x1F\xFF\xFF\xFF\x00", write::write).transcript(AsBlocks),
    op("MODE SELECT(6)", OnDisk, b"\x15\x10\x00\x00\xFF\x00", mode::select),
    op("RESERVE(6)", OnDisk, b"\x16\x00\x00\x00\x00\x00", control::reserve),
    op("RELEASE(6)", OnDisk, b"\x17\x00\x00\x00\x00\x00", control::release).precedence(DespiteReservation),
    op("MODE SENSE(6)", OnDisk, b"\x1A\x08\xFF\xFF\xFF\x00", mode::sense).allocation(4..5),
    op("START STOP UNIT", OnDisk, b"\x1B\x01\x00\x0F\xF7\x00", control::start_stop_unit),
    op("PREVENT ALLOW MEDIUM REMOVAL", OnDisk, b"\x1E\x00\x00\x00\x03\x00", control::prevent_allow)
        .precedence(DespiteReservation),
    op("READ CAPACITY(10)", OnDisk, b"\x25\x00\xFF\xFF\xFF\xFF\x00\x00\x01\x00", blocks::read_capacity_10)
        .required().precedence(DespiteReservation).rel_adr().option(|cdb| cdb.flag(8, 0x01).then_some(("PMI", 8))),
    op("READ(10)", OnDisk, b"\x28\x1A\xFF\xFF\xFF\xFF\x00\xFF\xFF\x00", read::read)
        .required().transcript(AsBlocks).rel_adr().option(cache_flags),
    op("WRITE(10)", OnDisk, b"\x2A\x1A\xFF\xFF\xFF\xFF\x00\xFF\xFF\x00", write::write)
        .required().transcript(AsBlocks).rel_adr().option(cache_flags),
    op("WRITE AND VERIFY(10)", OnDisk, b"\x2E\x12\xFF\xFF\xFF\xFF\x00\xFF\xFF\x00", write::write_and_verify),
    op("VERIFY(10)", OnDisk, b"\x2F\x12\xFF\xFF\xFF\xFF\x00\xFF\xFF\x00", write::verify),
    op("PRE-FETCH(10)", OnDisk, b"\x34\x02\xFF\xFF\xFF\xFF\x00\xFF\xFF\x00", blocks::pre_fetch),
    op("SYNCHRONIZE CACHE(10)", OnDisk, b"\x35\x06\xFF\xFF\xFF\xFF\x00\xFF\xFF\x00", blocks::synchronize_cache),
    op("READ DEFECT DATA(10)", OnDisk, b"\x37\x00\x1F\x00\x00\x00\x00\xFF\xFF\x00", sanitize::read_defect_data)
        .allocation(7..9),
    op("WRITE SAME(10)", OnDisk, b"\x41\x00\xFF\xFF\xFF\xFF\x00\xFF\xFF\x00", write::write_same),
    op("SANITIZE", OnDisk, b"\x48\xA1\x00\x00\x00\x00\x00\xFF\xFF\x00", sanitize::overwrite).action(0x01),
    op("SANITIZE", OnDisk, b"\x48\xBF\x00\x00\x00\x00\x00\x00\x00\x00", sanitize::exit_failure_mode).action(0x1F),
    op("MODE SELECT(10)", OnDisk, b"\x55\x10\x00\x00\x00\x00\x00\xFF\xFF\x00", mode::select),
    op("RESERVE(10)", OnDisk, b"\x56\x00\x00\x00\x00\x00\x00\x00\x00\x00", control::reserve),
    op("RELEASE(10)", OnDisk, b"\x57\x00\x00\x00\x00\x00\x00\x00\x00\x00", control::release)
        .precedence(DespiteReservation),
    op("MODE SENSE(10)", OnDisk, b"\x5A\x18\xFF\xFF\x00\x00\x00\xFF\xFF\x00", mode::sense).allocation(7..9),
    op("READ(16)", OnDisk, b"\x88\x1A\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", read::read)
        .transcript(AsBlocks),
    op("WRITE(16)", OnDisk, b"\x8A\x1A\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", write::write)
        .transcript(AsBlocks),
    op("WRITE AND VERIFY(16)", OnDisk, b"\x8E\x12\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", write::write_and_verify),
    op("VERIFY(16)", OnDisk, b"\x8F\x12\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", write::verify),
    op("PRE-FETCH(16)", OnDisk, b"\x90\x02\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", blocks::pre_fetch),
    op("SYNCHRONIZE CACHE(16)", OnDisk, b"\x91\x06\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", blocks::synchronize_cache),
    op("WRITE SAME(16)", OnDisk, b"\x93\x00\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", write::write_same),
    op("READ CAPACITY(16)", OnDisk, b"\x9E\x10\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x01\x00", blocks::read_capacity_16)
        .action(0x10).precedence(DespiteReservation).allocation(10..14),
    op("READ(12)", OnDisk, b"\xA8\x1A\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", read::read).transcript(AsBlocks),
    op("WRITE(12)", OnDisk, b"\xAA\x1A\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", write::write).transcript(AsBlocks),
    op("WRITE AND VERIFY(12)", OnDisk, b"\xAE\x12\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", write::write_and_verify),
    op("VERIFY(12)", OnDisk, b"\xAF\x12\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", write::verify),
    op("READ DEFECT DATA(12)", OnDisk, b"\xB7\x1F\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", sanitize::read_defect_data)
        .allocation(6..10),
    op("RECEIVE", Processor, b"\x08\x00\xFF\xFF\xFF\x00", processor::receive).required().transcript(Omitted),
    op("SEND", Processor, b"\x0A\x00\xFF\xFF\xFF\x00", processor::send).required().transcript(Omitted),
    op("TEST UNIT READY", Every, b"\x00\x00\x00\x00\x00\x00", control::test_unit_ready).required(),
    op("REQUEST SENSE", Every, b"\x03\x01\x00\x00\xFF\x00", control::request_sense)
        .required().precedence(Always).allocation(4..5),
    op("INQUIRY", Every, b"\x12\x01\xFF\xFF\xFF\x00", inquiry::inquiry)
        .required().precedence(Always).allocation(3..5).option(optional_page),
    op("REPORT LUNS", Every, b"\xA0\x00\xFF\x00\x00\x00\xFF\xFF\xFF\xFF\x00\x00", inquiry::report_luns)
        .precedence(Always).allocation(6..10),
    op("MAINTENANCE IN", Every, b"\xA3\x0C\x87\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00", report_supported)
        .action(0x0C).allocation(6..10),
    // These are refused, and have a row so that the transcript names them.
    unsupported("UNMAP", b"\x42"),
    unsupported("PERSISTENT RESERVE IN", b"\x5E"),
    unsupported("PERSISTENT RESERVE OUT", b"\x5F"),
    unsupported("SERVICE ACTION IN(16)", b"\x9E"),
];

fn optional_page(cdb: Cdb<'_>) -> Option<OptionalField> {
    (cdb.flag(1, 0x01) && ![0x00, 0x80, 0x83].contains(&cdb.0[2])).then_some(("a page other than 00h, 80h and 83h", 2))
}

fn cache_flags(cdb: Cdb<'_>) -> Option<OptionalField> {
    cdb.flag(1, 0x18).then_some(("DPO or FUA", 1))
}

fn operations_of_unit(lun: Lun) -> impl Iterator<Item = &'static Operation> {
    OPERATIONS
        .iter()
        .filter(move |it| matches!((it.units, lun), (Every, _) | (OnDisk, Lun::Disk) | (Processor, Lun::Processor)))
}

/// Finds the table's row for `cdb`, even if `lun` does not support the command.
pub(crate) fn find_on_any_unit(lun: Lun, cdb: Cdb<'_>) -> Option<&'static Operation> {
    let with_code = || OPERATIONS.iter().filter(|it| it.usage[0] == cdb.0[0]);
    find(lun, cdb).ok().or_else(|| with_code().find(|it| it.matches_service_action(cdb))).or_else(|| with_code().next())
}

pub(crate) fn find(lun: Lun, cdb: Cdb<'_>) -> Result<&'static Operation, Sense> {
    let mut error = Sense::INVALID_OPERATION;
    for operation in operations_of_unit(lun).filter(|operation| operation.usage[0] == cdb.0[0]) {
        if operation.matches_service_action(cdb) {
            return Ok(operation);
        }
        error = Sense::invalid_field(1);
    }
    Err(error)
}

/// REPORT SUPPORTED OPERATION CODES.
fn report_supported(command: &Command<'_>) -> PlanResult {
    let cdb = command.cdb;
    let lun = command.request.lun;
    let with_timeouts = cdb.flag(2, 0x80);
    // The descriptor recommends no timeouts, since they depend on the medium.
    let timeouts: &[u8] = if with_timeouts { &[0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0] } else { &[] };
    let option = cdb.0[2] & 0x07;
    if option == 0 {
        let mut list = Vec::new();
        for Operation { usage, service_action, .. } in operations_of_unit(lun) {
            let flags = u8::from(with_timeouts) << 1 | u8::from(service_action.is_some());
            list.extend([usage[0], 0, 0, service_action.unwrap_or(0), 0, flags, 0, usage.len() as u8]);
            list.extend(timeouts);
        }
        return Ok(Plan::data([&(list.len() as u32).to_be_bytes(), &list[..]].concat()));
    }
    let mut matching = operations_of_unit(lun).filter(|operation| operation.usage[0] == cdb.0[3]).peekable();
    let has_actions = matching.peek().map(|operation| operation.service_action.is_some());
    if matches!((option, has_actions), (1, Some(true)) | (2, Some(false)) | (4.., _)) {
        return Err(Sense::invalid_field(2).into());
    }
    let action = cdb.number(4..6);
    Ok(Plan::data(
        match matching.find(|operation| operation.service_action.is_none_or(|supported| action == u64::from(supported)))
        {
            Some(Operation { usage, .. }) => {
                [&[0, u8::from(with_timeouts) << 7 | 0x03, 0, usage.len() as u8], *usage, timeouts].concat()
            }
            None => vec![0, 0x01, 0, 0],
        },
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_usage_map_has_the_length_of_its_group() {
        for operation in OPERATIONS.iter().filter(|it| it.units != Units::None) {
            let cdb = [operation.usage[0]; 16];
            assert_eq!(operation.usage.len(), Cdb(&cdb).length(), "{:#04x}", cdb[0]);
        }
    }
}
