//! Tests of the claims and signatures of reports.

use super::*;

#[test]
fn no_byte_of_a_signed_report_can_be_changed() {
    let medium = faulty(medium_with_secrets(), vec![fault(9, FaultKind::StuckBit, None)]);
    let full = FullReport::new(
        &run(&medium, begin(None, Request { method: Method::SinglePass, drive_erase: false })),
        Module::default(),
    );
    assert_eq!(full.report.failed_erase_table[0].location, Location { board: 1, chip: 0, block: 1 });
    let key = SigningKey::generate().unwrap();
    let mut file = key.seal(&full).unwrap().0.into_bytes();
    assert_eq!(FullReport::from_signed(&file).unwrap(), (full, key.public_key()));
    for at in 0..file.len() {
        let mask = if at % 2 == 0 { 0x01 } else { 0x20 };
        file[at] ^= mask;
        assert!(FullReport::from_signed(&file).is_err(), "byte {at}");
        file[at] ^= mask;
    }
}

#[test]
fn a_report_claims_no_more_than_it_can() {
    let mut purged = run(&*medium_with_secrets(), new_run());
    let medium = &mut purged.record.run.medium;
    let mut evidence = PurgeEvidence::default();
    medium.kind = MediumKind::Disk;
    medium.hidden_area = HiddenArea::Absent;
    evidence.command = Some(EraseCommand::NvmeBlockErase);
    purged.record.run.drive_erase = DriveEraseResult::Done(String::new());
    purged.annex.purge = Some(evidence);
    fn set_purge_command(it: &mut RunState, command: EraseCommand) {
        it.annex.purge.as_mut().unwrap().command = Some(command);
    }
    type Change = fn(&mut RunState);
    let cases: [(Change, &str); 11] = [
        (|_| (), "Purge, by NIST SP 800-88 Rev. 2"),
        (|it| set_purge_command(it, EraseCommand::NvmeFormat), "Purge, by NIST SP 800-88 Rev. 1"),
        (|it| set_purge_command(it, EraseCommand::SecureDiscard), "Clear, by NIST SP 800-88 Rev. 2"),
        (|it| it.record.run.drive_erase = DriveEraseResult::Failed(String::new()), "Clear"),
        (|it| it.record.run.medium.hidden_area = HiddenArea::Unknown, "No category"),
        (|it| it.record.run.medium.hidden_area = HiddenArea::Present, "No category"),
        (|it| it.record.run.medium.kind = MediumKind::Partition, "No category"),
        (|it| it.record.run.medium.kind = MediumKind::Image, "No category"),
        (|it| it.record.run.medium.simulated_faults = true, "No category"),
        (|it| it.annex.drive.insert(Drive::default()).interface = Interface::Nvme, "No category"),
        (|it| it.record.run.step = Step::Completion, "No category"),
    ];
    for (change, claim) in cases {
        let mut run_state = purged.clone();
        change(&mut run_state);
        let found = FullReport::new(&run_state, Module::default()).claim();
        assert!(found.starts_with(claim), "{found} for {claim}");
    }
}

#[test]
fn the_operators_words_stay_text() {
    let mut run_state = run(&*medium_with_secrets(), new_run());
    run_state.record.run.medium.model = Some("<script>".into());
    run_state.annex.particulars.notes = Some(") Tj /JavaScript (".into());
    let certificate = Certificate::new(
        &FullReport::new(&run_state, Module::default()),
        SigningKey::generate().unwrap().public_key(),
        "",
    );
    assert!(certificate.html().contains("&lt;script&gt;") && !certificate.html().contains("<script"));
    assert!(!String::from_utf8_lossy(&certificate.pdf().unwrap()).contains("JavaScript"));
}
