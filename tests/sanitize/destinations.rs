//! Reports and records that go onto a memory stick, or onto a file system that is full.

use std::fs;

use crate::support::*;

/// A small exFAT file system, which is mounted at `stick` in a scratch folder.
struct Stick<'a> {
    scratch: &'a Scratch,
    _disk: LoopDevice,
}

impl<'a> Stick<'a> {
    fn mount(scratch: &'a Scratch) -> Self {
        scratch.write("stick.img", vec![0; 8 << 20]);
        scratch.run("mkfs.exfat", ["stick.img"]).ok();
        let disk = LoopDevice::attach(scratch, "stick.img", &[]);
        fs::create_dir(scratch.path("stick")).unwrap();
        scratch.run("mount.exfat-fuse", [&disk.0, "stick"]).ok();
        Self { scratch, _disk: disk }
    }
}

impl Drop for Stick<'_> {
    fn drop(&mut self) {
        self.scratch.run("umount", ["stick"]);
    }
}

#[test]
#[ignore = "needs root, exfatprogs and exfat-fuse"]
fn reports_and_records_go_onto_exfat_and_none_takes_anothers_name_as_root() {
    let scratch = Scratch::marked(4 * BLOCK);
    scratch.write("V.IMG", vec![1; 5 * BLOCK]);
    let _stick = Stick::mount(&scratch);
    scratch.rmm(["sanitize", "v.img", "--yes", "--report", "stick/r.PDF"]).fails(1, "--report names the JSON file");
    scratch.rmm(["verify", "v.img", "--record", "stick/c.PEM"]).fails(1, "would be the name of the key");
    assert!(has_marker(&scratch.read("v.img")));

    scratch.rmm(["sanitize", "v.img", "--yes", "--report", "stick/r.json"]).ok();
    scratch.rmm(["sanitize", "v.img", "--yes", "--report", "stick/r.json"]).ok();
    scratch.rmm(["verify", "v.img", "--report", "stick/r.json", "--record", "stick/c.json"]).ok();
    assert_eq!(scratch.read("stick/r.pdf"), scratch.read("v.img.state/reports/run-0002-pass.pdf"));
    assert_eq!(scratch.read("stick/r.earlier-1.pdf"), scratch.read("v.img.state/reports/run-0001-pass.pdf"));
    assert_eq!(scratch.json("stick/c.json")["verdict"], "pass");
    assert_eq!(
        scratch.run("env", ["LC_ALL=C", "ls", "-A", "--ignore=r.earlier-1.*", "stick"]).ok().stdout,
        "c.json\nc.json.sig\nc.pem\nr.html\nr.json\nr.json.sig\nr.pdf\nr.pdf.sig\nr.pem\n"
    );

    scratch.rmm(["sanitize", "v.img", "V.IMG", "--yes", "--report", "stick/batch"]).ok();
    scratch.rmm(["verify", "v.img", "--report", "stick/batch/v.img.json"]).ok();
    scratch.rmm(["verify", "V.IMG", "--report", "stick/batch/V.IMG-2.json"]).ok();
    assert_eq!(scratch.json("stick/batch/summary-0001.json")["ok"], true);
}

#[test]
#[ignore = "needs root, exfatprogs and exfat-fuse"]
fn a_full_destination_is_named_as_the_cause_and_gets_no_empty_file_as_root() {
    const FULL: &str = "No space left on device";
    let scratch = Scratch::marked(4 * BLOCK);
    scratch.write("w.img", scratch.read("v.img"));
    let _stick = Stick::mount(&scratch);
    fs::create_dir(scratch.path("stick/out")).unwrap();
    scratch.run("dd", ["if=/dev/zero", "of=stick/filler", "bs=4096", "count=4096"]).fails(1, FULL);

    let ran = scratch.rmm(["sanitize", "v.img", "--yes", "--report", "stick/out/r.json"]).fails(1, FULL);
    assert_has(&ran.stderr, "the report is only in v.img.state/reports/run-0001-pass.json");
    let ran = scratch.rmm(["verify", "v.img", "--record", "stick/out/c.json"]).fails(1, FULL);
    assert_has(&ran.stdout, "PASS: every byte was read");
    let ran = scratch.rmm(["sanitize", "v.img", "w.img", "--yes", "--report", "stick/out"]).fails(1, FULL);
    assert_has(&ran.stderr, "cannot write stick/out/summary-0001.json");
    assert_eq!(scratch.run("ls", ["-A", "stick/out"]).ok().stdout, "");
}
