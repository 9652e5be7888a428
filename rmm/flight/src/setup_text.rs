//! Copies the text of a recording's setup record.

use std::io::{self, Write};
use std::ops::Range;

use rmm_packet::{Checksum, DataType, Item, Walk, setup};

use crate::Reading;

/// Writes the text of the setup record that a file's `bytes` begin with. Fails if that is missing or damaged.
pub fn write_setup(reading: &mut Reading<'_>, bytes: Range<u64>, out: &mut dyn Write) -> io::Result<()> {
    let mut walk = Walk::new(reading, bytes);
    let mut header = None;
    while let Some(item) = walk.next()? {
        match item {
            Item::Packet(found) if found.header.stamp.data_type == DataType::SETUP_RECORD => {
                header = Some(found.header);
                write_without_nuls(setup::text_in(&found.header, found.bytes, 0), out)?;
                if found.checksum == Checksum::Wrong {
                    return Err(io::Error::other("its setup record has a wrong checksum"));
                }
            }
            Item::Rest(offset, part) => {
                if let Some(header) = &header {
                    write_without_nuls(setup::text_in(header, part, offset), out)?;
                }
            }
            Item::Gap(_, cause) if header.is_some() => {
                return Err(io::Error::other(format!("its setup record may not be whole: {cause}")));
            }
            _ => break,
        }
    }
    if header.is_none() {
        return Err(io::Error::other("it does not begin with a setup record"));
    }
    Ok(())
}

/// Writes a setup record's `text`, less the NULs with which recorders pad it.
fn write_without_nuls(text: &[u8], out: &mut dyn Write) -> io::Result<()> {
    for part in text.split(|&byte| byte == 0) {
        out.write_all(part)?;
    }
    Ok(())
}
