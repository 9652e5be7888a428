//! A drive whose cache keeps the sectors that are used most often. It needs a larger medium than the others.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use parking_lot::Mutex;

use super::hostile::SECTOR;
use super::*;

const SECTOR_COUNT: usize = 8192;
const CACHE_SECTORS: usize = 128;

#[derive(Default)]
struct DriveState {
    cells: Vec<[u8; SECTOR]>,
    /// For each cached address: how often it was used while cached, the time of the last use, and its data.
    cache: HashMap<usize, (u32, u64, [u8; SECTOR])>,
    /// The same uses and times with their addresses. The first is evicted next.
    eviction_order: BTreeSet<(u32, u64, usize)>,
    now: u64,
}

impl DriveState {
    fn access_through_cache(&mut self, address: usize, written: Option<[u8; SECTOR]>) -> [u8; SECTOR] {
        let (uses, time, data) = self.cache.remove(&address).unwrap_or((0, 0, self.cells[address]));
        self.eviction_order.remove(&(uses, time, address));
        if self.cache.len() == CACHE_SECTORS {
            self.cache.remove(&self.eviction_order.pop_first().unwrap().2);
        }
        self.now += 1;
        self.eviction_order.insert((uses + 1, self.now, address));
        self.cache.entry(address).or_insert((uses + 1, self.now, written.unwrap_or(data))).2
    }
}

struct Drive {
    state: Mutex<DriveState>,
    ignores_writes: Range<usize>,
}

impl Storage for Drive {
    fn size(&self) -> u64 {
        (SECTOR_COUNT * SECTOR) as u64
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        for (address, sector) in (offset as usize / SECTOR..).zip(buf.chunks_mut(SECTOR)) {
            sector.copy_from_slice(&state.access_through_cache(address, None)[..sector.len()]);
        }
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        for (address, sector) in (offset as usize / SECTOR..).zip(data.as_chunks().0) {
            state.access_through_cache(address, Some(*sector));
            if !self.ignores_writes.contains(&address) {
                state.cells[address] = *sector;
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn the_labels_traffic_does_not_hide_its_own_sites() {
    for (ignores_writes, verdict) in
        [(0..0, Verdict::Pass), (0..8, Verdict::Fail), (SECTOR_COUNT - 8..SECTOR_COUNT, Verdict::Fail)]
    {
        let cells = vec![std::array::from_fn(|at| at as u8); SECTOR_COUNT];
        let drive = Drive { state: Mutex::new(DriveState { cells, ..DriveState::default() }), ignores_writes };
        let mut medium = identity();
        medium.description.size = drive.size();
        let run_state =
            RunState::begin(1, Request::default(), medium, Geometry::default(), BlockSize::MIN, &Table::default());
        assert_eq!(run(&drive, run_state).verdict(), verdict, "{:?}", drive.ignores_writes);
    }
}
