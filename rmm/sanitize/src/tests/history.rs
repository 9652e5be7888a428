//! Tests of media that move between stations, and of state folders that belong to another medium.

use super::*;

/// A sanitized medium with these `bad` blocks and a volume behind its map, and the state of its run.
fn medium_with_bad_blocks(bad: &[u64]) -> (Arc<Memory>, RunState) {
    let memory = medium_with_secrets();
    let faults = bad.iter().map(|&id| fault(id, FaultKind::WriteFails, Some(1))).collect();
    let run_state = run(&faulty(memory.clone(), faults), new_run());
    rmm_volume::format(&*run_state.record.mapped(memory.clone()), BlockSize::MIN, Default::default()).unwrap();
    (memory, run_state)
}

fn mapped_out_ids(medium: &Memory, saved: Option<&RunState>) -> Result<Vec<u64>, HistoryError> {
    Ok(History::of(medium, &identity(), saved.cloned())?.table.mapped_out().iter().map(|id| id.0).collect())
}

fn formatted_medium() -> Arc<Memory> {
    let memory = medium_with_secrets();
    rmm_volume::format(&*memory, BlockSize::MIN, Default::default()).unwrap();
    memory
}

#[test]
fn each_medium_is_read_by_its_own_map_whatever_the_state_folder_has() {
    let (first, first_run) = medium_with_bad_blocks(&[5]);
    let (second, second_run) = medium_with_bad_blocks(&[1, 30]);
    for saved in [None, Some(&first_run), Some(&second_run)] {
        assert_eq!(mapped_out_ids(&first, saved).unwrap(), [0, 1, 5]);
        assert_eq!(mapped_out_ids(&second, saved).unwrap(), [0, 1, 4, 5, 30], "the label has moved to the next site");
        assert!(mapped_out_ids(&formatted_medium(), saved).unwrap().is_empty());
    }
    for medium in [&first, &second] {
        assert_eq!(rmm_volume::find_block_size(&**medium, BlockSize::MIN), None, "read raw, it has no directory");
    }
}

#[test]
fn software_that_knows_no_labels_makes_one_void_by_formatting() {
    let (memory, run_state) = medium_with_bad_blocks(&[1]);
    let awaiting_review = medium_with_secrets();
    let unfinished = run(&faulty(awaiting_review.clone(), vec![fault(20, FaultKind::KeepsData, None)]), new_run());
    assert!(History::of(&*awaiting_review, &identity(), None).unwrap().unfinished.is_some());
    for medium in [&memory, &awaiting_review] {
        rmm_volume::format(&**medium, BlockSize::new(8192).unwrap(), Default::default()).unwrap();
        let history = History::of(&**medium, &identity(), Some(run_state.clone())).unwrap();
        assert_eq!((history.unfinished, history.table.len()), (None, 0));
    }
    assert_eq!(unfinished.is_at_work_on(&*awaiting_review, &identity()), Some(false));
}

#[test]
fn an_old_directory_that_a_block_keeps_makes_no_label_void() {
    let memory = formatted_medium();
    let run_state = run_to_the_end(&faulty(memory.clone(), vec![fault(0, FaultKind::KeepsData, None)]), new_run());
    assert!(rmm_volume::find_block_size(&*memory, BlockSize::MIN).is_some());
    assert_eq!(
        History::of(&*memory, &identity(), None).unwrap().table.mapped_out(),
        run_state.record.table.mapped_out()
    );
}

#[test]
fn an_old_directory_in_a_sector_that_comes_back_to_life_makes_no_label_void() {
    let memory = formatted_medium();
    let dead = vec![fault(0, FaultKind::Unreadable, None), fault(0, FaultKind::KeepsData, None)];
    let drive = HostileDrive::new(
        SIZE,
        hostile::Behaviour { defects: [(1, (hostile::Defect::Dead, 0))].into(), ..Default::default() },
    );
    drive.state().cells = memory.to_vec();
    let run_on_memory = run_to_the_end(&faulty(memory.clone(), dead), new_run());
    let run_on_drive = run_to_the_end(&drive, new_run());
    drive.state().behaviour.defects.clear();
    let mapped_out = |medium: &dyn Storage| History::of(medium, &identity(), None).unwrap().table.mapped_out();
    assert_eq!(mapped_out(&*memory), run_on_memory.record.table.mapped_out());
    assert_eq!(mapped_out(&drive), run_on_drive.record.table.mapped_out());
}

#[test]
fn a_damaged_label_closes_the_medium_and_no_state_folder_guesses_at_its_map() {
    let (memory, run_state) = medium_with_bad_blocks(&[5]);
    let intact = memory.to_vec();
    for at in "RMM LABEL 1".len()..intact.iter().position(|&byte| byte == 0xFF).unwrap() - 1 {
        memory.write_at(&[intact[at] ^ 1], at as u64).unwrap();
        for saved in [None, Some(run_state.clone())] {
            assert!(History::of(&*memory, &identity(), saved).unwrap().unfinished.is_some(), "byte {at}");
        }
        memory.write_at(&intact[at..=at], at as u64).unwrap();
    }
    memory.write_at(&[0; 512], 0).unwrap();
    assert_eq!(History::of(&*memory, &identity(), Some(run_state)).unwrap().damaged_label, Some(0));
    memory.write_at(&intact[..512], 0).unwrap();
    memory.write_at(b"RMM LABEL 2", 0).unwrap();
    assert!(mapped_out_ids(&memory, None).unwrap_err().to_string().contains("use a newer rmm"));
}

#[test]
fn a_label_that_maps_out_what_is_not_there_or_all_there_is_counts_as_damaged() {
    let (memory, run_state) = medium_with_bad_blocks(&[5]);
    let entry = run_state.record.table.iter().next().unwrap().1;
    for ids in [vec![u64::MAX], vec![41], (0..41).collect()] {
        let mut label =
            Label::new(&run_state, &ids.into_iter().map(|id| (BlockId(id), entry.clone())).collect(), 0, None);
        label.is_finished = true;
        memory.write_at(&label.emit(), 0).unwrap();
        assert_eq!(History::of(&*memory, &identity(), None).unwrap().damaged_label, Some(0));
    }
}

#[test]
#[allow(deprecated)]
fn a_program_of_the_first_release_takes_a_run_through_its_review() {
    struct NoJournal;
    impl Journal for NoJournal {
        fn save(&mut self, _: &Record) -> io::Result<()> {
            Ok(())
        }

        fn progress(&mut self, _: Work) -> bool {
            true
        }
    }
    let medium = faulty(
        medium_with_secrets(),
        vec![fault(9, FaultKind::KeepsData, None), fault(20, FaultKind::Unreadable, None)],
    );
    let mut record = Record::begin(None, Request::default(), identity().description, geometry(), BlockSize::MIN);
    advance(&medium, &mut record, &mut NoJournal).unwrap();
    assert!(record.verdict() == Verdict::Fail && record.accept(BlockId(9)) && record.accept(BlockId(20)));
    advance(&medium, &mut record, &mut NoJournal).unwrap();
    assert_eq!((Report::new(&record, Module::default()).manually_secured.len(), record.verdict()), (2, Verdict::Pass));
}

#[test]
fn a_map_of_format_1_fits_only_a_medium_that_shows_its_blocks_erased() {
    let mut old = run(&faulty(medium_with_secrets(), vec![fault(5, FaultKind::WriteFails, Some(1))]), new_run());
    old.record.table.label_blocks.clear();
    old.record.run.evidence.last_mut().unwrap().bytes_verified = old.record.usable_size();
    let memory = formatted_medium();
    assert!(matches!(mapped_out_ids(&memory, Some(&old)), Err(HistoryError::OtherMedium)));
    memory.write_at(&[0; BLOCK], 5 * BLOCK as u64).unwrap();
    assert!(matches!(mapped_out_ids(&memory, Some(&old)), Err(HistoryError::OtherMedium)));
    memory.write_at(&[0xFF; BLOCK], 5 * BLOCK as u64).unwrap();
    assert_eq!(mapped_out_ids(&memory, Some(&old)).unwrap(), [5]);
}

#[test]
fn a_medium_that_was_sanitized_and_then_used_is_no_runs_any_more() {
    for bad in [&[][..], &[9]] {
        let (memory, run_state) = medium_with_bad_blocks(bad);
        assert_eq!(run_state.is_at_work_on(&*memory, &identity()), Some(false));
    }
}

#[test]
fn drives_are_told_apart_by_the_best_name_that_both_have() {
    let drive = |shown: &str, own: Option<&str>, id: Option<&str>, namespace: Option<u32>| {
        let mut drive = Drive::default();
        drive.shown_serial = Some(shown.into());
        drive.serial = own.map(Into::into);
        drive.unique_id = id.map(Into::into);
        drive.namespace = namespace;
        drive.is_behind_usb = own != Some(shown);
        let description = Description { serial: Some(own.unwrap_or(shown).into()), ..identity().description };
        MediumIdentity { description, drive: Some(drive) }
    };
    let original = drive("BRIDGE", Some("A"), Some("naa.1"), None);
    let format_1 = MediumIdentity { drive: None, ..drive("BRIDGE", None, None, None) };
    for same in [
        drive("UNDER-UAS", Some("A"), Some("naa.1"), None),
        drive("A", Some("A"), Some("naa.1"), None),
        drive("BRIDGE", None, None, None),
        format_1,
    ] {
        assert!(original.is_same(&same) && same.is_same(&original), "{same:?}");
    }
    for other in [
        drive("BRIDGE", Some("B"), Some("naa.2"), None),
        drive("BRIDGE", Some("B"), None, None),
        drive("BRIDGE", Some("A"), Some("naa.2"), None),
        drive("OTHER", None, None, None),
    ] {
        assert!(!original.is_same(&other), "{other:?}");
    }
    assert!(!drive("N", Some("N"), None, Some(1)).is_same(&drive("N", Some("N"), None, Some(2))));
}
