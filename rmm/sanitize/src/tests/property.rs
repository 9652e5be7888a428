//! Whole lives of hostile drives, judged by their cells.

use std::collections::BTreeMap;
use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rmm_media::*;
use rustix::io::Errno;

use super::hostile::*;
use super::*;

const SECTORS: usize = SIZE.div_ceil(SECTOR);
/// A run on a sound drive has about 200 operations, and each dead sector adds some hundreds.
fn moment() -> impl Strategy<Value = usize> {
    prop_oneof![3 => 0..220usize, 1 => 220..1500usize]
}

/// Often at an end, where the label stands.
fn sector() -> impl Strategy<Value = usize> {
    prop_oneof![3 => 0..SECTORS, 1 => 0..9usize, 1 => SECTORS - 11..SECTORS]
}

fn sectors() -> impl Strategy<Value = Range<usize>> {
    (sector(), prop_oneof![1..9usize, 1..SECTORS]).prop_map(|(first, count)| first..SECTORS.min(first + count))
}

fn glitch() -> impl Strategy<Value = Accident> {
    let errno = prop::sample::select(&[Errno::IO, Errno::TIMEDOUT, Errno::NODATA]);
    (prop_oneof![0..50u64, 50..20_000u64], errno, prop::bool::weighted(0.2))
        .prop_map(|(milliseconds, errno, spares_reads)| Accident::Glitch { milliseconds, errno, spares_reads })
}

/// What befalls a drive that has nothing wrong with it.
fn harmless() -> impl Strategy<Value = Accident> {
    let silent = [Accident::Torn, Accident::Dropped, Accident::EmptyRead, Accident::QuietReset, Accident::FlippedBit];
    prop_oneof![3 => glitch(), 3 => Just(Accident::PowerCut), 3 => prop::sample::select(silent.to_vec())]
}

fn accident() -> impl Strategy<Value = Accident> {
    let flushes = prop_oneof![1..4u32, Just(u32::MAX)].prop_map(Accident::FlushesFail);
    prop_oneof![10 => harmless(), 1 => flushes]
}

prop_compose! {
    /// The cache holds up to an eighth of the medium.
    fn sound()(cache in prop_oneof![Just(0), 1..SECTORS / 8], ignores_flushes in prop::bool::weighted(0.3), writes_up_to_error: bool) -> Nature {
        Nature { cache, ignores_flushes, writes_up_to_error, ..Nature::default() }
    }
}

prop_compose! {
    fn hostile()(
        nature in sound(),
        defects in prop::collection::btree_map(
            sector(),
            (prop::sample::select(&[Defect::Dead, Defect::Resets, Defect::Unreadable, Defect::Unwritable, Defect::Deaf, Defect::Deaf, Defect::Flags, Defect::Swallows]), prop_oneof![2 => Just(0), 1 => moment()]),
            0..4,
        ),
        alias in prop::option::weighted(0.15, (sectors(), sector())),
        accidents in prop::collection::btree_map(moment(), accident(), 0..5),
        eraser in prop_oneof![Just(Eraser::None), Just(Eraser::Zeros), Just(Eraser::Noise), (0..SECTORS - 16).prop_map(Eraser::StopsAt)],
    ) -> Nature {
        // The short last sector has no alias.
        let alias = alias.map(|(addresses, first)| {
            let room = (SECTORS - 1).saturating_sub(first.max(addresses.start));
            (addresses.start..addresses.start + addresses.len().min(room), first)
        });
        // What a drive holds back for good cannot show in another address. The manual names this limit.
        let ignores_flushes = nature.ignores_flushes && alias.is_none();
        Nature { ignores_flushes, defects, alias, accidents, eraser, ..nature }
    }
}

fn request() -> impl Strategy<Value = Request> {
    (prop::sample::select(&[Method::Appendix10B, Method::SinglePass]), prop::bool::weighted(0.2))
        .prop_map(|(method, drive_erase)| Request { method, drive_erase })
}

/// What another recorder writes at each break, one after another.
fn visits() -> impl Strategy<Value = Vec<Option<Range<usize>>>> {
    prop::collection::vec(prop::option::weighted(0.5, sectors()), 0..6)
}

/// A station, with an operator who looks at every failed block and accepts it whatever it holds.
struct Station<'a> {
    drive: &'a Hostile,
    visits: std::vec::IntoIter<Option<Range<usize>>>,
    /// What the operator last saw of each block.
    seen: BTreeMap<BlockId, Vec<u8>>,
    /// The verdicts so far.
    verdicts: Vec<Verdict>,
}

impl Station<'_> {
    fn have_a_break(&mut self) {
        let mut inside = self.drive.inside();
        inside.has_power = true;
        inside.pass_time(std::time::Duration::from_secs(60));
        for sectors in self.visits.next().flatten() {
            inside.record(sectors);
        }
    }

    /// Takes a run to a pass, or to a failure that no acceptance can mend.
    fn finish(&mut self, mut dossier: Dossier) -> Result<Dossier, TestCaseError> {
        let mut story = String::new();
        for _ in 0..40 {
            let mut owner = Saved::on(self.drive, &dossier);
            let result = carry_on(self.drive, &mut dossier, &mut owner);
            let checks: Vec<_> =
                dossier.annex.added_steps.iter().rev().take(8).map(|it| (it.check, it.evidence.bytes_failed)).collect();
            story = format!("{result:?}, {} restarts, {:?}, {checks:?}", dossier.annex.restarts, dossier.record.table);
            if result.is_err() {
                prop_assert_ne!(dossier.verdict(), Verdict::Pass);
                // A power cut takes all that was not saved.
                dossier = if self.drive.inside().has_power { dossier } else { owner.dossier };
                dossier.record.run.interrupt("it was cut off".into());
                self.have_a_break();
                continue;
            }
            self.verdicts.push(dossier.verdict());
            self.judge(&dossier)?;
            if dossier.verdict() == Verdict::Pass || !dossier.annex.obstacles.is_empty() {
                return Ok(dossier);
            }
            for id in dossier.record.failed().collect::<Vec<_>>() {
                let span = geometry().span(id, SIZE as u64);
                let mut bytes = vec![0; (span.end - span.start) as usize];
                for (sector, at) in bytes.chunks_mut(SECTOR).zip((span.start..).step_by(SECTOR)) {
                    read_what_can_be(self.drive, sector, at);
                    self.drive.inside().pass_time(std::time::Duration::from_secs(60));
                }
                dossier.show(id, Contents::of(&bytes));
                prop_assert!(dossier.record.accept(id));
                self.seen.insert(id, bytes);
            }
            self.have_a_break();
        }
        Err(TestCaseError::fail(format!("the run does not end: {story}")))
    }

    fn judge(&self, dossier: &Dossier) -> Result<(), TestCaseError> {
        let report = FullReport::new(dossier, Module::default()).report;
        let mut inside = self.drive.inside();
        prop_assert_ne!(report.verdict, Verdict::Incomplete);
        // The power may fail right now, so what is only in the cache does not count for a pass.
        for cell in (0..SECTORS).filter(|&cell| report.verdict == Verdict::Pass && has_secret(inside.cell(cell))) {
            let id = BlockId((cell * SECTOR / BLOCK) as u64);
            prop_assert!(
                report.manually_secured.iter().any(|it| it.id == id),
                "cell {cell} has passed with its secret"
            );
            let shown = self.seen.get(&id).and_then(|block| block.chunks(SECTOR).nth(cell % (BLOCK / SECTOR)));
            let is_unreadable = shown.is_some_and(|shown| shown.starts_with(UNREADABLE));
            // No read can show what a flag or an alias hides. The report has the block as one that may still hold data.
            let is_hidden = inside.defect(cell) == Some(Defect::Flags) || inside.cell_of(cell) != cell;
            prop_assert!(
                is_unreadable || is_hidden || shown.is_some_and(has_secret),
                "cell {cell} was accepted unseen"
            );
        }
        inside.write_back();
        for cell in (0..SECTORS).filter(|&cell| inside.can_overwrite(cell)) {
            prop_assert!(!has_secret(inside.cell(cell)), "cell {cell} could have been overwritten");
        }
        let is_purged = matches!(report.drive_erase, DriveEraseResult::Done(_));
        prop_assert!(
            !is_purged || matches!(inside.nature.eraser, Eraser::Zeros | Eraser::Noise),
            "the drive's erase has lied"
        );
        Ok(())
    }
}

fn station(drive: &Hostile, visits: Vec<Option<Range<usize>>>) -> Station<'_> {
    Station { drive, visits: visits.into_iter(), seen: BTreeMap::new(), verdicts: Vec::new() }
}

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` choose others.
fn config() -> ProptestConfig {
    let usual = ProptestConfig::default();
    let is_set = |name| std::env::var_os(name).is_some();
    ProptestConfig {
        cases: if is_set("PROPTEST_CASES") { usual.cases } else { 1000 },
        rng_seed: if is_set("PROPTEST_RNG_SEED") { usual.rng_seed } else { RngSeed::Fixed(4575) },
        failure_persistence: None,
        ..usual
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_pass_leaves_no_secret_unaccepted_and_no_ending_leaves_one_that_could_have_gone(
        nature in hostile(), request in request(), visits in visits(), next_flight in sectors(),
    ) {
        let drive = Hostile::new(SIZE, nature);
        let mut station = station(&drive, visits);
        let first = station.finish(begin(None, request))?;
        drive.inside().record(next_flight);
        station.have_a_break();
        station.finish(begin(Some(&first), request))?;
    }

    #[test]
    fn glitches_cuts_and_other_writers_cost_a_sound_drive_no_block(
        nature in sound(), accidents in prop::collection::btree_map(0..220usize, harmless(), 0..4), request in request(), visits in visits(),
    ) {
        // A block that is wrong twice running, with nothing else amiss, is taken for bad.
        // So is one that shows old data after two flushed writes, as a quiet reset may make it where flushes are ignored.
        let mut silent = 0..usize::from(!nature.ignores_flushes);
        let is_loud = |it: &Accident| matches!(it, Accident::Glitch { .. } | Accident::PowerCut | Accident::Torn);
        let accidents = accidents.into_iter().filter(|(_, it)| is_loud(it) || silent.next().is_some()).collect();
        let drive = Hostile::new(SIZE, Nature { accidents, ..nature });
        let mut station = station(&drive, visits);
        let dossier = station.finish(begin(None, request))?;
        prop_assert_eq!((&station.verdicts[..], dossier.record.usable_size()), (&[Verdict::Pass][..], SIZE as u64));
    }

    #[test]
    fn another_station_finds_the_medium_closed_or_its_map(nature in hostile(), request in request()) {
        // A drive that loses writes can lose a label too.
        let defects = nature.defects.into_iter().map(|(cell, (defect, _))| (cell, (defect, 0))).filter(|(_, (it, _))| *it != Defect::Resets);
        let drive = Hostile::new(SIZE, Nature { defects: defects.take(1).collect(), eraser: nature.eraser, ..Nature::default() });
        let stranger = || History::of(&drive, &MediumIdentity::default(), None).unwrap();
        let mut dossier = begin(None, request);
        carry_on(&drive, &mut dossier, &mut Saved::on(&drive, &begin(None, request))).unwrap();
        prop_assert_eq!(stranger().unfinished.is_some(), dossier.verdict() != Verdict::Pass);
        let dossier = station(&drive, Vec::new()).finish(dossier)?;
        prop_assert_eq!((stranger().unfinished, stranger().table.mapped_out()), (None, dossier.record.table.mapped_out()));
    }
}
