//! The FTP server, on the wire.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, SockRef, Socket, Type};

use crate::support::*;

const SETUP: &str = "recorder_configuration_file_SETUP_RMM";

fn serve() -> (Scratch, Server) {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    (scratch, server)
}

#[test]
fn only_the_standards_login_works_by_default() {
    let (_scratch, server) = serve();
    let mut ftp = Ftp::connect(server.port("ftp"));
    ftp.expect(&[("RETR a", 530), ("PASV", 530), ("PASS RMM:FTP", 503)]);
    ftp.expect(&[("USER anonymous", 331), ("PASS x", 530), ("USER IRIG:CH10", 331), ("PASS secret-word", 530)]);
    ftp.expect(&[("SIZE a", 530), ("user IRIG:CH10", 331), ("pass RMM:FTP", 230), ("SIZE a", 213), ("QUIT", 221)]);
    assert!(is_closed(&mut ftp.0) && !server.log().contains("secret-word"));
}

#[test]
fn anonymous_users_can_be_let_in_to_download() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "[ftp]\nanonymous = true\npassword = 'other'");
    let mut ftp = Ftp::connect(server.port("ftp"));
    ftp.expect(&[("USER IRIG:CH10", 331), ("PASS RMM:FTP", 530), ("USER anonymous", 331), ("PASS x", 230)]);
    assert!(ftp.fetch("RETR a") == scratch.read("a"));
    ftp.expect(&[(&format!("STOR {SETUP}"), 550)]);
}

#[test]
fn feat_and_utf8_work_before_login() {
    let (_scratch, server) = serve();
    let mut ftp = Ftp::connect(server.port("ftp"));
    let features = ftp.ask("FEAT");
    for line in
        ["211-", "\r\n MLST type*;size*;modify*;perm*;\r\n", "\r\n REST STREAM\r\n", "\r\n UTF8\r\n", "\r\n211 "]
    {
        assert_has(&features, line);
    }
    ftp.expect(&[("OPTS UTF8 ON", 200)]);
}

#[test]
fn forbidden_commands_always_get_550_and_do_nothing() {
    let (scratch, server) = serve();
    let before = scratch.read("v.img");
    for mut ftp in [server.ftp(), Ftp::connect(server.port("ftp"))] {
        for verb in ["DELE", "MKD", "RMD", "RNFR", "RNTO", "XMKD", "XRMD"] {
            ftp.expect(&[(&format!("{verb} a"), 550), (&format!("{verb} nothing"), 550), (verb, 550)]);
        }
    }
    assert!(scratch.read("v.img") == before);
}

#[test]
fn listings_and_facts() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let mut ftp = server.ftp();
    let facts = "type=file;size=225988;modify=20240514093100;perm=r;";
    assert!(ftp.text("MLSD").starts_with(&format!("{facts} 1\r\n")));
    assert_eq!(ftp.ask("MLST 1"), format!("250-Listing:\r\n {facts} /1\r\n250 End.\r\n"));
    assert_has(&ftp.ask("MLST"), " type=dir;perm=el; /\r\n");
    assert_eq!(ftp.ask("SIZE /1"), "213 225988\r\n");
    assert_eq!(ftp.ask("MDTM 1"), "213 20240514093100\r\n");
    assert_eq!(ftp.ask("OPTS MLST Size;colour;"), "200 MLST OPTS size;\r\n");
    assert!(ftp.text("MLSD /").starts_with("size=225988; 1\r\n"));

    let long = ftp.text("LIST");
    assert_eq!(ftp.text("LIST -la"), &*long);
    assert_eq!(ftp.text("LIST -l -a /"), &*long);
    assert_eq!(ftp.text("LIST -l 1"), "-r--r--r--   1 rmm      rmm            225988 May 14  2024 1\r\n");
    assert_eq!(ftp.text("NLST *"), "1\r\n2\r\n3\r\n");
    ftp.expect(&[("LIST 9", 550), ("MLSD 1", 501), ("MLST 9", 550), ("SIZE /", 550), ("RETR ../etc/passwd", 550)]);
    ftp.expect(&[("PWD", 257), ("CWD /", 250), ("CDUP", 250), ("CWD 1", 550)]);
}

#[test]
fn passive_mode_names_its_address_and_takes_only_the_host() {
    let (scratch, server) = serve();
    let mut ftp = server.ftp();
    let reply = ftp.ask("PASV");
    let numbers: Vec<u16> = reply.split(['(', ',', ')']).filter_map(|number| number.parse().ok()).collect();
    assert_eq!(numbers[..4], [127, 0, 0, 1]);
    let port = numbers[4] * 256 + numbers[5];
    let mut thief = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    thief.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    thief.connect(&SocketAddr::from(([127, 0, 0, 1], port)).into()).unwrap();
    ftp.expect(&[("RETR a", 150)]);
    assert!(is_closed(&mut thief));
    let mut bytes = Vec::new();
    connect(port).read_to_end(&mut bytes).unwrap();
    assert!(ftp.code() == 226 && bytes == scratch.read("a"));
}

#[test]
fn active_mode_goes_to_the_hosts_own_address_only() {
    let (scratch, server) = serve();
    let mut ftp = server.ftp();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let pair = format!("{},{}", port / 256, port % 256);
    for command in [format!("PORT 127,0,0,1,{pair}"), format!("EPRT |1|127.0.0.1|{port}|")] {
        ftp.expect(&[(&command, 200), ("RETR a", 150)]);
        let mut bytes = Vec::new();
        listener.accept().unwrap().0.read_to_end(&mut bytes).unwrap();
        assert!(ftp.code() == 226 && bytes == scratch.read("a"));
    }
    let elsewhere =
        [format!("PORT 127,0,0,2,{pair}"), format!("EPRT |1|127.0.0.2|{port}|"), "PORT 127,0,0,1,0,1".into()];
    for command in &elsewhere {
        ftp.expect(&[(command, 501)]);
    }
    ftp.expect(&[("RETR a", 425)]);
}

#[test]
fn an_offset_is_for_the_next_transfer_alone_even_a_failed_one() {
    let (scratch, server) = serve();
    let mut ftp = server.ftp();
    let whole = scratch.read("a");
    ftp.expect(&[("REST 99990", 350)]);
    assert_eq!(ftp.fetch("RETR a"), whole[99_990..]);
    assert!(ftp.fetch("RETR a") == whole);
    for (failing, code) in [("RETR missing", 550), ("RETR", 501), ("RETR a", 425), ("STOR a", 550), ("NLST x", 550)] {
        ftp.expect(&[("REST 5", 350), (failing, code)]);
        assert!(ftp.fetch("RETR a") == whole, "after {failing}");
    }
    ftp.expect(&[("REST 100001", 350), ("RETR a", 554), ("REST 100000", 350)]);
    assert_eq!(ftp.fetch("RETR a"), b"");
}

#[test]
fn abor_stops_a_running_transfer() {
    let scratch = Scratch::new();
    scratch.write("large", vec![7; 48 << 20]);
    scratch.rmm(["image", "create", "v.img", "--size", "64MiB", "large"]).ok();
    let server = Server::start(&scratch, &["v.img"]);
    let mut ftp = server.ftp();
    // Plain, as RFC 959 has it with an urgent Synch, and as Python sends it.
    for (urgent, rest) in [(&b""[..], &b"ABOR\r\n"[..]), (b"\xFF\xF4\xFF", b"\xF2ABOR\r\n"), (b"ABOR\r\n", b"")] {
        let mut data = ftp.open("RETR large");
        data.read_exact(&mut [0; 1000]).unwrap();
        if !urgent.is_empty() {
            SockRef::from(ftp.0.get_ref()).send_out_of_band(urgent).unwrap();
        }
        ftp.send(rest);
        assert_eq!(ftp.code(), 426);
        assert_eq!(ftp.code(), 226);
        assert!(data.read_to_end(&mut Vec::new()).is_err(), "a cut file must not end like a whole one");
    }
    ftp.expect(&[("ABOR", 226), ("NOOP", 200)]);
}

#[test]
fn a_malformed_command_gets_500_or_501_and_the_session_goes_on() {
    let (_scratch, server) = serve();
    let mut ftp = server.ftp();
    ftp.expect(&[
        ("", 500),
        ("XYZZY", 500),
        ("\0\x01", 500),
        (&"A".repeat(100_000), 500),
        ("REST -1", 501),
        ("REST x", 501),
    ]);
    ftp.expect(&[("PORT 1,2,3", 501), ("PORT 127,0,0,1,999,0", 501), ("EPRT é", 501), ("TYPE", 501), ("TYPE Q", 501)]);
    ftp.expect(&[("TYPE E", 504), ("MODE B", 504), ("STRU F", 200), ("EPSV 9", 522)]);
    ftp.send(b"SIZE \xC3\x28\r\n");
    assert_eq!(ftp.code(), 501);
    assert_eq!(ftp.ask("SIZE a"), "213 100000\r\n");
}

#[test]
fn stor_takes_configuration_files_and_an_erase_keeps_the_setup_file() {
    let (scratch, server) = serve();
    let mut ftp = server.ftp();
    let mut telnet = server.telnet();
    ftp.expect(&[("STOR a", 550), ("STOR recorder_configuration_file_SAVE_16", 550), ("APPE a", 550)]);
    let packet = b"\x25\xEB\0\0\x20\0\0\0\x08\0\0\0\x03\0\0\x01\0\0\0\0\0\0\x50\xEC\x07\0\0\0G:1;";
    assert_has(&ftp.store(SETUP, b"no packet"), "226 Stored unchanged, but");
    assert_eq!(ftp.store(SETUP, packet), "226 Stored.\r\n");
    assert_eq!(ftp.store("recorder_configuration_file_SAVE_15", packet), "226 Stored.\r\n");
    assert_eq!(ftp.text("NLST"), format!("a\r\nrun 2.b\r\n{SETUP}\r\nrecorder_configuration_file_SAVE_15\r\n"));
    assert_eq!(scratch.rmm(["image", "list", "v.img", "--json"]).json()["files"][2]["time_type"], "system");

    assert_eq!(telnet.job(".ERASE"), "S 01 00 00");
    assert_eq!(ftp.text("NLST"), format!("{SETUP}\r\n"));
    assert_eq!(ftp.fetch(&format!("RETR {SETUP}")), packet);
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn a_failed_upload_keeps_the_old_file() {
    let (_scratch, server) = serve();
    let mut ftp = server.ftp();
    ftp.store(SETUP, b"old");
    assert_has(&ftp.store(SETUP, &vec![0; 14 << 20]), "552 Failed: the volume is full");
    assert_has(&ftp.store(SETUP, &vec![0; (128 << 20) + 1]), "552 Failed: the limit is 128 MiB");
    let mut data = ftp.open(&format!("STOR {SETUP}"));
    data.write_all(b"half of the n").unwrap();
    ftp.send(&b"NOOP\r\n".repeat(20));
    ftp.expect(&[("ABOR", 426)]);
    for _ in 0..20 {
        assert_eq!(ftp.code(), 200);
    }
    assert_eq!(ftp.code(), 226);

    // A host that is killed: its data connection may be the first to close.
    let mut dying = server.ftp();
    dying.open(&format!("STOR {SETUP}")).write_all(b"half of the n").unwrap();
    std::thread::sleep(std::time::Duration::from_millis(5));
    drop(dying);
    wait_until("it is noticed", || server.log().matches("Transfer aborted").count() == 2);
    assert_eq!(ftp.fetch(&format!("RETR {SETUP}")), b"old");
}

#[test]
fn stat_answers_before_and_during_a_transfer_and_rein_starts_afresh() {
    let scratch = Scratch::with_files("64MiB", &[("big", &noise(1, 48 << 20))]);
    let server = Server::start(&scratch, &["v.img"]);
    let mut ftp = server.ftp();
    assert_has(&ftp.ask("STAT"), "TYPE I, STRU F, MODE S");
    let long = ftp.text("LIST");
    assert_has(&ftp.ask("STAT /").replace("\r\n", "\n"), &format!("213-Listing:\n{}\n213 End.", long.trim_end()));
    ftp.expect(&[("STAT nothing", 550)]);

    // No buffer holds the file, so the transfer lasts until it is read.
    let mut data = ftp.open("RETR big");
    assert_has(&ftp.ask("STAT"), "A transfer is running");
    assert_eq!(std::io::copy(&mut data, &mut std::io::sink()).unwrap(), 48 << 20);
    assert_eq!(ftp.code(), 226);

    ftp.expect(&[("EPSV ALL", 200), ("OPTS MLST size;", 200), ("REST 5", 350), ("REIN", 220), ("STAT", 530)]);
    ftp.expect(&[("USER IRIG:CH10", 331), ("PASS RMM:FTP", 230), ("PASV", 227)]);
    assert_has(&ftp.ask("STAT"), "TYPE A");
    assert_has(&ftp.ask("MLST big"), "type=file;");
}

#[test]
fn list_shows_the_time_of_day_of_a_recent_file() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut ftp = server.ftp();
    let name = "recorder_configuration_file_SAVE_0";
    ftp.store(name, b"text");
    let time = jiff::civil::DateTime::strptime("213 %Y%m%d%H%M%S", ftp.ask(&format!("MDTM {name}")).trim()).unwrap();
    assert_has(&ftp.text("LIST"), &format!(" 4 {} {name}\r\n", time.strftime("%b %e %H:%M")));
}
