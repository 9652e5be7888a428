//! The bytes of a recording that are left out for their damage, and whether that matters to the part that is wanted.

use std::path::Path;

use super::datagrams::Remarks;

/// Where the first are, and how many there are.
#[derive(Clone, Copy, Default)]
struct Bytes(Option<(u64, u64)>);

impl Bytes {
    fn add(&mut self, more: Option<(u64, u64)>) {
        for (offset, length) in more {
            self.0.get_or_insert((offset, 0)).1 += length;
        }
    }
}

#[derive(Default)]
pub struct Damage {
    found: Bytes,
    /// Since the last packet that has told the time. Only the next one tells what times are missing.
    pending: Bytes,
    /// The gap that the reading is in, and whether it began as a cut packet.
    gap: Option<(Bytes, bool)>,
    /// Sound packets that are left out for what they carry.
    carriers: u64,
}

impl Damage {
    pub fn add_gap(&mut self, offset: u64, length: u64, is_cut: bool) {
        self.gap.get_or_insert((Bytes::default(), is_cut)).0.add(Some((offset, length)));
    }

    pub fn end_gap(&mut self) {
        self.pending.add(self.gap.take().and_then(|(bytes, _)| bytes.0));
    }

    pub fn add_packet(&mut self, offset: u64, length: u64) {
        self.pending.add(Some((offset, length)));
    }

    pub fn add_carrier(&mut self) {
        self.carriers += 1;
    }

    pub fn settle(&mut self, matters: bool) {
        self.found.add(self.pending.0.take().filter(|_| matters));
    }

    /// `end_matters` is about what has not been settled.
    pub fn tell(mut self, path: &Path, end_matters: bool, removes_channels: bool, remarks: &mut Remarks) {
        let shown = path.display();
        let cut_end = self.gap.take_if(|(_, is_cut)| *is_cut).filter(|_| end_matters);
        let cut_end = cut_end.and_then(|(bytes, _)| bytes.0);
        remarks
            .warnings
            .extend(cut_end.map(|(_, length)| format!("{shown} ends {length} bytes into a packet, which is left out")));
        self.end_gap();
        self.settle(end_matters);
        let caution =
            if removes_channels { ". A packet beside them may have been within a removed channel's" } else { "" };
        remarks.losses.extend(self.found.0.map(|(offset, length)| {
            format!("{length} damaged bytes of {shown} are left out, the first at byte {offset}; `rmm inspect` lists them{caution}")
        }));
        let carriers = format!(
            "packets of kept channels that are left out, since a removed channel's packet is in them: {}",
            self.carriers
        );
        remarks.losses.extend((self.carriers > 0).then_some(carriers));
    }
}
