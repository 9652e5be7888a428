//! Files that change while they are added, and copies that only look like the volume's files.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use crate::support::*;

#[test]
#[ignore = "needs a C compiler"]
fn a_source_that_changes_meanwhile_is_not_added() {
    type Change = fn(&Scratch);
    let changes: [(&str, Change); 5] = [
        ("grows", |it| File::options().append(true).open(it.path("new")).unwrap().write_all(b"more").unwrap()),
        ("is rewritten", |it| it.patch("new", 10, b"other")),
        ("is cut", |it| File::options().write(true).open(it.path("new")).unwrap().set_len(1_500_000).unwrap()),
        ("is replaced", |it| fs::rename(it.path("run 2.b"), it.path("new")).unwrap()),
        ("has grown since it was copied", |it| it.write("first", "1 and more")),
    ];
    for (what, change) in changes {
        let scratch = Scratch::with_volume();
        let before = scratch.extracted("v.img");
        scratch.write("first", "1");
        scratch.write("new", noise(5, 3_000_001));
        scratch.write("hold", "");
        let mut add = scratch.command(RMM);
        add.args(["image", "add", "v.img", "first", "new"]).stderr(Stdio::piped());
        let child = add.env("LD_PRELOAD", scratch.stand_in("disk")).env("STALL_READS_WHILE", "hold").spawn().unwrap();
        wait_until("it reads the second file", || scratch.path("stalled").exists());
        change(&scratch);
        fs::remove_file(scratch.path("hold")).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(1), "a file that {what}");
        assert_has(&String::from_utf8_lossy(&output.stderr), "nothing was added: it has changed meanwhile");
        assert_eq!(scratch.extracted("v.img"), before, "a file that {what}");
    }
}

#[test]
fn a_file_that_has_more_than_its_size_says_is_not_added() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["image", "add", "v.img", "/proc/version"]).fails(1, "it has changed meanwhile");
}

#[test]
fn a_copy_that_is_there_already_is_compared_from_its_first_byte() {
    // Longer than the end of a part that a download compares.
    let scratch = Scratch::with_files("80MiB", &[("long", &vec![1; 68 << 20])]);
    let server = Server::start(&scratch, &["v.img"]);
    fs::create_dir(scratch.path("out")).unwrap();
    fs::copy(scratch.path("long"), scratch.path("out/long")).unwrap();
    scratch.patch("out/long", 100, b"another flight");
    for command in [["image", "extract", "v.img"], ["download", "--json", &server.host()]] {
        scratch.rmm([&command[..], &["out", "--keep-names"]].concat()).fails(1, "exists already, with other contents");
    }
    assert_eq!(scratch.names("out"), ["long"]);
}

#[test]
fn extract_finishes_a_downloads_part_and_takes_no_volumes_file_for_one() {
    let whole = noise(1, 300_000);
    let scratch = Scratch::with_files("4MiB", &[("x.incomplete", &whole[..1000]), ("x", &whole), ("y.part", b"y")]);
    fs::create_dir(scratch.path("out")).unwrap();
    scratch.write("out/x.part", &whole[..2000]);
    scratch.rmm(["image", "extract", "v.img", "out", "--keep-names"]).ok();
    assert_eq!(scratch.names("out")[1..], ["x", "y.part"]);
    assert!(scratch.contents("out") == [&whole[..1000], &whole, b"y"]);
}
