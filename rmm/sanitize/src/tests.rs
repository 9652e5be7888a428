//! Whole runs on small media in memory. What they leave is judged by looking at the bytes.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rmm_media::*;
use rustix::io::Errno;

use crate::verify::{Expectation, Findings, Plan, Sampling, verify};
use crate::*;

const BLOCK: usize = 2048;
/// Twelve blocks, and a short one that ends in mid-sector.
const SIZE: usize = 12 * BLOCK + 700;
const MARKER: &[u8] = b"TOP-0#1!";

fn geometry() -> Geometry {
    Layout { block_size: BLOCK as u32, page_size: 512, blocks_per_chip: 4, chips_per_board: 2 }.try_into().unwrap()
}

fn marked() -> Vec<u8> {
    MARKER.iter().copied().cycle().take(SIZE).collect()
}

fn has_marker(bytes: &[u8]) -> bool {
    bytes.windows(4).any(|window| window == &MARKER[..4])
}

fn fault(id: u64, fault: FaultKind, clears_after: Option<u64>) -> BlockFault {
    BlockFault { id: BlockId(id), fault, clears_after }
}

fn faulty(inner: Arc<dyn Storage>, block: Vec<BlockFault>) -> Faulty {
    Faulty::new(inner, geometry(), &FaultPlan { block }).unwrap()
}

fn begin(previous: Option<&Record>, method: Method) -> Record {
    let medium = Description { size: SIZE as u64, ..Description::default() };
    Record::begin(previous, Request { method, drive_erase: false }, medium, geometry(), BlockSize::MIN)
}

/// Keeps what was last saved, as a state folder does.
#[derive(Default)]
struct Saved(Option<Record>);

impl RunOwner for Saved {
    fn save(&mut self, record: &Record) -> io::Result<()> {
        self.0 = Some(serde_json::from_str(&serde_json::to_string(record)?)?);
        Ok(())
    }

    fn progress(&mut self, work: Work) -> bool {
        work.done <= work.total
    }
}

fn run(medium: &dyn Storage, mut record: Record) -> Record {
    advance(medium, &mut record, &mut Saved::default()).unwrap();
    record
}

/// Accepts every failed block, as an operator may.
fn run_to_the_end(medium: &dyn Storage, mut record: Record) -> Record {
    while record.run.step != Step::Done {
        record.failed().collect::<Vec<_>>().into_iter().for_each(|block| assert!(record.accept(block)));
        record = run(medium, record);
    }
    record
}

fn check(medium: &dyn Storage, table: &Table) -> Findings {
    let plan =
        Plan { expectation: Expectation::Completion(BlockSize::MIN), geometry: geometry(), table, sampling: None };
    verify(medium, &plan, drop)
}

/// Logs what reaches the medium, and loses what was not synced when its power is cut.
struct Watched {
    cache: Memory,
    durable: Mutex<Vec<u8>>,
    log: Mutex<Vec<(&'static str, u8, u64, usize)>>,
    /// The operation, counted from 0, that fails, and how.
    accident: Option<(usize, Errno)>,
}

impl Watched {
    fn new(bytes: Vec<u8>, accident: Option<(usize, Errno)>) -> Self {
        Self { cache: Memory::new(bytes.clone()), durable: Mutex::new(bytes), log: Mutex::default(), accident }
    }

    fn note(&self, what: &'static str, data: &[u8], offset: u64) -> io::Result<()> {
        let mut log = self.log.lock();
        log.push((what, data.first().copied().unwrap_or(0), offset, data.len()));
        self.accident.filter(|(at, _)| *at == log.len() - 1).map_or(Ok(()), |(_, errno)| Err(errno.into()))
    }
}

impl Storage for Watched {
    fn size(&self) -> u64 {
        self.cache.size()
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        panic!("a read through the page cache")
    }

    fn read_direct(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.cache.read_at(buf, offset).and_then(|()| self.note("read", buf, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.note("write", data, offset).and_then(|()| self.cache.write_at(data, offset))
    }

    fn erase(&self, ones: &[u8], offset: u64) -> io::Result<()> {
        self.note("erase", ones, offset).and_then(|()| self.cache.write_at(ones, offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.note("sync", &[], 0).map(|()| *self.durable.lock() = self.cache.to_vec())
    }
}

#[test]
fn the_medium_sees_the_steps_of_the_appendix_in_order() {
    let medium = Watched::new(marked(), None);
    assert_eq!(run(&medium, begin(None, Method::Appendix10B)).verdict(), Verdict::Pass);
    let sync = ("sync", 0, 0, 0);
    let erase = [("erase", 0xFF, 0, SIZE), sync].to_vec();
    let write = |byte, length| [("write", byte, 0, length), sync, ("read", byte, 0, length)].to_vec();
    let expected =
        [&erase, &write(0x55, SIZE), &erase, &write(0xAA, SIZE), &erase, &write(0xFF, SIZE), &write(0xFF, BLOCK)];
    assert_eq!(*medium.log.lock(), expected.map(Vec::as_slice).concat());

    let bytes = medium.durable.lock();
    assert_eq!((&bytes[..512], &bytes[512..520]), (&[0xFF; 512][..], &b"FORTYtwo"[..]));
    assert_eq!(bytes[1024..25_088], b"Secure Erase".repeat(2006)[..24_064]);
    assert_eq!(bytes[25_088..], [0xFF; 188]);
}

#[test]
fn each_loop_has_sixteen_tries() {
    // The passes use up two failed writes, or three failed erases, before the loops begin.
    let cases = [(FaultKind::WriteFails, 2 + 15), (FaultKind::EraseFails, 3 + 15), (FaultKind::Unreadable, 2 + 15)];
    for (kind, most) in cases {
        let standings = [1, most, most + 1].map(|failures| {
            let medium = faulty(Arc::new(Memory::new(marked())), vec![fault(9, kind, Some(failures))]);
            run(&medium, begin(None, Method::Appendix10B)).table.standing(BlockId(9))
        });
        assert_eq!(standings, [Standing::Secured, Standing::Secured, Standing::Failed].map(Some), "{kind:?}");
    }
}

#[test]
fn a_block_that_keeps_its_data_while_claiming_success_is_caught() {
    for old in [None, Some(0x55), Some(0xAA), Some(0xFF), Some(0x00)] {
        for method in [Method::Appendix10B, Method::SinglePass] {
            let memory = Arc::new(Memory::new(old.map_or_else(marked, |byte| vec![byte; SIZE])));
            let record = run(&faulty(memory, vec![fault(12, FaultKind::KeepsData, None)]), begin(None, method));
            assert_eq!((record.verdict(), record.failed().collect()), (Verdict::Fail, vec![BlockId(12)]), "{old:?}");
        }
    }
}

#[test]
fn a_later_run_covers_secured_blocks_and_spares_them_the_loops() {
    let memory = Arc::new(Memory::new(marked()));
    let first = run_to_the_end(
        &faulty(memory.clone(), vec![fault(0, FaultKind::StuckBit, None)]),
        begin(None, Method::Appendix10B),
    );
    memory.write_at(&marked(), 0).unwrap();
    let second = run(
        &faulty(memory.clone(), vec![fault(0, FaultKind::StuckBit, None)]),
        begin(Some(&first), Method::Appendix10B),
    );
    assert_eq!((second.verdict(), &second.table), (Verdict::Pass, &first.table));
    assert!(!has_marker(&memory.to_vec()));
    assert_eq!(Report::new(&second, Module::default()).manually_secured.len(), 1);
}

#[test]
fn flags_hold_neither_for_a_secured_block_that_fails_again_nor_on_another_medium() {
    let keeping = |id| faulty(Arc::new(Memory::new(marked())), vec![fault(id, FaultKind::KeepsData, None)]);
    let mut first = run_to_the_end(&keeping(3), begin(None, Method::Appendix10B));
    let mut secured = first.clone();
    secured.table.0.values_mut().for_each(|entry| entry.standing = Standing::Secured);
    assert_eq!(run(&keeping(3), begin(Some(&secured), Method::Appendix10B)).verdict(), Verdict::Fail);
    assert_eq!(run(&keeping(3), begin(Some(&first), Method::Appendix10B)).verdict(), Verdict::Pass);
    first.run.medium.serial = Some("another".into());
    assert_eq!(run(&keeping(3), begin(Some(&first), Method::Appendix10B)).verdict(), Verdict::Fail);
}

#[test]
fn the_verdict_follows_from_the_counts() {
    let passed = run(&Memory::new(marked()), begin(None, Method::Appendix10B));
    for index in (0..passed.run.evidence.len()).filter(|&index| passed.run.evidence[index].step != Step::BadBlocks) {
        let (mut short, mut excused, mut missing) = (passed.clone(), passed.clone(), passed.clone());
        for evidence in [&mut short.run.evidence[index], &mut excused.run.evidence[index]] {
            evidence.bytes_written -= 1;
            evidence.bytes_verified = evidence.bytes_verified.saturating_sub(1);
        }
        excused.run.evidence[index].bytes_failed = 1;
        missing.run.evidence.remove(index);
        assert_eq!([short, excused, missing].map(|record| record.verdict()), [Verdict::Incomplete; 3]);
    }
}

#[test]
fn power_fails_at_every_operation() {
    let plan = || vec![fault(0, FaultKind::EraseFails, None), fault(7, FaultKind::StuckBit, None)];
    let whole = Arc::new(Watched::new(marked(), None));
    let expected = run_to_the_end(&faulty(whole.clone(), plan()), begin(None, Method::Appendix10B));
    for cut in 0..whole.log.lock().len() {
        let first = Arc::new(Watched::new(marked(), Some((cut, Errno::NODEV))));
        let (medium, mut record) = (faulty(first.clone(), plan()), begin(None, Method::Appendix10B));
        let mut saved = Saved(Some(record.clone()));
        while advance(&medium, &mut record, &mut saved).is_ok() {
            record.failed().collect::<Vec<_>>().into_iter().for_each(|block| assert!(record.accept(block)));
        }
        assert_ne!(record.verdict(), Verdict::Pass);
        let traces = |bytes| saved.0.as_ref().unwrap().has_left_traces_on(&Memory::new(bytes));
        let (own, other) = (traces(first.durable.lock().clone()), traces(marked()));
        let has_saved_nothing = Work::of(&saved.0.as_ref().unwrap().run).done == 0;
        assert!(other == Some(false) && (own == Some(true) || has_saved_nothing), "cut at {cut}: {own:?}, {other:?}");
        // Of what was not synced, none, all, or every second or third sector is there.
        for every in [usize::MAX, 1, 2, 3] {
            let (mut bytes, cached) = (first.durable.lock().clone(), first.cache.to_vec());
            let sectors = bytes.chunks_mut(512).zip(cached.chunks(512));
            sectors.skip(every - 1).step_by(every).for_each(|(old, new)| old.copy_from_slice(new));
            let second = Arc::new(Watched::new(bytes, None));
            let resumed = run_to_the_end(&faulty(second.clone(), plan()), saved.0.clone().unwrap());
            assert_eq!(resumed.verdict(), Verdict::Pass, "cut at {cut}");
            assert!(
                resumed.table.ids().eq(expected.table.ids()) && *second.durable.lock() == *whole.durable.lock(),
                "cut at {cut}"
            );
        }
    }
}

#[test]
fn a_medium_that_was_sanitized_and_then_used_shows_no_traces() {
    let memory = Arc::new(Memory::new(marked()));
    let record = run_to_the_end(
        &faulty(memory.clone(), vec![fault(9, FaultKind::StuckBit, None)]),
        begin(None, Method::Appendix10B),
    );
    assert_eq!(record.has_left_traces_on(&*memory), Some(true));
    rmm_volume::format(&*memory, BlockSize::MIN, Default::default()).unwrap();
    assert_eq!(record.has_left_traces_on(&*memory), Some(false));
}

#[test]
fn only_the_mediums_own_errors_count_against_blocks() {
    let passing = run(&Watched::new(marked(), Some((0, Errno::IO))), begin(None, Method::Appendix10B));
    assert_eq!((passing.verdict(), passing.run.evidence[0].retried_transfers), (Verdict::Pass, 1));

    let mut record = begin(None, Method::Appendix10B);
    let result = advance(&Watched::new(marked(), Some((0, Errno::NOSPC))), &mut record, &mut Saved::default());
    assert!(matches!(result, Err(Halt::Medium(_))) && record.table.is_empty());

    let pulled =
        (0..13).flat_map(|id| [FaultKind::EraseFails, FaultKind::Unreadable].map(|kind| fault(id, kind, None)));
    let result =
        advance(&faulty(Arc::new(Memory::new(marked())), pulled.collect()), &mut record, &mut Saved::default());
    assert!(matches!(result, Err(Halt::Medium(_))) && record.table.is_empty());
}

#[test]
fn a_block_that_goes_bad_under_the_completion_file_is_dealt_with() {
    let memory = Arc::new(Memory::new(marked()));
    let mut record =
        run(&faulty(memory.clone(), vec![fault(3, FaultKind::StuckBit, None)]), begin(None, Method::Appendix10B));
    assert!(!record.accept(BlockId(4)) && record.accept(BlockId(3)));
    let record = run(&faulty(memory.clone(), vec![fault(0, FaultKind::WriteFails, Some(1))]), record);
    assert_eq!((record.verdict(), record.table.standing(BlockId(0))), (Verdict::Pass, Some(Standing::Secured)));
    assert!(check(&*memory, &record.table).is_clean());
}

#[test]
fn verify_finds_any_single_flipped_bit() {
    let memory = Arc::new(Memory::new(marked()));
    let record =
        run(&faulty(memory.clone(), vec![fault(5, FaultKind::WriteFails, Some(3))]), begin(None, Method::Appendix10B));
    let clean = memory.to_vec();
    assert!(check(&*memory, &record.table).is_clean() && !check(&*memory, &Table::default()).is_clean());
    // Every bit of the first two blocks, and one bit of every other byte.
    for (at, bit) in (0..1024 * 8).map(|n| (n / 8, n % 8)).chain((1024..SIZE).map(|at| (at, at % 8))) {
        memory.write_at(&[clean[at] ^ 1 << bit], at as u64).unwrap();
        let findings = check(&*memory, &record.table);
        assert!(!findings.is_clean(), "byte {at}");
        assert!(at / BLOCK == 5 || (findings.differences[0].offset, findings.differences[0].length) == (at as u64, 1));
        memory.write_at(&[clean[at]], at as u64).unwrap();
    }
}

#[test]
fn a_sample_has_both_ends_and_one_block_of_each_group() {
    let (table, sampling) = (Table::default(), Some(Sampling { one_in: 4, seed: 1 }));
    let plan = Plan { expectation: Expectation::Pattern(MARKER.into()), geometry: geometry(), table: &table, sampling };
    let medium = Watched::new(marked(), None);
    let findings = verify(&medium, &plan, drop);
    let log = medium.log.lock();
    let read: Vec<_> = log
        .iter()
        .flat_map(|&(_, _, at, length)| at as usize / BLOCK..(at as usize + length).div_ceil(BLOCK))
        .collect();
    assert!(findings.is_clean() && read.len() <= 5 && read.contains(&0) && read.contains(&12));
    assert!((0..3).all(|group| read.iter().any(|block| block / 4 == group)));
}

#[test]
fn no_byte_of_a_signed_report_can_be_changed() {
    let medium = faulty(Arc::new(Memory::new(marked())), vec![fault(9, FaultKind::StuckBit, None)]);
    let report = Report::new(&run(&medium, begin(None, Method::SinglePass)), Module::default());
    assert_eq!(report.failed_erase_table[0].location, Location { board: 1, chip: 0, block: 1 });
    let key = SigningKey::generate().unwrap();
    let mut file = key.sign(&report).unwrap().0.into_bytes();
    assert_eq!(Report::from_signed(&file).unwrap(), (report, key.public_key()));
    for at in 0..file.len() {
        let mask = if at % 2 == 0 { 0x01 } else { 0x20 };
        file[at] ^= mask;
        assert!(Report::from_signed(&file).is_err(), "byte {at}");
        file[at] ^= mask;
    }
}

#[test]
fn a_report_claims_no_more_than_it_can() {
    let mut record = run(&Memory::new(marked()), begin(None, Method::Appendix10B));
    record.run.medium.model = Some("<script>".into());
    let claim = |record: &Record| Report::new(record, Module::default());
    assert!(
        claim(&record).nist_800_88.is_none()
            && claim(&record).limits.concat().contains("nothing about the disk beneath")
    );
    let page = certificate(&claim(&record), SigningKey::generate().unwrap().public_key(), "");
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script"));
    record.run.medium.kind = MediumKind::Disk;
    assert_eq!(claim(&record).nist_800_88.as_deref(), Some("Clear"));
    assert!(claim(&record).limits.concat().contains("is unknown"));
    record.run.medium.hidden_area = HiddenArea::Present;
    assert_eq!(claim(&record).nist_800_88, None);
}

fn any_fault() -> impl Strategy<Value = BlockFault> {
    use FaultKind::*;
    let kinds = prop::sample::select(&[StuckBit, EraseFails, WriteFails, Unreadable, KeepsData]);
    (0..13u64, kinds, prop::option::of(prop_oneof![0..17u64, 17..200u64]))
        .prop_map(|(id, kind, after)| fault(id, kind, after))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(4575), ..ProptestConfig::default() })]

    #[test]
    fn a_pass_means_that_every_block_was_overwritten_or_accepted(
        plan in prop::collection::vec(any_fault(), 0..7),
        method in prop::sample::select(&[Method::Appendix10B, Method::SinglePass]),
    ) {
        let memory = Arc::new(Memory::new(marked()));
        let medium = faulty(memory.clone(), plan.clone());
        let unaided = run(&medium, begin(None, method));
        prop_assert_eq!(unaided.verdict() == Verdict::Pass, unaided.failed().count() == 0);
        prop_assert!(unaided.verdict() == Verdict::Fail || !has_marker(&memory.to_vec()));

        let record = run_to_the_end(&medium, unaided);
        prop_assert_eq!(record.verdict(), Verdict::Pass);
        prop_assert!(check(&*memory, &record.table).is_clean());
        for (id, bytes) in (0..).map(BlockId).zip(memory.to_vec().chunks(BLOCK)) {
            let faults: Vec<_> = plan.iter().filter(|fault| fault.id == id).collect();
            let is_accepted = record.table.standing(id) == Some(Standing::Accepted);
            prop_assert!(is_accepted || !has_marker(bytes), "block {id}");
            prop_assert!(!faults.is_empty() || record.table.standing(id).is_none(), "block {id} is sound");
            let failures: Option<u64> = faults.iter().map(|fault| fault.clears_after).sum();
            prop_assert!(failures.is_none_or(|count| count > 16) || !is_accepted, "block {id} heals in time");
            let lasts = |fault: &&BlockFault| fault.clears_after.is_none() && (fault.fault != FaultKind::EraseFails || method == Method::Appendix10B);
            prop_assert!(!faults.iter().any(lasts) || is_accepted, "block {id} never heals");
        }
    }
}
