//! An operator's work through the API: formatting, adding files, sanitizing by name, and the machine.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixListener;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn ticket(api: &Api) -> Value {
    api.get("/api/status")["media"]["ticket"].take()
}

fn put(api: &Api, scratch: &Scratch, name: &str, bytes: &[u8]) -> Response {
    scratch.write("upload", bytes);
    api.request(
        &format!("/api/files/{name}"),
        &["-X", "PUT", "--data-binary", &format!("@{}", scratch.path("upload").display())],
    )
}

/// Begins an upload of 3 MB, and sends the first 2 MB of it.
fn begin_upload(server: &Server) -> TcpStream {
    let mut stream = connect(server.at("http"));
    let token = server.api().token;
    write!(stream, "PUT /api/files/cut?token={token} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3000000\r\n\r\n")
        .unwrap();
    stream.write_all(&noise(7, 2_000_000)).unwrap();
    server.telnet().wait_for_state("05");
    stream
}

#[test]
fn a_client_that_is_still_sending_gets_the_refusal_of_its_upload() {
    const SIZE: usize = 32 << 20;
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut stream = connect(server.at("http"));
    let token = server.api().token;
    write!(stream, "PUT /api/files/big?token={token} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {SIZE}\r\n\r\n")
        .unwrap();
    stream.write_all(&vec![0; SIZE]).unwrap();
    assert_has(&BufReader::new(stream).lines().next().unwrap().unwrap(), "409");
}

#[test]
#[ignore = "needs curl and sgdisk"]
fn a_format_takes_the_whole_disk_and_uploads_come_back_whole_with_their_times() {
    let scratch = Scratch::with_volume();
    let flight = timed_flight(100, 30).concat();
    scratch.write("disk", vec![0; 40 << 20]);
    scratch.run("sgdisk", ["--new", "1:2048:+16M", "disk"]).ok();
    scratch.patch("disk", 1 << 20, &scratch.read("v.img"));
    let server = Server::start(&scratch, &["disk"]);
    let api = server.api();
    assert_eq!(api.get("/api/status")["media"]["capacity"], 16 << 20);
    api.post("/api/format", json!({ "ticket": ticket(&api), "name": "a/b" })).fails(400, "the volume's name");
    assert_eq!(api.get("/api/files")["total"], 2);
    api.post("/api/format", json!({ "ticket": ticket(&api), "name": "CART 7" })).json();
    assert_eq!(api.get("/api/status")["media"]["capacity"], 40 << 20);
    assert!(!scratch.read("disk").windows(8).any(|bytes| bytes == b"EFI PART"));

    let added = put(&api, &scratch, "one", &flight).json();
    assert_eq!(added["sha256"], sha256(&flight));
    let odd = "a%2Fb%3Cc%3E";
    let large = noise(3, 20_000_001);
    let added = put(&api, &scratch, odd, &large).json();
    assert_has(&added["warnings"].to_string(), "is stored as");
    assert_has(&added["warnings"].to_string(), "is not a whole Chapter 10 recording");
    put(&api, &scratch, "empty?modified=2021-06-01T00:00:00Z", b"").json();
    put(&api, &scratch, "one", b"x").fails(409, "already has a file");
    put(&api, &scratch, "more?dry_run_size=30000000", b"").fails(409, "the volume is full");
    put(&api, &scratch, "more?dry_run_size=18446744073709551615", b"").fails(409, "the volume is full");
    put(&api, &scratch, "more?dry_run_size=3", b"").json();
    api.request("/api/files/more", &["-X", "PUT", "-H", "Transfer-Encoding: chunked", "-d", "x"])
        .fails(411, "Content-Length");
    let listed = api.get("/api/files");
    assert_eq!((&listed["name"], &listed["total"]), (&json!("CART 7"), &json!(3)));
    assert_eq!(listed["files"][0]["created"], "2013-04-10T10:00:00");
    assert_eq!(listed["files"][2]["created"], "2021-06-01T00:00:00");
    assert!(server.file("one") == flight && server.file(added["name"].as_str().unwrap()) == large);
    assert_eq!(server.stop(Signal::KILL), None);
    scratch.rmm(["image", "check", "disk"]).ok();
}

#[test]
#[ignore = "needs curl"]
fn an_upload_that_is_cut_off_in_any_way_adds_nothing_and_keeps_other_writers_out_meanwhile() {
    let scratch = Scratch::with_volume();
    let before = scratch.extracted("v.img");
    let server = Server::recorder(&scratch, &["v.img"]);
    let api = server.api();
    let mut telnet = server.telnet();
    let stream = begin_upload(&server);
    telnet.expect(&[(".ERASE", "E 02"), (".RECORD", "E 02"), (".STOP", "E 02"), (".DISMOUNT", "E 02")]);
    assert_eq!(server.iscsi().write(&write_10(9000, 1), &[1; 512]).check()[0], 2, "NOT READY");
    put(&api, &scratch, "other", b"x").fails(409, "busy");
    drop(stream);
    telnet.wait_for_state("01");

    let mut stream = begin_upload(&server);
    api.faults(json!({ "pulled": true }));
    api.faults(json!({ "pulled": false }));
    // The module may have answered, and hung up, by now.
    stream.write_all(&[0; 1_000_000]).ok();
    assert!(!BufReader::new(stream).lines().map_while(Result::ok).take(1).any(|line| line.contains("200")));
    assert_eq!(api.get("/api/files")["total"], 2);

    let _stream = begin_upload(&server);
    server.stop(Signal::KILL);
    scratch.rmm(["image", "check", "v.img"]).ok();
    assert_eq!(scratch.extracted("v.img"), before);
}

#[test]
#[ignore = "needs curl"]
fn a_disk_that_drops_writes_gets_no_success() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let deaf = |id: u64| json!({ "blocks": [{ "id": id, "fault": "keeps-data" }] });
    api.faults(deaf(40));
    put(&api, &scratch, "new", &noise(4, 4_000_000)).fails(500, "gives back other bytes");
    api.faults(deaf(0));
    put(&api, &scratch, "new", b"short").fails(500, "has not kept what was written");
    api.post("/api/format", json!({ "ticket": ticket(&api), "name": "FLIGHT 042" }))
        .fails(500, "has not kept what was written");
    assert_eq!(api.get("/api/files")["total"], 2);
    scratch.patch("v.img", (16 << 20) - 512, b"EFI PART");
    api.faults(deaf(127));
    api.post("/api/format", json!({ "ticket": ticket(&api) })).fails(500, "has not kept what was written");
}

#[test]
#[ignore = "needs curl"]
fn an_order_for_media_that_has_gone_does_nothing() {
    let scratch = Scratch::with_volume();
    let before = scratch.read("v.img");
    let first = Server::start(&scratch, &["v.img"]);
    let of_another_process = ticket(&first.api());
    first.stop(Signal::TERM);
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let refused = |old: Value| {
        for path in ["/api/format", "/api/sanitize"] {
            api.post(path, json!({ "ticket": old })).fails(409, "nothing was done");
            api.post(path, json!({})).fails(400, "ticket");
        }
        api.post("/api/command", json!({ "command": ".ERASE", "ticket": old })).fails(409, "nothing was done");
        put(&api, &scratch, &format!("new?ticket={}", old.as_str().unwrap()), b"x").fails(409, "nothing was done");
    };
    refused(of_another_process);
    let seen = ticket(&api);
    api.faults(json!({ "pulled": true }));
    api.faults(json!({ "pulled": false }));
    refused(seen);
    assert!(scratch.read("v.img") == before);

    let seen = ticket(&api);
    put(&api, &scratch, "new?tikcet=1", b"x").fails(400, "unknown field");
    for name in ["one", "two"] {
        put(&api, &scratch, &format!("{name}?ticket={}", seen.as_str().unwrap()), b"x").json();
    }
    api.post("/api/format", json!({ "ticket": seen })).fails(409, "nothing was done");
}

#[test]
#[ignore = "needs curl and openssl"]
fn the_operators_name_is_in_that_runs_report_alone_also_after_a_kill() {
    let scratch = Scratch::with_volume();
    scratch.write("rmm.toml", "sanitize.operator = 'Station'\nsanitize.organization = 'Range'");
    let arguments = ["v.img", "--config", "rmm.toml"];
    let library = scratch.stand_in("disk");
    let server = Server::with_environment(&scratch, &arguments, &[("LD_PRELOAD", &library), ("STALL_WHILE", "stall")]);
    let api = server.api();
    api.post("/api/sanitize", json!({ "ticket": ticket(&api), "operator": "a\u{1b}b" }))
        .fails(400, "control character");
    scratch.write("stall", "");
    let begun =
        api.post("/api/sanitize", json!({ "ticket": ticket(&api), "operator": "A. Name", "asset_tag": "FT-1" }));
    assert_eq!((begun.status, begun.text()), (202, r#"{"run":1}"#.into()));
    server.stop(Signal::KILL);

    let server = Server::start(&scratch, &arguments);
    assert_eq!(server.telnet().settled(), "S 12 00 00");
    assert_eq!(server.telnet().job(".SANITIZE"), "S 12 00 00");
    let api = server.api();
    let said = |run: u32| api.get(&format!("/api/reports/run-000{run}-pass.json")).to_string();
    for it in [r#""operator":"A. Name""#, r#""asset_tag":"FT-1""#, r#""organization":"Range""#] {
        assert_has(&said(1), it);
    }
    assert!(said(2).contains(r#""operator":"Station""#) && !said(2).contains("FT-1"));

    assert_eq!(api.get("/api/reports")["keys"], json!(["public-key.pem"]));
    for (name, file) in [("key", "public-key.pem"), ("pdf", "run-0001-pass.pdf"), ("sig", "run-0001-pass.pdf.sig")] {
        scratch.write(name, api.request(&format!("/api/reports/{file}"), &[]).body);
    }
    scratch.run("openssl", "pkeyutl -verify -pubin -inkey key -rawin -in pdf -sigfile sig".split(' ')).ok();
    api.request("/api/reports/signing-key.json", &[]).fails(404, "no such report");
    put(&api, &scratch, "new", b"x").fails(409, "format it first");
}

#[test]
#[ignore = "needs curl"]
fn the_machine_is_asked_only_when_nothing_is_cut_off_and_its_refusal_is_passed_on() {
    let scratch = Scratch::with_volume();
    let server = Server::with_environment(&scratch, &["v.img"], &[("RMM_MACHINE_SOCKET", "machine")]);
    let api = server.api();
    api.post("/api/appliance/shutdown", json!({})).fails(409, "does not control its machine");
    api.post("/api/appliance/eject", json!({})).fails(409, "follows no USB disks");
    let listener = UnixListener::bind(scratch.path("machine")).unwrap();
    let helper = std::thread::spawn(move || {
        let mut requests = Vec::new();
        for answer in ["ok\n", "date: cannot set date\n", "", "ok\n"] {
            let mut stream = listener.accept().unwrap().0;
            let mut line = String::new();
            BufReader::new(&stream).read_line(&mut line).unwrap();
            stream.write_all(answer.as_bytes()).unwrap();
            requests.push(line);
        }
        requests
    });
    let stream = begin_upload(&server);
    api.post("/api/appliance/shutdown", json!({})).fails(409, "busy");
    drop(stream);
    server.telnet().wait_for_state("01");
    api.post("/api/appliance/clock", json!({ "time": "1; reboot" })).fails(400, "time");
    let time = json!({ "time": "2030-01-01T00:00:00.9Z" });
    assert_eq!(api.post("/api/appliance/clock", time.clone()).json()["controls_machine"], true);
    api.post("/api/appliance/clock", time).fails(500, "cannot set date");
    api.post("/api/appliance/shutdown", json!({})).fails(500, "no answer");
    assert_eq!(api.post("/api/appliance/shutdown", json!({})).status, 202);
    assert_eq!(helper.join().unwrap(), ["time 1893456000\n", "time 1893456000\n", "poweroff\n", "poweroff\n"]);
}

#[test]
#[ignore = "needs curl"]
fn the_archive_has_the_reports_of_disks_that_have_gone_and_nothing_else() {
    let scratch = Scratch::with_volume();
    scratch.rmm(["sanitize", "v.img", "--yes", "--state", "home/rmm/disk-A%20B"]).ok();
    let home = scratch.path("home").display().to_string();
    let server = Server::with_environment(&scratch, &["usb:ffff:ffff:none-such"], &[("XDG_STATE_HOME", &home)]);
    let api = server.api();
    assert_eq!(api.get("/api/appliance")["disks"], json!([]));
    api.post("/api/appliance/choose", json!({ "id": "sda" })).fails(409, "has been pulled");
    api.post("/api/appliance/eject", json!({})).fails(409, "no disk is served");
    assert_eq!(api.get("/api/archive")["disks"][0]["folder"], "disk-A%20B");
    let fetch = |path: &str| api.request(&format!("/api/archive/{path}"), &[]);
    assert!(
        fetch("disk-A%2520B/run-0001-pass.pdf").body == scratch.read("home/rmm/disk-A%20B/reports/run-0001-pass.pdf")
    );
    for path in
        ["disk-A%2520B/signing-key.json", "disk-A%2520B/..%2Ftoken.json", "..%2Frmm%2Fdisk-A%2520B/run-0001-pass.pdf"]
    {
        fetch(path).fails(404, "no such");
    }
}
