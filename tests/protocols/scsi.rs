//! The SCSI commands, with CDBs and replies as literal bytes from SPC-4 and SBC-3.

use std::fs::File;

use crate::support::*;

const TEST_UNIT_READY: &[u8] = &[0; 6];
const REQUEST_SENSE: &[u8] = &[0x03, 0, 0, 0, 18, 0];
const READ_CAPACITY: &[u8] = &[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const EJECT: &[u8] = &[0x1B, 0, 0, 0, 2, 0];
const LOAD: &[u8] = &[0x1B, 0, 0, 0, 3, 0];

fn serve() -> (Scratch, Server, Initiator) {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let host = server.iscsi();
    (scratch, server, host)
}

fn inquiry(host: &mut Initiator, lun: u8, page: Option<u8>) -> Vec<u8> {
    host.lun = lun;
    host.read(&[0x12, page.is_some().into(), page.unwrap_or(0), 0, 255, 0], 255).good()
}

#[test]
fn the_units_say_what_they_are() {
    let (_scratch, _server, mut host) = serve();
    assert_eq!(inquiry(&mut host, 0, None)[..32], *b"\x00\x80\x06\x02\x45\0\0\x02RMM     SoftRMM         ");
    assert_eq!(inquiry(&mut host, 1, None)[0], 0x03);
    assert_eq!(inquiry(&mut host, 32, None)[0], 0x00);
    assert_eq!(inquiry(&mut host, 33, None)[0], 0x03);
    assert_eq!(inquiry(&mut host, 0, Some(0)), [0, 0, 0, 5, 0x00, 0x80, 0x83, 0xB0, 0xB1]);
    assert_eq!(host.read(&[0x12, 1, 0x81, 0, 255, 0], 255).check(), [5, 0x24, 0]);
    let luns = host.read(&[0xA0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0], 256).good();
    assert_eq!(luns, [[0, 0, 0, 16, 0, 0, 0, 0], [0; 8], [0, 1, 0, 0, 0, 0, 0, 0]].concat());
    assert_eq!(host.read(READ_CAPACITY, 8).good(), [0, 0, 0x7F, 0xFF, 0, 0, 2, 0]);
}

#[test]
fn an_absent_lun_answers_inquiry_and_refuses_the_rest() {
    let (_scratch, _server, mut host) = serve();
    assert_eq!(inquiry(&mut host, 7, None)[0], 0x7F);
    for cdb in [TEST_UNIT_READY, READ_CAPACITY, &read_10(0, 1), &[0xFF; 16]] {
        assert_eq!(host.read(cdb, 512).check(), [5, 0x25, 0]);
    }
    assert_eq!(host.read(REQUEST_SENSE, 18).good()[12], 0x25);
}

#[test]
fn vendor_product_and_version_are_configurable_and_cdbs_traced() {
    let scratch = Scratch::with_volume();
    let server =
        Server::configured(&scratch, "[identity]\nvendor='ACME'\nproduct='Cart 9'\n[scsi]\nversion=0\ntrace=true");
    let data = inquiry(&mut server.iscsi(), 0, None);
    assert_eq!((data[2], &data[8..32]), (0, &b"ACME    Cart 9          "[..]));
    assert_has(&server.log(), "CDB 12000000ff00");
}

#[test]
fn identifiers_differ_between_modules_and_luns_and_last_across_restarts() {
    let pages = |scratch: &Scratch| {
        let server = Server::start(scratch, &["v.img"]);
        let mut host = server.iscsi();
        [(0, 0x80), (1, 0x80), (0, 0x83), (1, 0x83)].map(|(lun, page)| {
            let data = inquiry(&mut host, lun, Some(page));
            // Of page 0x83, the NAA name alone: that is what hosts match on.
            data[4..if page == 0x83 { 16 } else { data.len() }].to_vec()
        })
    };
    let scratch = Scratch::with_volume();
    let first = pages(&scratch);
    let other = pages(&Scratch::with_volume());
    assert_eq!(pages(&scratch), first);
    let name = |scratch: &Scratch| Server::start(scratch, &["v.img"]).iqn().to_owned();
    assert!(name(&scratch) == name(&scratch) && name(&scratch) != name(&Scratch::with_volume()));
    assert_eq!(first.iter().chain(&other).collect::<std::collections::HashSet<_>>().len(), 8);
}

#[test]
fn every_size_of_read_and_write_reaches_the_image() {
    let (scratch, _server, mut host) = serve();
    let pairs: [(u8, u8, &[u8]); 4] = [
        (0x08, 0x0A, &[0, 0x70, 0x01, 3, 0]),
        (0x28, 0x2A, &[0x18, 0, 0, 0x70, 0x01, 0, 0, 3, 0]),
        (0xA8, 0xAA, &[0, 0, 0, 0x70, 0x01, 0, 0, 0, 3, 0, 0]),
        (0x88, 0x8A, &[0, 0, 0, 0, 0, 0, 0, 0x70, 0x01, 0, 0, 0, 3, 0, 0]),
    ];
    for (read, write, rest) in pairs {
        let data = noise(read.into(), 1536);
        host.write(&[&[write], rest].concat(), &data).good();
        assert_eq!(scratch.read("v.img")[0x7001 * 512..][..1536], data);
        assert_eq!(host.read(&[&[read], rest].concat(), 1536).good(), data);
    }
    assert_eq!(host.read(&[0x08, 0, 0, 0, 0, 0], 131_072).good().len(), 131_072, "READ (6) of 0 means 256");
    assert!(host.read_blocks(0, 32_768) == scratch.read("v.img"));
    host.write_blocks(0, &noise(9, 16 << 20));
    assert!(scratch.read("v.img") == noise(9, 16 << 20));
}

#[test]
fn errors_have_the_right_sense() {
    let (_scratch, _server, mut host) = serve();
    let relative = host.read(&[0x28, 1, 0, 0, 0, 0, 0, 0, 1, 0], 512);
    assert_eq!(relative.sense, [0x70, 0, 5, 0, 0, 0, 0, 10, 0, 0, 0, 0, 0x24, 0, 0, 0xC0, 0, 1]);
    assert_eq!(host.write(&[0x2A, 1, 0, 0, 0x30, 0, 0, 0, 1, 0], &[0; 512]).check(), [5, 0x24, 0]);
    let cases: [(&[u8], [u8; 3]); 7] = [
        (&read_10(32_767, 2), [5, 0x21, 0]),
        (&[0x88, 0, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0, 0, 0, 2, 0, 0], [5, 0x21, 0]),
        (&[0x25, 1, 0, 0, 0, 0, 0, 0, 0, 0], [5, 0x24, 0]),
        (&[0x25, 0, 0, 0, 0, 1, 0, 0, 0, 0], [5, 0x24, 0]),
        (&[0x00, 0, 0, 0, 0, 1], [5, 0x24, 0]),
        (&[0x1A, 0, 0xC8, 0, 255, 0], [5, 0x39, 0]),
        (&[0x5E, 0, 0, 0, 0, 0, 0, 0, 8, 0], [5, 0x20, 0]),
    ];
    for (cdb, sense) in cases {
        assert_eq!(host.read(cdb, 1024).check(), sense, "{cdb:02x?}");
    }
    assert_eq!(host.read(&[0x25, 0, 0, 0, 0, 1, 0, 0, 1, 0], 8).good()[..4], [0, 0, 0x7F, 0xFF], "PMI");
    assert_eq!(host.read(REQUEST_SENSE, 18).good(), [0x70, 0, 0, 0, 0, 0, 0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
}

#[test]
fn mode_sense_matches_read_capacity_and_admits_the_write_cache() {
    let (_scratch, _server, mut host) = serve();
    let caching = [&[0x08, 0x12, 0x04][..], &[0; 17]].concat();
    let six = host.read(&[0x1A, 0, 0x08, 0, 255, 0], 255).good();
    assert_eq!(six, [&[31, 0, 0x10, 8, 0, 0, 0x80, 0, 0, 0, 2, 0][..], &caching].concat());
    let without = host.read(&[0x1A, 0x08, 0x08, 0, 255, 0], 255).good();
    assert_eq!(without, [&[23, 0, 0x10, 0][..], &caching].concat());
    let long = host.read(&[0x5A, 0x10, 0x08, 0, 0, 0, 0, 0, 255, 0], 255).good();
    assert_eq!(long[..24], [0, 42, 0, 0x10, 1, 0, 0, 16, 0, 0, 0, 0, 0, 0, 0x80, 0, 0, 0, 0, 0, 0, 0, 2, 0]);
}

#[test]
fn residuals_are_exact_and_a_cut_reply_keeps_its_length_field() {
    let (scratch, _server, mut host) = serve();
    let mut shape = |cdb: &[u8], expected| {
        let status = host.read(cdb, expected);
        (status.residual, status.good())
    };
    assert_eq!(shape(&[0x12, 0, 0, 0, 5, 0], 5), (0, vec![0, 0x80, 6, 2, 69]));
    assert_eq!(shape(&[0x12, 0, 0, 0, 5, 0], 100).0, -95);
    assert_eq!(shape(&[0x12, 0, 0, 1, 0, 0], 256).0, -182);
    assert_eq!(shape(&[0x12, 0, 0, 0, 36, 0], 5), (31, vec![0, 0x80, 6, 2, 69]));
    assert_eq!(shape(&[0xA0, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0], 16).1[..4], [0, 0, 0, 16]);
    assert_eq!(shape(&[0x1A, 0, 0x3F, 0, 1, 0], 1), (0, vec![55]));
    assert_eq!(shape(&read_10(1, 1), 8), (504, b"FORTYtwo".to_vec()));
    assert_eq!(shape(&read_10(1, 1), 0), (512, vec![]));
    assert_eq!(shape(&read_10(0, 512), 100_001), (162_143, scratch.read("v.img")[..100_001].to_vec()));
    assert_eq!(host.read(&read_10(40_000, 1), 512).residual, -512);

    assert_eq!(host.write(&write_10(9000, 1), &[1; 1024]).residual, -512);
    assert_eq!(host.write(&write_10(9002, 2), &[2; 700]).residual, 324);
    assert_eq!(host.read_blocks(9000, 4), [[1; 512], [0; 512], [2; 512], [0; 512]].concat());
}

#[test]
fn a_unit_attention_waits_for_a_command_that_can_take_it() {
    let (_scratch, server, _host) = serve();
    let mut host = Initiator::connect(server.port("iscsi"));
    host.log_in(server.iqn(), &[]);
    inquiry(&mut host, 0, None);
    let sense = host.read(REQUEST_SENSE, 18).good();
    assert_eq!([sense[2], sense[12], sense[13]], [6, 0x29, 0]);
    host.run(TEST_UNIT_READY).good();
}

#[test]
fn eject_and_load_are_dismount_and_mount() {
    let (_scratch, server, mut host) = serve();
    let mut other = server.iscsi();
    let mut telnet = server.telnet();
    host.run(&[0x1B, 0, 0, 0, 0, 0]).good();
    host.run(EJECT).good();
    assert_eq!(other.run(TEST_UNIT_READY).check(), [2, 0x3A, 0]);
    assert_eq!(host.read(&read_10(0, 1), 512).check(), [2, 0x3A, 0]);
    telnet.expect(&[(".FILES", "E 03"), (".ERASE", "E 03"), (".DISMOUNT", "E 02")]);
    server.ftp().expect(&[("SIZE a", 450)]);
    host.run(LOAD).good();
    host.run(TEST_UNIT_READY).good();
    assert_eq!(other.run(TEST_UNIT_READY).check(), [6, 0x28, 0]);

    other.run(&[0x1E, 0, 0, 0, 1, 0]).good();
    assert_eq!(host.run(EJECT).check(), [5, 0x53, 2]);
    assert_eq!(telnet.ask(".DISMOUNT"), "E 02");
    drop(other);
    wait_until("the lock goes with its session", || telnet.ask(".DISMOUNT").is_empty());
    assert_eq!(telnet.ask(".MOUNT"), "");
    assert_eq!(host.run(TEST_UNIT_READY).check(), [6, 0x28, 0]);
}

#[test]
fn format_unit_leaves_an_empty_directory_and_tells_other_hosts() {
    let (scratch, server, mut host) = serve();
    let mut other = server.iscsi();
    assert_eq!(host.write(&[0x04, 0x10, 0, 0, 0, 0], &[0, 0, 0, 8]).check(), [5, 0x26, 0]);
    assert_eq!(scratch.extracted("v.img").len(), 2);
    host.run(&[0x04, 0, 0, 0, 0, 0]).good();
    assert_eq!(host.read_blocks(1, 1)[..26], *b"FORTYtwo\x0F\xFF\0\0\0\0\x02\0FLIGHT 042");
    assert_eq!(other.run(TEST_UNIT_READY).check(), [6, 0x28, 0]);
    assert_eq!(server.telnet().ask(".FILES"), "");
    for block in [2, (16 << 11) - 1] {
        host.write_blocks(block, &[7; 512]);
        assert_eq!(host.read_blocks(block, 1), [7; 512]);
    }
}

#[test]
fn lun_32_is_the_disk_and_lun_33_the_processor() {
    let (_scratch, _server, mut host) = serve();
    host.lun = 32;
    assert_eq!(host.read_blocks(1, 1)[..8], *b"FORTYtwo");
    host.lun = 33;
    host.write(&[0x0A, 0, 0, 0, 11, 0], b".IRIG106\r\n\0").good();
    assert_eq!(host.read(&[0x08, 0, 0, 0, 99, 0], 99).good(), b"17\r\n*");
}

#[test]
fn addresses_past_32_bits() {
    let scratch = Scratch::new();
    File::create(scratch.path("v.img")).unwrap().set_len(16_000_000_000_000).unwrap();
    let server = Server::start(&scratch, &["v.img"]);
    let mut host = server.iscsi();
    assert_eq!(host.read(READ_CAPACITY, 8).good()[..4], [0xFF; 4]);
    let last = 31_249_999_999u64.to_be_bytes();
    assert_eq!(host.read(&[0x9E, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32, 0, 0], 32).good()[..8], last);
    let cdb = |code: u8| [&[code, 0][..], &last, &[0, 0, 0, 1, 0, 0]].concat();
    host.write(&cdb(0x8A), &[5; 512]).good();
    assert_eq!(host.read(&cdb(0x88), 512).good(), [5; 512]);
}

#[test]
fn dot_commands_go_over_lun_1_with_a_reply_for_each_session() {
    let (_scratch, server, mut host) = serve();
    let mut other = server.iscsi();
    assert_eq!(host.receive_bytes(100), b"");
    host.send_bytes(b".STATUS\r\n\0");
    assert_eq!(other.ask(".IRIG106"), "17\r\n*");
    assert_eq!(host.receive_bytes(5), b"S 01 ");
    assert_eq!(host.receive_bytes(7), b"00 00\r\n");
    assert_eq!(host.receive_bytes(9), b"*");
    assert_eq!(host.receive_bytes(9), b"");

    host.send_bytes(b".DATE 2002-12-31\r\n\0");
    host.send_bytes(b".DATE");
    assert_eq!(host.receive_bytes(100), b"DATE 2002-12-31\r\n*");
    for part in [&b".TMATS WRITE\r\n\0"[..], b"G\\106:", b"17;\r\n\0", b"END\r\n\0"] {
        host.send_bytes(part);
    }
    assert_eq!(host.receive_bytes(100), b"*");
    assert_eq!(host.ask(".TMATS READ"), "G\\106:17;\r\n*");
    host.lun = 1;
    assert_eq!(host.read(READ_CAPACITY, 8).check(), [5, 0x20, 0]);
}
