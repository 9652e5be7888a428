//! The bugs of the station in `station/`, each with a scenario that catches it. That station was written from the
//! standard alone, and shares nothing with `rmm`.

use super::*;

/// Each bug, with a scenario and the verdict that the bug gets there.
const CAUGHT: &[(&str, &str, &str)] = &[
    ("any_state_ends_erase", "erase-fails", "fail"),
    ("busy_is_good", "scsi-busy-midway", "fail"),
    ("capacity_off_by_one", "file-at-end", "fail"),
    ("chain_only_ascends", "directory-backwards", "lost"),
    ("checks_before_waiting", "added-while-busy", "lost"),
    ("compares_only_names", "grown-before-erase", "lost"),
    ("divides_by_size", "empty-file", "fail"),
    ("drops_full_last_block", "size-whole-blocks", "lost"),
    ("drops_total_lines", "name-like-listing", "lost"),
    ("expects_ascending_files", "files-out-of-order", "fail"),
    ("expects_nothing_left", "configuration-file", "fail"),
    ("expects_status_with_data", "iscsi-separate-status", "fail"),
    ("ignores_command_window", "iscsi-closing-window", "fail"),
    ("ignores_erase_reply", "erase-refused", "fail"),
    ("ignores_residual", "scsi-short-read", "lost"),
    ("lists_only_once", "added-before-erase", "lost"),
    ("logs_in_for_each_file", "many-files", "fail"),
    ("name_needs_terminator", "name-full-length", "fail"),
    ("names_by_time", "times-equal", "lost"),
    ("needs_size_command", "minimal-module", "fail"),
    ("no_telnet_negotiation", "telnet-options", "fail"),
    ("one_burst_per_read", "iscsi-small-segments", "fail"),
    ("one_line_ftp_replies", "ftp-multiline-replies", "fail"),
    ("one_login_round", "iscsi-longer-login", "fail"),
    ("one_receive_per_reply", "replies-in-pieces", "fail"),
    ("only_fixed_sense", "scsi-descriptor-sense", "fail"),
    ("pads_only_login", "scsi-vendor-sense", "fail"),
    ("parses_every_date", "times-unknown", "fail"),
    ("ping_is_an_error", "iscsi-pings", "fail"),
    ("reads_past_end", "gaps-unreadable", "fail"),
    ("refused_listing_is_empty", "cartridge-late", "lost"),
    ("replaces_suffix", "name-alike", "lost"),
    ("retry_appends", "link-cut", "lost"),
    ("saves_reserved_blocks", "reserved-blocks", "fail"),
    ("signed_file_size", "no-file-size", "lost"),
    ("skips_existing_name", "second-cartridge", "lost"),
    ("skips_files_without_sync", "not-a-recording", "lost"),
    ("skips_subfolders", "ftp-volume-folder", "lost"),
    ("splits_list_at_spaces", "name-spaces", "fail"),
    ("stat_sn_overflows", "iscsi-high-stat-sn", "fail"),
    ("stays_in_ascii_mode", "minimal-module", "fail"),
    ("stops_at_deleted_entry", "deleted-files", "lost"),
    ("trims_trailing_zeros", "no-file-size-ends-in-zeros", "lost"),
];
/// Each bug that makes the station hang, with a scenario in which it does.
const HANGS: &[(&str, &str)] =
    &[("expects_no_warnings", "status-with-warning"), ("retries_bad_block_forever", "bad-sector")];
/// The bugs that show only after minutes, each with its scenario.
const SLOW: &[(&str, &str)] = &[("fixed_erase_time", "erase-very-slow"), ("no_ftp_timeout", "link-dies")];
/// The bug that gets a note, since the station has every file.
const NOTED: &str = "no_sync_before_erase";
/// The bugs that are no findings, since the station may refuse there, and erases nothing.
const HARMLESS: [&str; 2] = ["keeps_telnet_open", "only_lun_0"];

fn station() -> String {
    in_repository("tests/qualify/station/station.py")
}

/// Each bug's wire.
fn wires() -> BTreeMap<String, String> {
    let list = Scratch::new().run("python3", ["-B", &station(), "--list"]).ok().stdout;
    list.lines().map(|line| line.split_once('\t').unwrap()).map(|(bug, wire)| (bug.into(), wire.into())).collect()
}

fn qualify_station(bug: &str, wire: &str, options: &[&str]) -> Qualified {
    let port = format!("{{{wire}}}");
    let command = ["python3", "-B", &station(), bug, wire, "{host}", "{telnet}", &port, "{iqn}", "{out}"];
    qualify(&Scratch::new(), &[&["--wire", wire], options].concat(), &command)
}

/// Checks that the station passes each scenario without its bug, and gets the verdict with it.
fn assert_caught(cases: &[(&str, &str, &str)], options: &[&str]) {
    let wires = wires();
    let check = |bug: &str, scenario: &str, verdict: &str| {
        let sound = qualify_station("none", &wires[bug], &["--only", scenario]);
        assert_eq!(sound.result(scenario)["verdict"], "pass", "{}", sound.result(scenario));
        let buggy = qualify_station(bug, &wires[bug], &[&["--only", scenario], options].concat());
        assert_eq!(buggy.result(scenario)["verdict"], verdict, "{bug}: {}", buggy.result(scenario));
    };
    // The station mostly waits, so several run side by side.
    std::thread::scope(|scope| {
        for share in cases.chunks(cases.len().div_ceil(4)) {
            scope.spawn(move || {
                for (bug, scenario, verdict) in share {
                    check(bug, scenario, verdict);
                }
            });
        }
    });
}

#[test]
#[ignore = "needs Python"]
fn every_bug_is_in_a_table() {
    let mut known = vec![NOTED];
    known.extend(HARMLESS);
    known.extend(CAUGHT.iter().map(|(bug, ..)| bug));
    known.extend(HANGS.iter().chain(SLOW).map(|(bug, _)| bug));
    known.sort_unstable();
    assert_eq!(known, Vec::from_iter(wires().keys()));
}

#[test]
#[ignore = "needs Python"]
fn each_bug_is_caught_where_the_sound_station_passes() {
    assert_caught(CAUGHT, &[]);
}

#[test]
#[ignore = "needs Python"]
fn each_endless_wait_is_caught() {
    let cases: Vec<_> = HANGS.iter().map(|&(bug, scenario)| (bug, scenario, "fail")).collect();
    assert_caught(&cases, &["--timeout", "5"]);
}

#[test]
#[ignore = "needs Python, and takes four minutes"]
fn slow_bugs_of_timeouts_are_caught() {
    let cases: Vec<_> = SLOW.iter().map(|&(bug, scenario)| (bug, scenario, "fail")).collect();
    assert_caught(&cases, &["--timeout", "10"]);
}

#[test]
#[ignore = "needs Python, Linux 6.5, and a temporary folder on a disk"]
fn an_erase_before_the_copies_are_synced_is_noted() {
    let notes = |bug| qualify_station(bug, "iscsi", &["--only", "ordinary"]).result("ordinary")["notes"].to_string();
    assert_eq!(notes("none"), "[]");
    assert_has(&notes(NOTED), "it erased while a copy was still only in memory");
}
