//! `rmm image`.

use serde_json::json;

use crate::support::*;

fn originals(scratch: &Scratch) -> Sums {
    sums(&[scratch.path("a"), scratch.path("run 2.b")])
}

#[test]
fn list_gives_the_documented_fields() {
    let scratch = Scratch::with_volume();
    let listing = scratch.rmm(["image", "list", "v.img", "--json"]).ok().json();
    assert_eq!(
        [&listing["name"], &listing["block_size"], &listing["clean"]],
        [&json!("FLIGHT 042"), &json!(512), &json!(true)]
    );
    let file = &listing["files"][1];
    let fields = json!([file["name"], file["start_block"], file["blocks"], file["size"]]);
    assert_eq!(fields, json!(["run 2.b", 2244, 5860, 3_000_001]));
    assert_has(&scratch.rmm(["image", "list", "v.img"]).ok().stdout, "Volume \"FLIGHT 042\": 2 files");
}

#[test]
fn a_recording_gets_its_own_times_and_the_standards_download_name() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let recording = server.ftp().fetch("RETR 1");
    scratch.write("whole.c10", &recording);
    scratch.write("cut.c10", &recording[..recording.len() - 50]);
    let made = scratch.rmm(["image", "create", "v.img", "--size", "4MiB", "whole.c10", "cut.c10"]).ok();
    assert_eq!(made.stderr.lines().count(), 1);
    assert_has(
        &made.stderr,
        "cut.c10 is not a whole Chapter 10 recording, and is stored unchanged: it ends in the middle",
    );
    scratch.rmm(["image", "extract", "v.img", "out"]).ok();
    let expected = [
        ("file0001_14052024_09300000_09310000.ch10".into(), sha256(&recording)),
        ("file0002_14052024_09300000_09305980.ch10".into(), sha256(&scratch.read("cut.c10"))),
    ];
    assert_eq!(scratch.sums("out/ch10dir001"), expected.into());
}

#[test]
fn every_block_size_holds_the_same_files() {
    let scratch = Scratch::with_volume();
    for size in ["4096", "64KiB", "1MiB"] {
        scratch.rmm(["image", "create", size, "--size", "16MiB", "--block-size", size, "a"]).ok();
        scratch.rmm(["image", "add", size, "run 2.b"]).ok();
        scratch.rmm(["image", "check", size]).ok();
        assert_eq!(scratch.extracted(size), originals(&scratch));
    }
}

#[test]
fn a_refused_add_names_its_cause_and_changes_nothing() {
    let scratch = Scratch::with_volume();
    scratch.write("fine", "x");
    scratch.write("large", vec![0; 14 << 20]);
    scratch.write("a=b", "x");
    let before = scratch.read("v.img");
    let cases = [
        ("large", "the volume is full"),
        ("a", "already has a file named \"a\""),
        ("a=b", "prohibited character ="),
        ("missing", "cannot add missing: No such file"),
        (".", "not a regular file"),
    ];
    for (file, cause) in cases {
        scratch.rmm(["image", "add", "v.img", "fine", file]).fails(1, cause);
    }
    assert!(scratch.read("v.img") == before);
}

#[test]
fn nothing_is_overwritten_unless_asked() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["image", "create", "v.img", "--size", "1MiB"]).fails(1, "exists already; --force");
    scratch.rmm(["image", "create", "v.img", "--size", "1MiB", "--force", "run 2.b"]).fails(1, "full");
    std::fs::create_dir(scratch.path("out")).unwrap();
    scratch.write("out/a", "mine");
    scratch.rmm(["image", "extract", "v.img", "out", "--keep-names"]).fails(1, "exists already");
    assert_eq!(scratch.read("out/a"), b"mine");
    scratch.write("x.tf10", "mine");
    scratch.rmm(["image", "export", "v.img", "x.tf10"]).fails(1, "exists already");
    assert_eq!((scratch.extracted("v.img"), scratch.read("x.tf10")), (originals(&scratch), b"mine".to_vec()));
    scratch.rmm(["image", "create", "v.img", "--size", "1MiB", "--force"]).ok();
    assert_eq!(scratch.extracted("v.img"), Sums::new());
}

#[test]
fn wrong_usage_exits_2_and_a_failure_1() {
    let scratch = Scratch::new();
    scratch.rmm(["image", "create", "v.img", "--size", "lots"]).fails(2, "such as 8GiB");
    scratch.rmm(["image", "create", "v.img", "--size", "1MiB", "--block-size", "1000"]).fails(2, "power of two");
    scratch.rmm(["image", "create", "v.img", "--size", "1MiB", "--name", "a/b"]).fails(2, "prohibited character /");
    scratch.rmm(["image", "create", "v.img", "--size", "600"]).fails(1, "too small");
    scratch.rmm(["image", "list", "v.img"]).fails(1, "v.img does not exist");
    scratch.write("blank.img", [0; 4096]);
    scratch.rmm(["image", "check", "blank.img", "--repair"]).fails(1, "no STANAG 4575 directory");
}

#[test]
fn transfer_and_directory_files() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["image", "export", "v.img", "x.tf10"]).ok();
    assert!(scratch.read("x.tf10")[64 + 2 * 112..] == [scratch.read("a"), scratch.read("run 2.b")].concat());
    assert_eq!(scratch.extracted("x.tf10"), originals(&scratch));
    scratch.rmm(["image", "create", "w.img", "--size", "16MiB", "--name", "FLIGHT 042", "x.tf10"]).ok();
    assert!(scratch.read("w.img") == scratch.read("v.img"));

    for name in ["c", "d", "e"] {
        scratch.write(name, name);
    }
    scratch.rmm(["image", "add", "v.img", "c", "d", "e"]).ok();
    scratch.rmm(["image", "export", "v.img", "x.df10"]).ok();
    scratch.rmm(["image", "check", "x.df10", "--repair"]).fails(1, "is a directory file");
    let image = scratch.read("v.img");
    let second = u64::from_be_bytes(image[560..568].try_into().unwrap()) as usize * 512;
    assert_eq!(scratch.read("x.df10"), [&image[512..1024], &image[second..second + 512]].concat());
}

#[test]
fn a_strict_check_judges_each_field() {
    let scratch = Scratch::with_volume();
    for name in ["c", "d", "e"] {
        scratch.write(name, name);
    }
    scratch.rmm(["image", "add", "v.img", "c", "d", "e"]).ok();
    scratch.rmm(["image", "remove", "v.img", "c"]).ok();
    for export in [&["x.tf10"][..], &["tape.tf10", "--tape"], &["x.df10"]] {
        scratch.rmm([&["image", "export", "v.img"], export].concat()).ok();
        scratch.rmm(["image", "check", export[0], "--strict"]).ok();
        scratch.patch(export[0], if export.len() == 2 { 32_768 + 8 } else { 8 }, &[0x42]);
        scratch.rmm(["image", "check", export[0], "--strict"]).fails(1, "the revision is 0x42");
    }
    let image = scratch.read("v.img");
    let second = u64::from_be_bytes(image[560..568].try_into().unwrap()) * 512;
    let cases: [(u64, &[u8], Option<&str>); 14] = [
        (512 + 8, &[0x01], None),
        (576 + 80, b"--122004235960--", None),
        (576 + 2 * 112 + 80, b"deleted!", None),
        (512 + 8, &[0x42], Some("block 1: the revision is 0x42")),
        (512 + 12, &[0xFF; 4], Some("it gives no block size")),
        (512 + 16, b"a/b", Some("prohibited character /")),
        (512 + 47, b"x", Some("the volume's name is not followed by 0x00")),
        (second + 9, &[0], Some("the Shutdown flag is 0x00")),
        (second + 511, &[0], Some("after its last entry")),
        (576 + 55, b"x", Some("file \"a\": its name is not followed")),
        (576 + 80, b"99999999", Some("its create date \"99999999\" is no DDMMYYYY (table 10-7)")),
        (576 + 104, b"2400", Some("its close time")),
        (576 + 96, &[7], Some("its time type 0x07 is reserved")),
        (576 + 100, &[0], Some("its reserved bytes")),
    ];
    for (offset, bytes, fault) in cases {
        scratch.write("v.img", &image);
        scratch.patch("v.img", offset, bytes);
        scratch.rmm(["image", "check", "v.img"]).ok();
        let strict = scratch.rmm(["image", "check", "v.img", "--strict"]);
        match fault {
            Some(fault) => assert_has(&strict.fails(1, fault).stdout, "1 fault."),
            None => _ = strict.ok(),
        }
    }
}

#[test]
fn hostile_names_stay_in_the_target_folder() {
    let scratch = Scratch::with_volume();
    scratch.patch("v.img", 512 + 16, b"../..\0");
    scratch.patch("v.img", 512 + 64, b"../\x1B[2Jx\0");
    scratch.patch("v.img", 512 + 64 + 112, b"../\x1B[2Jx\0");
    let checked = scratch.rmm(["image", "check", "v.img"]).fails(1, r#"the name "../\x1b[2Jx" is not allowed"#);
    assert!(!checked.stdout.contains('\x1B'));
    assert_eq!(scratch.extracted("v.img").into_keys().collect::<Vec<_>>(), ["_.___2Jx", "_.___2Jx~2"]);
    scratch.rmm(["image", "extract", "v.img", "out"]).ok();
    assert_eq!(scratch.sums("out/_._..").len(), 2);
}

#[test]
fn damage_is_named_left_alone_and_mended_on_request() {
    let scratch = Scratch::with_volume();
    scratch.patch("v.img", 512 + 9, &[0]);
    scratch.patch("v.img", 512 + 48, &[1]);
    let before = scratch.read("v.img");
    let checked = scratch.rmm(["image", "check", "v.img", "--json"]).fails(1, "not properly dismounted").json();
    assert_has(checked["faults"][1].as_str().unwrap(), "outside the volume");
    scratch.rmm(["image", "extract", "v.img", "out", "--keep-names"]).fails(1, "some data may be missing");
    assert_eq!(scratch.sums("out"), originals(&scratch));
    scratch.write("c", "c");
    scratch.rmm(["image", "add", "v.img", "c"]).fails(1, "needs repair first");
    assert_eq!(Server::start(&scratch, &["v.img"]).ftp().text("NLST"), "a\r\nrun 2.b\r\n");
    assert!(scratch.read("v.img") == before);

    assert_has(&scratch.rmm(["image", "check", "v.img", "--repair"]).ok().stdout, "repaired: set the Shutdown flag");
    scratch.rmm(["image", "check", "v.img"]).ok();
    assert_eq!(scratch.extracted("v.img"), originals(&scratch));
}

#[test]
fn extract_goes_on_when_nobody_reads_its_list() {
    let scratch = Scratch::with_volume();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    Ran::of(scratch.command(RMM).args(["image", "extract", "v.img", "out", "--keep-names"]).stdout(writer)).ok();
    assert_eq!(scratch.sums("out"), sums(&["a", "run 2.b"].map(|name| scratch.path(name))));
}

#[test]
fn a_recording_in_the_place_of_the_image_is_named_as_such() {
    let scratch = Scratch::with_volume();
    let recording = flight(3, 1, 1000).concat();
    scratch.write("1.ch10", &recording);
    for arguments in [&["image", "create", "--size", "8MiB", "1.ch10", "a"][..], &["image", "add", "1.ch10", "v.img"]] {
        scratch.rmm(arguments).fails(1, "1.ch10 is a recording; the image's name comes before the files");
    }
    assert!(scratch.read("1.ch10") == recording);
}
