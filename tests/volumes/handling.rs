//! Everyday work with volumes: folders, choices of files, second runs, and the forms that volumes come in.

use std::fs;

use serde_json::json;

use crate::support::*;

fn three_flights() -> (Scratch, [Vec<u8>; 3]) {
    let flights = [100, 101, 130].map(|day| timed_flight(day, 1).concat());
    (Scratch::with_files("4MiB", &[("a.ch10", &flights[0]), ("b.ch10", &flights[1]), ("c", &flights[2])]), flights)
}

fn listed(scratch: &Scratch, volume: &str) -> Vec<String> {
    let listing = scratch.rmm(["image", "list", volume, "--json"]).ok().json();
    listing["files"].as_array().unwrap().iter().map(|file| file["name"].as_str().unwrap().into()).collect()
}

#[test]
fn create_takes_folders_picks_a_size_and_says_which_names_it_has_changed() {
    let scratch = Scratch::new();
    let flights = [1, 2, 3].map(|day| timed_flight(day + 10, 1).concat());
    fs::create_dir_all(scratch.path("in/more")).unwrap();
    std::os::unix::fs::symlink("..", scratch.path("in/more/loop")).unwrap();
    for (name, it) in ["in/Flug [3] über See.ch10", "in/x", "in/more/x"].iter().zip(&flights) {
        scratch.write(name, it);
    }
    for flags in [&[][..], &["--force"]] {
        let made = scratch.rmm([&["image", "create", "in/v.img", "in"], flags].concat()).ok();
        assert_has(
            &made.stderr,
            "\"Flug [3] über See.ch10\" is stored as \"Flug _3_ __ber See.ch10\", since it has the prohibited",
        );
        assert_has(&made.stdout, "with 3 files. Its size is 66.0 MiB.");
        assert_eq!(listed(&scratch, "in/v.img"), ["Flug _3_ __ber See.ch10", "x", "x~2"]);
        // This leaves a state folder beside the image.
        Server::start(&scratch, &["in/v.img"]);
    }
    scratch.rmm(["image", "extract", "in/v.img", "out"]).ok();
    assert!(scratch.contents("out") == flights);
    assert_has(&scratch.rmm(["image", "create", "empty.img"]).ok().stdout, "Its size is 1.0 GiB.");
}

#[test]
fn remove_and_rename_change_all_that_is_asked_or_nothing() {
    let (scratch, flights) = three_flights();
    scratch
        .rmm(["image", "remove", "v.img", "a.ch10", "typo"])
        .fails(1, "nothing was changed: the volume has no file named \"typo\"");
    scratch.rmm(["image", "rename", "v.img", "c", "b.ch10"]).fails(1, "already has a file");
    scratch.rmm(["image", "rename", "v.img", "c", "a/b"]).fails(2, "prohibited character");
    scratch.rmm(["image", "remove", "v.img", "b.ch10"]).ok();
    scratch.rmm(["image", "rename", "v.img", "c", "b.ch10"]).ok();
    let expected = [("a.ch10".into(), sha256(&flights[0])), ("b.ch10".into(), sha256(&flights[2]))];
    assert_eq!(scratch.extracted("v.img"), expected.into());
}

#[test]
fn extract_and_download_take_the_same_choices() {
    let (scratch, flights) = three_flights();
    let server = Server::start(&scratch, &["v.img"]);
    let iscsi = server.iscsi_url(0);
    let ftp = server.ftp_url("");
    for command in [&["image", "extract", "v.img"][..], &["download", &iscsi], &["download", &ftp]] {
        let run = |flags: &str| {
            _ = fs::remove_dir_all(scratch.path("out"));
            scratch.rmm([command, &["out"], &flags.split(' ').collect::<Vec<_>>()].concat())
        };
        for (flags, chosen) in [
            ("--name *.ch10", &[0, 1][..]),
            ("--number 1,3", &[0, 2]),
            ("--number 2-3", &[1, 2]),
            ("--date 2013-04-11 --name c", &[1, 2]),
            ("--date 2013-05-01..", &[2]),
        ] {
            run(flags).ok();
            assert!(scratch.contents("out").iter().eq(chosen.iter().map(|&n| &flights[n])), "{command:?} {flags}");
        }
        assert_eq!(scratch.names("out/ch10dir001").pop().unwrap(), "file0003_10052013_10000000_10000090.ch10");
        run("--name c --name d").fails(1, "none of the volume's 3 files is named \"d\"");
        run("--number 2-4").fails(1, "has the number 4");
        run("--date 11.04.2013").fails(2, "such as 2024-05-14");
        assert!(!scratch.path("out").exists());
    }
}

#[test]
fn a_ground_recorders_folder_is_numbered_within_its_day_and_found_again() {
    let (scratch, _) = three_flights();
    scratch.write("other", timed_flight(100, 2).concat());
    scratch.rmm(["image", "create", "w.img", "other"]).ok();
    let server = Server::start(&scratch, &["w.img"]);
    for _ in 0..2 {
        scratch.rmm(["image", "extract", "v.img", "out", "--ground-names"]).ok();
        scratch.rmm(["download", &server.host(), "out", "--ground-names"]).ok();
    }
    assert_eq!(
        files_in(&scratch.path("out")),
        [scratch.path("out/ch10dir_10042013_001"), scratch.path("out/ch10dir_10042013_002")]
    );
    assert_eq!(scratch.names("out/ch10dir_10042013_001")[0], "file0001_10042013_10000000_10000090.ch10");
}

#[test]
#[ignore = "needs a C compiler"]
fn extract_can_be_run_again_and_leaves_no_part_files_when_it_is_killed() {
    let scratch = Scratch::with_volume();
    // The second file has no times, so its name has the time of day.
    scratch.patch("v.img", 512 + 64 + 112 + 80, b"--------");
    scratch.kill_at_write("3", &["image", "extract", "v.img", "out"]);
    assert_eq!(scratch.names("out/flight 042").len(), 1);
    scratch.write("out/flight 042/.rmm-part-a1b2c3", "where a file system has no nameless files");
    scratch.rmm(["image", "extract", "v.img", "out"]).ok();
    let [first, second] = &files_in(&scratch.path("out/flight 042"))[..] else { panic!("not two files") };
    fs::rename(second, second.with_file_name("file0002_01012020_000000_sys_time.ch10")).unwrap();
    scratch.rmm(["image", "extract", "v.img", "out"]).ok();
    assert!(scratch.contents("out") == [scratch.read("a"), scratch.read("run 2.b")]);
    fs::write(first, noise(7, 100_000)).unwrap();
    scratch.rmm(["image", "extract", "v.img", "out"]).fails(1, "exists already, with other contents");
    assert!(fs::read(first).unwrap() == noise(7, 100_000));
}

#[test]
#[ignore = "needs curl"]
fn a_medium_error_is_tried_again_and_a_bad_block_costs_only_its_own_bytes() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let whole = scratch.read("run 2.b");
    let hole = 20 * BLOCK - FIRST_FILE as usize - 100_352;
    let commands = [
        (vec!["download".into(), server.iscsi_url(0)], 0),
        (vec!["download".into(), server.ftp_url("")], BLOCK),
        (vec!["image".into(), "extract".into(), server.iscsi_url(0)], 0),
    ];
    for (command, lost_before) in commands {
        let run = || scratch.rmm([&command[..], &["out".into(), "--keep-names".into()]].concat());
        server.api().faults(json!({ "blocks": [{ "id": 20, "fault": "unreadable" }] }));
        for _ in 0..2 {
            run().fails(1, "all others are in out/run 2.b.incomplete");
        }
        let saved = scratch.read("out/run 2.b.incomplete");
        assert!(
            saved[..hole - lost_before] == whole[..hole - lost_before]
                && saved[hole + BLOCK..] == whole[hole + BLOCK..],
            "{command:?}"
        );
        assert!(saved[hole..].starts_with(b"** UNREADABLE **") && !scratch.path("out/run 2.b").exists());

        server.api().faults(json!({ "blocks": [{ "id": 20, "fault": "unreadable", "clears_after": 2 }] }));
        run().ok();
        assert!(scratch.contents("out") == [scratch.read("a"), whole.clone()], "{command:?}");
        fs::remove_dir_all(scratch.path("out")).unwrap();
    }
}

#[test]
fn a_directory_file_is_listed_and_checked() {
    let scratch = Scratch::new();
    let names = ["1", "2", "3", "4", "5", "6", "7", "8", "9"];
    for name in names {
        scratch.write(name, name);
    }
    scratch.rmm([&["image", "create", "v.img"][..], &names].concat()).ok();
    scratch.rmm(["image", "export", "v.img", "v.df10"]).ok();
    let list = |name| scratch.rmm(["image", "list", name, "--json"]).ok().json();
    let volume = list("v.img");
    let file = list("v.df10");
    assert_eq!(file["files"], volume["files"]);
    assert_eq!(file["format"], "directory-file");
    assert_eq!(file["blocks"], json!(null));
    scratch.rmm(["image", "check", "v.df10"]).ok();
    scratch.rmm(["image", "extract", "v.df10", "out"]).fails(1, "holds no recordings");
    scratch.write("cut.df10", &scratch.read("v.df10")[..1024]);
    scratch.rmm(["image", "check", "cut.df10"]).fails(1, "the file ends before it");
}

#[test]
fn the_tape_form_is_written_as_the_standard_has_it_and_read_under_any_name() {
    let (scratch, flights) = three_flights();
    scratch.rmm(["image", "export", "v.img", "tape", "--tape"]).ok();
    let tape = scratch.read("tape");
    let data = flights.concat();
    assert_eq!(tape[32_768..][..16], *b"FORTYtwo\x0F\xFF\0\x03\0\0\x80\0");
    assert_eq!(tape[32_768 + 48..][..16], 1u64.to_be_bytes().repeat(2));
    assert_eq!(tape[32_768 + 64 + 112 + 56..][..8], (65_536 + flights[0].len() as u64).to_be_bytes());
    assert!(tape[65_536..].starts_with(&data) && tape.len() == (65_536 + data.len()).next_multiple_of(32_768));
    scratch.write("t.tf10", &tape);
    for name in ["tape", "t.tf10"] {
        assert_eq!(scratch.extracted(name), scratch.extracted("v.img"));
        assert!(Server::start(&scratch, &[name]).file("c") == flights[2]);
    }
    // A volume with blocks of that size is still a volume.
    scratch.rmm(["image", "create", "w.img", "--block-size", "32KiB", "tape"]).ok();
    assert_eq!(scratch.rmm(["image", "list", "w.img", "--json"]).ok().json()["format"], "volume");
    assert_eq!(scratch.extracted("w.img"), scratch.extracted("v.img"));
}

#[test]
#[ignore = "needs sgdisk and tgt"]
fn a_volume_inside_a_partition_is_found() {
    let (scratch, flights) = three_flights();
    for (table, start) in [
        (&["--new=1:2048:4095", "--new=2:4096:12287"][..], 4096),
        (&["--set-alignment=1", "--new=1:63:8254", "--gpttombr=1"], 63),
    ] {
        scratch.write("disk.img", vec![0; 8 << 20]);
        scratch.run("sgdisk", [table, &["disk.img"]].concat()).ok();
        scratch.patch("disk.img", start * 512, &scratch.read("v.img"));
        let before = scratch.read("disk.img");
        assert_eq!(scratch.extracted("disk.img"), scratch.extracted("v.img"));
        assert!(Server::start(&scratch, &["disk.img"]).file("c") == flights[2]);
        let tgt = Tgt::serve(&scratch, "disk.img");
        scratch.rmm(["download", &tgt.url, &format!("out-{start}")]).ok();
        assert!(scratch.contents(&format!("out-{start}")) == flights);
        drop(tgt);
        scratch.rmm(["image", "rename", "disk.img", "c", "d"]).ok();
        assert_eq!(scratch.read("disk.img").iter().zip(&before).filter(|(now, then)| now != then).count(), 1);
    }
    scratch.write("two.img", vec![0; 12 << 20]);
    scratch.run("sgdisk", ["--new=1:2048:10239", "--new=2:10240:18431", "two.img"]).ok();
    for start in [2048, 10_240] {
        scratch.patch("two.img", start * 512, &scratch.read("v.img"));
    }
    scratch.rmm(["image", "extract", "two.img", "two"]).fails(1, "has another volume");
}
