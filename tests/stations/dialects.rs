//! The dialects: what each puts on the wire, and that other people's clients and our own tools get on with them.

use std::io::{BufRead, Read, Write};
use std::net::TcpListener;

use serde_json::json;

use crate::support::*;

const DIALECTS: [&str; 17] = [
    "ftp-multiline",
    "ftp-bare-pasv",
    "ftp-other-codes",
    "ftp-dos-list",
    "ftp-orderly-close",
    "telnet-options",
    "iscsi-pings",
    "iscsi-separate-status",
    "iscsi-small-segments",
    "scsi-single-attention",
    "scsi-lun-32",
    "iscsi-closing-window",
    "iscsi-longer-login",
    "iscsi-high-stat-sn",
    "scsi-descriptor-sense",
    "scsi-vendor-sense",
    "ftp-volume-folder",
];

fn start(dialects: &[&str]) -> (Server, Scratch) {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    server.api().faults(json!({ "dialects": dialects }));
    (server, scratch)
}

#[test]
#[ignore = "needs curl"]
fn ftp_replies_have_several_lines_and_pasv_no_parentheses() {
    let (server, _scratch) = start(&["ftp-multiline", "ftp-bare-pasv"]);
    let mut ftp = Ftp(std::io::BufReader::new(connect(server.at("ftp"))));
    let greeting = ftp.reply();
    ftp.expect(&[("USER IRIG:CH10", 331)]);
    let login = ftp.ask("PASS RMM:FTP");
    let binary = ftp.ask("TYPE I");
    ftp.open("RETR a").read_to_end(&mut Vec::new()).unwrap();
    for (reply, code) in [(greeting, 220), (login, 230), (binary, 200), (ftp.reply(), 226)] {
        assert!(reply.starts_with(&format!("{code}-")) && reply.contains(&format!("\r\n  {code} ")), "{reply}");
    }
    let passive = ftp.ask("PASV");
    assert!(passive.starts_with("227 Listening for data at 127,0,0,1,") && !passive.contains('('), "{passive}");
}

#[test]
#[ignore = "needs curl"]
fn a_transfer_begins_with_125_only_if_the_host_has_connected_and_ends_with_250() {
    let (server, scratch) = start(&["ftp-other-codes"]);
    let mut ftp = server.ftp();
    for (connects_first, opening) in [
        (true, "125 Data connection already open; transfer starting.\r\n"),
        (false, "150 File status okay; about to open data connection.\r\n"),
    ] {
        let port = ftp.passive_port();
        let early = connects_first.then(|| connect(port));
        assert_eq!(ftp.ask("RETR a"), opening);
        let mut bytes = Vec::new();
        early.unwrap_or_else(|| connect(port)).read_to_end(&mut bytes).unwrap();
        assert!(ftp.code() == 250 && bytes == scratch.read("a"));
    }
}

#[test]
#[ignore = "needs curl and lftp"]
fn lftp_reads_the_sizes_in_a_dos_listing() {
    let (server, scratch) = start(&["ftp-dos-list"]);
    let mut ftp = server.ftp();
    assert_eq!(ftp.ask("SYST"), "215 Windows_NT\r\n");
    let form = ftp.text("LIST a").replace(|c: char| c.is_ascii_digit(), "9").replace("PM", "AM");
    assert_eq!(form, "99-99-99  99:99AM               999999 a\r\n");
    let settings = "set ftp:use-feat no; set ftp:use-mlsd no; set ftp:use-size no; set ftp:use-mdtm no";
    let script = format!("{settings}; open {}; cls -1 --size --block-size=1", server.ftp_url(""));
    let listed = scratch.run("lftp", ["--norc", "-c", &script]).ok().stdout;
    assert_eq!(listed.split_whitespace().collect::<Vec<_>>(), ["100000", "a", "3000001", "run", "2.b"]);
}

#[test]
#[ignore = "needs curl"]
fn only_the_reply_tells_of_a_failed_transfer() {
    let (server, scratch) = start(&["ftp-orderly-close"]);
    let mut ftp = server.ftp();
    for (faults, code) in [
        (json!({ "drop_after_bytes": 70_001 }), 426),
        (json!({ "blocks": [{ "id": 20, "fault": "unreadable" }] }), 451),
    ] {
        server.api().faults(faults);
        let mut bytes = Vec::new();
        ftp.open("RETR run 2.b").read_to_end(&mut bytes).unwrap();
        assert!((70_001..3_000_001).contains(&bytes.len()) && scratch.read("run 2.b").starts_with(&bytes));
        assert_eq!(ftp.code(), code);
    }
}

#[test]
#[ignore = "needs curl"]
fn telnet_proposes_options_and_takes_any_answer() {
    let (server, _scratch) = start(&["telnet-options"]);
    let dialogues: [(&[u8], &[u8]); 4] = [
        (b"", b""),
        (b"\xFF\xFD\x03\xFF\xFB\x18", b""),
        (b"\xFF\xFE\x03\xFF\xFC\x18", b""),
        // The host agrees, and then turns both off.
        (b"\xFF\xFD\x03\xFF\xFB\x18\xFF\xFE\x03\xFF\xFC\x18", b"\xFF\xFC\x03\xFF\xFE\x18"),
    ];
    for (answer, acknowledgement) in dialogues {
        let mut telnet = Telnet(std::io::BufReader::new(connect(server.at("telnet"))));
        assert_eq!(telnet.reply(), b"\xFF\xFB\x03\xFF\xFD\x18");
        telnet.send(&[answer, b".STATUS\r\n"].concat());
        assert_eq!(telnet.reply(), [acknowledgement, b"\xFF\xF1S 01 00 00\r\n"].concat());
    }
}

#[test]
#[ignore = "needs curl"]
fn every_fourth_read_has_a_ping_that_need_not_be_answered() {
    let (server, _scratch) = start(&["iscsi-pings"]);
    let mut host = server.iscsi();
    let mut opcodes = Vec::new();
    for _ in 0..5 {
        host.begin(0xC1, &read_10(1, 1), 512, &[]);
        loop {
            let pdu = host.receive();
            opcodes.push(pdu.header[0]);
            if pdu.header[0] != 0x20 {
                break;
            }
            assert!(pdu.word(16) == u32::MAX && pdu.word(20) != u32::MAX);
        }
    }
    assert_eq!(opcodes, [0x20, 0x25, 0x25, 0x25, 0x25, 0x20, 0x25]);
}

#[test]
#[ignore = "needs curl"]
fn data_come_in_small_segments_and_the_status_on_its_own() {
    let (server, scratch) = start(&["iscsi-small-segments", "iscsi-separate-status"]);
    let mut host = server.iscsi();
    let read = host.read(&read_10(2048, 10), 6000);
    let pdus: Vec<_> = read.pdus.iter().map(|pdu| (pdu.header[0], pdu.header[1], pdu.data.len())).collect();
    let more = (0x25, 0, 512);
    let last = (0x25, 0x80, 512);
    assert_eq!(pdus, [more, more, more, more, more, more, more, last, more, last, (0x21, 0x82, 0)]);
    assert_eq!((read.pdus[10].word(36), read.pdus[10].word(44)), (10, 880));
    assert!(read.good() == scratch.read("a")[..5120]);
    assert_eq!(host.read(&[0x12, 0, 0, 0, 36, 0], 36).pdus[1].header[..4], [0x21, 0x80, 0, 0]);
}

#[test]
#[ignore = "needs curl"]
fn a_repeated_read_succeeds_after_a_single_attention() {
    for (dialects, status) in [(&[][..], 2), (&["scsi-single-attention"], 0)] {
        let (server, _scratch) = start(dialects);
        let mut host = server.iscsi();
        host.read_blocks(2048, 8);
        server.api().faults(json!({ "pulled": true }));
        server.api().faults(json!({ "pulled": false }));
        assert_eq!(host.read(&read_10(2056, 1), 512).check(), [6, 0x28, 0]);
        assert_eq!(host.read(&read_10(2056, 1), 512).status, status);
    }
}

#[test]
#[ignore = "needs curl and libiscsi's tools"]
fn the_disk_is_at_lun_32_and_a_host_may_look_for_it() {
    let (server, scratch) = start(&["scsi-lun-32"]);
    let mut host = Initiator::connect(server.at("iscsi"));
    host.log_in(server.iqn(), &[]);
    assert_eq!(host.read(&[0x12, 0, 0, 0, 36, 0], 36).good()[0], 0x7F);
    assert_eq!(host.run(&[0; 6]).check(), [5, 0x25, 0]);
    host.lun = 32;
    assert_eq!(host.run(&[0; 6]).check(), [6, 0x29, 0]);
    host.read_blocks(2048, 1);
    assert_eq!(server.api().broken_rules(), [""; 0]);
    let listed = scratch.run("iscsi-ls", ["-s", &format!("iscsi://{}", server.at("iscsi"))]).ok().stdout;
    assert!(listed.contains("Lun:32   Type:DIRECT_ACCESS") && !listed.contains("Lun:0"), "{listed}");
}

#[test]
#[ignore = "needs curl"]
fn a_command_outside_the_closed_window_is_ignored_until_a_nop_in_opens_it() {
    let (server, _scratch) = start(&["iscsi-closing-window"]);
    let mut host = server.iscsi();
    for _ in 0..2 {
        let status = host.run(&[0; 6]).pdus.remove(0);
        assert_eq!((status.word(28), status.word(32)), (host.cmd_sn, host.cmd_sn));
    }
    // The fourth command and the fifth go in one piece, so that the fifth comes while the window is closed.
    let commands = [host.command(0x81, &[0; 6], 0), host.command(0x81, &[0; 6], 0)];
    host.stream.write_all(&commands.clone().map(|pdu| host.encode(pdu)).concat()).unwrap();
    let fifth = commands[1].word(24);
    let status = host.receive();
    assert_eq!((status.header[0], status.word(28), status.word(32)), (0x21, fifth, fifth.wrapping_sub(1)));
    let opening = host.receive();
    assert_eq!((opening.header[0], opening.word(16), opening.word(20)), (0x20, u32::MAX, u32::MAX));
    assert_eq!((opening.word(28), opening.word(32)), (fifth, fifth));
    host.cmd_sn = fifth;
    host.run(&[0; 6]).good();
}

#[test]
#[ignore = "needs curl"]
fn the_login_takes_two_rounds_and_stat_sn_wraps() {
    let (server, _scratch) = start(&["iscsi-longer-login", "iscsi-high-stat-sn"]);
    let mut host = Initiator::connect(server.at("iscsi"));
    // The initiator checks each StatSN against this count.
    host.exp_stat_sn = 0xFFFF_FFFC;
    assert_eq!(host.log_in(server.iqn(), &[]).header[1], 0x04);
    assert_eq!(host.login_step(0x87, &[]).header[1], 0x87);
    assert_eq!([(); 3].map(|()| host.run(&[0; 6]).pdus[0].word(24)), [0xFFFF_FFFE, 0xFFFF_FFFF, 0]);
}

#[test]
#[ignore = "needs curl"]
fn sense_data_have_descriptors_as_the_control_page_tells() {
    let (server, _scratch) = start(&["scsi-descriptor-sense"]);
    let mut host = Initiator::connect(server.at("iscsi"));
    host.log_in(server.iqn(), &[]);
    assert_eq!(host.run(&[0; 6]).sense, [0x72, 6, 0x28, 0, 0, 0, 0, 0]);
    let page = host.read(&[0x1A, 0x08, 0x0A, 0, 16, 0], 16).good();
    assert_eq!(page[4..7], [0x0A, 10, 0x24]);
    host.write(&[0x15, 0x10, 0, 0, 16, 0], &[&[0; 4], &page[4..]].concat()).good();
    server.api().faults(json!({ "blocks": [{ "id": 20, "fault": "unreadable" }] }));
    let sense = host.read(&read_10(2560, 4096), 4096 * 512).sense;
    assert_eq!(sense[..12], [0x72, 3, 0x11, 0, 0, 0, 0, 12, 0, 10, 0x80, 0]);
    assert!((2560..6656).contains(&u64::from_be_bytes(sense[12..].try_into().unwrap())));
    // After a reset of the unit, the format is fixed.
    let reset = host.request(0x42, 0x85);
    host.exchange(reset);
    assert_eq!(host.run(&[0; 6]).check(), [6, 0x29, 3]);
}

#[test]
#[ignore = "needs curl"]
fn sense_data_end_in_vendor_bytes() {
    let (server, _scratch) = start(&["scsi-vendor-sense"]);
    let response = server.iscsi().run(&[0xFF, 0, 0, 0, 0, 0]).pdus.remove(0);
    assert_eq!(response.data, [0, 21, 0x70, 0, 5, 0, 0, 0, 0, 13, 0, 0, 0, 0, 0x20, 0, 0, 0, 0, 0, 0x80, 1, 0x5A]);
}

#[test]
#[ignore = "needs curl and qemu-img"]
fn qemu_gets_on_with_each_dialect_of_sessions_and_sense_data() {
    for dialect in [
        "iscsi-closing-window",
        "iscsi-longer-login",
        "iscsi-high-stat-sn",
        "scsi-descriptor-sense",
        "scsi-vendor-sense",
    ] {
        let (server, scratch) = start(&[dialect]);
        assert!(scratch.read(by_qemu(&scratch, &server)) == scratch.read("v.img"), "{dialect}");
        assert!(!server.api().broken_rules().iter().any(|rule| rule == "iscsi-protocol"), "{dialect}");
    }
}

#[test]
#[ignore = "needs curl and lftp"]
fn the_files_are_in_a_folder_that_paths_and_clients_reach() {
    let (server, scratch) = start(&["ftp-volume-folder"]);
    let mut ftp = server.ftp();
    let folder = ftp.text("NLST").trim_end().to_owned();
    assert_eq!(ftp.text("MLSD"), format!("type=dir;perm=el; {folder}\r\n"));
    assert_eq!(ftp.text(&format!("NLST {folder}")), "a\r\nrun 2.b\r\n");
    assert_eq!(ftp.ask(&format!("SIZE {folder}/a")), "213 100000\r\n");
    assert_has(&ftp.ask(&format!("MLST {folder}/a")), &format!(" /{folder}/a\r\n"));
    ftp.expect(&[
        ("SIZE a", 550),
        ("CWD other", 550),
        (&format!("RETR {folder}"), 550),
        (&format!("CWD {folder}"), 250),
    ]);
    assert_has(&ftp.ask("PWD"), &format!("257 \"/{folder}\""));
    assert!(ftp.text("LIST -la /").starts_with('d') && ftp.fetch(&format!("RETR ../{folder}/a")) == scratch.read("a"));
    ftp.expect(&[("SIZE a", 213), ("SIZE /a", 550), ("CWD a", 550), ("CDUP", 250), ("SIZE a", 550)]);
    assert_has(&ftp.ask("PWD"), "257 \"/\"");
    for method in ["multicwd", "nocwd"] {
        scratch
            .run("curl", ["-sS", "--ftp-method", method, "-o", method, &format!("{}{folder}/a", server.ftp_url(""))])
            .ok();
        assert!(scratch.read(method) == scratch.read("a"));
    }
    scratch.run("lftp", ["--norc", "-c", &format!("open {}; mirror / lftp", server.ftp_url(""))]).ok();
    assert_eq!(scratch.sums(&format!("lftp/{folder}")), scratch.extracted("v.img"));
}

#[test]
#[ignore = "needs curl"]
fn a_download_follows_folders_without_mlst_in_both_forms_of_list() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img", "--strict"]);
    for form in ["ftp-multiline", "ftp-dos-list"] {
        server.api().faults(json!({ "dialects": ["ftp-volume-folder", form] }));
        let report = scratch.rmm(["download", &server.ftp_url(""), form, "--keep-names", "--json"]).ok().json();
        for (index, name) in ["a", "run 2.b"].into_iter().enumerate() {
            assert!(scratch.read(report["files"][index]["path"].as_str().unwrap()) == scratch.read(name), "{report}");
        }
    }
}

/// Serves one FTP session, in which every folder has a file, a link, a locked folder and another such folder.
fn serve_endless_folders(listener: &TcpListener) {
    let mut control = listener.accept().unwrap().0;
    let passive = TcpListener::bind("127.0.0.1:0").unwrap();
    let [high, low] = passive.local_addr().unwrap().port().to_be_bytes();
    let passive_reply = format!("227 (127,0,0,1,{high},{low})");
    let listing =
        "type=cdir; /\r\ntype=file;size=1; f\r\ntype=OS.unix=slink:/x; link\r\ntype=dir; locked\r\ntype=dir; d\r\n";
    control.write_all(b"220 Ready.\r\n").unwrap();
    for line in std::io::BufReader::new(control.try_clone().unwrap()).lines().map_while(Result::ok) {
        let reply = match line.split(' ').next().unwrap() {
            "USER" => "230 In.",
            "FEAT" => "211-Features:\r\n MLST\r\n211 End.",
            "CWD" if line == "CWD locked" => "550 Locked.",
            "TYPE" | "CDUP" => "200 Done.",
            "CWD" => "250 Done.",
            "PASV" => &passive_reply,
            verb @ ("MLSD" | "RETR") => {
                control.write_all(b"150 Here.\r\n").unwrap();
                passive.accept().unwrap().0.write_all(if verb == "MLSD" { listing } else { "x" }.as_bytes()).unwrap();
                "226 Done."
            }
            _ => "500 Unknown.",
        };
        control.write_all(format!("{reply}\r\n").as_bytes()).unwrap();
    }
}

#[test]
fn a_download_names_the_folders_and_links_that_it_leaves_out() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("ftp://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || serve_endless_folders(&listener));
    let run = Scratch::new().rmm(["download", &address, "out", "--keep-names", "--json"]);
    let report = run.json();
    assert_eq!((run.code, report["files"].as_array().unwrap().len()), (Some(1), 9), "{report}");
    assert_eq!(report["files"][8]["name"], "d/d/d/d/d/d/d/d/f");
    let problems =
        Vec::from_iter(report["problems"].as_array().unwrap().iter().map(|it| it.as_str().unwrap())).join("\n");
    assert_has(&problems, "\"d/link\" is left out, since it is neither a file nor a folder");
    assert_has(&problems, "\"locked\" is left out, since FTP says \"550 Locked.\"");
    assert_has(&problems, "\"d/d/d/d/d/d/d/d/d\" is left out, since a download enters at most 1000 folders, 8 deep");
}

#[test]
#[ignore = "needs curl, lftp, Python, qemu-img and telnet"]
fn other_peoples_clients_get_on_with_all_dialects_at_once() {
    // The clients below look for the files in the root.
    let (server, scratch) = start(&Vec::from_iter(DIALECTS.into_iter().filter(|&it| it != "ftp-volume-folder")));
    server.api().faults(json!({ "reply_pieces": 7 }));
    let expected = scratch.extracted("v.img");
    assert_eq!(by_curl(&scratch, &server), expected);
    assert_eq!(by_lftp(&scratch, &server), expected);
    scratch.run("curl", ["-sS", "--disable-epsv", "-o", "by-pasv", &server.ftp_url("a")]).ok();
    scratch.run("curl", ["-sS", "--ftp-port", "127.0.0.1", "-o", "by-port", &server.ftp_url("a")]).ok();
    let ftplib = "import ftplib, sys; ftp = ftplib.FTP(); ftp.connect('127.0.0.1', int(sys.argv[1]))\n\
                  ftp.login('IRIG:CH10', 'RMM:FTP')\n\
                  with open('by-ftplib', 'wb') as copy: ftp.retrbinary('RETR a', copy.write)";
    scratch.run("python3", ["-c", ftplib, &server.port("ftp").to_string()]).ok();
    for copy in ["by-pasv", "by-port", "by-ftplib"] {
        assert!(scratch.read(copy) == scratch.read("a"), "{copy}");
    }
    scratch.run("qemu-img", ["convert", "-f", "raw", "-O", "raw", &server.iscsi_url(32), "copy.img"]).ok();
    assert!(scratch.read("copy.img") == scratch.read("v.img"));
    let port = server.port("telnet");
    let typist = "(echo .status; until grep -qs 'S 01 00 00' seen; do sleep 0.05; done)";
    scratch.run("sh", ["-c", &format!("{typist} | telnet 127.0.0.1 {port} >seen")]);
    assert_has(&String::from_utf8_lossy(&scratch.read("seen")), "*S 01 00 00");
}

#[test]
#[ignore = "needs curl"]
fn our_own_tools_get_on_with_each_dialect_and_with_all_at_once() {
    let (server, scratch) = start(&[]);
    let host = server.host();
    let iscsi = format!("iscsi://{}", server.at("iscsi"));
    let slp = server.port("slp").to_string();
    let all = json!({ "clear": true, "dialects": DIALECTS, "reply_pieces": 9, "busy_state_count": 1 });
    let each = DIALECTS.map(|dialect| json!({ "clear": true, "dialects": [dialect] }));
    for (number, faults) in each.into_iter().chain([all]).enumerate() {
        server.api().faults(faults.clone());
        scratch.rmm(["probe", &host, "--slp-port", &slp]).ok();
        for address in [&host, &iscsi] {
            assert_eq!(scratch.rmm(["command", address, ".STATUS", ".IRIG106"]).ok().stdout, "S 01 00 00\n17\n");
        }
        for (wire, address) in [("ftp", &server.ftp_url("")), ("iscsi", &iscsi)] {
            let folder = format!("{wire}-{number}");
            server.api().faults(json!({ "drop_after_bytes": 1_500_000 }));
            let report = scratch.rmm(["download", address, &folder, "--json"]).ok().json();
            assert_eq!(report["reconnections"], 1, "{faults}");
            for (index, name) in ["a", "run 2.b"].into_iter().enumerate() {
                let copy = scratch.read(report["files"][index]["path"].as_str().unwrap());
                assert!(copy == scratch.read(name), "{faults}");
            }
        }
    }
}
