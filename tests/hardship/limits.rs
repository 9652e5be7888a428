//! The limits of docs/reference/limits.md on sizes and counts: at each and just past it, in a process whose
//! memory is capped. Every wait in these tests has the usual time limit.

use std::io::{Read, Write};

use crate::support::*;

/// Starts a module whose memory is capped. The cap counts what is only reserved too, such as the stacks of threads.
fn capped(scratch: &Scratch, megabytes: u64, arguments: &[&str]) -> Server {
    let mut command = scratch.command("prlimit");
    command.arg(format!("--data={}", megabytes << 20)).args([RMM, "serve"]).args(FREE_PORTS).args(arguments);
    command.env("TOKIO_WORKER_THREADS", "2");
    Server::spawn(scratch, command)
}

#[test]
fn a_command_line_has_up_to_4_kib() {
    let scratch = Scratch::with_volume();
    let mut terminal = Terminal::open();
    let server = capped(&scratch, 64, &["v.img", "--serial", &terminal.path]);
    let mut telnet = server.telnet();
    let mut ftp = server.ftp();
    terminal.reply();
    for (length, reply, code) in [(4096, "17", 213), (4097, "E 00", 500), (8, "17", 213)] {
        let line = format!("{:<length$}", ".IRIG106");
        assert_eq!(telnet.ask(&line), reply, "{length}");
        assert_eq!(terminal.ask(&line), format!("{reply}\r\n*"), "{length}");
        ftp.expect(&[(&format!("SIZE {:/>1$}", "a", length - 5), code)]);
    }
    telnet.send(&vec![b'x'; 80 << 20]);
    assert_eq!(telnet.reply(), b"E 00\r\n");
    assert_eq!(telnet.ask("\r\n.IRIG106"), "17");
}

#[test]
fn an_upload_has_up_to_128_mib_and_there_are_up_to_8() {
    let scratch = Scratch::with_files("160MiB", &[]);
    let server = capped(&scratch, 64, &["v.img"]);
    let mut ftp = server.ftp();
    let upload = vec![b'x'; (128 << 20) + 1];
    assert!(ftp.store("recorder_configuration_file_SAVE_1", &upload[1..]).starts_with("226"));
    assert!(ftp.store("recorder_configuration_file_SAVE_1", &upload).starts_with("552"));
    ftp.expect(&[("SIZE recorder_configuration_file_SAVE_1", 213)]);

    let mut uploads = Vec::new();
    for _ in 0..8 {
        let mut session = server.ftp();
        let data = session.open("STOR recorder_configuration_file_SAVE_2");
        uploads.push((data, session));
    }
    server.telnet().expect(&[(".TMATS WRITE\r\nEND", "E 05")]);
    uploads.pop();
    wait_until("a place is free", || server.telnet().ask(".TMATS WRITE\r\nEND").is_empty());
}

#[test]
fn a_service_has_up_to_256_connections() {
    let scratch = Scratch::with_volume();
    let server = capped(&scratch, 64, &["v.img"]);
    let mut hosts: Vec<_> = (0..256).map(|_| server.telnet()).collect();
    assert_eq!(std::io::read_to_string(connect(server.at("telnet"))).unwrap(), "E 05\r\n");
    for host in &mut hosts {
        host.expect(&[(".IRIG106", "17")]);
    }
    drop(hosts);

    let refusal = |service| std::io::read_to_string(connect(server.at(service))).unwrap();
    let mut hosts: Vec<_> = (0..256).map(|_| server.ftp()).collect();
    assert_eq!(refusal("ftp"), "421 Too many connections.\r\n");
    for host in &mut hosts {
        host.expect(&[("NOOP", 200)]);
    }
    drop(hosts);

    let mut hosts: Vec<_> = (0..256).map(|_| connect(server.at("http"))).collect();
    assert_has(&refusal("http"), "HTTP/1.1 503 ");
    hosts[255].write_all(b"GET /api/status HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
    assert_has(&std::io::read_to_string(&hosts[255]).unwrap(), " 200 OK");
}

#[test]
fn http_connections_that_carry_little_need_little_memory() {
    let scratch = Scratch::with_volume();
    let server = capped(&scratch, 44, &["v.img"]);
    let mut hosts: Vec<_> = (0..256).map(|_| connect(server.at("http"))).collect();
    for host in &mut hosts {
        host.write_all(b"GET /api/status HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        let mut status = [0; 12];
        host.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 200");
    }
}

#[test]
fn iscsi_has_up_to_256_sessions_whose_memory_is_bounded_whatever_they_ask() {
    let scratch = Scratch::with_files("1TiB", &[]);
    let server = capped(&scratch, 384, &["v.img"]);
    let mut hosts: Vec<_> = (0..256).map(|_| server.iscsi()).collect();
    assert!(is_closed(&mut connect(server.at("iscsi"))));
    // Each asks for a full queue of reads of 32 MiB, and takes none of it.
    for host in &mut hosts[..8] {
        for _ in 0..64 {
            host.begin(0xC1, &read_10(0, 65_535), 65_535 * 512, &[]);
        }
        host.stream.peek(&mut [0]).unwrap();
    }
    for host in &mut hosts[8..] {
        host.ping();
    }
}

#[test]
fn iscsi_text_has_up_to_64_kib() {
    let scratch = Scratch::with_volume();
    let server = capped(&scratch, 64, &["v.img"]);
    for (length, opcode) in [(64 << 10, 0x24), ((64 << 10) + 1, 0x3F)] {
        let mut host = server.iscsi();
        let text =
            host.request(0x04, 0x80).set(20, u32::MAX).carrying(format!("X-a={}\0", "x".repeat(length - 5)).as_bytes());
        assert_eq!(host.exchange(text).header[0], opcode);
    }
}

#[test]
fn tmats_text_has_up_to_128_mib() {
    let scratch = Scratch::with_volume();
    let server = capped(&scratch, 64, &["v.img"]);
    let mut telnet = server.telnet();
    let line = [&[b'x'; 4094][..], b"\r\n"].concat();
    for (more, reply) in [("", ""), ("\r\n", "E 05")] {
        telnet.send(b".TMATS WRITE\r\n");
        for _ in 0..32 << 10 {
            telnet.send(&line);
        }
        telnet.expect(&[(&format!("{more}END"), reply)]);
    }
}

#[test]
fn slp_sends_up_to_1400_bytes_and_answers_a_source_50_times_a_second() {
    let scratch = Scratch::with_volume();
    let server = capped(&scratch, 64, &["v.img"]);
    let host = slp::Udp::bind("127.0.0.2:0");
    let request = slp::service_request(0, "", "service:RMM", "");
    let at = server.at("slp");
    let usual = host.ask(&request, at).len();
    // A reply repeats the language tag of its request.
    let for_a_reply_of = |length: usize| {
        let language = format!("{:x<1$}", "en-", 2 + length - usual);
        let mut long = [&request[..12], &slp::strings(&[&language]), &request[16..]].concat();
        let stated = (long.len() as u16).to_be_bytes();
        long[3..5].copy_from_slice(&stated);
        long
    };
    host.0.send_to(&for_a_reply_of(1401), at).unwrap();
    assert_eq!(host.ask(&for_a_reply_of(1400), at).len(), 1400);

    let flooder = slp::Udp::bind("127.0.0.3:0");
    let started = std::time::Instant::now();
    for _ in 0..150 {
        flooder.0.send_to(&request, at).unwrap();
    }
    assert_eq!(host.ask(&request, at).len(), usual, "another source is still answered");
    flooder.0.set_nonblocking(true).unwrap();
    let replies = std::iter::from_fn(|| flooder.0.recv(&mut [0; 2000]).ok()).count() as u64;
    assert!((50..=50 * (started.elapsed().as_secs() + 2)).contains(&replies), "{replies}");
}

#[test]
fn an_iscsi_data_segment_has_up_to_256_kib() {
    let scratch = Scratch::with_volume();
    let server = capped(&scratch, 64, &["v.img"]);
    for (length, opcode) in [(256 << 10, 0x20), ((256 << 10) + 1, 0x3F)] {
        let mut host = server.iscsi();
        let ping = host.request(0x40, 0x80).set(20, u32::MAX).carrying(&vec![1; length]);
        let bytes = host.encode(ping);
        // The module may hang up before it has all of it.
        let _ = host.stream.write_all(&bytes);
        assert_eq!(host.receive().header[0], opcode);
    }
}

#[test]
fn a_directory_has_up_to_a_million_entries() {
    const BLOCK: usize = 1 << 20;
    let scratch = Scratch::new();
    scratch.rmm(["image", "create", "v.img", "--size", "128MiB", "--block-size", "1MiB"]).ok();
    // Deleted entries count too (10.5.2.l), and need no blocks.
    let per_block = (BLOCK - 64) / 112;
    let entries = 999_999usize;
    let last = entries.div_ceil(per_block) as u64;
    for (block, first) in (1..=last).zip((0..entries).step_by(per_block)) {
        let count = per_block.min(entries - first);
        let links = [(block + 1).min(last), (block - 1).max(1)].map(u64::to_be_bytes).concat();
        let header =
            [b"FORTYtwo\x0F\xFF", &(count as u16).to_be_bytes()[..], &[0, 0x10, 0, 0], &[0; 32], &links].concat();
        scratch.patch("v.img", block * BLOCK as u64, &[header, vec![0; count * 112]].concat());
    }
    scratch.write("a", "a");
    scratch.write("b", "b");
    scratch.rmm(["image", "add", "v.img", "a"]).ok();
    scratch.rmm(["image", "add", "v.img", "b"]).fails(1, "the limit is 1000000 entries");
    assert_eq!(capped(&scratch, 256, &["v.img"]).file("a"), b"a");
}

#[test]
fn a_sparse_image_of_16_tb_takes_no_more_memory() {
    let scratch = Scratch::with_files("16TB", &[("a", b"a")]);
    let server = capped(&scratch, 64, &["v.img"]);
    assert_eq!(server.telnet().ask(".MEDIA"), "MEDIA 512 3 31249999997");
    assert_eq!(server.file("a"), b"a");
}

#[test]
fn a_setup_record_in_a_stream_has_up_to_16_mib_and_other_packets_512_kib() {
    let scratch = Scratch::with_files("64MiB", &[]);
    let server = capped(&scratch, 256, &["v.img", "--profile", "recorder", "--stream-port", "0"]);
    let sized = |data_type, length: usize| packet(0, data_type, 0, &vec![0; length - 24]);
    let packets = [sized(1, (16 << 20) + 4), sized(1, 16 << 20), sized(9, (512 << 10) + 4), sized(9, 512 << 10)];
    let mut telnet = server.telnet();
    telnet.expect(&[(".RECORD", "")]);
    connect(server.at("stream")).write_all(&packets.concat()).unwrap();
    wait_until("two are in", || telnet.count("PACKETS") == 2);
    telnet.expect(&[(".STOP", "")]);
    assert!(server.file("1") == [&packets[1][..], &packets[3]].concat() && telnet.count("DROPPED") == 2);
}
