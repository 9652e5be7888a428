//! Judges each field of a directory by tables 10-6 and 10-7, where reading lets pass whatever does no harm.

use std::fmt::Display;
use std::io;
use std::ops::RangeInclusive;

use jiff::civil::Date;
use rmm_media::Storage;

use crate::Edition;
use crate::layout::{ENTRY_LEN, Entry, HEADER_LEN, Header, NO_BLOCK_SIZE, REVISION_OFFSET, SHUTDOWN_OFFSET};
use crate::name::{self, until_nul};

const MAX_LISTED: usize = 1000;
/// The revision of 106-03 to 106-05, and that of later editions.
const EARLY_REVISION: u8 = 0x01;
const LATER_REVISION: u8 = 0x0F;

/// Where a directory block is stored.
pub(crate) struct StoredBlock {
    /// How a message names the block.
    pub label: String,
    pub offset: u64,
    /// `None` in a transfer file, whose blocks end with their last entry.
    pub length: Option<u64>,
}

#[derive(Default)]
struct Faults {
    listed: Vec<String>,
    not_listed: u64,
}

impl Faults {
    fn add(&mut self, subject: &str, text: impl Display, table: &str) {
        if self.listed.len() < MAX_LISTED {
            self.listed.push(format!("{subject}: {text} ({table})"));
        } else {
            self.not_listed += 1;
        }
    }
}

/// Lists the fields of the `blocks` that break the tables. The blocks are in the order of their links.
pub(crate) fn field_faults(storage: &dyn Storage, edition: Edition, blocks: &[StoredBlock]) -> io::Result<Vec<String>> {
    let mut faults = Faults::default();
    for (index, block) in blocks.iter().enumerate() {
        let mut header_bytes = [0; HEADER_LEN];
        storage.read_at(&mut header_bytes, block.offset)?;
        let header = Header::parse(&header_bytes, edition);
        check_header(&header_bytes, edition, index == 0, |text| faults.add(&block.label, text, "table 10-6"));
        let entries_len = usize::from(header.entries) * ENTRY_LEN;
        let start = block.offset + HEADER_LEN as u64;
        let length = block.length.map_or(entries_len as u64, |length| length - HEADER_LEN as u64);
        let mut rest = vec![0; length.min(storage.size() - start) as usize];
        storage.read_at(&mut rest, start)?;
        let (entries, unused) = rest.split_at(entries_len.min(rest.len()));
        let is_early = edition == Edition::First || header_bytes[REVISION_OFFSET] == EARLY_REVISION;
        for bytes in entries.as_chunks().0.iter().filter(|bytes| Entry::parse(bytes, edition).is_file()) {
            let subject = format!("file \"{}\"", until_nul(&bytes[..56]).escape_ascii());
            check_entry(bytes, is_early, |text| faults.add(&subject, text, "table 10-7"));
        }
        if unused.iter().any(|&byte| byte != 0xFF) {
            faults.add(&block.label, "the bytes after its last entry are not all 0xFF", "table 10-6");
        }
        if unused.len() >= ENTRY_LEN && index + 1 < blocks.len() {
            faults.add(&block.label, "it has room for another entry, and a further block follows", "10.5.2.g");
        }
    }
    if faults.not_listed > 0 {
        faults.listed.push(format!("{} more fields break the tables", faults.not_listed));
    }
    Ok(faults.listed)
}

fn check_header(bytes: &[u8; HEADER_LEN], edition: Edition, is_first: bool, mut fault: impl FnMut(String)) {
    let header = Header::parse(bytes, edition);
    let revision = bytes[REVISION_OFFSET];
    match revision {
        EARLY_REVISION => {}
        LATER_REVISION if edition == Edition::First => fault("it is little-endian, as only revision 0x01 is".into()),
        LATER_REVISION if header.block_size == NO_BLOCK_SIZE => fault("it gives no block size".into()),
        LATER_REVISION => {}
        _ => fault(format!("the revision is {revision:#04x}, and neither 0x01 nor 0x0f")),
    }
    match bytes[SHUTDOWN_OFFSET] {
        0xFF => {}
        0x00 if is_first => {}
        flag if is_first => fault(format!("the Shutdown flag is {flag:#04x}, and neither 0x00 nor 0xff")),
        flag => fault(format!("the Shutdown flag is {flag:#04x}, and must be 0xff in all blocks but the first")),
    }
    let volume_name = until_nul(&header.name.0);
    if !volume_name.is_empty()
        && let Err(cause) = name::check(volume_name, header.name.0.len())
    {
        fault(format!("the volume's name \"{}\" is not allowed: {cause}", volume_name.escape_ascii()));
    }
    if !is_filled_with_nuls(&header.name.0) {
        fault("the volume's name is not followed by 0x00 alone".into());
    }
}

/// Checks the fields that reading does not. `is_early` allows the fill of the first edition too.
fn check_entry(bytes: &[u8; ENTRY_LEN], is_early: bool, mut fault: impl FnMut(String)) {
    if !is_filled_with_nuls(&bytes[..56]) {
        fault("its name is not followed by 0x00 alone".into());
    }
    let fields = [
        ("create date", &bytes[80..88], is_date as fn(&[u8]) -> bool, "DDMMYYYY"),
        ("create time", &bytes[88..96], is_time, "HHMMSSss"),
        ("close time", &bytes[104..112], is_time, "HHMMSSss"),
    ];
    for (name, field, is_valid, form) in fields {
        let is_early_fill = is_early && (field == b"00000000" || field == b"        ");
        if !is_valid(field) && !is_early_fill {
            fault(format!("its {name} \"{}\" is no {form}", field.escape_ascii()));
        }
    }
    if !matches!(bytes[96], 0x00 | 0x01 | 0xFF) {
        fault(format!("its time type {:#04x} is reserved", bytes[96]));
    }
    let reserved = &bytes[97..104];
    if reserved != [0xFF; 7] && !(is_early && reserved == [0; 7]) {
        fault("its reserved bytes are not all 0xFF".into());
    }
}

fn is_filled_with_nuls(field: &[u8]) -> bool {
    field[until_nul(field).len()..].iter().all(|&byte| byte == 0)
}

/// Reads a part of a date or a time. The outer `None` is for a part that is neither in `range` nor all dashes.
fn part(digits: &[u8], range: RangeInclusive<i16>) -> Option<Option<i16>> {
    if digits.iter().all(|&byte| byte == b'-') {
        return Some(None);
    }
    let mut number = 0;
    for &digit in digits {
        number = number * 10 + char::from(digit).to_digit(10)? as i16;
    }
    range.contains(&number).then_some(Some(number))
}

fn is_date(field: &[u8]) -> bool {
    const LEAP_YEAR: i16 = 2024;
    match (part(&field[..2], 1..=31), part(&field[2..4], 1..=12), part(&field[4..], 1..=9999)) {
        (Some(Some(day)), Some(Some(month)), Some(year)) => {
            Date::new(year.unwrap_or(LEAP_YEAR), month as i8, day as i8).is_ok()
        }
        (Some(_), Some(_), Some(_)) => true,
        _ => false,
    }
}

/// A minute may have a leap second.
fn is_time(field: &[u8]) -> bool {
    field.chunks(2).zip([23, 59, 60, 99]).all(|(digits, most)| part(digits, 0..=most).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_part_of_a_date_or_a_time_may_be_dashes() {
        for date in ["02092000", "29022024", "2902----", "--------", "--092000"] {
            assert!(is_date(date.as_bytes()), "{date}");
        }
        for date in ["99999999", "29022023", "3104----", "00000000", "0-092000", " 2092000", "+1092000"] {
            assert!(!is_date(date.as_bytes()), "{date}");
        }
        assert!(is_time(b"235960--") && is_time(b"00000000") && is_time(b"--------"));
        assert!(!is_time(b"24000000") && !is_time(b"12600000") && !is_time(b"        "));
    }
}
