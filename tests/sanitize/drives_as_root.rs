//! Drives' own commands: identity, hidden areas and Purge, against a stand-in, and beside the usual tools.

use std::collections::BTreeSet;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use serde_json::json;

use crate::support::*;

const SECTORS: u64 = 1024;
const SANITIZE: &str = "rmm sanitize DISK --yes --report r.json";
const PURGE: &str = "rmm sanitize DISK --yes --report r.json --drive-erase";
const REVISION_1: &str = "NIST SP 800-88 Rev. 1 (December 2014)";
const REVISION_2: &str = "NIST SP 800-88 Rev. 2 (September 2025)";

fn scratch() -> Scratch {
    Scratch::marked(512 * SECTORS as usize)
}

/// Runs `tool`. Each of its commands that begins with `prefix` must be among `ours`, and there must be one.
#[track_caller]
fn assert_sends_the_same(drive: &FakeDrive<'_>, ours: &BTreeSet<String>, tool: &str, prefix: &str) {
    let ran = drive.run(tool);
    let theirs: Vec<_> = drive.commands().into_iter().filter(|it| it.starts_with(prefix)).collect();
    assert!(!theirs.is_empty(), "{tool} has sent no {prefix}: {}{}", ran.stdout, ran.stderr);
    for command in theirs {
        assert!(ours.contains(&command), "{tool} sends\n{command}\nand we send {ours:#?}");
    }
}

#[test]
#[ignore = "needs root, a C compiler, hdparm, nvme-cli and sg3-utils"]
fn each_erase_command_purges_and_is_what_the_usual_tool_sends() {
    const HDPARM: &str = "hdparm --yes-i-know-what-i-am-doing";
    let cases = [
        (
            "DRIVE=ata ERASES=boc USB=174c:55aa",
            "ATA SANITIZE (block erase)",
            format!("{HDPARM} --sanitize-block-erase DISK"),
            "scsi 85 07",
        ),
        (
            "DRIVE=ata ERASES=oc",
            "ATA SANITIZE (overwrite)",
            format!("{HDPARM} --sanitize-overwrite-passes 1 --sanitize-overwrite hex:00000000 DISK"),
            "scsi 85 07",
        ),
        (
            "DRIVE=ata ERASES=c",
            "ATA SANITIZE (crypto scramble)",
            format!("{HDPARM} --sanitize-crypto-scramble DISK"),
            "scsi 85 07",
        ),
        (
            "DRIVE=nvme ERASES=bocf",
            "NVMe Sanitize (block erase)",
            "nvme sanitize DISK --sanact=2 --ause".into(),
            "nvme 84",
        ),
        (
            "DRIVE=nvme ERASES=oc",
            "NVMe Sanitize (overwrite)",
            "nvme sanitize DISK --sanact=3 --ause --owpass=1".into(),
            "nvme 84",
        ),
        (
            "DRIVE=nvme ERASES=cf",
            "NVMe Sanitize (crypto erase)",
            "nvme sanitize DISK --sanact=4 --ause".into(),
            "nvme 84",
        ),
        ("DRIVE=nvme ERASES=f", "NVMe Format (user data erase)", "nvme format DISK --ses=1 --force".into(), "nvme 80"),
        (
            "DRIVE=sas ERASES=boc",
            "SCSI SANITIZE (block erase)",
            "sg_sanitize --quick --early --ause --block DISK".into(),
            "scsi 48",
        ),
        (
            "DRIVE=sas ERASES=o",
            "SCSI SANITIZE (overwrite)",
            "sg_sanitize --quick --early --ause --overwrite --zero --ipl=4 DISK".into(),
            "scsi 48",
        ),
        (
            "DRIVE=sas ERASES=c",
            "SCSI SANITIZE (crypto erase)",
            "sg_sanitize --quick --early --ause --crypto DISK".into(),
            "scsi 48",
        ),
    ];
    for (settings, name, tool, prefix) in cases {
        let scratch = scratch();
        let drive = FakeDrive::new(&scratch, "v.img", SECTORS, &format!("{settings} SERIAL=S1"));
        let ran = drive.run(PURGE).ok();
        let is_format = prefix == "nvme 80";
        assert!(is_format || ran.stderr.contains("Drive's own erase, 50%"), "{}", ran.stderr);
        let report = scratch.json("r.json");
        let mut ours = drive.commands();
        // hdparm cannot set FAILURE MODE, which is 10h in the count.
        if let Some(erase) = ours.iter().find(|it| it.starts_with("scsi 85 07 20 00 1")).cloned() {
            assert_eq!(&erase[23..24], "1", "{erase}");
            ours.insert(format!("{}0{}", &erase[..23], &erase[24..]));
        }
        let found = json!([
            report["drive_erase"]["detail"],
            report["nist_800_88"],
            report["nist_800_88_edition"],
            report["purge"]["markers_planted"]
        ]);
        assert_eq!(found, json!([name, "Purge", if is_format { REVISION_1 } else { REVISION_2 }, 127]));
        assert_eq!(report["limits"].to_string().contains("copy of its key"), name.contains("crypto") || is_format);
        assert_eq!(ran.stdout.contains("withdrawn on 2025-09-26"), is_format);
        drive.run("rmm verify DISK --report r.json").ok();
        drive.commands();
        assert_sends_the_same(&drive, &ours, &tool, prefix);
        match prefix {
            "scsi 85 07" => assert_sends_the_same(&drive, &ours, "hdparm --sanitize-status DISK", "scsi 85"),
            "nvme 84" => assert_sends_the_same(&drive, &ours, "nvme sanitize-log DISK", "nvme 02"),
            "nvme 80" => assert_sends_the_same(&drive, &ours, "nvme id-ctrl DISK", "nvme 06"),
            _ if name.contains("overwrite") => assert_sends_the_same(&drive, &ours, &tool, "data"),
            _ => assert_sends_the_same(&drive, &ours, "sg_requests DISK", "scsi 03"),
        }
    }
}

#[test]
#[ignore = "needs root, a C compiler and smartctl"]
fn the_drive_behind_each_bridge_is_asked_as_smartctl_asks_it() {
    let cases = [
        ("DRIVE=jmicron USB=152d:0583", "sntjmicron", "Stand-in NVMe", 0),
        ("DRIVE=asmedia USB=174c:2362", "sntasmedia", "Stand-in NVMe", 1),
        ("DRIVE=realtek USB=0bda:9210", "sntrealtek", "Stand-in NVMe", 1),
    ];
    for (settings, kind, model, code) in cases {
        let scratch = scratch();
        let drive = FakeDrive::new(&scratch, "v.img", SECTORS, &format!("{settings} SERIAL=OWN ERASES=b"));
        let ran = drive.run(PURGE);
        let report = scratch.json("r.json");
        let ours = drive.commands();
        assert_eq!(
            json!([ran.code, report["medium"]["serial"], report["medium"]["model"]]),
            json!([code, "OWN", model]),
            "{kind}"
        );
        assert_eq!(report["nist_800_88"], if code == 0 { "Purge" } else { "Clear" });
        assert_sends_the_same(&drive, &ours, &format!("smartctl --info --device {kind} DISK"), "");
    }
}

#[test]
#[ignore = "needs root and a C compiler, nvme-cli and sg3-utils"]
fn a_purge_that_is_not_shown_to_have_worked_is_exit_1_with_the_reason() {
    let cases = [
        ("DRIVE=ata ERASES=b MOOD=lies", "sectors still hold what was written before it", "Clear"),
        ("DRIVE=nvme ERASES=f MOOD=lies", "sectors still hold what was written before it", "Clear"),
        ("DRIVE=ata ERASES=b MOOD=fails", "the drive says that ATA SANITIZE (block erase) has failed", "Clear"),
        ("DRIVE=nvme ERASES=b MOOD=fails", "has failed", "Clear"),
        ("DRIVE=sas ERASES=b MOOD=fails", "has failed", "Clear"),
        ("DRIVE=ata ERASES=b MOOD=frozen", "frozen until its power is cycled", "Clear"),
        ("DRIVE=nvme ERASES=bf MOOD=frozen", "the drive refused NVMe Format", "Clear"),
        ("DRIVE=ata", "has no ATA SANITIZE", "Clear"),
        ("DRIVE=nvme", "neither NVMe Sanitize nor Format", "Clear"),
        ("DRIVE=nvme ERASES=b NAMESPACES=2", "would destroy its other namespaces", ""),
        ("DRIVE=ata12 ERASES=b USB=04b4:6830", "does not pass on the status", ""),
        ("DRIVE=none USB=0bc2:231a", "usb-storage.quirks=0bc2:231a:u", ""),
        ("DRIVE=none USB=0781:5581", "lets no ATA or NVMe command through", ""),
    ];
    for (settings, reason, claim) in cases {
        let scratch = scratch();
        let drive = FakeDrive::new(&scratch, "v.img", SECTORS, &format!("{settings} SERIAL=S1"));
        assert_has(&drive.run(PURGE).fails(1, reason).stdout, "PASS, but NOT PURGED");
        assert_eq!(scratch.json("r.json")["nist_800_88"].as_str().unwrap_or_default(), claim, "{settings}");
        assert!(!has_marker(&scratch.read("v.img")));
        let ours = drive.commands();
        match settings {
            "DRIVE=nvme ERASES=b MOOD=fails" => {
                assert_sends_the_same(&drive, &ours, "nvme sanitize DISK --sanact=1", "nvme 84")
            }
            "DRIVE=sas ERASES=b MOOD=fails" => {
                assert_sends_the_same(&drive, &ours, "sg_sanitize --quick --early --fail DISK", "scsi 48")
            }
            "DRIVE=ata ERASES=b MOOD=fails" => {
                assert!(ours.contains("scsi 85 07 20 00 00 00 01 00 00 00 00 00 00 40 b4 00"), "{ours:#?}")
            }
            "DRIVE=nvme ERASES=b NAMESPACES=2" => {
                assert!(!ours.iter().any(|it| it.starts_with("nvme 8")));
                assert_eq!(scratch.json("r.json")["exceptions"], json!(["not-purged", "slice"]));
            }
            _ => {}
        }
    }
    let scratch = scratch();
    assert_has(
        &FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=discard").run(PURGE).ok().stdout,
        "secure discard. None of",
    );
    assert_eq!(scratch.json("r.json")["nist_800_88"], json!(null));
}

#[test]
#[ignore = "needs root, a C compiler and hdparm"]
fn hidden_areas_are_shown_bar_the_claim_and_go_only_when_asked() {
    const HDPARM: &str = "hdparm --yes-i-know-what-i-am-doing";
    let cases = [
        ("NATIVE=1024", "HPA    PRESENT, 262144 bytes\n  DCO    absent", format!("{HDPARM} -N p1024 DISK")),
        ("NATIVE=1024 AMAC=1", "HPA    PRESENT, 262144 bytes", format!("{HDPARM} -N p1024 DISK")),
        ("REAL=1024", "HPA    absent\n  DCO    PRESENT, 262144 bytes", format!("{HDPARM} --dco-restore DISK")),
        (
            "NATIVE=768 REAL=1024",
            "HPA    PRESENT, 131072 bytes\n  DCO    PRESENT, 131072 bytes",
            "hdparm --dco-identify DISK".into(),
        ),
    ];
    for (settings, shown, tool) in cases {
        let scratch = scratch();
        let attach = || FakeDrive::new(&scratch, "v.img", SECTORS / 2, &format!("DRIVE=ata SERIAL=S1 {settings}"));
        let drive = attach();
        assert_has(&drive.run("rmm sanitize DISK --dry-run --unhide").ok().stdout, shown);
        assert!(scratch.read("v.img") == MARKER.repeat(SECTORS as usize * 32) && !scratch.path("home").exists());
        let ran = drive.run(SANITIZE).ok();
        assert!(
            ran.stderr.contains(shown) && ran.stdout.contains("PASS, with a hidden area untouched"),
            "{}",
            ran.stdout
        );
        assert!(has_marker(&scratch.read("v.img")) && scratch.json("r.json")["nist_800_88"].is_null());
        drive.run("rmm sanitize DISK --unhide </dev/null").fails(1, "nothing was erased");
        assert!(has_marker(&scratch.read("v.img")));

        drive.run(&format!("{SANITIZE} --unhide")).ok();
        let report = scratch.json("r.json");
        let ours = drive.commands();
        assert_eq!(json!([report["nist_800_88"], report["medium"]["size"]]), json!(["Clear", SECTORS * 512]));
        assert!(!has_marker(&scratch.read("v.img")) && report["drive_before_unhide"].to_string().contains("present"));
        drop(drive);
        assert_sends_the_same(&attach(), &ours, &tool, "scsi 85");
    }
    let scratch = scratch();
    let drive = FakeDrive::new(&scratch, "v.img", SECTORS / 2, "DRIVE=ata SERIAL=S1 NATIVE=1024 MOOD=frozen");
    drive.run(&format!("{SANITIZE} --unhide")).fails(1, "refuses to remove its HPA");
    assert!(scratch.read("v.img") == MARKER.repeat(SECTORS as usize * 32));
    drop(drive);
    let drive =
        FakeDrive::new(&scratch, "v.img", SECTORS / 2, "DRIVE=jmicron USB=152d:0583 SERIAL=S2 NATIVE=1024 ERASES=b");
    assert_has(&drive.run(PURGE).fails(1, "with a hidden area untouched").stderr, "PRESENT, 262144 bytes");
}

#[test]
#[ignore = "needs root and a C compiler"]
fn two_disks_behind_one_bridge_keep_their_own_state_and_reports() {
    let scratch = scratch();
    scratch.write("w.img", scratch.read("v.img"));
    let first = FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=ata USB=174c:55aa SERIAL=A");
    let second = FakeDrive::new(&scratch, "w.img", SECTORS, "DRIVE=ata USB=174c:55aa SERIAL=B");
    first.run(SANITIZE).ok();
    assert_has(
        &second.run("rmm sanitize DISK --yes").ok().stderr,
        "Serial B\n  ID     naa.5002000000000042\n  Type   ATA, behind USB",
    );
    assert!(scratch.path("home/rmm/drive-A/reports/run-0001-pass.json").exists());
    assert!(scratch.path("home/rmm/drive-B/reports/run-0001-pass.json").exists());
    first.run("rmm verify DISK --report r.json").ok();
    second.run("rmm verify DISK --report r.json --public-key r.pem").fails(1, "about another medium");
    drop(first);
    FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=ata SERIAL=A")
        .run("rmm verify DISK --report r.json --public-key r.pem")
        .ok();

    // A folder under the bridge's name serves one of them as before, and only that one.
    fs::rename(scratch.path("home/rmm/drive-B"), scratch.path("home/rmm/disk-BRIDGE")).unwrap();
    assert_has(&second.run("rmm sanitize DISK --yes").ok().stdout, "disk-BRIDGE/reports/run-0002-pass.json");
    let third = FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=ata USB=174c:55aa SERIAL=C");
    assert_has(&third.run("rmm sanitize DISK --yes").ok().stdout, "drive-C/reports/run-0001-pass.json");
}

#[test]
#[ignore = "needs root and a C compiler"]
fn health_before_and_after_is_signed() {
    let scratch = scratch();
    let row = r#"{"id": 5, "raw": {"value": 4294967296, "string": "'$(wc -l <calls)' (1 0)"}}"#;
    let output = format!(r#"{{"smart_status": {{"passed": true}}, "ata_smart_attributes": {{"table": [{row}]}}}}"#);
    scratch.write("smartctl", format!("#!/bin/sh\necho \"$@\" >>calls\necho '{output}'\nexit 64\n"));
    fs::set_permissions(scratch.path("smartctl"), fs::Permissions::from_mode(0o755)).unwrap();
    let drive = FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=ata SERIAL=S1");
    assert_has(&drive.run(&format!("PATH=$PWD:$PATH {SANITIZE}")).ok().stdout, "good, 2 reallocated sectors");
    let report = scratch.json("r.json");
    assert_eq!(report["health_before"]["reallocated_sectors"], 1);
    assert_eq!(report["health_after"]["reallocated_sectors"], 2);
    assert_has(&report["limits"].to_string(), "has reallocated 2 sectors");
}

#[test]
#[ignore = "needs root and a C compiler"]
fn a_sata_adapter_with_the_nvme_bridges_identifier_gets_none_of_its_commands() {
    for (release, is_sata) in [("0414", true), ("3202", true), ("9128", true), ("0208", false)] {
        let scratch = scratch();
        let drive =
            FakeDrive::new(&scratch, "v.img", SECTORS, &format!("DRIVE=ata USB=152d:0583 BCD={release} SERIAL=S1"));
        assert_has(&drive.run("rmm sanitize DISK --dry-run").ok().stdout, "Stand-in SATA");
        assert_eq!(drive.commands().iter().any(|it| it.starts_with("scsi a1 8")), !is_sata, "{release}");
    }
}

#[test]
#[ignore = "needs root and a C compiler"]
fn a_virtual_disk_gets_no_category() {
    let scratch = scratch();
    let drive = FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=ata ERASES=b SERIAL=S1 MODEL=QEMU_HARDDISK");
    assert_has(&drive.run(PURGE).ok().stdout, "No category is claimed: the disk is virtual");
    assert_eq!(scratch.json("r.json")["nist_800_88"], json!(null));
}

#[test]
#[ignore = "needs root"]
fn a_partition_a_slice_and_a_rehearsal_say_so_in_the_banner_and_the_json() {
    let check = |scratch: &Scratch, arguments: &[&str], exception: &str, banner: &str| {
        let ran =
            scratch.rmm([&["sanitize", "--yes", "--state", "state", "--report", "r.json"], arguments].concat()).ok();
        let report = scratch.json("r.json");
        assert_eq!(json!([report["exceptions"], report["banner"]]), json!([[exception], banner]));
        assert_has(&ran.stdout, banner);
        assert_has(&String::from_utf8(scratch.read("r.html")).unwrap(), banner);
    };
    let scratch = Scratch::marked(16 * BLOCK);
    let slice = LoopDevice::attach(&scratch, "v.img", &["--offset", "1048576"]);
    check(&scratch, &[&slice.0], "slice", "PASS, of A SLICE of a disk only");

    let scratch = Scratch::marked(16 * BLOCK);
    let disk = LoopDevice::attach(&scratch, "v.img", &["--partscan"]);
    scratch.run("addpart", [&disk.0, "1", "2048", "2048"]).ok();
    let partition = format!("{}p1", disk.0);
    wait_until("it has a name", || fs::exists(&partition).unwrap());
    check(&scratch, &[&partition], "partition", "PASS, of ONE PARTITION only");

    let scratch = Scratch::marked(4 * BLOCK);
    scratch.plan(&[]);
    check(&scratch, &["v.img", "--faults", "faults.toml"], "rehearsal", "PASS, as a REHEARSAL with simulated faults");
}

#[test]
#[ignore = "needs root and a C compiler"]
fn the_drives_own_count_shows_a_power_cycle_or_refutes_it() {
    let scratch = scratch();
    scratch.write("smartctl", "#!/bin/sh\necho \"{\\\"power_cycle_count\\\": $(cat cycles)}\"\n");
    fs::set_permissions(scratch.path("smartctl"), fs::Permissions::from_mode(0o755)).unwrap();
    scratch.write("cycles", "7");
    scratch.write("answer", "done\n");
    let drive = FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=ata SERIAL=S1");
    let sanitize = || drive.run(&format!("PATH=$PWD:$PATH {SANITIZE} --power-cycle <answer"));
    sanitize().fails(1, "the drive has counted no power cycle");
    // The whole station has been switched off meanwhile.
    scratch.write("cycles", "8");
    sanitize().ok();
    assert_eq!(scratch.json("r.json")["power_cycle"], json!({"known_by": "drive-count", "before": 7, "after": 8}));
}

#[test]
#[ignore = "needs root, curl and a C compiler"]
fn through_the_helper_the_panels_certificate_claims_what_the_command_lines_does() {
    let scratch = scratch();
    let drive = FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=ata ERASES=b USB=174c:55aa SERIAL=OWN");
    let listener = UnixListener::bind(scratch.path("drive.socket")).unwrap();
    let mut helper = drive.command("rmm drive-helper");
    std::thread::spawn(move || {
        for client in listener.incoming() {
            helper.stdin(OwnedFd::from(client.unwrap())).status().unwrap();
            helper.stdin(std::process::Stdio::null());
        }
    });
    // Only the helper has the stand-in, so the module itself cannot reach the drive.
    let mut serve = scratch.command("unshare");
    serve.args(["--mount", "sh", "-c", "mount --bind block /sys/dev/block && exec \"$@\"", "sh", RMM]);
    serve.args(["serve", &drive.disk.0, "--state", "state"]).args(FREE_PORTS).env("RMM_DRIVE_SOCKET", "drive.socket");
    let server = Server::spawn(&scratch, serve);
    let api = server.api();
    let request =
        json!({"ticket": api.get("/api/status")["media"]["ticket"], "drive_erase": true, "source": "Range 2"});
    assert_eq!(api.post("/api/sanitize", request).status, 202);
    wait_until("it passes", || api.get("/api/status")["state"] == 12);
    let report = scratch.json("state/reports/run-0001-pass.json");
    assert_eq!(
        json!([report["nist_800_88"], report["medium"]["serial"], report["source"]]),
        json!(["Purge", "OWN", "Range 2"])
    );
    assert_eq!(report["participants"][0]["host"], "127.0.0.1");

    drive.commands();
    for (file, cause) in [(scratch.path("v.img"), "no disk"), (drive.disk.0.clone().into(), "not open for writing")] {
        let client = UnixStream::connect(scratch.path("drive.socket")).unwrap();
        rmm_os::descriptors::send(&client, b'e', &fs::File::open(file).unwrap()).unwrap();
        assert_has(&std::io::read_to_string(client).unwrap(), cause);
    }
    assert!(!drive.commands().iter().any(|it| it.starts_with("scsi 85 07 20 00 1")));
}

#[test]
#[ignore = "needs root and a C compiler"]
fn a_bridge_that_hangs_is_asked_once() {
    let scratch = scratch();
    let drive = FakeDrive::new(&scratch, "v.img", SECTORS, "DRIVE=hangs USB=174c:55aa");
    drive.run(SANITIZE).ok();
    let log = String::from_utf8(scratch.read("drive.log")).unwrap();
    assert_eq!(log.lines().filter(|it| it.starts_with("scsi 85")).count(), 1, "{log}");
    assert_eq!(scratch.json("r.json")["medium"]["serial"], "BRIDGE");
}
