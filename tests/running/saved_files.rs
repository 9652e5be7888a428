//! Every file that people type, as their editors save it and as they spell it.

use serde_json::{Value, json};

use crate::support::*;

/// `text` in each encoding and with each line ending.
fn saved(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{FEFF}{windows}");
    let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        text.into(),
        text.replace('\n', "\r").into(),
        marked.clone().into(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(&windows, u16::to_le_bytes),
    ]
}

/// The first spelling in every form, and the others once, must all give `expected`.
fn all_give(kind: &str, spellings: &[&str], expected: Value, read: impl Fn(&Scratch) -> Value) {
    let scratch = Scratch::with_volume();
    let mut files = saved(spellings[0]);
    files.extend(spellings[1..].iter().map(|&text| text.into()));
    for file in files {
        scratch.write("file", &file);
        assert_eq!(read(&scratch), expected, "{}", file.escape_ascii());
    }
    scratch.write("file", [b"\n# caf\xE9\n", spellings[0].as_bytes()].concat());
    if kind == "track" {
        assert_eq!(read(&scratch), expected);
    } else {
        scratch.rmm(["config", "check", "--kind", kind, "file"]).fails(1, "line 2 is not valid UTF-8");
    }
}

#[test]
fn a_configuration() {
    let spellings = [
        "# café\nprofile = 'rmm'\nclock.source = 'off'\n[physical]\nblock_size = 65536\n",
        "profile = 'RMM'\nclock.source = 'Off'\nphysical.block_size = '64KiB'",
        "clock = { source = \"OFF\" }\nphysical.block_size = '64 k'",
    ];
    all_give("config", &spellings, json!(["E 02", "PHYSICAL 65536 256 65536 4096 0"]), |scratch| {
        let server = Server::start(scratch, &["v.img", "--config", "file"]);
        let mut telnet = server.telnet();
        json!([telnet.ask(".TIME"), telnet.ask(".MEDIA P")])
    });
}

#[test]
fn a_fault_plan() {
    let spellings = ["[[block]]\nid = 33\nfault = 'stuck-bit'\n", "block = [{ id = 0x21, fault = 'Stuck Bit' }]"];
    all_give("faults", &spellings, json!([{ "id": 33, "fault": "stuck-bit" }]), |scratch| {
        Server::start(scratch, &["v.img", "--faults", "file"]).api().get("/api/faults")["blocks"].take()
    });
}

#[test]
fn a_scenario() {
    let spellings = [
        "[[step]]\nat = 0\nreply_delay = 1.5\nrate_limit = 100000000\ndrop_after_bytes = 2000000\n",
        "[[steps]]\nat = '0s'\nreply_delay = '1500 MS'\nrate_limit = '100 Mbps'\ndrop_after_bytes = '2 mb'",
    ];
    all_give("scenario", &spellings, json!([1.5, 100_000_000, 2_000_000]), |scratch| {
        let faults = Server::start(scratch, &["v.img", "--scenario", "file"]).api().get("/api/faults");
        json!([faults["reply_delay"], faults["rate_limit"], faults["drop_after_bytes"]])
    });
}

#[test]
fn a_bench() {
    let ports = "telnet.port = 0\nftp.port = 0\niscsi.port = 0\nslp.port = 0\nhttp.port = 0\n";
    let text = format!("[[module]]\nname = 'rack'\nmedia = 'v.img'\nidentity.serial = '7'\n{ports}");
    all_give("bench", &[&text], json!(["rack", "7"]), |scratch| {
        let mut command = scratch.command(RMM);
        command.args(["bench", "file"]);
        let module = Server::spawn(scratch, command).ready["modules"][0].clone();
        json!([module["name"], module["serial"]])
    });
}

#[test]
fn a_track() {
    let spellings = [
        "time,x,y,z\n2024-05-14T09:30:00Z,1.5,2,3\n2024-05-14T09:30:00.25Z,4,5,6\n",
        "Time;X;Y;Z\n2024-05-14 09:30:00;1,5;2;3\n2024-05-14 09:30:00,25;4;5;6\n",
        "Radar 2, north\n\nTime,Mode,X,Y,Z\nUTC,,m,km,m\n2024-05-14 09:30:00,a,1.5,0.002,3\n2024-05-14 09:30:00.25,b,4,0.005,6\n",
        "\"TIME\"\t\"Z\"\t\"Y\"\t\"X\"\n2024-05-14 11:30:00+02:00\t3\t2\t1.5\n2024-05-14 11:30:00.250+02:00\t6\t5\t4e0\n",
    ];
    let check = |scratch: &Scratch| scratch.rmm(["config", "check", "--kind", "track", "file"]);
    let expected = "Samples: 2, from 2024-05-14T09:30:00Z. The first and the last:\ntime,x,y,z,vx,vy,vz,source,quality\n\
        0.000,1.5,2,3,0,0,0,1,255\n0.250,4,5,6,0,0,0,1,255\nfile is valid\n";
    all_give("track", &spellings, json!(expected), |scratch| json!(check(scratch).ok().stdout));
    let scratch = Scratch::new();
    scratch.write("file", "time,x,y,z\n01/02/2024 09:30,1,2,3\n");
    check(&scratch).fails(1, "line 2");
}

#[test]
fn tmats_text() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    for text in saved("G\\106:17;\nG\\PN:x;\n") {
        let is_wide = text.contains(&0);
        let escaped: Vec<_> = text.iter().flat_map(|&byte| vec![byte; 1 + usize::from(byte == 0xFF)]).collect();
        telnet.send(&[&b".tmats write\r\n"[..], &escaped, b"end\r\n"].concat());
        assert_eq!(telnet.reply(), if is_wide { &b"E 01\r\n"[..] } else { b"" });
        telnet.expect(&[(".TMATS READ", "G\\106:17;\nG\\PN:x;"), (".TMATS WRITE\r\nEND", "")]);
        scratch.write("file", &text);
        scratch.rmm(["command", &server.host(), ".TMATS", "WRITE", "--data", "file"]).ok();
        telnet.expect(&[(".TMATS READ", "G\\106:17;\nG\\PN:x;")]);
    }
    let packets = [setup_packet("G\\TA:5 deg;;"), setup_packet("G\\PN:x;;")].concat();
    let in_packets = "G\\TA:5 deg;;G\\PN:x;;";
    for (file, text) in [
        (b"G\\TA:5 \xB0 \x80;".to_vec(), "G\\TA:5 ° €;"),
        (packets.clone(), in_packets),
        ([packets, data_packet(1, 0, 8)].concat(), in_packets),
    ] {
        scratch.write("file", file);
        scratch.rmm(["command", &server.host(), ".TMATS", "WRITE", "--data", "file"]).ok();
        telnet.expect(&[(".TMATS READ", text)]);
    }
    telnet.expect(&[(".TMATS WRITE\r\n\r\0\n\0G\0:\0x\0;\0\r\0\n\0END", "E 01")]);
    assert_has(&server.log(), "it is UTF-16; save it as ASCII or UTF-8");
}
