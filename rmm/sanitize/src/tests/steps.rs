//! Tests of the steps, with one fault at a time.

use super::errno::Errno;
use super::hostile::*;
use super::*;
use crate::verify::Sampling;

fn with_defects(defects: impl IntoIterator<Item = (usize, Defect)>) -> Behaviour {
    Behaviour {
        defects: defects.into_iter().map(|(cell, defect)| (cell, (defect, 0))).collect(),
        ..Behaviour::default()
    }
}

fn secret_cells(drive: &HostileDrive) -> Vec<usize> {
    let state = drive.state();
    (0..SIZE.div_ceil(SECTOR)).filter(|&cell| has_secret(state.cell(cell))).collect()
}

#[test]
fn every_byte_sees_the_steps_in_order_and_is_read_long_after_it_was_written() {
    let drive = HostileDrive::new(SIZE, Behaviour::default());
    assert_eq!(run(&drive, new_run()).verdict(), Verdict::Pass);
    let state = drive.state();
    let log: Vec<_> = state.log.iter().skip_while(|(operation, ..)| *operation == "read").collect();
    let operations_at = |offset: u64| log.iter().enumerate().filter(move |(_, (.., range))| range.contains(&offset));
    let middle: Vec<_> = operations_at(25 * BLOCK as u64).map(|(_, (operation, ..))| *operation).collect();
    assert_eq!(middle, ["erase", "write", "read", "erase", "write", "read", "erase", "write", "read", "write", "read"]);
    for offset in (0..SIZE as u64).step_by(SECTOR) {
        // At the ends, the label's writes come between.
        let mut written = operations_at(offset)
            .filter(|(_, (operation, ..))| *operation != "read")
            .map(|(_, (operation, byte, _))| (*operation, *byte));
        let steps = [("erase", 0xFF), ("write", 0x55), ("erase", 0xFF), ("write", 0xAA), ("erase", 0xFF)];
        assert!(steps.iter().all(|step| written.any(|it| it == *step)), "byte {offset}");
        for byte in [0x55, 0xAA] {
            let mut later =
                operations_at(offset).skip_while(|(_, (operation, fill, _))| (*operation, *fill) != ("write", byte));
            let (from, _) = later.next().unwrap();
            let (to, (next, ..)) = later.next().unwrap();
            let bytes_between: u64 = log[from..=to].iter().map(|(.., range)| range.end - range.start).sum();
            assert!(
                *next == "read"
                    && bytes_between >= SIZE as u64 * 3 / 4
                    && log[from..to].iter().any(|it| it.0 == "sync"),
                "byte {offset}"
            );
        }
    }
    assert_eq!((&state.cells[..512], &state.cells[512..520]), (&[0xFF; 512][..], &b"FORTYtwo"[..]));
    assert_eq!(state.cells[1024..82_432], b"Secure Erase".repeat(6784));
    assert_eq!(state.cells[82_432..], [0xFF; 188]);
}

#[test]
fn each_loop_has_sixteen_tries() {
    // The passes and the address test use up some failures before the loops begin.
    let failures_before_loops = 3;
    for kind in [FaultKind::WriteFails, FaultKind::EraseFails, FaultKind::Unreadable] {
        let status_after = |failures| {
            let medium = faulty(medium_with_secrets(), vec![fault(29, kind, Some(failures))]);
            run(&medium, new_run()).record.table.standing(BlockId(29))
        };
        assert_eq!(status_after(1), Some(EraseStatus::Secured), "{kind:?}");
        assert_eq!(status_after(failures_before_loops + 15), Some(EraseStatus::Secured), "{kind:?}");
        assert_eq!(status_after(failures_before_loops + 16), Some(EraseStatus::Failed), "{kind:?}");
    }
}

#[test]
fn a_block_that_keeps_its_data_while_claiming_success_is_caught() {
    for old in [None, Some(0x55), Some(0xAA), Some(0xFF), Some(0x00)] {
        for method in [Method::Appendix10B, Method::SinglePass] {
            let memory = old.map_or_else(medium_with_secrets, |byte| Arc::new(Memory::new(vec![byte; SIZE])));
            let medium = faulty(memory, vec![fault(40, FaultKind::KeepsData, None)]);
            let run_state = run(&medium, begin(None, Request { method, drive_erase: false }));
            assert_eq!(
                (run_state.verdict(), run_state.record.failed().collect()),
                (Verdict::Fail, vec![BlockId(40)]),
                "{old:?}"
            );
        }
    }
}

#[test]
fn a_dead_sector_keeps_only_its_own_data_and_hides_none_of_its_neighbours() {
    for defect in [Defect::Dead, Defect::Resets] {
        let drive = HostileDrive::new(SIZE, with_defects([(81, defect), (82, Defect::IgnoresWrites)]));
        let mut run_state = new_run();
        start_or_resume(&drive, &mut run_state, &mut SavingOwner::on(&drive, &new_run())).unwrap();
        assert_eq!((secret_cells(&drive), run_state.record.table.ids().collect()), (vec![81, 82], vec![BlockId(20)]));
    }
    let drive = HostileDrive::new(SIZE, with_defects([(81, Defect::Dead)]));
    let mut block = [0; BLOCK];
    assert_eq!(read_what_can_be(&drive, &mut block, 20 * BLOCK as u64), SECTOR);
    assert_eq!(block.chunks(SECTOR).map(has_secret).collect::<Vec<_>>(), [true, false, true, true]);
    let findings = verify_completion(&drive, &Table::default());
    assert_eq!((findings.bytes_read, findings.unreadable), (SIZE as u64 - 512, vec![BlockId(20)]));
}

#[test]
fn the_cache_answers_neither_in_a_pass_nor_in_step_h_nor_for_the_operator() {
    // With the dead sector, the run waits for a review. Without that sector, step h seems to succeed.
    for defects in [&[(81, Defect::IgnoresWrites)][..], &[(81, Defect::IgnoresWrites), (120, Defect::Dead)]] {
        let drive = HostileDrive::new(SIZE, Behaviour { cache: 40, ..with_defects(defects.iter().copied()) });
        let run_state = run(&drive, new_run());
        let mut shown = [0; BLOCK];
        read_what_can_be(&drive, &mut shown, 20 * BLOCK as u64);
        assert!(run_state.record.table.standing(BlockId(20)) == Some(EraseStatus::Failed) && has_secret(&shown));
    }
}

#[test]
fn a_block_that_takes_only_zeros_and_ones_is_not_secured_and_shows_what_it_holds() {
    let drive = HostileDrive::new(SIZE, with_defects([(81, Defect::Flags)]));
    let run_state = run(&drive, new_run());
    let mut shown = [0; BLOCK];
    read_what_can_be(&drive, &mut shown, 20 * BLOCK as u64);
    assert!(run_state.verdict() == Verdict::Fail && has_secret(&shown));
}

#[test]
fn neither_a_cache_of_twice_used_sectors_nor_a_second_copy_hides_a_sector_that_ignores_writes() {
    let mut behaviours = Vec::new();
    for cell in [0, 7, 81, 153, 160] {
        behaviours.push(Behaviour { twice_used: 24, ..with_defects([(cell, Defect::IgnoresWrites)]) });
    }
    behaviours.push(with_defects([(100, Defect::Mirrored)]));
    for behaviour in behaviours {
        let drive = HostileDrive::new(SIZE, behaviour.clone());
        let first = run(&drive, new_run());
        let second = run(&drive, begin(Some(&first), Request::default()));
        assert_eq!([first.verdict(), second.verdict()], [Verdict::Fail; 2], "{behaviour:?}");
    }
}

#[test]
fn a_cache_of_small_writes_hides_neither_a_labels_site_nor_a_block_that_refuses_long_ones() {
    for defect in [(1, Defect::IgnoresWrites), (155, Defect::IgnoresWrites), (101, Defect::Worn)] {
        let drive =
            HostileDrive::new(SIZE, Behaviour { cache: 16, caches_only_small_writes: true, ..with_defects([defect]) });
        assert_eq!(run(&drive, new_run()).verdict(), Verdict::Fail, "{defect:?}");
    }
}

#[test]
fn an_error_that_comes_back_in_every_pass_is_no_glitch() {
    for defect in [Defect::Pinned, Defect::FailsFirstWrite] {
        let drive = HostileDrive::new(SIZE, with_defects([(101, defect)]));
        assert_eq!((run(&drive, new_run()).verdict(), secret_cells(&drive)), (Verdict::Fail, vec![101]), "{defect:?}");
    }
}

#[test]
fn one_wrong_read_condemns_no_block() {
    // A block that heals is secured, and so is read again like any bad block.
    let with_healed_block = |drive: Arc<HostileDrive>| faulty(drive, vec![fault(20, FaultKind::WriteFails, Some(1))]);
    let sound_drive = Arc::new(HostileDrive::new(SIZE, Behaviour::default()));
    let expected = run(&with_healed_block(sound_drive.clone()), new_run()).record.table.mapped_out();
    let log = sound_drive.state().log.clone();
    for at in (0..log.len()).filter(|&at| log[at].0 == "read") {
        for wrong_read in
            [TransientFault::StaleCopy, TransientFault::FlippedBit, TransientFault::FlippedBitInEachSector]
        {
            let behaviour = Behaviour { transient_faults: [(at, wrong_read)].into(), ..Behaviour::default() };
            let run_state = run(&with_healed_block(Arc::new(HostileDrive::new(SIZE, behaviour))), new_run());
            let found = (run_state.verdict(), run_state.record.table.mapped_out(), run_state.annex.kept_old_data.len());
            assert_eq!(found, (Verdict::Pass, expected.clone(), 0), "{wrong_read:?} at {at}: {:?}", log[at]);
        }
    }
}

#[test]
fn a_run_ends_although_its_accepted_block_reads_differently_each_time() {
    for cache in [0, 4] {
        let drive = HostileDrive::new(SIZE, Behaviour { cache, ..with_defects([(3, Defect::Mirrored)]) });
        let mut run_state = run(&drive, new_run());
        for _ in 0..4 {
            for block in run_state.record.failed().collect::<Vec<_>>() {
                assert!(run_state.record.accept(block));
            }
            run_state = run(&drive, run_state);
            assert_ne!(run_state.verdict(), Verdict::Incomplete);
        }
    }
}

#[test]
fn a_uniform_fill_is_no_evidence_of_the_runs_medium() {
    let drive = HostileDrive::new(SIZE, with_defects([(81, Defect::IgnoresWrites)]));
    for run_state in [new_run(), run(&drive, new_run())] {
        for fill in [0, 0x55, 0xFF] {
            assert_eq!(run_state.is_at_work_on(&Memory::new(vec![fill; SIZE]), &identity()), Some(false));
        }
    }
}

#[test]
fn a_run_that_waits_for_a_power_cycle_does_nothing_and_then_blames_no_block_for_a_refill() {
    let drive = HostileDrive::new(SIZE, Behaviour::default());
    let mut run_state = new_run();
    run_state.ask_for_power_cycle();
    let mut owner = SavingOwner::on(&drive, &run_state);
    assert!(start_or_resume(&drive, &mut run_state, &mut owner).is_err());
    let mut saved = owner.run_state.clone();
    let operations = drive.state().operations;
    assert!(start_or_resume(&drive, &mut saved, &mut owner).is_err() && saved.waits_for_power_cycle());
    assert_eq!((drive.state().operations, saved.verdict()), (operations, Verdict::Incomplete));

    drive.state().write_secrets(0..SIZE / SECTOR);
    saved.note_power_cycle(PowerCycle::Reconnection);
    let ended = run(&drive, saved);
    assert_eq!((ended.verdict(), ended.annex.kept_old_data.len()), (Verdict::Fail, 0));
    assert_eq!(ended.annex.obstacles, [Obstacle::LostAtPowerCycle]);
}

#[test]
fn a_card_that_is_swapped_in_inherits_no_pass() {
    let sound_drive = HostileDrive::new(SIZE, Behaviour::default());
    run(&sound_drive, new_run());
    let operations = sound_drive.state().operations;
    for at in 0..operations {
        // The second card has two addresses with one cell, which only its own address test shows.
        let drive = HostileDrive::new(
            SIZE,
            Behaviour { transient_faults: [(at, TransientFault::Swap)].into(), ..Behaviour::default() },
        );
        let verdict = run(&drive, new_run()).verdict();
        let log = drive.state().log.clone();
        assert_eq!(verdict, Verdict::Fail, "at operation {at}: {:?}", &log[at..]);
    }
}

#[test]
fn a_drive_may_refuse_reads_after_its_erase_only_if_it_says_so() {
    for says_so in [true, false] {
        let drive = HostileDrive::new(SIZE, Behaviour { own_erase: OwnErase::Unreadable, ..Behaviour::default() });
        let mut run_state = begin(None, Request { drive_erase: true, ..Request::default() });
        run_state.annex.drive.get_or_insert_default().needs_writes_after_erase = says_so;
        let mut owner = SavingOwner::on(&drive, &run_state);
        let has_ended = start_or_resume(&drive, &mut run_state, &mut owner).is_ok();
        let is_purged = matches!(run_state.record.run.drive_erase, DriveEraseResult::Done(_));
        assert_eq!(has_ended && is_purged && run_state.verdict() == Verdict::Pass, says_so);
    }
}

#[test]
fn a_drives_own_erase_is_made_again_after_a_cut() {
    let initial_state = begin(None, Request { drive_erase: true, ..Request::default() });
    let uninterrupted = HostileDrive::new(SIZE, Behaviour { own_erase: OwnErase::Zeros, ..Behaviour::default() });
    run(&uninterrupted, initial_state.clone());
    let transient_faults = [(uninterrupted.state().operations - 12, TransientFault::PowerCut)].into();
    let drive =
        HostileDrive::new(SIZE, Behaviour { own_erase: OwnErase::Zeros, transient_faults, ..Behaviour::default() });
    let mut run_state = initial_state.clone();
    start_or_resume(&drive, &mut run_state, &mut SavingOwner::on(&drive, &initial_state)).unwrap_err();
    assert_eq!(run_state.record.run.step, Step::Completion);
    // During the break the drive is filled and trimmed, and its own erase stops working.
    let mut state = drive.state();
    state.cells = vec![0; SIZE];
    state.has_power = true;
    state.behaviour.own_erase = OwnErase::StopsAt(0);
    drop(state);
    assert!(matches!(run(&drive, run_state).record.run.drive_erase, DriveEraseResult::Failed(_)));
}

#[test]
fn a_sector_that_takes_the_drive_away_keeps_only_its_own_data() {
    let drive = HostileDrive::new(SIZE, with_defects([(81, Defect::Disconnects)]));
    let mut run_state = new_run();
    let mut causes = Vec::new();
    for _ in 0..4 {
        drive.state().has_power = true;
        causes.push(
            start_or_resume(&drive, &mut run_state, &mut SavingOwner::on(&drive, &new_run())).unwrap_err().to_string(),
        );
    }
    assert!(causes[3].contains("whenever byte 41472 is written") && secret_cells(&drive) == [81], "{causes:?}");
}

#[test]
fn any_two_addresses_with_one_cell_fail_the_run_for_good() {
    let edge_sectors = [0, 1, 7, 8, 32, 80, 151, 152, 153, 159, 160];
    for address in edge_sectors {
        for cell in edge_sectors {
            if address == cell {
                continue;
            }
            let drive = HostileDrive::new(
                SIZE,
                Behaviour { alias: Some((address..address + 1, cell)), cache: 30, ..Behaviour::default() },
            );
            let run_state = run(&drive, new_run());
            assert_eq!((run_state.verdict(), secret_cells(&drive)), (Verdict::Fail, vec![address]));
            assert!(matches!(run_state.annex.obstacles[..], [Obstacle::SharedCells { .. }]), "{address} at {cell}");
        }
    }
}

#[test]
fn a_run_that_cannot_pass_destroys_all_that_it_can_reach() {
    let transient_faults = [(0, TransientFault::FlushesFail(u32::MAX))].into();
    let drive = HostileDrive::new(SIZE, Behaviour { transient_faults, ..Behaviour::default() });
    let run_state = run(&drive, new_run());
    assert!(
        matches!(run_state.annex.obstacles[..], [Obstacle::FlushFails { .. }]) && run_state.record.table.is_empty()
    );
    assert_eq!((run_state.verdict(), secret_cells(&drive)), (Verdict::Fail, vec![]));

    let size = 20_000 * SECTOR;
    let dead = 100..100 + MAX_BAD_BLOCKS + 1;
    let drive = HostileDrive::new(size, with_defects(dead.clone().map(|cell| (cell, Defect::Dead))));
    let geometry = Layout { block_size: 512, page_size: 512, ..Layout::default() }.try_into().unwrap();
    let medium =
        MediumIdentity { description: Description { size: size as u64, ..Description::default() }, drive: None };
    let run_state =
        run(&drive, RunState::begin(1, Request::default(), medium, geometry, BlockSize::MIN, &Table::default()));
    assert_eq!(
        (run_state.verdict(), &run_state.annex.obstacles[..]),
        (Verdict::Fail, &[Obstacle::TooManyBadBlocks][..])
    );
    assert!(
        drive.state().cells.chunks(SECTOR).enumerate().all(|(cell, bytes)| has_secret(bytes) == dead.contains(&cell))
    );
    assert!(run_state.lasting_table().is_empty(), "it may have been the cable");
}

#[test]
fn a_lost_device_and_a_full_disk_retire_nothing() {
    let outage = |milliseconds, errno| TransientFault::Glitch { milliseconds, errno, reads_still_work: false };
    for transient_fault in [
        outage(1, Errno::NOSPC),
        outage(3_600_000, Errno::IO),
        outage(3_600_000, Errno::TIMEDOUT),
        TransientFault::PowerCut,
    ] {
        for operation_number in [12, 30, 60] {
            let drive = HostileDrive::new(
                SIZE,
                Behaviour { transient_faults: [(operation_number, transient_fault)].into(), ..Behaviour::default() },
            );
            let mut run_state = new_run();
            let result = start_or_resume(&drive, &mut run_state, &mut SavingOwner::on(&drive, &new_run()));
            assert!(
                matches!(result, Err(Halt::Medium(_))) && run_state.record.table.is_empty(),
                "{transient_fault:?} at {operation_number}"
            );
        }
    }
}

#[test]
fn an_acceptance_holds_in_a_later_run_only_for_the_same_readable_bytes() {
    let with_block_that_keeps_data =
        |memory: &Arc<Memory>| faulty(memory.clone(), vec![fault(9, FaultKind::KeepsData, None)]);
    let memory = Arc::new(Memory::zeroed(SIZE));
    let first = run_to_the_end(&with_block_that_keeps_data(&memory), new_run());
    let again = run(&with_block_that_keeps_data(&memory), begin(Some(&first), Request::default()));
    assert_eq!((again.verdict(), &again.record.table), (Verdict::Pass, &first.record.table));
    memory.write_at(b"x", 9 * BLOCK as u64 + 700).unwrap();
    assert_eq!(
        run(&with_block_that_keeps_data(&memory), begin(Some(&again), Request::default())).verdict(),
        Verdict::Fail
    );

    let drive = HostileDrive::new(SIZE, with_defects([(81, Defect::Dead)]));
    let first = run_to_the_end(&drive, new_run());
    assert_eq!(run(&drive, begin(Some(&first), Request::default())).verdict(), Verdict::Fail);
}

#[test]
fn what_was_written_during_a_wait_gets_every_step_and_no_acceptance() {
    for (block, restarts, verdict) in [(30, 1, Verdict::Pass), (7, 0, Verdict::Pass), (9, 0, Verdict::Fail)] {
        let memory = Arc::new(Memory::zeroed(SIZE));
        let keeps_data = fault(9, FaultKind::KeepsData, None);
        let mut waiting =
            run(&faulty(memory.clone(), vec![fault(7, FaultKind::WriteFails, Some(2)), keeps_data]), new_run());
        assert!(!waiting.record.accept(BlockId(7)) && waiting.record.accept(BlockId(9)));
        memory.write_at(b"TOP-", block * BLOCK as u64 + 1000).unwrap();
        let ended = run(&faulty(memory.clone(), vec![keeps_data]), waiting);
        assert_eq!((ended.annex.restarts, ended.verdict()), (restarts, verdict), "block {block}");
        assert_eq!(has_secret(&memory.to_vec()), verdict == Verdict::Fail);
    }
}

#[test]
fn the_verdict_follows_from_the_counts() {
    let passed = run(&*medium_with_secrets(), new_run()).record;
    for index in (0..passed.run.evidence.len()).filter(|&index| passed.run.evidence[index].step != Step::BadBlocks) {
        let mut one_byte_short = passed.clone();
        let mut counted_as_failed = passed.clone();
        let mut step_missing = passed.clone();
        for evidence in [&mut one_byte_short.run.evidence[index], &mut counted_as_failed.run.evidence[index]] {
            evidence.bytes_written -= 1;
            evidence.bytes_verified = evidence.bytes_verified.saturating_sub(1);
        }
        counted_as_failed.run.evidence[index].bytes_failed = 1;
        step_missing.run.evidence.remove(index);
        assert_eq!(one_byte_short.verdict(), Verdict::Incomplete);
        assert_eq!(counted_as_failed.verdict(), Verdict::Incomplete);
        assert_eq!(step_missing.verdict(), Verdict::Incomplete);
    }
}

#[test]
fn power_fails_at_every_operation() {
    let plan = || vec![fault(0, FaultKind::EraseFails, None), fault(7, FaultKind::StuckBit, None)];
    let uninterrupted = Arc::new(HostileDrive::new(SIZE, Behaviour::default()));
    let initial_state = new_run();
    let expected = run_to_the_end(&faulty(uninterrupted.clone(), plan()), initial_state.clone());
    let operations = uninterrupted.state().operations;
    let mut unrecognized_cuts = 0;
    for cut in 0..operations {
        let drive = Arc::new(HostileDrive::new(
            SIZE,
            Behaviour { cache: 30, transient_faults: [(cut, TransientFault::PowerCut)].into(), ..Behaviour::default() },
        ));
        let medium = faulty(drive.clone(), plan());
        let mut run_state = initial_state.clone();
        let mut saved = SavingOwner::on(&drive, &run_state);
        while start_or_resume(&medium, &mut run_state, &mut saved).is_ok() && run_state.verdict() != Verdict::Pass {
            for block in run_state.record.failed().collect::<Vec<_>>() {
                assert!(run_state.record.accept(block));
            }
        }
        assert_ne!(run_state.verdict(), Verdict::Pass, "cut at {cut}");
        drive.state().has_power = true;
        let is_recognized = |medium: &dyn Storage| saved.run_state.is_at_work_on(medium, &identity());
        let has_begun = !saved.run_state.record.run.evidence.is_empty();
        assert_eq!(is_recognized(&*medium_with_secrets()), Some(false), "cut at {cut}");
        unrecognized_cuts += usize::from(is_recognized(&*drive) != Some(true));
        // Another station finds the medium closed, or else completely sanitized.
        let at_other_station = History::of(&*drive, &identity(), None).unwrap();
        assert!(
            at_other_station.unfinished.is_some()
                || !has_begun
                || at_other_station.table.mapped_out() == expected.record.table.mapped_out(),
            "cut at {cut}"
        );
        let resumed = run_to_the_end(&medium, saved.run_state.clone());
        assert!(resumed.record.table.mapped_out() == expected.record.table.mapped_out(), "cut at {cut}");
        assert!(verify_completion(&*drive, &resumed.record.table).is_clean(), "cut at {cut}");
    }
    // After a few cuts the run cannot recognize its medium: a sector is torn, or the start is not erased yet.
    assert!(unrecognized_cuts < operations / 5, "{unrecognized_cuts} of {operations}");
}

#[test]
fn a_block_that_goes_bad_under_the_completion_file_is_dealt_with() {
    let memory = medium_with_secrets();
    let mut run_state = run(&faulty(memory.clone(), vec![fault(3, FaultKind::StuckBit, None)]), new_run());
    assert!(!run_state.record.accept(BlockId(4)) && run_state.record.accept(BlockId(3)));
    let run_state = run(&faulty(memory.clone(), vec![fault(0, FaultKind::WriteFails, Some(1))]), run_state);
    assert_eq!(
        (run_state.verdict(), run_state.record.table.standing(BlockId(0))),
        (Verdict::Pass, Some(EraseStatus::Secured))
    );
    assert!(verify_completion(&*memory, &run_state.record.table).is_clean());
}

#[test]
fn a_drives_own_erase_counts_only_if_the_markers_are_gone() {
    let cases = [
        (OwnErase::Zeros, "done"),
        (OwnErase::Noise, "done"),
        (OwnErase::StopsAt(0), "failed"),
        (OwnErase::StopsAt(160), "failed"),
        (OwnErase::None, "unavailable"),
    ];
    for (own_erase, result) in cases {
        let drive = HostileDrive::new(SIZE, Behaviour { own_erase, ..Behaviour::default() });
        let run_state = run(&drive, begin(None, Request { drive_erase: true, ..Request::default() }));
        assert_eq!(serde_json::json!(run_state.record.run.drive_erase)["result"], result, "{own_erase:?}");
        assert!(run_state.verdict() == Verdict::Pass && run_state.annex.purge.unwrap().markers_planted >= 19);
    }
}

#[test]
fn verify_finds_any_single_flipped_bit() {
    let memory = medium_with_secrets();
    let table = run(&faulty(memory.clone(), vec![fault(5, FaultKind::WriteFails, Some(3))]), new_run()).record.table;
    let clean = memory.to_vec();
    assert!(
        verify_completion(&*memory, &table).is_clean() && !verify_completion(&*memory, &Table::default()).is_clean()
    );
    // One bit of every byte of the label, the directory and the bad block, and of some bytes beyond.
    for at in (0..6 * BLOCK).chain((6 * BLOCK..SIZE).step_by(61)).chain(SIZE - 200..SIZE) {
        memory.write_at(&[clean[at] ^ 1 << (at % 8)], at as u64).unwrap();
        let findings = verify_completion(&*memory, &table);
        assert!(!findings.is_clean(), "byte {at}");
        assert!(
            at < BLOCK
                || at / BLOCK == 5
                || (findings.differences[0].offset, findings.differences[0].length) == (at as u64, 1)
        );
        memory.write_at(&[clean[at]], at as u64).unwrap();
    }
}

#[test]
fn a_sample_has_both_ends_and_one_block_of_each_group() {
    let table = Table::default();
    let sampling = Some(Sampling { one_in: 4, seed: 1 });
    let plan =
        Plan { expectation: Expectation::Pattern(b"TOP-0#1!".into()), geometry: geometry(), table: &table, sampling };
    let drive = HostileDrive::new(SIZE, Behaviour::default());
    let findings = verify(&drive, &plan, drop);
    let state = drive.state();
    let read: Vec<_> =
        state.log.iter().flat_map(|(.., it)| it.start as usize / BLOCK..(it.end as usize).div_ceil(BLOCK)).collect();
    assert!(findings.is_clean() && findings.bytes_read <= 12 * BLOCK as u64 && read.contains(&0) && read.contains(&40));
    assert!((0..10).all(|group| read.iter().any(|block| block / 4 == group)));
}
