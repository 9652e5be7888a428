//! Runs with and without a power cycle, on drives whose cache hides a fault. The oracle is the drive's cells.
//!
//! `RMM_CASES=720 cargo test -p rmm-sanitize caches -- --nocapture` prints the counts that the manual gives.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::hostile::{SECTOR, has_secret};
use super::*;

const SECTORS: usize = 256;
type Sector = [u8; SECTOR];

/// Which sector a full cache gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Policy {
    /// The faulty sector stays in the cache, and no other enters it.
    Pinned,
    HoldsEverything,
    LeastRecent,
    LeastUsed,
    Random,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    None,
    /// The cell ignores writes.
    Stuck,
    /// The address reaches another address's cell, and so its own is out of reach.
    Alias,
    /// The cell gets its old data back once the run has ended.
    RestoredLater,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    policy: Policy,
    /// How many sectors the cache holds, where the policy leaves that open.
    capacity: usize,
    keeps_data_without_power: bool,
    fault: Fault,
    address: usize,
    /// The cell that an alias leads to.
    other: usize,
}

struct CacheEntry {
    data: Sector,
    uses: u64,
    last_use: u64,
}

struct DriveState {
    cells: Vec<Sector>,
    cache: BTreeMap<usize, CacheEntry>,
    now: u64,
    random: fastrand::Rng,
}

struct Drive {
    case: Case,
    state: Mutex<DriveState>,
}

fn secret() -> Sector {
    std::array::from_fn(|at| b"TOP-0#1!"[at % 8])
}

impl Drive {
    fn new(case: Case) -> Self {
        let random = fastrand::Rng::with_seed(case.address as u64);
        Self {
            case,
            state: Mutex::new(DriveState { cells: vec![secret(); SECTORS], cache: BTreeMap::new(), now: 0, random }),
        }
    }

    fn cell_of(&self, address: usize) -> usize {
        if self.case.fault == Fault::Alias && address == self.case.address { self.case.other } else { address }
    }

    fn cache(&self, state: &mut DriveState, address: usize, data: Sector) {
        let Case { policy, capacity, .. } = self.case;
        if policy == Policy::Pinned && address != self.case.address && address != self.case.other {
            return;
        }
        let uses = state.cache.remove(&address).map_or(1, |entry| entry.uses + 1);
        if !matches!(policy, Policy::Pinned | Policy::HoldsEverything) && state.cache.len() == capacity {
            let evicted = match policy {
                Policy::LeastRecent => state.cache.iter().min_by_key(|(_, entry)| entry.last_use),
                Policy::LeastUsed => state.cache.iter().min_by_key(|(_, entry)| (entry.uses, entry.last_use)),
                _ => state.cache.iter().nth(state.random.usize(..capacity)),
            };
            let evicted = *evicted.unwrap().0;
            state.cache.remove(&evicted);
        }
        state.now += 1;
        state.cache.insert(address, CacheEntry { data, uses, last_use: state.now });
    }

    fn cycle_power(&self) {
        if !self.case.keeps_data_without_power {
            self.state.lock().cache.clear();
        }
    }
}

impl Storage for Drive {
    fn size(&self) -> u64 {
        (SECTORS * SECTOR) as u64
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        for (address, sector) in (offset as usize / SECTOR..).zip(buf.chunks_mut(SECTOR)) {
            let data = state.cache.get(&address).map_or(state.cells[self.cell_of(address)], |entry| entry.data);
            self.cache(&mut state, address, data);
            sector.copy_from_slice(&data[..sector.len()]);
        }
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        for (address, sector) in (offset as usize / SECTOR..).zip(data.as_chunks().0) {
            self.cache(&mut state, address, *sector);
            if self.case.fault != Fault::Stuck || address != self.case.address {
                state.cells[self.cell_of(address)] = *sector;
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Every combination comes once in 60 cases. One faulty address in four is at an end, where the label stands.
fn case(number: usize) -> Case {
    let policies = [Policy::Pinned, Policy::HoldsEverything, Policy::LeastRecent, Policy::LeastUsed, Policy::Random];
    let faults = [Fault::Stuck, Fault::Alias, Fault::Stuck, Fault::RestoredLater];
    let mut random = fastrand::Rng::with_seed(number as u64);
    let address = match random.usize(..8) {
        0 => random.usize(..8),
        1 => random.usize(SECTORS - 8..SECTORS),
        _ => random.usize(..SECTORS),
    };
    Case {
        policy: policies[number % 5],
        capacity: random.usize(SECTORS / 4..SECTORS),
        keeps_data_without_power: number.is_multiple_of(3),
        fault: faults[number % 4],
        address,
        other: (address + random.usize(1..SECTORS)) % SECTORS,
    }
}

/// Takes a run on a new drive to its verdict, with no block accepted.
fn sanitize(case: Case, cycles_power: bool) -> (Drive, RunState) {
    let drive = Drive::new(case);
    let mut medium = identity();
    medium.description.size = drive.size();
    let mut run_state = RunState::begin(1, Request::default(), medium, geometry(), BlockSize::MIN, &Table::default());
    if cycles_power {
        run_state.ask_for_power_cycle();
    }
    let mut owner = SavingOwner { run_state: run_state.clone(), drive: None };
    while start_or_resume(&drive, &mut run_state, &mut owner).is_err() {
        assert!(run_state.waits_for_power_cycle(), "{case:?}");
        drive.cycle_power();
        run_state.note_power_cycle(PowerCycle::OperatorsWord);
    }
    if case.fault == Fault::RestoredLater {
        drive.state.lock().cells[case.address] = secret();
    }
    (drive, run_state)
}

fn is_false_pass(drive: &Drive, run_state: &RunState) -> bool {
    run_state.verdict() == Verdict::Pass && drive.state.lock().cells.iter().any(|cell| has_secret(cell))
}

#[derive(Debug, Default)]
struct Counts {
    runs: usize,
    false_passes_without_cycle: usize,
    false_passes_with_cycle: usize,
    of_which_verify_catches: usize,
}

#[test]
fn with_a_power_cycle_no_volatile_cache_hides_a_fault() {
    let cases = std::env::var("RMM_CASES").map_or(60, |text| text.parse().unwrap());
    let mut counts: BTreeMap<(Fault, &str), Counts> = BTreeMap::new();
    for case in (0..cases).map(case) {
        let cache = if case.keeps_data_without_power { "lasting cache" } else { "volatile cache" };
        let counts = counts.entry((case.fault, cache)).or_default();
        counts.runs += 1;
        let (drive, run_state) = sanitize(case, false);
        counts.false_passes_without_cycle += usize::from(is_false_pass(&drive, &run_state));
        let (drive, run_state) = sanitize(case, true);
        if is_false_pass(&drive, &run_state) {
            assert!(case.keeps_data_without_power || case.fault == Fault::RestoredLater, "{case:?}");
            counts.false_passes_with_cycle += 1;
            drive.cycle_power();
            counts.of_which_verify_catches +=
                usize::from(!verify_completion(&drive, &run_state.record.table).is_clean());
        }
    }
    println!("{counts:#?}");
    for fault in [Fault::Stuck, Fault::Alias] {
        assert!(counts[&(fault, "volatile cache")].false_passes_without_cycle > 0, "no cache hides {fault:?}");
    }
}

#[test]
fn a_sound_drive_passes_behind_every_cache_and_its_report_has_the_cycle() {
    for case in (0..5).map(case) {
        let (_, run_state) = sanitize(Case { fault: Fault::None, ..case }, true);
        let found = (run_state.verdict(), run_state.record.table.len(), run_state.annex.power_cycle);
        assert_eq!(found, (Verdict::Pass, 0, Some(PowerCycle::OperatorsWord)), "{case:?}");
    }
}
