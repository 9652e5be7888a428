//! Modules that do erase: ours, and fronts with the habits of other makers'.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use super::{front, sanitize, verify, with_flight};
use crate::support::*;

fn with_input(scratch: &Scratch, input: &str, arguments: &[&str]) -> Ran {
    scratch.write("input", input);
    Ran::of(scratch.command(RMM).args(arguments).stdin(fs::File::open(scratch.path("input")).unwrap()))
}

#[test]
fn our_module_is_shown_confirmed_erased_and_verified() {
    let scratch = with_flight();
    let original = scratch.read("v.img");
    let server = Server::start(&scratch, &["v.img"]);
    let address = server.host();
    let serial = server.ready_now()["serial"].as_str().unwrap().to_owned();
    assert_has(&scratch.rmm(["sanitize", &address, "--dry-run"]).ok().stdout, &serial);
    with_input(&scratch, "yes\n", &["sanitize", &address]).fails(1, "nothing was erased");
    sanitize(&scratch, &address, &["--unhide"]).fails(1, "does not apply to a module");
    sanitize(&scratch, &address, &["v.img"]).fails(1, "a command of its own");
    sanitize(&scratch, "rmm-1", &[]).fails(1, "rmm-1 does not exist");
    scratch.rmm(["verify", &address]).fails(1, "packet headers");
    assert!(scratch.read("v.img") == original);

    let arguments = ["sanitize", &address, "--station", "station", "--report", "r.json", "--power-cycle"];
    with_input(&scratch, &format!("{serial}\ndone\n"), &arguments).ok();
    let report = scratch.json("r.json");
    let found = json!([report["medium"]["serial"], report["said"]["command"], report["power_cycle"]["known_by"]]);
    assert_eq!(found, json!([serial, ".SANITIZE", "operators-word"]));
    assert_has(&String::from_utf8(scratch.read("r.html")).unwrap(), "What the module said");
    assert_has(&verify(&scratch, &address).ok().stdout, "That is the expected key");
    scratch.rmm(["verify", "--report", "r.json", "--public-key", "station/station-key.pem"]).ok();

    // The commands also travel over iSCSI, and a module that is clean already passes again.
    let by_iscsi = format!("iscsi://{}", server.at("iscsi"));
    sanitize(&scratch, &by_iscsi, &[]).ok();
    scratch.write("other.img", scratch.read("v.img"));
    verify(&scratch, &Server::start(&scratch, &["other.img"]).host()).fails(1, "about another module");
    scratch.patch("v.img", 1 << 20, b"one more flight");
    verify(&scratch, &by_iscsi).fails(1, "The first finding is at byte 1048576");
}

#[test]
fn a_failed_block_is_accepted_only_by_a_named_person_who_types_it() {
    let scratch = with_flight();
    scratch.plan(&[(0x0B, "keeps-data", "")]);
    let server = Server::start(&scratch, &["v.img", "--faults", "faults.toml"]);
    let address = server.host();
    sanitize(&scratch, &address, &[]).fails(1, "Failed blocks: 0000000B");
    sanitize(&scratch, &address, &["--review"]).fails(1, "give --operator");
    let arguments = ["sanitize", &address, "--yes", "--report", "r.json", "--review", "--operator", "A. Name"];
    with_input(&scratch, "yes\n", &arguments).fails(1, "could not erase some blocks");
    server.telnet().expect(&[(".STATUS", "S 11 00 01")]);

    assert_has(&with_input(&scratch, "b\n", &arguments).ok().stdout, "PASS, with blocks accepted by hand");
    let report = scratch.json("r.json");
    let person = &report["participants"][1];
    assert_eq!(
        json!([person["name"], person["blocks"], report["exceptions"]]),
        json!(["A. Name", [11], ["accepted-blocks"]])
    );
    assert_eq!(report["said"]["failed_blocks"][0]["sha256"], sha256(&scratch.read("v.img")[11 * BLOCK..][..BLOCK]));
}

#[test]
fn with_ftp_alone_free_space_is_not_seen_and_nothing_passes() {
    let scratch = with_flight();
    let server = Server::start(&scratch, &["v.img"]);
    let ftp = [Some(server.port("ftp")), None];
    sanitize(&scratch, &front::serve(ftp, |_| None), &[]).fails(1, "packet headers");
    server.telnet().job(".ERASE");
    sanitize(&scratch, &front::serve(ftp, |_| None), &[]).fails(1, "NOT PROVEN, free space was not seen");
    server.telnet().job(".SANITIZE");
    let verified = scratch.rmm(["verify", &server.ftp_url("")]).fails(1, "Its free space was not seen");
    assert_has(&verified.stdout, "Unexplained: 0.");
}

#[test]
fn progress_is_followed_through_broken_connections_and_only_to_the_same_module() {
    let scratch = Scratch::new();
    scratch.write("v.img", vec![0; 1 << 20]);
    let server = Server::start(&scratch, &["v.img"]);
    let front_that_ends_as = |serial: &'static str| {
        let image = scratch.path("v.img");
        let polls = AtomicUsize::new(0);
        front::serve([None, Some(server.port("iscsi"))], move |command| match (command, polls.load(SeqCst)) {
            (".SANITIZE", _) => Some("E 00".into()),
            (".DECLASSIFY", _) => {
                fs::File::options()
                    .write(true)
                    .open(&image)
                    .and_then(|mut it| std::io::Write::write_all(&mut it, &[0; 1 << 20]))
                    .unwrap();
                polls.store(1, SeqCst);
                Some(front::HANG_UP.into())
            }
            (".STATUS", 0) => Some("S 01 00 00".into()),
            (".STATUS", 1..=3) => {
                Some(["S 04 00 00 10%", front::HANG_UP, "S 09 00 00"][polls.fetch_add(1, SeqCst) - 1].into())
            }
            (".IDENTIFY", 3..) => Some(format!("ACME, Box, {serial}, 1.0, 2.0")),
            _ => None,
        })
    };
    sanitize(&scratch, &front_that_ends_as("FRONT-1"), &[]).ok();
    let said = &scratch.json("r.json")["said"];
    assert_eq!(json!([said["command"], said["reconnections"]]), json!([".DECLASSIFY", 2]));
    sanitize(&scratch, &front_that_ends_as("FRONT-2"), &[]).fails(1, "another module answers at this address");
    assert_eq!(scratch.json("r.json")["verdict"], "incomplete");

    let stuck = front::serve([None, Some(server.port("iscsi"))], |command| {
        (command == ".STATUS").then(|| "S 04 00 00 50%".into())
    });
    scratch.rmm(["sanitize", &stuck, "--yes", "--timeout", "1"]).fails(1, "has said S 04 00 00 50% for 1 seconds");
}
