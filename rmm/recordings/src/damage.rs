//! Tracks the damaged bytes that are left out of a recording, and whether they affect the selected part.

use std::path::Path;

use crate::diagnostics::Diagnostics;

/// A count of damaged bytes, which need not be contiguous, and the offset of the first.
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
    /// Whether the gap began as a truncated packet.
    is_cut_packet: bool,
}

#[derive(Default)]
pub(crate) struct Damage {
    /// The damage that matters to the wanted part.
    relevant: DamagedBytes,
    /// The damage since the last packet with a usable time. The next such packet shows which times it affects.
    pending: DamagedBytes,
    /// The gap that is being read, if any.
    gap: Option<Gap>,
    /// The number of valid packets left out because they contain a removed channel's packet.
    packets_with_removed_data: u64,
    /// Whether a setup record was kept although its checksum is wrong.
    pub has_doubtful_setup: bool,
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

    pub fn add_packet_with_removed_data(&mut self) {
        self.packets_with_removed_data += 1;
    }

    /// Keeps the pending damage if `is_relevant` is set, and otherwise discards it.
    pub fn resolve_pending(&mut self, is_relevant: bool) {
        let pending = std::mem::take(&mut self.pending);
        if is_relevant {
            self.relevant.add(pending);
        }
    }

    /// Adds the damage to `diagnostics`. `is_end_relevant` says whether the damage that is still pending is included.
    pub fn report(mut self, path: &Path, is_end_relevant: bool, removes_channels: bool, diagnostics: &mut Diagnostics) {
        let path_text = path.display();
        if self.has_doubtful_setup {
            diagnostics.warnings.push(format!(
                "the setup record of {path_text} has a wrong checksum; its text is taken as it is, and gets a new one"
            ));
        }
        if let Some(gap) = self.gap.take_if(|gap| gap.is_cut_packet)
            && is_end_relevant
        {
            diagnostics
                .warnings
                .push(format!("{path_text} ends {} bytes into a packet, which is left out", gap.bytes.count));
        }
        self.end_gap();
        self.resolve_pending(is_end_relevant);
        let DamagedBytes { first_offset, count } = self.relevant;
        if count > 0 {
            let caution =
                if removes_channels { ". A packet beside them may have been within a removed channel's" } else { "" };
            diagnostics.losses.push(format!(
                "{count} damaged bytes of {path_text} are left out, the first at byte {first_offset}; \
                 `rmm inspect` lists them{caution}"
            ));
        }
        if self.packets_with_removed_data > 0 {
            diagnostics.losses.push(format!(
                "packets of kept channels that are left out, since a removed channel's packet is in them: {}",
                self.packets_with_removed_data
            ));
        }
    }
}
