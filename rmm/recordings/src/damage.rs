//! The bytes of a recording that are left out for their damage, and whether that matters to the part that is wanted.

use std::path::Path;

use crate::remarks::Remarks;

/// Damaged bytes, which need not follow each other.
#[derive(Clone, Copy, Default)]
struct DamagedBytes {
    first_offset: u64,
    count: u64,
}

impl DamagedBytes {
    fn add(&mut self, more: Self) {
        if self.count == 0 {
            self.first_offset = more.first_offset;
        }
        self.count += more.count;
    }
}

struct Gap {
    bytes: DamagedBytes,
    /// Whether it began as a packet that the end of the file has cut short.
    is_cut_packet: bool,
}

#[derive(Default)]
pub(crate) struct Damage {
    /// The damage that matters to the wanted part.
    relevant: DamagedBytes,
    /// The damage since the last packet that has told the time. Only the next one tells what times are missing.
    pending: DamagedBytes,
    /// The gap that the reading is in.
    gap: Option<Gap>,
    /// The count of sound packets that are left out because a removed channel's packet is in them.
    carriers: u64,
}

impl Damage {
    pub fn add_gap(&mut self, offset: u64, length: u64, is_cut_packet: bool) {
        let gap = self.gap.get_or_insert(Gap { bytes: DamagedBytes::default(), is_cut_packet });
        gap.bytes.add(DamagedBytes { first_offset: offset, count: length });
    }

    pub fn end_gap(&mut self) {
        if let Some(gap) = self.gap.take() {
            self.pending.add(gap.bytes);
        }
    }

    pub fn add_packet(&mut self, offset: u64, length: u64) {
        self.pending.add(DamagedBytes { first_offset: offset, count: length });
    }

    pub fn add_carrier(&mut self) {
        self.carriers += 1;
    }

    /// Keeps the pending damage if it `matters`, and forgets it if not.
    pub fn settle(&mut self, matters: bool) {
        let pending = std::mem::take(&mut self.pending);
        if matters {
            self.relevant.add(pending);
        }
    }

    /// Adds the damage to `remarks`. `end_matters` says whether that counts which has not been settled.
    pub fn report(mut self, path: &Path, end_matters: bool, removes_channels: bool, remarks: &mut Remarks) {
        let shown = path.display();
        if let Some(gap) = self.gap.take_if(|gap| gap.is_cut_packet)
            && end_matters
        {
            remarks.warnings.push(format!("{shown} ends {} bytes into a packet, which is left out", gap.bytes.count));
        }
        self.end_gap();
        self.settle(end_matters);
        let DamagedBytes { first_offset, count } = self.relevant;
        if count > 0 {
            let caution =
                if removes_channels { ". A packet beside them may have been within a removed channel's" } else { "" };
            remarks.losses.push(format!(
                "{count} damaged bytes of {shown} are left out, the first at byte {first_offset}; \
                 `rmm inspect` lists them{caution}"
            ));
        }
        if self.carriers > 0 {
            remarks.losses.push(format!(
                "packets of kept channels that are left out, since a removed channel's packet is in them: {}",
                self.carriers
            ));
        }
    }
}
