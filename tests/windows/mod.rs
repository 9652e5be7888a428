//! `rmm.exe` under Wine, against clients on Linux and beside the program for Linux. `scripts/test-windows` runs these
//! one at a time, in the network of its Wine server. The tests that need no Linux are in `native/`.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::manual::guides::follow_under_wine;
use crate::outside_data::{fill, recordings};
use crate::protocols::conformance::suite;
use crate::qualify::clients::assert_erasing_download_passes;
use crate::support::*;

const EXE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/windows/bin/rmm");

fn serve(scratch: &Scratch, arguments: &[&str]) -> Server {
    let mut command = scratch.command(EXE);
    command.arg("serve").args(FREE_PORTS).args(arguments);
    let mut server = Server::spawn(scratch, command);
    // Wine shows our root folder as the drive Z.
    let token_file = server.ready["token_file"].as_str().unwrap().replace('\\', "/").replace("Z:", "");
    server.ready["token_file"] = token_file.into();
    server
}

#[test]
#[ignore = "needs Wine and libiscsi's tools"]
fn libiscsis_suite_has_no_failure() {
    let scratch = Scratch::new();
    scratch.run(EXE, ["image", "create", "v.img", "--size", "64MiB"]).ok();
    let counts = suite(&scratch, &serve(&scratch, &["v.img"]), "ALL", &["-d"]);
    assert!(counts.failed.is_empty() && counts.passed.len() >= 150, "{counts:#?}");
}

#[test]
#[ignore = "needs Wine, RMM_RECORDINGS, curl and lftp"]
fn real_recordings_come_back_whole_from_an_image_and_from_where_they_lie() {
    let scratch = Scratch::new();
    let expected = fill(&scratch, "512");
    let paths = recordings();
    for media in [vec!["v.img"], paths.iter().map(|path| path.to_str().unwrap()).collect()] {
        let server = serve(&scratch, &media);
        assert_eq!(by_curl(&scratch, &server), expected);
        assert_eq!(by_lftp(&scratch, &server), expected);
        assert_eq!(scratch.extracted(by_qemu(&scratch, &server)), expected);
        assert_eq!(server.stop(Signal::INT), Some(0));
    }
}

#[test]
#[ignore = "needs Wine, and 4.4 GB in the temporary folder"]
fn download_erases_safely_over_iscsi() {
    assert_eq!(assert_erasing_download_passes(EXE, "iscsi", &[]), ["sanitize-fails"]);
}

#[test]
#[ignore = "needs Wine, and 4.4 GB in the temporary folder"]
fn download_erases_safely_over_ftp() {
    assert_eq!(assert_erasing_download_passes(EXE, "ftp", &[]), ["sanitize-fails"]);
}

#[test]
#[ignore = "needs Wine"]
fn images_state_folders_and_reports_move_between_the_systems() {
    for (first, second) in [(RMM, EXE), (EXE, RMM)] {
        let scratch = Scratch::with_volume();
        let start =
            |program| if program == EXE { serve(&scratch, &["v.img"]) } else { Server::start(&scratch, &["v.img"]) };
        let server = start(first);
        let identity = (server.ready["serial"].clone(), server.api().token);
        server.telnet().expect(&[
            (".TMATS WRITE\r\nG\\106:17;\r\nEND", ""),
            (".TMATS SAVE 3", ""),
            (".CRITICAL 0 9", "0 00000009 RMM"),
        ]);
        assert_eq!(server.stop(Signal::INT), Some(0));
        let server = start(second);
        assert_eq!((server.ready["serial"].clone(), server.api().token), identity);
        server.telnet().expect(&[(".CRITICAL", "0 00000009 RMM"), (".TMATS GET 3", ""), (".TMATS READ", "G\\106:17;")]);
        assert_eq!(server.stop(Signal::INT), Some(0));

        std::fs::create_dir(scratch.path("records")).unwrap();
        scratch.run(first, ["sanitize", "v.img", "--yes", "--station", "station", "--report", "records"]).ok();
        scratch.run(first, ["verify", "v.img", "--station", "station", "--report", "records"]).ok();
        for program in [first, second] {
            scratch.run(program, ["audit", "records", "--public-key", "station/station-key.pem"]).ok();
        }
        // On the other system, the image counts as a copy, whose report must be named.
        scratch.run(second, ["verify", "v.img", "--station", "station", "--report", "records/v.img.json"]).ok();
        assert_eq!(start(second).api().get("/api/status")["media"]["sanitized"], true);
    }
}

/// Wine turns an access control list into a mode.
#[test]
#[ignore = "needs Wine"]
fn keys_are_private_and_reports_are_not() {
    let scratch = Scratch::with_volume();
    scratch.run(EXE, ["sanitize", "v.img", "--yes", "--report", "r.json"]).ok();
    let rights_of_others = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o006;
    let state = files_in(&scratch.path("v.img.state"));
    assert!(state.iter().any(|path| path.ends_with("signing-key.json")), "{state:?}");
    for file in state.iter().filter(|path| path.is_file()) {
        assert_eq!(rights_of_others(file), 0, "{file:?}");
    }
    assert_eq!(rights_of_others(&scratch.path("r.json")), 0o004);
}

/// A link by which Wine shows a device as `\\.\PhysicalDrive7`.
struct PhysicalDrive(PathBuf);

impl Drop for PhysicalDrive {
    fn drop(&mut self) {
        std::fs::remove_file(&self.0).unwrap();
    }
}

/// Wine takes reads that Windows refuses, so strace shows whether they are aligned.
#[test]
#[ignore = "needs Wine, root, strace and RMM_RECORDINGS"]
fn a_raw_disk_is_read_in_whole_sectors_and_never_written_as_root() {
    const DISK: &str = r"\\.\PhysicalDrive7";
    let scratch = Scratch::new();
    let expected = fill(&scratch, "512");
    let size = scratch.path("v.img").metadata().unwrap().len().next_multiple_of(4096);
    std::fs::File::options().write(true).open(scratch.path("v.img")).unwrap().set_len(size).unwrap();
    let before = scratch.read("v.img");
    let link = PhysicalDrive(Path::new(&std::env::var("WINEPREFIX").unwrap()).join("dosdevices/physicaldrive7"));
    symlink(scratch.path("v.img"), &link.0).unwrap();

    let trace = ["-f", "-o", "trace", "-s", "0", "-e", "trace=pread64,read", "-P", "v.img", EXE];
    scratch.run("strace", [&trace[..], &["image", "extract", DISK, "out", "--keep-names"]].concat()).ok();
    assert_eq!(scratch.sums("out"), expected);
    let trace = String::from_utf8(scratch.read("trace")).unwrap();
    let reads: Vec<_> = trace.lines().filter_map(|line| line.split_once("\"\"..., ")?.1.split_once(')')).collect();
    let is_aligned = |numbers: &str| numbers.split(", ").all(|it| it.parse::<u64>().unwrap() % 4096 == 0);
    assert!(reads.len() > expected.len() && reads.iter().all(|(numbers, _)| is_aligned(numbers)), "{trace}");

    assert_eq!(by_curl(&scratch, &serve(&scratch, &[DISK, "--read-only"])), expected);
    assert_has(&scratch.run(EXE, ["inspect", DISK]).stdout, expected.keys().next().unwrap());
    for command in
        [&["serve", DISK][..], &["sanitize", DISK, "--yes"], &["image", "create", DISK, "--force"], &["verify", DISK]]
    {
        scratch.run(EXE, command).fails(1, "needs Linux");
    }
    assert!(scratch.read("v.img") == before);
}

/// Each program of `wine/faults` shows one way in which Wine is not Windows, for which a test makes an allowance. It
/// exits 1 where the fault is there, and 0 on Windows.
#[test]
#[ignore = "needs Wine and mingw-w64"]
fn each_fault_of_wine_that_we_allow_for_is_still_there() {
    let scratch = Scratch::new();
    let sources = files_in(Path::new(&in_repository("tests/windows/wine/faults")));
    assert!(!sources.is_empty());
    for source in sources {
        scratch.run("x86_64-w64-mingw32-gcc", ["-o", "fault.exe", source.to_str().unwrap(), "-lws2_32"]).ok();
        let ran = Ran::of(scratch.command("wine").arg("fault.exe").env("WINEDLLOVERRIDES", "bcryptprimitives=b"));
        assert_eq!(ran.code, Some(1), "{source:?}");
    }
}

#[test]
#[ignore = "needs Wine, curl, jq, libiscsi and OpenSSL"]
fn the_guides_hold() {
    for guide in ["after-the-flight", "ground-station", "intake", "record", "recover", "sanitize"] {
        follow_under_wine(guide, EXE);
    }
}
