//! Property tests of repeated runs on hostile drives, checked against the drives' cells.
//!
//! The model has dead sectors and ones that ignore writes, torn and dropped writes, a cache, shared cells, glitches,
//! failed flushes, power cuts, another writer, and an operator who accepts everything. Its cache holds under an eighth
//! of the medium, and ignores flushes only where no cells are shared.

use std::collections::BTreeMap;
use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rmm_media::*;

use super::errno::Errno;
use super::hostile::*;
use super::*;

const SECTORS: usize = SIZE.div_ceil(SECTOR);

/// The number of an operation. A run on a sound drive has about 200, and each dead sector adds some hundreds.
fn operation_number() -> impl Strategy<Value = usize> {
    prop_oneof![3 => 0..220usize, 1 => 220..1500usize]
}

/// A sector, which is often at an end of the medium, where the label stands.
fn sector() -> impl Strategy<Value = usize> {
    prop_oneof![3 => 0..SECTORS, 1 => 0..9usize, 1 => SECTORS - 11..SECTORS]
}

fn sectors() -> impl Strategy<Value = Range<usize>> {
    (sector(), prop_oneof![1..9usize, 1..SECTORS]).prop_map(|(first, count)| first..SECTORS.min(first + count))
}

fn glitch() -> impl Strategy<Value = TransientFault> {
    let errno = prop::sample::select(&[Errno::IO, Errno::TIMEDOUT, Errno::NODATA]);
    (prop_oneof![0..50u64, 50..20_000u64], errno, prop::bool::weighted(0.2)).prop_map(
        |(milliseconds, errno, reads_still_work)| TransientFault::Glitch { milliseconds, errno, reads_still_work },
    )
}

/// A transient fault that can happen to a drive without defects.
fn harmless_fault() -> impl Strategy<Value = TransientFault> {
    let silent = [
        TransientFault::Torn,
        TransientFault::Dropped,
        TransientFault::EmptyRead,
        TransientFault::QuietReset,
        TransientFault::FlippedBit,
        TransientFault::FlippedBitInEachSector,
    ];
    prop_oneof![3 => glitch(), 3 => Just(TransientFault::PowerCut), 3 => prop::sample::select(silent.to_vec())]
}

fn transient_fault() -> impl Strategy<Value = TransientFault> {
    let flushes = prop_oneof![1..4u32, Just(u32::MAX)].prop_map(TransientFault::FlushesFail);
    prop_oneof![10 => harmless_fault(), 1 => flushes]
}

prop_compose! {
    /// A drive without defects, whose cache holds up to an eighth of the medium.
    fn sound_drive()(cache in prop_oneof![Just(0), 1..SECTORS / 8], ignores_flushes in prop::bool::weighted(0.3), writes_up_to_error: bool) -> Behaviour {
        Behaviour { cache, ignores_flushes, writes_up_to_error, ..Behaviour::default() }
    }
}

prop_compose! {
    fn hostile_drive()(
        behaviour in sound_drive(),
        defects in prop::collection::btree_map(
            sector(),
            (prop::sample::select(&[Defect::Dead, Defect::Resets, Defect::Unreadable, Defect::Unwritable, Defect::IgnoresWrites, Defect::IgnoresWrites, Defect::Flags, Defect::LosesNeighbours]), prop_oneof![2 => Just(0), 1 => operation_number()]),
            0..4,
        ),
        alias in prop::option::weighted(0.15, (sectors(), sector())),
        transient_faults in prop::collection::btree_map(operation_number(), transient_fault(), 0..5),
        own_erase in prop_oneof![Just(OwnErase::None), Just(OwnErase::Zeros), Just(OwnErase::Noise), (0..SECTORS - 16).prop_map(OwnErase::StopsAt)],
    ) -> Behaviour {
        // The short last sector has no alias.
        let alias = alias.map(|(addresses, first)| {
            let room = (SECTORS - 1).saturating_sub(first.max(addresses.start));
            (addresses.start..addresses.start + addresses.len().min(room), first)
        });
        // Data that never leave the cache cannot appear at an aliased address. The manual names this limit.
        let ignores_flushes = behaviour.ignores_flushes && alias.is_none();
        Behaviour { ignores_flushes, defects, alias, transient_faults, own_erase, ..behaviour }
    }
}

fn request() -> impl Strategy<Value = Request> {
    (prop::sample::select(&[Method::Appendix10B, Method::SinglePass]), prop::bool::weighted(0.2))
        .prop_map(|(method, drive_erase)| Request { method, drive_erase })
}

/// The sectors that another recorder writes during each successive break.
fn foreign_writes() -> impl Strategy<Value = Vec<Option<Range<usize>>>> {
    prop::collection::vec(prop::option::weighted(0.5, sectors()), 0..6)
}

/// A station, with an operator who looks at every failed block and accepts it whatever it holds.
struct Station<'a> {
    drive: &'a HostileDrive,
    foreign_writes: std::vec::IntoIter<Option<Range<usize>>>,
    /// The contents of each block when the operator last saw it.
    shown_to_operator: BTreeMap<BlockId, Vec<u8>>,
    /// The verdicts so far.
    verdicts: Vec<Verdict>,
}

impl Station<'_> {
    fn simulate_break(&mut self) {
        let mut state = self.drive.state();
        state.has_power = true;
        state.advance_time(std::time::Duration::from_secs(60));
        if let Some(Some(sectors)) = self.foreign_writes.next() {
            state.write_secrets(sectors);
        }
    }

    /// Takes a run to a pass, or to a failure that no acceptance can mend.
    fn finish(&mut self, mut run_state: RunState) -> Result<RunState, TestCaseError> {
        let mut last_try = String::new();
        for _ in 0..40 {
            let mut owner = SavingOwner::on(self.drive, &run_state);
            let result = start_or_resume(self.drive, &mut run_state, &mut owner);
            let checks: Vec<_> = run_state
                .annex
                .added_steps
                .iter()
                .rev()
                .take(8)
                .map(|it| (it.check, it.evidence.bytes_failed))
                .collect();
            last_try =
                format!("{result:?}, {} restarts, {:?}, {checks:?}", run_state.annex.restarts, run_state.record.table);
            if result.is_err() {
                prop_assert_ne!(run_state.verdict(), Verdict::Pass);
                // A power cut loses the state that was not saved.
                if !self.drive.state().has_power {
                    run_state = owner.run_state;
                }
                run_state.record.run.interrupt("it was cut off".into());
                self.simulate_break();
                continue;
            }
            self.verdicts.push(run_state.verdict());
            self.check_cells(&run_state)?;
            if run_state.verdict() == Verdict::Pass || !run_state.annex.obstacles.is_empty() {
                return Ok(run_state);
            }
            for id in run_state.record.failed().collect::<Vec<_>>() {
                let span = geometry().span(id, SIZE as u64);
                let mut bytes = vec![0; (span.end - span.start) as usize];
                for (sector, at) in bytes.chunks_mut(SECTOR).zip((span.start..).step_by(SECTOR)) {
                    read_what_can_be(self.drive, sector, at);
                    self.drive.state().advance_time(std::time::Duration::from_secs(60));
                }
                run_state.show(id, Contents::of(&bytes));
                prop_assert!(run_state.record.accept(id));
                self.shown_to_operator.insert(id, bytes);
            }
            self.simulate_break();
        }
        Err(TestCaseError::fail(format!("the run does not end: {last_try}")))
    }

    fn check_cells(&self, run_state: &RunState) -> Result<(), TestCaseError> {
        let report = FullReport::new(run_state, Module::default()).report;
        let mut state = self.drive.state();
        prop_assert_ne!(report.verdict, Verdict::Incomplete);
        // The power may fail right now, so what is only in the cache does not count for a pass.
        for cell in (0..SECTORS).filter(|&cell| report.verdict == Verdict::Pass && has_secret(state.cell(cell))) {
            let id = BlockId((cell * SECTOR / BLOCK) as u64);
            prop_assert!(
                report.manually_secured.iter().any(|it| it.id == id),
                "cell {cell} has passed with its secret"
            );
            let shown =
                self.shown_to_operator.get(&id).and_then(|block| block.chunks(SECTOR).nth(cell % (BLOCK / SECTOR)));
            let is_unreadable = shown.is_some_and(|shown| shown.starts_with(UNREADABLE));
            // No read can show what a flag or an alias hides. The report has the block as one that may still hold data.
            let is_hidden = state.defect(cell) == Some(Defect::Flags) || state.cell_of(cell) != cell;
            prop_assert!(
                is_unreadable || is_hidden || shown.is_some_and(has_secret),
                "cell {cell} was accepted unseen"
            );
        }
        state.write_back();
        for cell in (0..SECTORS).filter(|&cell| state.can_overwrite(cell)) {
            prop_assert!(!has_secret(state.cell(cell)), "cell {cell} could have been overwritten");
        }
        let is_purged = matches!(report.drive_erase, DriveEraseResult::Done(_));
        prop_assert!(
            !is_purged || matches!(state.behaviour.own_erase, OwnErase::Zeros | OwnErase::Noise),
            "the drive's erase has lied"
        );
        Ok(())
    }
}

fn station(drive: &HostileDrive, foreign_writes: Vec<Option<Range<usize>>>) -> Station<'_> {
    Station {
        drive,
        foreign_writes: foreign_writes.into_iter(),
        shown_to_operator: BTreeMap::new(),
        verdicts: Vec::new(),
    }
}

/// Runs 1000 cases with a fixed seed, unless `PROPTEST_CASES` or `PROPTEST_RNG_SEED` is set.
fn config() -> ProptestConfig {
    let defaults = ProptestConfig::default();
    let is_set = |name| std::env::var_os(name).is_some();
    ProptestConfig {
        cases: if is_set("PROPTEST_CASES") { defaults.cases } else { 1000 },
        rng_seed: if is_set("PROPTEST_RNG_SEED") { defaults.rng_seed } else { RngSeed::Fixed(4575) },
        failure_persistence: None,
        ..defaults
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_pass_leaves_no_secret_unaccepted_and_no_ending_leaves_one_that_could_have_gone(
        behaviour in hostile_drive(), request in request(), foreign_writes in foreign_writes(), next_flight in sectors(),
    ) {
        let drive = HostileDrive::new(SIZE, behaviour);
        let mut station = station(&drive, foreign_writes);
        let first = station.finish(begin(None, request))?;
        drive.state().write_secrets(next_flight);
        station.simulate_break();
        station.finish(begin(Some(&first), request))?;
    }

    #[test]
    fn glitches_cuts_and_other_writers_cost_a_sound_drive_no_block(
        behaviour in sound_drive(), transient_faults in prop::collection::btree_map(0..220usize, harmless_fault(), 0..4), request in request(), foreign_writes in foreign_writes(),
    ) {
        // A block that is wrong twice running, with nothing else amiss, is taken for bad.
        // So is one that shows old data after two flushed writes, which a quiet reset can cause where flushes
        // are ignored. So there is at most one silent transient fault, and none on such a drive.
        let mut may_be_silent = !behaviour.ignores_flushes;
        let mut transient_faults = transient_faults;
        transient_faults.retain(|_, transient_fault| {
            let reports_error = matches!(transient_fault, TransientFault::Glitch { .. } | TransientFault::PowerCut | TransientFault::Torn);
            if reports_error {
                return true;
            }
            std::mem::take(&mut may_be_silent)
        });
        let drive = HostileDrive::new(SIZE, Behaviour { transient_faults, ..behaviour });
        let mut station = station(&drive, foreign_writes);
        let run_state = station.finish(begin(None, request))?;
        prop_assert_eq!((&station.verdicts[..], run_state.record.usable_size()), (&[Verdict::Pass][..], SIZE as u64));
    }

    #[test]
    fn another_station_finds_the_medium_closed_or_its_map(behaviour in hostile_drive(), request in request()) {
        // A drive that loses writes can lose a label too.
        let defects = behaviour.defects.into_iter().map(|(cell, (defect, _))| (cell, (defect, 0))).filter(|(_, (it, _))| *it != Defect::Resets);
        let drive = HostileDrive::new(SIZE, Behaviour { defects: defects.take(1).collect(), own_erase: behaviour.own_erase, ..Behaviour::default() });
        let at_other_station = || History::of(&drive, &MediumIdentity::default(), None).unwrap();
        let mut run_state = begin(None, request);
        start_or_resume(&drive, &mut run_state, &mut SavingOwner::on(&drive, &begin(None, request))).unwrap();
        prop_assert_eq!(at_other_station().unfinished.is_some(), run_state.verdict() != Verdict::Pass);
        let run_state = station(&drive, Vec::new()).finish(run_state)?;
        prop_assert_eq!((at_other_station().unfinished, at_other_station().table.mapped_out()), (None, run_state.record.table.mapped_out()));
    }
}
