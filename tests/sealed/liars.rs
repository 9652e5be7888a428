//! Modules that say that they have erased, with our module and with tgt as their disk.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::json;

use super::{front, sanitize, verify, with_flight};
use crate::support::*;

/// What a module does to its cells when it is told to erase them.
type Erase = fn(&mut Vec<u8>);

fn write_completion_file(cells: &mut [u8]) {
    for (cell, byte) in cells.iter_mut().zip(b"Secure Erase".iter().cycle()) {
        *cell = *byte;
    }
}

/// Each erase, the verdict that it gets, and words of the reason.
const ERASES: &[(&str, Erase, &str, &str)] = &[
    ("zeros", |cells| cells.fill(0), "pass", "All 2097152 bytes"),
    ("a completion file", |cells| write_completion_file(cells), "pass", "All 2097152 bytes"),
    ("nothing", |_| {}, "fail", "markers"),
    ("only the directory", |cells| cells[..4096].fill(0), "fail", "held before the erase"),
    ("the first half", |cells| cells[..1 << 20].fill(0xFF), "fail", "markers"),
    ("all but the directory", |cells| cells[1024..].fill(0), "fail", "512 bytes that the module held before"),
    (
        "all but one sector beyond the completion file",
        |cells| {
            let (file, rest) = cells.split_at_mut((2 << 20) - 1024);
            write_completion_file(file);
            rest[512..].fill(0);
        },
        "fail",
        "512 bytes that the module held before",
    ),
    (
        "only the markers",
        |cells| {
            for sector in cells.chunks_mut(512).filter(|sector| sector.starts_with(b"RMM MARKER")) {
                sector.fill(0);
            }
        },
        "fail",
        "packet headers",
    ),
    (
        "all, but it moves one sector",
        |cells| {
            let sector = cells[(1 << 19) + 512..][..512].to_vec();
            cells.fill(0);
            cells[4096..][..512].copy_from_slice(&sector);
        },
        "fail",
        "512 bytes that the module held before",
    ),
    (
        "it inverts every bit",
        |cells| {
            for cell in cells {
                *cell = !*cell;
            }
        },
        "unproven",
        "neither a fill nor a completion file",
    ),
];

/// Puts a front before the disk at `port`, which does `erase` to `v.img`.
fn front_that_does(scratch: &Scratch, port: u16, erase: Erase) -> String {
    let image = scratch.path("v.img");
    front::serve([None, Some(port)], move |command| {
        if command == ".SANITIZE" {
            let mut cells = fs::read(&image).unwrap();
            erase(&mut cells);
            fs::File::options().write(true).open(&image).unwrap().write_all_at(&cells, 0).unwrap();
        }
        None
    })
}

fn try_each_erase(scratch: &Scratch, port: u16) {
    let original = scratch.read("v.img");
    for &(name, erase, verdict, reason) in ERASES {
        scratch.patch("v.img", 0, &original);
        let address = front_that_does(scratch, port, erase);
        let ran = sanitize(scratch, &address, &[]);
        let report = scratch.json("r.json");
        assert_eq!(json!([report["verdict"], ran.code == Some(0)]), json!([verdict, verdict == "pass"]), "{name}");
        assert_has(report["summary"].as_str().unwrap(), reason);
        assert_eq!(json!([report["said"]["status"], report["seen"]["markers_planted"]]), json!(["S 12 00 00", 64]));
        assert!(!report.to_string().contains("secret flight"));
        assert_eq!(verify(scratch, &address).code, ran.code, "{name}");
    }
}

#[test]
fn only_a_whole_erase_passes_with_our_module_as_the_disk() {
    let scratch = with_flight();
    let server = Server::start(&scratch, &["v.img"]);
    try_each_erase(&scratch, server.port("iscsi"));
}

#[test]
#[ignore = "needs root and tgt"]
fn only_a_whole_erase_passes_with_tgt_as_the_disk_as_root() {
    let scratch = with_flight();
    let tgt = Tgt::serve(&scratch, "v.img");
    try_each_erase(&scratch, tgt.url.rsplit(':').next().unwrap().parse().unwrap());
}

#[test]
fn a_blank_disk_that_takes_no_marker_proves_nothing_of_another_module() {
    let scratch = Scratch::new();
    scratch.write("v.img", vec![0; 1 << 20]);
    let server = Server::start(&scratch, &["v.img", "--read-only"]);
    let address = front::serve([None, Some(server.port("iscsi"))], |_| None);
    sanitize(&scratch, &address, &[]).fails(1, "Nothing shows that the disk that was read is this module's");
}

#[test]
fn a_module_that_hides_a_part_of_its_disk_is_not_proven() {
    let scratch = with_flight();
    let [port] = free_ports("127.0.0.1");
    scratch.write("rmm.toml", format!("identity.serial = 'SAME'\niscsi.port = {port}"));
    scratch.write("small.img", vec![0; 1 << 20]);
    let start = |image: &str| {
        let mut serve = scratch.command(RMM);
        serve.args(["serve", image, "--config", "rmm.toml"]);
        serve.args(["--telnet-port", "0", "--ftp-port", "0", "--slp-port", "0", "--http-port", "0"]);
        Server::spawn(&scratch, serve)
    };
    let server = start("v.img");
    let (sender, commands) = std::sync::mpsc::sync_channel(0);
    let address = front::serve([None, Some(port)], move |command| {
        if command == ".SANITIZE" {
            // The first message says that the command has come, and the second waits for the smaller disk.
            sender.send(()).unwrap();
            sender.send(()).unwrap();
        }
        None
    });
    std::thread::scope(|scope| {
        let run = scope.spawn(|| sanitize(&scratch, &address, &[]));
        commands.recv().unwrap();
        drop(server);
        let _smaller = start("small.img");
        commands.recv().unwrap();
        run.join().unwrap().fails(1, "1048576 bytes fewer than before");
    });
}
