//! Commands about a unit's state: readiness, sense, ejecting, reserving and formatting.

use rmm_device::{ClearKind, Disk, Error, Media, Refusal};

use crate::operations::{Command, PlanResult};
use crate::plan::Completion;
use crate::{Failure, Lun, Plan, Sense, blocks};

pub(crate) fn test_unit_ready(command: &Command<'_>) -> PlanResult {
    if command.request.lun == Lun::Disk {
        command.disk()?;
        command.nexus.view.lock().interrupted_at = None;
    }
    Ok(Plan::GOOD)
}

/// Reports the unit's current condition. No earlier sense is kept, since every transport delivers it with the status.
pub(crate) fn request_sense(command: &Command<'_>) -> PlanResult {
    let lun = command.request.lun;
    let sense = command.nexus.take_attention(lun).unwrap_or_else(|| match lun {
        Lun::Disk => command.nexus.target.device.media.disk().map_or_else(Sense::from, |_| Sense::NONE),
        Lun::Processor => Sense::NONE,
        Lun::Absent => Sense::NO_SUCH_UNIT,
    });
    Ok(Plan::data(if command.cdb.flag(1, 0x01) { sense.descriptor_format() } else { sense.fixed_format().into() }))
}

/// Starts, stops, loads or ejects the disk. Eject and load act as `.DISMOUNT` and `.MOUNT`. There is no motor, so a
/// stop only syncs.
pub(crate) fn start_stop_unit(command: &Command<'_>) -> PlanResult {
    let cdb = command.cdb;
    let has_power_condition = cdb.flag(4, 0xF0);
    let no_flush = cdb.flag(4, 0x04);
    let start = cdb.flag(4, 0x01);
    if has_power_condition || !cdb.flag(4, 0x02) {
        let disk = command.disk()?;
        return Ok(if start || no_flush { Plan::GOOD } else { Plan::deferred(move || blocks::sync(&disk)) });
    }
    if command.nexus.is_read_only {
        command.nexus.view.lock().is_ejected = !start;
        return Ok(Plan::GOOD);
    }
    if let Err(refusal @ (Refusal::Sanitizing(_) | Refusal::SanitizeFailed)) = command.disk() {
        return Err(refusal.into());
    }
    // A removal lock prevents loading as well as ejecting. An operator can still send `.MOUNT`.
    if !command.nexus.target.shared.lock().removal_locks.is_empty() && command.disk().is_err() && start {
        return Err(Refusal::RemovalPrevented.into());
    }
    let device = command.nexus.target.device.clone();
    let view = command.nexus.view.clone();
    let disk = command.disk();
    Ok(Plan::deferred(move || {
        let result = if start { device.media.mount() } else { eject(&device.media, disk.ok()) };
        match result {
            Ok(()) | Err(Error::Refused(Refusal::AlreadySo)) => {}
            Err(error) => return Err(Sense::WRITE_ERROR.or_refusal_sense(&error).into()),
        }
        // The host that ejected or loaded the media needs no unit attention, unless an erase came between.
        let epoch_after = device.media.epoch();
        let mut view = view.lock();
        if !epoch_after.erased_since(view.epoch) {
            view.epoch = epoch_after;
        }
        Ok(Vec::new())
    }))
}

/// Syncs `disk`, if the host has one, and dismounts the media.
fn eject(media: &Media, disk: Option<Disk>) -> Result<(), Error> {
    if let Some(disk) = disk {
        disk.sync()?;
    }
    media.dismount()
}

pub(crate) fn prevent_allow(command: &Command<'_>) -> PlanResult {
    let nexus = command.nexus;
    let mut shared = nexus.target.shared.lock();
    match command.cdb.0[4] & 0x03 {
        0 => shared.removal_locks.remove(&nexus.id),
        // A read-only host gets no lock, since it must not hold the operator or other hosts up.
        1 if nexus.is_read_only => None,
        1 if shared.reservation.is_some_and(|holder| holder != nexus.id) => {
            return Err(Failure::ReservationConflict);
        }
        1 => shared.removal_locks.insert(nexus.id, nexus.target.device.media.prevent_removal()),
        _ => return Err(Sense::invalid_field(4).into()),
    };
    Ok(Plan::GOOD)
}

pub(crate) fn reserve(command: &Command<'_>) -> PlanResult {
    if command.nexus.is_read_only {
        return Err(Refusal::ReadOnly.into());
    }
    let id = command.nexus.id;
    let holder = *command.nexus.target.shared.lock().reservation.get_or_insert(id);
    if holder == id { Ok(Plan::GOOD) } else { Err(Failure::ReservationConflict) }
}

pub(crate) fn release(command: &Command<'_>) -> PlanResult {
    let mut shared = command.nexus.target.shared.lock();
    if shared.reservation == Some(command.nexus.id) {
        shared.reservation = None;
    }
    Ok(Plan::GOOD)
}

/// Formats the media, which leaves an empty directory. The only parameter list accepted is a header with no defects.
pub(crate) fn format_unit(command: &Command<'_>) -> PlanResult {
    const IMMEDIATE: u8 = 0x02;
    const PATTERN_FOLLOWS: u8 = 0x08;
    let device = command.nexus.target.device.clone();
    if let Err(refusal) = command.writable_disk() {
        device.media.note_refused_clear(ClearKind::Erase);
        return Err(refusal.into());
    }
    let host = command.nexus.host.clone();
    let view = command.nexus.view.clone();
    let header_length = if command.cdb.flag(1, 0x10) { 4 } else { 0 };
    Ok(Plan::with_completion(header_length, move |header| {
        let immediate = match header {
            [] => false,
            [0, flags, 0, 0] if flags & PATTERN_FOLLOWS == 0 => flags & IMMEDIATE != 0,
            _ => return Err(Sense::INVALID_PARAMETER.into()),
        };
        let job = device.media.format_for(&host).map_err(|error| Sense::FORMAT_FAILED.or_refusal_sense(&error))?;
        view.lock().epoch = job.epoch();
        let finish = |succeeded| if succeeded { Ok(Vec::new()) } else { Err(Sense::FORMAT_FAILED.into()) };
        Ok(if immediate { Completion::Reply(Vec::new()) } else { Completion::Await(job, Box::new(finish)) })
    }))
}
