//! Inspecting and recovering any bytes.

use std::collections::HashMap;
use std::io::{self, Write};

use rmm_flight::{Depth, Output, Reading, Recording, SearchArea};
use rmm_media::{BlockSize, Memory, Storage};
use rmm_packet::{Packet, YearHint};

use crate::codecs::with_checksums;

const YEAR_HINT: YearHint = YearHint { given: None, not_after: jiff::civil::date(2024, 5, 14) };

#[derive(Default)]
struct CheckedOutput {
    open: HashMap<u32, Vec<u8>>,
    closed_packets: u64,
}

impl Output for CheckedOutput {
    fn append(&mut self, id: u32, bytes: &[u8]) -> io::Result<()> {
        self.open.entry(id).or_default().write_all(bytes)
    }

    fn shift(&mut self, from: u32, size: u64, to: Option<u32>) -> io::Result<()> {
        let tail = self.open.get_mut(&from).unwrap().split_off(size as usize);
        if let Some(to) = to {
            self.append(to, &tail)?;
        }
        Ok(())
    }

    fn close(&mut self, recording: Recording) -> io::Result<()> {
        let bytes = self.open.remove(&recording.id).unwrap();
        let lengths: Vec<_> = Packet::all(&bytes).map(|packet| packet.bytes().len() as u64).collect();
        assert_eq!(bytes.len() as u64, recording.size);
        assert_eq!(lengths.iter().sum::<u64>(), recording.size);
        assert_eq!(lengths.len() as u64, recording.packets);
        assert!(recording.size <= recording.bytes.end - recording.bytes.start);
        recording.timeline.span(YEAR_HINT);
        self.closed_packets += recording.packets;
        Ok(())
    }
}

/// Inspects and recovers the input as a medium. Its last byte also says how much of the medium a directory lists.
pub fn flights(input: &[u8]) {
    let medium = Memory::new(with_checksums(input));
    let all = 0..medium.size();
    let listed = 0..medium.size() * u64::from(input.last().copied().unwrap_or(0)) / 256;
    let inspection = rmm_flight::inspect(&mut Reading::new(&medium), all.clone(), YEAR_HINT).unwrap();
    assert!(inspection.faults.iter().all(|fault| fault.offset <= medium.size()));
    assert!(
        inspection
            .channels
            .iter()
            .all(|it| it.activity.iter().map(|&count| u64::from(count)).sum::<u64>() == it.packets)
    );
    rmm_flight::write_setup(&mut Reading::new(&medium), all.clone(), &mut io::sink()).ok();
    for known in [&[][..], std::slice::from_ref(&listed)] {
        let mut files = CheckedOutput::default();
        rmm_flight::recover(&mut Reading::new(&medium), all.clone(), known, &mut files).unwrap();
        assert!(files.closed_packets <= inspection.packets && files.open.values().all(Vec::is_empty));
    }
    let area = SearchArea {
        free: listed.end..all.end,
        file: Some(listed),
        block_size: BlockSize::MIN,
        may_be_too_long: input.len().is_multiple_of(2),
    };
    for depth in [Depth::Glance, Depth::Full, Depth::Everything] {
        let strays = rmm_flight::look_past(&medium, &area, depth).unwrap();
        assert!(
            strays.iter().all(|it| it.bytes.start <= it.bytes.end
                && it.bytes.end <= it.doubtful_end
                && it.doubtful_end <= all.end)
        );
        assert!(strays.is_sorted_by(|one, next| one.doubtful_end <= next.bytes.start));
    }
}
