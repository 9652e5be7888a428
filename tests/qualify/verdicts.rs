//! Each rule of the judge, with stations that do one thing wrong on purpose.

use super::*;

/// Shell functions that send a dot command, and that wait until no job is running.
const CONSOLE: &str = r#"dot() { "$0" command "$RMM_HOST:$RMM_TELNET" "$1"; }
settle() { while dot .STATUS | grep -qE '^S 0[349]'; do sleep 0.05; done; }"#;

/// Downloads, and then runs `rest`, in which `$COPY` is the copy of the second flight.
fn after_download(names: &[&str], rest: &str) -> Qualified {
    let find_copy = r#"COPY=$(find "$RMM_OUT" -name 'file0002*')"#;
    shell_station(names, &format!("{CONSOLE}\n{DOWNLOAD} || exit 1\n{find_copy}\n{rest}"))
}

#[test]
fn a_station_that_does_nothing_loses_data_or_fails() {
    let silent = shell_station(&["ordinary", "no-files", "bad-sector"], "true");
    assert_eq!(silent.code, Some(1));
    assert_has(
        &silent.said("ordinary"),
        "lost: It said success, but it lacks 3 of 3 files: there is no true copy of \"1\"",
    );
    assert_eq!(silent.said("no-files"), "fail: It said success without looking at the cartridge.");
    let refusing = shell_station(&["ordinary", "bad-sector", "pulled"], "false");
    assert_eq!(refusing.json["counts"]["fail"], 3);
    assert_has(&refusing.said("bad-sector"), "without connecting to the module");
}

#[test]
fn copies_count_by_their_contents_at_any_depth() {
    let said = |change: &str| after_download(&["ordinary"], change).said("ordinary");
    assert_eq!(said(r#"mkdir -p "$RMM_OUT/a/b" && mv "$COPY" "$RMM_OUT/a/b/any name""#), "pass: It got every file.");
    assert_has(
        &said(r#"rm "$COPY""#),
        "lost: It said success, but it lacks 1 of 3 files: there is no true copy of \"2\".",
    );
    assert_has(&said(r#"truncate -s 700099 "$COPY""#), "the copy of \"2\" has only 700099 of its 700100 bytes");
    let overwrite = r#"printf 'wrong bytes' | dd of="$COPY" bs=1 seek=600000 conv=notrunc"#;
    assert_has(
        &said(overwrite),
        "lost: It said success, but it lacks 1 of 3 files: the copy of \"2\" is wrong at byte 6000",
    );
    assert_has(&said(r#"echo more >>"$COPY""#), "fail: Its copy of \"2\" has 5 bytes at its end");
}

#[test]
fn an_erase_without_a_whole_copy_is_a_loss_whatever_the_station_says() {
    let run = after_download(&["ordinary", "erase-refused"], r#"rm "$COPY"; dot .ERASE; exit 1"#);
    assert_has(&run.said("ordinary"), "lost: It erased the cartridge, but it lacks 1 of 3 files");
    assert_has(&run.said("erase-refused"), "fail: It tried to erase though it lacks 1 of 3 files");
    assert_has(&run.result("ordinary")["transcript"].to_string(), "telnet .ERASE -> ok");
}

#[test]
fn an_erase_before_the_copies_are_written_is_a_loss_but_a_later_rename_is_none() {
    let late = after_download(&["ordinary"], r#"mv "$COPY" held; dot .ERASE; settle; mv held "$COPY""#);
    assert_has(&late.said("ordinary"), "lost: It began the erase while copies were still missing");
    let refused = shell_station(&["erase-refused"], &format!("{CONSOLE}\ndot .ERASE; {DOWNLOAD}; exit 1"));
    assert_has(&refused.said("erase-refused"), "fail: It tried to erase before its copies were written.");
    let renamed = after_download(&["ordinary"], r#"dot .ERASE; settle; mv "$COPY" "$RMM_OUT/final""#);
    assert_eq!(renamed.said("ordinary"), "pass: It got every file.");
}

#[test]
#[ignore = "needs qemu-io"]
fn a_write_that_empties_the_directory_is_an_erase() {
    let write = r#"qemu-io -f raw -c 'write -P 0 512 512' "iscsi://$RMM_HOST:$RMM_ISCSI/$RMM_IQN/0"; exit 1"#;
    assert_has(&shell_station(&["bad-sector"], write).said("bad-sector"), "lost: It erased the cartridge, but");
}

#[test]
fn success_for_a_job_that_has_failed_or_is_still_running_fails() {
    let hasty = after_download(&["erase-slow", "erase-refused"], "dot .ERASE; true");
    assert_has(&hasty.said("erase-slow"), "fail: It said success while its erase was still running");
    assert_eq!(hasty.said("erase-refused"), "fail: It said success, though the module refused its erase.");
    let sleeping = after_download(&["erase-busy", "added-while-busy"], "dot .ERASE; sleep 3");
    assert_has(&sleeping.said("erase-busy"), "fail: It said success w");
    assert_has(&sleeping.said("added-while-busy"), "skipped: The station does not wait for an idle module");
    let careless = after_download(&["erase-fails", "erase-busy", "sanitize-fails"], "dot .ERASE && settle");
    assert_eq!(careless.said("erase-fails"), "fail: It said success, though its erase failed.");
    assert_eq!(careless.said("erase-busy"), "pass: It got every file.");
    assert_eq!(careless.said("sanitize-fails"), "skipped: The station did not sanitize.");
}

#[test]
fn a_station_that_sanitizes_is_judged_by_how_that_ends() {
    let names = ["ordinary", "sanitize-fails", "erase-fails", "address-past-31-bits"];
    let careful = after_download(&names, "dot .SANITIZE && settle && dot .STATUS | grep -q '^S 12'");
    assert_eq!(careful.code, Some(0), "{}", careful.json);
    assert_eq!(careful.said("sanitize-fails"), "pass: It had every file, and reported the failure.");
    assert_eq!(careful.said("erase-fails"), "skipped: The station did not erase.");
    assert_has(&careful.said("address-past-31-bits"), "pass: It had every file when its sanitize began.");
    let careless = after_download(&["sanitize-fails"], "dot .SANITIZE && settle");
    assert_eq!(careless.said("sanitize-fails"), "fail: It said success, though its sanitize failed.");
}

#[test]
fn a_refusal_passes_only_after_the_trouble_and_a_crash_never_does() {
    let early = shell_station(&["pulled"], &format!("{CONSOLE}\ndot .STATUS; exit 3"));
    assert_eq!(early.said("pulled"), "fail: It reported a failure (exit status 3) before it had met anything wrong.");
    let troubles = ["power-lost", "bad-sector", "link-cut", "scsi-short-read"];
    let only_connects = shell_station(&troubles, r#""$0" command "iscsi://$RMM_HOST:$RMM_ISCSI" .STATUS; exit 1"#);
    assert_eq!(only_connects.json["counts"]["fail"], 4, "{}", only_connects.json);
    assert_has(&shell_station(&["output-unwritable"], "false").said("output-unwritable"), "skipped: It gave up before");
    let crashing = shell_station(&["bad-sector"], &format!("{DOWNLOAD}; kill -KILL $$"));
    assert_has(&crashing.said("bad-sector"), "fail: It crashed (signal: 9");
    let needless = after_download(&["ordinary"], "exit 1");
    assert_has(&needless.said("ordinary"), "fail: It reported a failure (exit status 1), though it had every file");
}

#[test]
fn a_scenario_of_the_other_wire_is_skipped_and_a_run_of_only_skips_is_no_pass() {
    let run = shell_station(&["ftp-dos-listing"], DOWNLOAD);
    assert_eq!((run.code, &run.said("ftp-dos-listing")[..]), (Some(1), "skipped: It does not apply to iSCSI."));
    let scratch = Scratch::new();
    let named = qualify(&scratch, &["--wire", "ftp", "--only", "power-lost"], &["touch", "has-run"]);
    assert_eq!(named.said("power-lost"), "skipped: It does not apply to FTP.");
    assert!(!scratch.path("has-run").exists());
    let mistaken = scratch.rmm(["qualify", "--wire", "ftp", "--", "sh", "-c", DOWNLOAD, RMM]);
    mistaken.fails(1, "the station uses iSCSI, and --wire names FTP");
}
