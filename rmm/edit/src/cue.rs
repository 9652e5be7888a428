//! Finding a place in a recording without reading all of it.

use std::io;
use std::ops::{ControlFlow, Range};

use rmm_packet::{Clock, Moment, Packet, WalkInput};

use crate::{Piece, Refusal, SetupRecord, each_piece};

/// The range size at which the binary search changes to a linear scan.
const LINEAR_SCAN_LEN: u64 = 4 << 20;
/// How far a time packet is looked for: two seconds at 1 Gbit/s.
const MAX_TIME_SEARCH: u64 = 256 << 20;

/// A starting point in a recording: a packet's offset, and the setup record and time packet to send before it.
#[derive(Clone, Default)]
pub struct Cue {
    pub offset: u64,
    /// The file's first setup record. It is empty if the cue is at the start of the file.
    pub setup: SetupRecord,
    /// The last time packet before `offset`. It is empty if the packet at `offset` is itself a time packet.
    pub time: Vec<u8>,
}

/// Calls `visit` with the offset of each packet that begins in `bytes`, and the packet, until it returns `Break`.
fn scan_packets<T>(
    file: &(impl WalkInput + Clone),
    size: u64,
    bytes: Range<u64>,
    mut visit: impl FnMut(u64, Packet<'_>) -> ControlFlow<T>,
) -> io::Result<Option<T>> {
    let result = each_piece(file.clone(), bytes.start..size, |offset, piece| match piece {
        _ if offset >= bytes.end => ControlFlow::Break(None),
        Piece::Packet(packet, _) => visit(offset, packet).map_break(Some),
        Piece::Gap(..) => ControlFlow::Continue(()),
    });
    result.map(Option::flatten)
}

fn stop_if<T>(is_found: bool, result: T) -> ControlFlow<T> {
    if is_found { ControlFlow::Break(result) } else { ControlFlow::Continue(()) }
}

fn stop_if_some<T>(result: Option<T>) -> ControlFlow<T> {
    result.map_or(ControlFlow::Continue(()), ControlFlow::Break)
}

impl Cue {
    /// Finds the first packet at or after `offset`, in a file of `size` bytes.
    pub fn at_offset(file: &(impl WalkInput + Clone), size: u64, offset: u64) -> io::Result<Option<Self>> {
        // Scan from an earlier time packet, so that packets nested in another packet's data are not matched.
        let mut search_len = LINEAR_SCAN_LEN / 4;
        let mut start = offset;
        let mut time = Vec::new();
        let stop_at_clock = |_, packet: Packet<'_>| stop_if_some(Clock::starting_with(packet));
        let clock = scan_packets(file, size, 0..offset.min(LINEAR_SCAN_LEN), stop_at_clock)?;
        let is_of_clock = |packet: Packet<'_>| clock.is_none_or(|clock| clock.channel == packet.header.stamp.channel);
        while time.is_empty() && start > 0 && search_len <= MAX_TIME_SEARCH {
            let from = offset.saturating_sub(search_len);
            let mut last = None;
            scan_packets::<()>(file, size, from..start, |at, packet| {
                if packet.time().is_some() && is_of_clock(packet) {
                    last = Some((at, packet.bytes().to_vec()));
                }
                ControlFlow::Continue(())
            })?;
            (start, time) = last.unwrap_or((from, Vec::new()));
            search_len *= 4;
        }
        let stop_if_wanted = |at, packet: Packet<'_>| {
            stop_if(at >= offset, (at, packet.header.stamp.data_type.is_time() && is_of_clock(packet)))
        };
        let Some((offset, is_time)) = scan_packets(file, size, start..size, stop_if_wanted)? else { return Ok(None) };
        let mut setup = SetupRecord::default();
        let mut ends_setup = |packet: Packet<'_>| setup.take(packet) || !packet.is_setup();
        let end_of_setup = scan_packets(file, size, 0..size, |at, packet| stop_if(ends_setup(packet), at))?;
        if end_of_setup.is_none_or(|first| offset <= first) {
            return Ok(Some(Self::default()));
        }
        if setup.too_large().is_some() {
            return Err(io::Error::other(Refusal::LargeSetup));
        }
        if is_time {
            time.clear();
        }
        Ok(Some(Self { offset, setup, time }))
    }

    /// Finds the first packet at or after `moment`, if the recording covers it. Assumes that time only increases.
    pub fn at_time(file: &(impl WalkInput + Clone), size: u64, moment: Moment) -> io::Result<Option<Self>> {
        let stop_at_clock =
            |at, packet: Packet<'_>| stop_if_some(Clock::starting_with(packet).map(|clock| (at, clock)));
        let Some((mut low, mut clock)) = scan_packets(file, size, 0..MAX_TIME_SEARCH, stop_at_clock)? else {
            return Ok(None);
        };
        let wanted = moment.since(&clock.first);
        let mut high = size;
        if wanted < -Clock::SECOND {
            return Ok(None);
        }
        while high.saturating_sub(low) > LINEAR_SCAN_LEN {
            let middle = low.midpoint(high);
            let stop_at_time =
                |at, it: Packet<'_>| stop_if_some(clock.update(it).then(|| (at, clock.time_of(&it.header.stamp))));
            match scan_packets(file, size, middle..high, stop_at_time)? {
                Some((at, time)) if time <= wanted => low = at,
                _ => high = middle,
            }
        }
        let stop_if_wanted = |at, packet: Packet<'_>| {
            let stamp = packet.header.stamp;
            clock.update(packet);
            stop_if(!stamp.data_type.is_computer_generated() && clock.time_of(&stamp) >= wanted, at)
        };
        match scan_packets(file, size, low..size, stop_if_wanted)? {
            Some(offset) => Self::at_offset(file, size, offset),
            None => Ok(None),
        }
    }
}
