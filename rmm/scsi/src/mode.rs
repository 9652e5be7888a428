//! MODE SENSE (6) and (10). No parameter can be changed.

use crate::operations::{Command, Planned};
use crate::{Plan, Sense};

const ALL_PAGES: u8 = 0x3F;
const WRITE_PROTECTED: u8 = 0x80;
const DPO_AND_FUA: u8 = 0x10;

/// Each page's code and parameters.
const PAGES: [(u8, &[u8]); 3] = [
    // Read-write error recovery: we retry nothing.
    (0x01, &[0; 10]),
    // Caching: WCE, since GOOD for a write without FUA comes before it is on the medium.
    (0x08, &[0x04, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
    // Control: a task set for each host, restricted reordering, fixed-format sense.
    (0x0A, &[0x20, 0, 0, 0, 0, 0, 0xFF, 0xFF, 0, 0]),
];

pub(crate) fn sense(command: &Command<'_>) -> Planned {
    let cdb = command.cdb;
    let (control, code) = (cdb.0[2] >> 6, cdb.0[2] & 0x3F);
    if control == 3 {
        return Err(Sense::SAVING_NOT_SUPPORTED.into());
    }
    if ![0x00, 0xFF].contains(&cdb.0[3]) {
        return Err(Sense::invalid_field(3).into());
    }
    let mut pages = Vec::new();
    for (page, parameters) in PAGES.into_iter().filter(|(page, _)| code == ALL_PAGES || code == *page) {
        pages.extend([page, parameters.len() as u8]);
        pages.extend(parameters.iter().map(|&byte| if control == 1 { 0 } else { byte }));
    }
    // Old hosts ask for page 0 to get the header and the descriptor alone.
    if pages.is_empty() && code != 0 {
        return Err(Sense::invalid_field(2).into());
    }

    let device = &command.nexus.target.device;
    let (blocks, size) = (device.disk().map_or(0, |disk| disk.blocks()), device.block_size().get());
    let is_long = cdb.length() == 10 && cdb.flag(1, 0x10);
    let descriptor = match (cdb.flag(1, 0x08), is_long) {
        (true, _) => Vec::new(),
        (false, false) => [u32::try_from(blocks).unwrap_or(u32::MAX).to_be_bytes(), size.to_be_bytes()].concat(),
        (false, true) => [blocks.to_be_bytes(), u64::from(size).to_be_bytes()].concat(),
    };
    let flags = DPO_AND_FUA | if device.is_read_only() { WRITE_PROTECTED } else { 0 };
    let (body, descriptor_length) = ((descriptor.len() + pages.len()) as u8, descriptor.len() as u8);
    let header = match cdb.length() {
        6 => vec![3 + body, 0, flags, descriptor_length],
        _ => {
            vec![0, 6 + body, 0, flags, u8::from(descriptor_length == 16), 0, 0, descriptor_length]
        }
    };
    Ok(Plan::data([header, descriptor, pages].concat()))
}
