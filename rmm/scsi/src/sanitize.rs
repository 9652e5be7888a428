//! SANITIZE and READ DEFECT DATA.

use rmm_device::{ClearKind, Refusal};
use rmm_sanitize::Request;

use crate::operations::{Command, PlanResult};
use crate::plan::Completion;
use crate::{Plan, Sense};

/// Starts the same job as `.DECLASSIFY`, for the overwrite service action. The host's pattern and count must be valid,
/// but the patterns written are those of Appendix 10-B.
pub(crate) fn overwrite(command: &Command<'_>) -> PlanResult {
    const HEADER_LENGTH: u64 = 4;
    let device = command.nexus.target.device.clone();
    let view = command.nexus.view.clone();
    let blocks_before = match command.writable_disk() {
        Ok(disk) => Some(disk.blocks()),
        Err(Refusal::SanitizeFailed) => None,
        Err(refusal) => {
            device.media.note_refused_clear(ClearKind::Sanitize);
            return Err(refusal.into());
        }
    };
    let host = command.nexus.host.clone();
    if let Some(byte) = (2..7).find(|&byte| command.cdb.0[byte] != 0) {
        return Err(Sense::invalid_field(byte).into());
    }
    let length = command.cdb.number(7..9);
    let immediate = command.cdb.flag(1, 0x80);
    if length <= HEADER_LENGTH || length > HEADER_LENGTH + device.media.block_size().bytes() {
        return Err(Sense::invalid_field(7).into());
    }
    Ok(Plan::with_completion(length, move |parameters| {
        let is_valid = |flags: u8, pattern: u16| {
            flags & 0x60 == 0 && flags & 0x1F != 0 && (1..=length - HEADER_LENGTH).contains(&pattern.into())
        };
        if !matches!(*parameters, [flags, 0, high, low, ..] if is_valid(flags, u16::from_be_bytes([high, low]))) {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        let job = device
            .media
            .sanitize_for(Request::default(), &host)
            .map_err(|error| Sense::SANITIZE_FAILED.or_refusal_sense(&error))?;
        let epoch = job.epoch();
        let finish = move |_| {
            // The host that waited knows of the change, unless the disk has shrunk too.
            if Some(device.media.disk()?.blocks()) == blocks_before {
                view.lock().epoch = epoch;
            }
            Ok(Vec::new())
        };
        Ok(if immediate { Completion::Reply(Vec::new()) } else { Completion::Await(job, Box::new(finish)) })
    }))
}

/// Handles EXIT FAILURE MODE, which succeeds only if no sanitize has failed. Only `.BBSECURE` or a successful sanitize
/// clears a failure.
pub(crate) fn exit_failure_mode(command: &Command<'_>) -> PlanResult {
    if command.cdb.number(7..9) != 0 {
        return Err(Sense::invalid_field(7).into());
    }
    command.writable_disk()?;
    Ok(Plan::GOOD)
}

/// Reports the bad-block table as the grown defect list; the primary list is empty. A mapped-out block has no logical
/// address, so the block formats give its first sector on the medium itself, and the physical sector format gives its
/// board, chip and block as cylinder, head and sector.
pub(crate) fn read_defect_data(command: &Command<'_>) -> PlanResult {
    const SHORT_BLOCK: u8 = 0;
    const LONG_BLOCK: u8 = 3;
    const PHYSICAL_SECTOR: u8 = 5;
    const GROWN_LIST: u8 = 0x08;
    let cdb = command.cdb;
    let device = &command.nexus.target.device;
    let is_short_cdb = cdb.length() == 10;
    let request = cdb.0[if is_short_cdb { 2 } else { 1 }] & 0x1F;
    let geometry = device.media.geometry();
    let size = device.media.block_size();
    let sector = |block: rmm_media::BlockId| size.block_at(block.0 * geometry.block_size()).0;
    let format = match request & 0x07 {
        SHORT_BLOCK if sector(rmm_media::BlockId(device.media.physical_blocks())) <= u32::MAX.into() => SHORT_BLOCK,
        PHYSICAL_SECTOR => PHYSICAL_SECTOR,
        _ => LONG_BLOCK,
    };
    let skipped = if is_short_cdb { 0 } else { cdb.number(2..6) as usize };
    let mut list = Vec::new();
    if request & GROWN_LIST != 0 {
        for block in device.media.history().table.ids().skip(skipped) {
            let location = geometry.locate(block);
            match format {
                SHORT_BLOCK => list.extend((sector(block) as u32).to_be_bytes()),
                LONG_BLOCK => list.extend(sector(block).to_be_bytes()),
                _ => list.extend((location.board << 40 | location.chip << 32 | location.block).to_be_bytes()),
            }
        }
    }
    let flags = request & 0x18 | format;
    let header = match u16::try_from(list.len()) {
        Ok(length) if is_short_cdb => [&[0, flags][..], &length.to_be_bytes()].concat(),
        Err(_) if is_short_cdb => return Err(Sense::invalid_field(7).into()),
        _ => [&[0, flags, 0, 0][..], &(list.len() as u32).to_be_bytes()].concat(),
    };
    Ok(Plan::data([header, list].concat()))
}
