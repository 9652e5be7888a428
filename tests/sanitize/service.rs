//! Sanitizing and faults, as hosts see them.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const WITH_FAULTS: [&str; 3] = ["v.img", "--faults", "faults.toml"];
const READ_CAPACITY: &[u8] = &[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const OVERWRITE: &[u8] = &[0x01, 0, 0, 1, 0x55];

/// Checks that no service reaches the media, and that SCSI hosts get this `sense`.
#[track_caller]
fn assert_closed(server: &Server, sense: [u8; 3]) {
    let refused = [
        ".FILES",
        ".MEDIA",
        ".BBREAD 1",
        ".BBREAD P 1",
        ".PBWRITE P 1",
        ".ERASE",
        ".INITIALIZE",
        ".BIT",
        ".DISMOUNT",
        ".TMATS GET",
    ];
    let mut telnet = server.telnet();
    for command in refused {
        assert!(["E 02", "E 05"].contains(&&*telnet.ask(command)), "{command}");
    }
    telnet.expect(&[(".TMATS READ", ""), (".SETUP", "SETUP NONE")]);
    server.ftp().expect(&[("EPSV", 229), ("RETR 1", 450), ("LIST", 450), ("SIZE a", 450)]);
    let mut host = server.iscsi();
    assert_eq!(host.read(&read_10(1, 1), 512).check(), sense);
    assert_eq!(host.write(&write_10(1, 1), &[0; 512]).check(), sense);
}

#[test]
fn the_whole_bad_block_procedure_over_telnet() {
    let scratch = Scratch::marked(16 * BLOCK + 1024);
    scratch.plan(&[
        (0, "stuck-bit", ""),
        (5, "erase-fails", "clears_after = 4"),
        (13, "keeps-data", ""),
        (16, "erase-fails", ""),
    ]);
    let server = Server::start(&scratch, &WITH_FAULTS);
    let mut telnet = server.telnet();
    let mut host = server.iscsi();
    telnet.expect(&[(".MEDIA P", "PHYSICAL 131072 17 131072 4096 0"), (".BBLIST", "E 02"), (".BBSECURE 0", "E 02")]);
    assert_eq!(telnet.job(".SANITIZE"), "S 11 00 03");
    assert_closed(&server, [3, 0x31, 3]);
    telnet.expect(&[(".BBLIST R", "E 02"), (".BBLIST", ""), (".IRIG106", "17"), (".BBLIST R", "E 02")]);
    telnet.expect(&[
        (".BBLIST", ""),
        (".BBLIST R", "00000000\n0000000D\n00000010"),
        (".BBREAD 5", "E 02"),
        (".BBREAD 11", "E 01"),
    ]);
    assert_eq!(hex::decode(telnet.ask(".BBREAD 0d").replace([' ', '\n'], "")).unwrap(), MARKER.repeat(BLOCK / 16));

    // 0xFF is doubled both ways, and the short last block is filled up with it.
    let mut exchange = |command: &[u8], length| {
        telnet.send(command);
        let mut reply = vec![0; length];
        telnet.0.read_exact(&mut reply).unwrap();
        reply
    };
    let written = exchange(&[b".PBWRITE P 10\r\n.PBWRITE D\r\n\n\xFF\xFF", &[b'*'; BLOCK - 2][..]].concat(), 2);
    assert_eq!(written, b"**");
    let expected = [b"*\n\xFF\xFF", &[b'*'; 1022][..], &vec![0xFF; 2 * (BLOCK - 1024)], b"*"].concat();
    assert!(exchange(b".BBREAD P 10\r\n.BBREAD D\r\n", expected.len()) == expected);
    telnet.expect(&[
        (".BBREAD D", "E 02"),
        (".BBSECURE 1", "E 01"),
        (".BBSECURE 0", ""),
        (".BBSECURE 0", "E 01"),
        (".STATUS", "S 11 00 02"),
    ]);

    server.stop(Signal::KILL);
    let server = Server::start(&scratch, &WITH_FAULTS);
    assert!(is_closed(&mut host.stream));
    let mut telnet = server.telnet();
    let mut host = server.iscsi();
    assert_closed(&server, [3, 0x31, 3]);
    telnet.expect(&[(".STATUS", "S 11 00 02"), (".BBSECURE 0x10", "")]);
    assert_eq!(telnet.job(".BBSECURE 0000000D"), "S 12 00 00");
    telnet.expect(&[
        (".BBLIST", ""),
        (".BBLIST R", ""),
        (".BBREAD 0D", "E 01"),
        (".PBWRITE P 5", "E 01"),
        (".PBWRITE P 4", "E 01"),
        (".MEDIA", "MEDIA 512 3072 0"),
    ]);

    assert_eq!(host.read(READ_CAPACITY, 8).check(), [6, 0x28, 0]);
    assert_eq!(host.read(READ_CAPACITY, 8).good()[..4], 3071u32.to_be_bytes());
    let file = &b"Secure Erase".repeat(150_000)[..3070 * 512];
    assert!(host.read_blocks(2, 3070) == file && server.ftp().fetch("RETR 1") == file);
    let defects = host.read(&[0x37, 0, 0x08, 0, 0, 0, 0, 0, 255, 0], 255).good();
    assert_eq!(defects, [0, 8, 0, 16, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, 13, 0, 0, 0, 16, 0]);
    let last = host.read(&[0xB7, 0x0D, 0, 0, 0, 3, 0, 0, 0, 255, 0, 0], 255).good();
    assert_eq!(last, [0, 0x0D, 0, 0, 0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 16]);

    let report = scratch.json("v.img.state/reports/run-0001-pass.json");
    let accepted: Vec<_> = report["manually_secured"].as_array().unwrap().iter().map(|block| &block["id"]).collect();
    assert_eq!(
        json!([accepted, report["failed_erase_table"], report["interruption_count"]]),
        json!([[0, 13, 16], [], 0])
    );
    assert_has(&scratch.rmm(["verify", "v.img"]).ok().stdout, "apart from 3 blocks accepted by hand");
}

#[test]
fn the_whole_bad_block_procedure_over_lun_1() {
    let scratch = Scratch::marked(8 * BLOCK);
    scratch.plan(&[(3, "stuck-bit", "")]);
    let server = Server::start(&scratch, &WITH_FAULTS);
    let mut host = server.iscsi();
    assert_eq!(host.ask(".DECLASSIFY"), "*");
    wait_until("it fails", || host.ask(".STATUS") == "S 11 00 01\r\n*");
    assert_eq!(host.ask(".BBLIST"), "*");
    assert_eq!(host.ask(".BBLIST R"), "00000003\r\n*");
    assert_eq!(host.ask(".PBWRITE P 3"), "*");
    assert_eq!(host.ask(".PBWRITE D"), "");
    let mut data = [b"\0\n", &noise(1, BLOCK - 2)[..]].concat();
    for part in data.chunks(50_000) {
        host.send_bytes(part);
    }
    assert_eq!(host.receive_bytes(10), b"*");

    assert_eq!(host.ask(".BBREAD P 3"), "*");
    host.send_bytes(b".BBREAD D\r\n\0");
    data[0] |= 1;
    let mut reply = Vec::new();
    for _ in 0..3 {
        reply.extend(host.receive_bytes(65_536));
    }
    assert!(reply == [&[0x10, 2, 0, 0], &data[..], b"*"].concat());
    assert_eq!(host.ask(".BBSECURE 3"), "*");
    wait_until("it passes", || host.ask(".STATUS") == "S 12 00 00\r\n*");
}

#[test]
fn initialize_drops_a_completion_file_and_keeps_recordings() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    telnet.ask(".DISMOUNT");
    assert!(telnet.job(".INITIALIZE").starts_with("S 14 00 "));
    assert_eq!((telnet.ask(".STATUS"), server.ftp().text("NLST")), ("S 01 00 00".into(), "a\r\nrun 2.b\r\n".into()));

    assert_eq!(telnet.job(".SANITIZE"), "S 12 00 00");
    drop(server);
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    telnet.expect(&[(".STATUS", "S 12 00 00"), (".FILES", "1 1 2 16776192 000-00:00:00.000 000-00:00:00.000")]);
    assert!(telnet.job(".INITIALIZE").starts_with("S 14 00 "));
    telnet.expect(&[(".STATUS", "S 01 00 00"), (".FILES", ""), (".BBLIST", "E 02")]);
    drop(server);
    assert_eq!(
        Server::start(&scratch, &["v.img"]).telnet().ask(".STATUS"),
        "S 01 00 00",
        "no pass is shown for used media"
    );
}

#[test]
fn stored_setups_and_unfetched_replies_go_too() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let mut host = server.iscsi();
    telnet.expect(&[(".TMATS WRITE\r\nG\\PN:SECRET;\r\nEND", ""), (".TMATS SAVE 7", ""), (".SETUP 7", "SETUP 7")]);
    fs::hard_link(scratch.path("v.img.state/setup-07.tmats"), scratch.path("link")).unwrap();
    host.send_bytes(b".BBREAD 0\r\n\0");
    assert_eq!(telnet.job(".SANITIZE"), "S 12 00 00");
    assert_eq!(host.read(&[0x08, 0, 0, 1, 0, 0], 256).check()[0], 0x0B);
    telnet.expect(&[(".TMATS READ", ""), (".SETUP", "SETUP NONE"), (".TMATS GET 7", "E 05")]);
    assert_eq!(scratch.read("link"), [0; 26]);
}

#[test]
fn a_setting_gives_sanitize_one_pass_and_leaves_declassify_alone() {
    let scratch = Scratch::marked(4 * BLOCK);
    let server = Server::configured(&scratch, "sanitize.single_pass = true");
    for (command, run, method, steps) in [(".SANITIZE", 1, "single-pass", 3), (".DECLASSIFY", 2, "appendix-10-b", 7)] {
        assert_eq!(server.telnet().job(command), "S 12 00 00");
        let report = scratch.json(&format!("v.img.state/reports/run-000{run}-pass.json"));
        assert_eq!((report["method"].as_str(), report["passes"].as_array().unwrap().len()), (Some(method), steps));
        assert!(!has_marker(&scratch.read("v.img")));
    }
    drop(server);
    let server = Server::start(&scratch, &["v.img", "--read-only"]);
    server.telnet().expect(&[
        (".SANITIZE", "E 02"),
        (".DECLASSIFY", "E 02"),
        (".PBWRITE P 0", "E 02"),
        (".INITIALIZE", "E 02"),
    ]);
}

#[test]
fn faults_lie_beneath_every_service() {
    let scratch = Scratch::with_volume();
    scratch.plan(&[(11, "unreadable", ""), (40, "write-fails", "clears_after = 1")]);
    let server = Server::start(&scratch, &WITH_FAULTS);
    let mut host = server.iscsi();
    let mut ftp = server.ftp();
    let failed = host.read(&read_10(2048, 2048), 1 << 20);
    assert_eq!((failed.check(), &failed.sense[3..7]), ([3, 0x11, 0], &2816u32.to_be_bytes()[..]));
    assert!(ftp.open("RETR run 2.b").read_to_end(&mut Vec::new()).is_err());
    assert!(ftp.code() == 451 && ftp.fetch("RETR a") == scratch.read("a"));
    assert_eq!(host.write(&write_10(40 * 256, 1), &[1; 512]).check(), [3, 0x0C, 0]);
    host.write_blocks(40 * 256, &[1; 512]);
    server.telnet().expect(&[(".BBREAD B", "E 05"), (".HEALTH", "0 00000004 RMM")]);
}

#[test]
fn a_physical_write_shows_at_once_in_the_directory() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut host = server.iscsi();
    let mut block = scratch.read("v.img")[..BLOCK].to_vec();
    assert_eq!(server.ftp().text("NLST"), "a\r\nrun 2.b\r\n");
    block[512 + 64] = b'z';
    assert_eq!(host.ask(".PBWRITE P 0"), "*");
    host.send_bytes(&[b".PBWRITE D\r\n\0", &block[..]].concat());
    assert_eq!((host.receive_bytes(9), server.ftp().text("NLST")), (b"*".to_vec(), "z\r\nrun 2.b\r\n".into()));
}

#[test]
fn the_data_of_a_refused_physical_write_never_run_as_commands() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let before = scratch.read("v.img");
    let mut telnet = server.telnet();
    let mut host = server.iscsi();
    let late = [&[0; 60_000][..], b"\n.ERASE\n"].concat();
    for start in [&b"notes\r\n.ERASE\r\n"[..], b"\n\0\0x\n.ERASE\n", b"...\r.ERASE\r", &late, b""] {
        let mut block = start.to_vec();
        block.resize(BLOCK, 0);
        telnet.send(&[b".PBWRITE D\r\n", &block[..]].concat());
        assert_eq!((telnet.reply(), telnet.ask(".IRIG106")), (b"E 02\r\n".to_vec(), "17".into()));
        assert_eq!(host.ask(".PBWRITE D"), "E 02\r\n*");
        host.send_bytes(&block);
        assert_eq!(host.ask(".IRIG106"), "17\r\n*");
    }
    // A host that waits for the reply sends no data.
    for (command, reply) in [(".STATUS", "S 01 00 00"), ("STATUS", "E 00")] {
        telnet.expect(&[(".PBWRITE D", "E 02"), (command, reply)]);
        assert_eq!(host.ask(".PBWRITE D"), "E 02\r\n*");
        assert_eq!(host.ask(command), format!("{reply}\r\n*"));
    }
    telnet.expect(&[(".TMATS WRITE 1\r\nG\\COM:\r\n.ERASE\r\nEND", "E 01"), (".STATUS", "S 01 00 00")]);
    assert!(scratch.read("v.img") == before);
}

#[test]
fn what_follows_the_nul_of_a_send_is_no_part_of_the_block() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut host = server.iscsi();
    let block = noise(9, BLOCK);
    for (id, padding) in [(0x40, &b"\0\0\0"[..]), (0x41, b" 0 1F\r\n\0"), (0x42, &[0; 8179])] {
        host.send_bytes(&[format!(".PBWRITE P {id:X}\r\n\0").as_bytes(), padding].concat());
        assert_eq!(host.receive_bytes(99), b"*");
        host.send_bytes(&[b".PBWRITE D\r\n\0", padding].concat());
        host.send_bytes(&block);
        assert!(host.receive_bytes(99) == b"*" && scratch.read("v.img")[id * BLOCK..][..BLOCK] == block);
    }
    assert_eq!(host.ask(".PBWRITE P 43"), "*");
    for part in [b".PBWRITE D\r\n\0", &block[..]].concat().chunks(4096) {
        host.send_bytes(part);
    }
    assert!(host.receive_bytes(99) == b"*" && scratch.read("v.img")[0x43 * BLOCK..][..BLOCK] == block);
    host.send_bytes(b".IRIG106\r\n\0.IRIG106\r\n\0");
    assert_eq!(host.receive_bytes(99), b"17\r\n*17\r\n*");
}

#[test]
#[ignore = "needs a C compiler"]
fn scsi_sanitize_starts_the_job_and_request_sense_shows_its_progress() {
    let scratch = Scratch::marked(4 * BLOCK);
    scratch.write("stall", "");
    let server = Server::with_environment(
        &scratch,
        &["v.img"],
        &[("LD_PRELOAD", &scratch.stand_in("disk")), ("STALL_WHILE", "stall")],
    );
    let mut host = server.iscsi();
    assert_eq!(host.run(&[0x48, 0x82, 0, 0, 0, 0, 0, 0, 0, 0]).check(), [5, 0x24, 0]);
    assert_eq!(host.write(&[0x48, 0x81, 0, 0, 0, 0, 0, 0, 5, 0], &[0, 0, 0, 1, 0]).check(), [5, 0x26, 0]);
    host.write(&[0x48, 0x81, 0, 0, 0, 0, 0, 0, 5, 0], OVERWRITE).good();
    assert_eq!(
        scratch.json("v.img.state/sanitize.json")["record"]["run"]["step"],
        "first-erase",
        "on disk before the reply"
    );
    assert_eq!(
        host.read(&[0x03, 0, 0, 0, 18, 0], 18).good(),
        [0x70, 0, 2, 0, 0, 0, 0, 10, 0, 0, 0, 0, 4, 0x1B, 0, 0x80, 0, 0]
    );
    assert_eq!(host.ask(".STATUS"), "S 04 00 00 00%\r\n*");
    assert_closed(&server, [2, 4, 0x1B]);
    server.telnet().expect(&[(".SANITIZE", "E 02"), (".RESET", "")]);
    assert!(is_closed(&mut host.stream));
    fs::remove_file(scratch.path("stall")).unwrap();
    assert_eq!(server.telnet().settled(), "S 12 00 00");

    let mut host = server.iscsi();
    host.write(&[0x48, 0x01, 0, 0, 0, 0, 0, 0, 5, 0], OVERWRITE).good();
    assert!(
        host.read_blocks(2, 1).starts_with(b"Secure Erase")
            && scratch.path("v.img.state/reports/run-0002-pass.json").exists()
    );
}

#[test]
#[ignore = "needs a C compiler"]
fn a_kill_before_any_write_ends_in_the_same_result_and_no_host_reads_in_between() {
    let prepared = || {
        let scratch = Scratch::marked(20 * 8192);
        scratch.write("rmm.toml", "faults = 'faults.toml'\nphysical.block_size = 8192");
        scratch.plan(&[(18, "write-fails", "clears_after = 2")]);
        scratch
    };
    let reference = prepared();
    let arguments = ["v.img", "--config", "rmm.toml"];
    let preload = reference.stand_in("disk");
    assert_eq!(Server::start(&reference, &arguments).telnet().job(".SANITIZE"), "S 12 00 00");
    let mut steps = BTreeSet::new();
    for write in 1.. {
        let scratch = prepared();
        let environment = [("LD_PRELOAD", &*preload), ("KILL_AT_WRITE", &write.to_string())];
        if Ran::of(scratch.command(RMM).args(["sanitize", "--yes"]).args(arguments).envs(environment)).code == Some(0) {
            break;
        }
        let step = scratch.json("v.img.state/sanitize.json")["record"]["run"]["step"].clone();
        scratch.rmm(["image", "list", "v.img"]).fails(1, "is closed");
        scratch.write("stall", "");
        let server =
            Server::with_environment(&scratch, &arguments, &[("LD_PRELOAD", &preload), ("STALL_WHILE", "stall")]);
        assert_closed(&server, [2, 4, 0x1B]);
        fs::remove_file(scratch.path("stall")).unwrap();
        assert_eq!(server.telnet().settled(), "S 12 00 00");
        // The first block has the label, which names its run.
        assert!(scratch.read("v.img")[8192..] == reference.read("v.img")[8192..], "killed before write {write}");
        assert_eq!(scratch.json("v.img.state/reports/run-0001-pass.json")["interruptions"][0]["step"], step);
        steps.insert(step.as_str().unwrap().to_owned());
    }
    let all = ["first-erase", "first-write", "second-erase", "second-write", "third-erase", "bad-blocks", "completion"];
    assert_eq!(steps, all.map(String::from).into());
}

#[test]
fn a_stop_in_mid_run_is_recorded_and_the_next_start_goes_on() {
    let scratch = Scratch::new();
    fs::File::create(scratch.path("v.img")).unwrap().set_len(192 << 20).unwrap();
    let server = Server::start(&scratch, &["v.img"]);
    assert_eq!(server.telnet().ask(".SANITIZE"), "");
    wait_until("it runs", || scratch.path("v.img.state/reports").exists());
    assert_eq!(server.stop(Signal::TERM), Some(0));
    assert_eq!(
        scratch.json("v.img.state/reports/run-0001-incomplete.json")["interruptions"][0]["cause"],
        "it was stopped"
    );
    assert_closed(&Server::start(&scratch, &["v.img", "--read-only"]), [3, 0x31, 3]);
    assert_eq!(Server::start(&scratch, &["v.img"]).telnet().settled(), "S 12 00 00");
    assert_eq!(scratch.json("v.img.state/reports/run-0001-pass.json")["interruption_count"], 1);
    scratch.rmm(["verify", "v.img"]).ok();
}
