//! MODE SENSE and MODE SELECT. Only software write protection can be changed.

use rmm_device::Refusal;

use crate::operations::{Command, PlanResult};
use crate::{Lun, Plan, Sense};

const ALL_PAGES: u8 = 0x3F;
const WRITE_PROTECTED: u8 = 0x80;
const DPO_AND_FUA: u8 = 0x10;
const CONTROL_PAGE: u8 = 0x0A;
/// Which of the control page's parameter bytes holds the software write protect (SWP) bit.
const SWP_BYTE: usize = 2;
const SWP_BIT: u8 = 0x08;

/// Each page's code and parameters.
type Pages = [(u8, &'static [u8]); 3];

fn supported_pages(command: &Command<'_>) -> Pages {
    // A task set for each host, restricted reordering, and the format of sense data (D_SENSE).
    let control = if command.nexus.has_descriptor_sense() {
        &[0x24, 0, 0, 0, 0, 0, 0xFF, 0xFF, 0, 0]
    } else {
        &[0x20, 0, 0, 0, 0, 0, 0xFF, 0xFF, 0, 0]
    };
    [
        // Read-write error recovery: we retry nothing.
        (0x01, &[0; 10]),
        // Caching: WCE, since GOOD for a write without FUA comes before it is on the medium.
        (0x08, &[0x04, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
        (CONTROL_PAGE, control),
    ]
}

pub(crate) fn sense(command: &Command<'_>) -> PlanResult {
    let cdb = command.cdb;
    let page_control = cdb.0[2] >> 6;
    let code = cdb.0[2] & 0x3F;
    if page_control == 3 {
        return Err(Sense::SAVING_NOT_SUPPORTED.into());
    }
    if ![0x00, 0xFF].contains(&cdb.0[3]) {
        return Err(Sense::invalid_field(3).into());
    }
    let is_protected = command.nexus.target.shared.lock().is_write_protected;
    let mut pages = Vec::new();
    for (page, parameters) in
        supported_pages(command).into_iter().filter(|(page, _)| code == ALL_PAGES || code == *page)
    {
        pages.extend([page, parameters.len() as u8]);
        pages.extend(parameters.iter().enumerate().map(|(at, &byte)| match page_control {
            0 if is_protected => byte | changeable_bits(page, at),
            1 => changeable_bits(page, at),
            _ => byte,
        }));
    }
    // Old hosts ask for page 0 to get the header and the descriptor alone.
    if pages.is_empty() && code != 0 {
        return Err(Sense::invalid_field(2).into());
    }

    let device = &command.nexus.target.device;
    let blocks = device.media.disk().map_or(0, |disk| disk.blocks());
    let size = device.media.block_size().get();
    let is_long = cdb.length() == 10 && cdb.flag(1, 0x10);
    let omits_descriptor = cdb.flag(1, 0x08);
    let descriptor = if omits_descriptor {
        Vec::new()
    } else if is_long {
        [blocks.to_be_bytes(), u64::from(size).to_be_bytes()].concat()
    } else {
        [u32::try_from(blocks).unwrap_or(u32::MAX).to_be_bytes(), size.to_be_bytes()].concat()
    };
    let is_read_only = device.media.is_read_only() || command.nexus.is_read_only;
    let flags = DPO_AND_FUA | if is_read_only || is_protected { WRITE_PROTECTED } else { 0 };
    let body_length = (descriptor.len() + pages.len()) as u8;
    let descriptor_length = descriptor.len() as u8;
    let header = match cdb.length() {
        6 => vec![3 + body_length, 0, flags, descriptor_length],
        _ => {
            vec![0, 6 + body_length, 0, flags, u8::from(descriptor_length == 16), 0, 0, descriptor_length]
        }
    };
    Ok(Plan::data([header, descriptor, pages].concat()))
}

fn changeable_bits(page: u8, at: usize) -> u8 {
    if page == CONTROL_PAGE && at == SWP_BYTE { SWP_BIT } else { 0 }
}

pub(crate) fn select(command: &Command<'_>) -> PlanResult {
    // SWP applies to every host, so a read-only host may not change it.
    if command.nexus.is_read_only {
        return Err(Refusal::ReadOnly.into());
    }
    let is_short = command.cdb.length() == 6;
    let length = command.cdb.number(if is_short { 4..5 } else { 7..9 });
    let target = command.nexus.target.clone();
    let id = command.nexus.id;
    let supported = supported_pages(command);
    Ok(Plan::with_parameters(length, move |list| {
        let (descriptor_length, rest) = match (is_short, list) {
            (_, []) => return Ok(Vec::new()),
            (true, [_, _, _, length, rest @ ..]) => (usize::from(*length), rest),
            (false, [_, _, _, _, _, _, high, low, rest @ ..]) => (u16::from_be_bytes([*high, *low]).into(), rest),
            _ => return Err(Sense::PARAMETER_LIST_LENGTH.into()),
        };
        let (descriptor, pages) = rest.split_at_checked(descriptor_length).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        if !descriptor.is_empty() && !descriptor.ends_with(&target.device.media.block_size().get().to_be_bytes()[1..]) {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        let wanted = requested_write_protection(pages, supported)?;
        let mut shared = target.shared.lock();
        if let Some(wanted) = wanted
            && wanted != shared.is_write_protected
        {
            shared.is_write_protected = wanted;
            shared.raise_attention(Lun::Disk, Sense::MODE_CHANGED, Some(id));
        }
        Ok(Vec::new())
    }))
}

/// The value of SWP in `pages`, if they include the control page. Fails if they would change another field.
fn requested_write_protection(mut pages: &[u8], supported: Pages) -> Result<Option<bool>, Sense> {
    let mut wanted = None;
    while let [code, length, rest @ ..] = pages {
        let (given, later_pages) = rest.split_at_checked((*length).into()).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        pages = later_pages;
        let unchangeable_bits = given.iter().enumerate().map(|(at, byte)| byte & !changeable_bits(*code, at));
        if !supported
            .iter()
            .any(|(page, parameters)| page == code && unchangeable_bits.clone().eq(parameters.iter().copied()))
        {
            return Err(Sense::INVALID_PARAMETER);
        }
        if *code == CONTROL_PAGE {
            wanted = Some(given[SWP_BYTE] & SWP_BIT != 0);
        }
    }
    if pages.is_empty() { Ok(wanted) } else { Err(Sense::PARAMETER_LIST_LENGTH) }
}
