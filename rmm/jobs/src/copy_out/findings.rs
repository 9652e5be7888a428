//! What the packets of a downloaded file show, and which of that is damage.

use std::io;
use std::ops::Range;

use jiff::ZonedDateTime;
use jiff::civil::DateTime;
use rmm_flight::{Check, Circumstances, Fault, FaultKind, Inspection, Reading, Warning, inspect_in};
use rmm_media::{BlockSize, Storage, chunks};
use rmm_packet::{YearHint, is_fill};
use rmm_volume::ConfigurationFile;
use serde::Serialize;

use super::Original;
use crate::dating::times_to_check;
use crate::printable;

const MAX_LISTED_OF_A_KIND: u64 = 10;
/// The faults that a flipped bit or a lost block would cause. A recorder that loses its power tears its last packet,
/// and a file that begins wrongly was recorded so.
const DAMAGE: [FaultKind; 5] = [
    FaultKind::HeaderChecksum,
    FaultKind::DataChecksum,
    FaultKind::LostSync,
    FaultKind::CutPacket,
    FaultKind::Unreadable,
];
/// The largest block that is assumed of a source that does not tell its own.
const LIKELY_BLOCK_SIZE: u64 = 4096;

#[derive(Default, Serialize)]
pub struct Findings {
    pub contents: Contents,
    /// Whether a packet is damaged, or the file is blank.
    pub is_damaged: bool,
    pub packets: u64,
    pub packets_without_checksum: u64,
    pub start: Option<DateTime>,
    pub end: Option<DateTime>,
    pub faults: Vec<Fault>,
    pub faults_not_listed: u64,
    pub warnings: Vec<Warning>,
    pub warnings_not_listed: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Contents {
    Recording,
    /// A recorder's configuration file (10.3.8).
    Configuration,
    /// Nothing but 0x00 or 0xFF, which is what a module returns that has lost the data.
    Blank,
    /// The bytes behind a flight that the directory has lost. They are not inspected.
    Rest,
    /// Bytes without any packet, or no bytes.
    #[default]
    Other,
}

impl Findings {
    /// Inspects the `copy` of `original`, which lies in blocks of `block_size`.
    pub(super) fn of(copy: &dyn Storage, original: &Original, block_size: Option<BlockSize>) -> io::Result<Self> {
        if original.rest_of.is_some() {
            return Ok(Self { contents: Contents::Rest, ..Self::default() });
        }
        let size = copy.size();
        let latest = original.times.created().unwrap_or_else(|| ZonedDateTime::now().datetime());
        let circumstances = Circumstances {
            year: YearHint { given: None, not_after: latest.date() },
            entry_times: times_to_check(&original.times),
            waivers: &[],
        };
        let mut inspection = inspect_in(&mut Reading::new(copy), 0..size, circumstances)?;
        if inspection.packets == 0 {
            let is_blank = size > 0 && has_only_fill(copy, 0..size)?;
            let contents = if is_blank { Contents::Blank } else { Contents::Other };
            return Ok(Self { contents, is_damaged: is_blank, ..Self::default() });
        }
        let padding_faults = u64::from(forgive_padding(&mut inspection, copy, block_size)?);
        let damage: u64 = DAMAGE.iter().filter_map(|&kind| inspection.counts.get(&Check::Fault(kind))).sum();
        let is_damaged = damage > padding_faults;
        if !is_damaged && ConfigurationFile::named(&original.name).is_some() {
            return Ok(Self { contents: Contents::Configuration, packets: inspection.packets, ..Self::default() });
        }
        inspection.abridge(MAX_LISTED_OF_A_KIND);
        Ok(Self {
            contents: Contents::Recording,
            is_damaged,
            packets: inspection.packets,
            packets_without_checksum: inspection.packets_without_checksum,
            start: inspection.start,
            end: inspection.end,
            faults: inspection.faults,
            faults_not_listed: inspection.faults_not_listed,
            warnings: inspection.warnings,
            warnings_not_listed: inspection.warnings_not_listed,
        })
    }

    /// Each finding in a line that is safe to print, and begins with "fault" or "warning".
    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        match self.contents {
            Contents::Blank => lines.push("fault: it has nothing but 0x00 or 0xFF".to_owned()),
            Contents::Other => lines.push("warning: it has no Chapter 10 packet".to_owned()),
            Contents::Recording | Contents::Configuration | Contents::Rest => {}
        }
        for fault in &self.faults {
            let place = describe_place(fault.time, fault.offset, fault.channel, None);
            lines.push(format!("fault {} {place}: {}", Check::Fault(fault.kind).name(), printable(&fault.text)));
        }
        for warning in &self.warnings {
            let place = describe_place(warning.start, warning.offset, warning.channel, warning.channel_name.as_deref());
            lines.push(format!("warning {} {place}: {}", warning.kind.name(), printable(&warning.text)));
        }
        for (count, noun) in [(self.faults_not_listed, "fault"), (self.warnings_not_listed, "warning")] {
            if count > 0 {
                lines.push(format!("{noun}s: {count} more, which `rmm inspect` lists"));
            }
        }
        lines
    }

    /// Whether the file ends within a packet.
    pub fn is_torn(&self) -> bool {
        self.faults.iter().any(|fault| fault.kind == FaultKind::CutEnd)
    }

    pub fn fault_count(&self) -> u64 {
        self.faults.len() as u64 + self.faults_not_listed
    }

    pub fn warning_count(&self) -> u64 {
        self.warnings.len() as u64 + self.warnings_not_listed
    }
}

fn describe_place(time: Option<DateTime>, offset: u64, channel: Option<u16>, channel_name: Option<&str>) -> String {
    let mut place = match time {
        Some(time) => format!("at {}", time.strftime("%H:%M:%S")),
        None => format!("at byte {offset}"),
    };
    if let Some(channel) = channel {
        place += &format!(", channel {channel}");
    }
    if let Some(name) = channel_name {
        place += &format!(" ({})", printable(name));
    }
    place
}

/// Removes the fault for the fill in a file's last block, and returns whether there was one. An entry without a
/// FileSize makes that fill part of the file.
fn forgive_padding(inspection: &mut Inspection, copy: &dyn Storage, block_size: Option<BlockSize>) -> io::Result<bool> {
    let size = copy.size();
    let Some(index) = inspection.faults.iter().rposition(|fault| fault.kind == FaultKind::LostSync) else {
        return Ok(false);
    };
    let offset = inspection.faults[index].offset;
    let is_padding = size.is_multiple_of(block_size.unwrap_or(BlockSize::MIN).bytes())
        && size - offset < block_size.map_or(LIKELY_BLOCK_SIZE, BlockSize::bytes)
        && has_only_fill(copy, offset..size)?;
    if is_padding {
        inspection.faults.remove(index);
    }
    Ok(is_padding)
}

fn has_only_fill(copy: &dyn Storage, bytes: Range<u64>) -> io::Result<bool> {
    let mut buffer = Vec::new();
    for part in chunks(bytes, 64 << 10) {
        buffer.resize((part.end - part.start) as usize, 0);
        copy.read_at(&mut buffer, part.start)?;
        if !is_fill(&buffer) {
            return Ok(false);
        }
    }
    Ok(true)
}
