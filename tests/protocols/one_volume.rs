//! All services see one volume.

use std::io::Read;

use crate::support::*;

/// More than the sockets between server and client can hold.
const LARGE: usize = 96 << 20;

#[test]
fn a_directory_written_over_iscsi_shows_at_once_everywhere() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut host = server.iscsi();
    let mut ftp = server.ftp();
    let mut telnet = server.telnet();
    assert_eq!(ftp.text("NLST"), "a\r\nrun 2.b\r\n");
    let mut first = host.read_blocks(1, 1);
    first[64] = b'z';
    first[48..56].copy_from_slice(&9000u64.to_be_bytes());
    host.write_blocks(1, &first);
    assert_eq!(ftp.text("NLST"), "z\r\nrun 2.b\r\n");

    // The block that the new link leads to comes second, as a recorder may write it.
    let mut second = first.clone();
    second[11] = 1;
    second[64] = b'y';
    second[120..128].copy_from_slice(&9001u64.to_be_bytes());
    host.write_blocks(9000, &second);
    host.write_blocks(9001, &noise(7, 100_352));
    assert!(ftp.fetch("RETR y") == noise(7, 100_000));
    assert_has(&telnet.ask(".FILES"), "\n3 y 9001 100000 ");

    host.write_blocks(1, &[0; 512]);
    assert_eq!(telnet.ask(".FILES"), "");
    host.write_blocks(1, &first);
    assert_eq!(ftp.text("NLST"), "z\r\nrun 2.b\r\ny\r\n");
}

#[test]
fn an_ftp_download_that_is_overtaken_fails_short_of_its_end() {
    let scratch = Scratch::new();
    scratch.write("large", vec![7; LARGE]);
    let overwrite = |server: &Server| server.iscsi().write_blocks(2, &[0; 1 << 20]);
    let erase = |server: &Server| assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    let remount = |server: &Server| server.telnet().expect(&[(".DISMOUNT", ""), (".MOUNT", "")]);
    for overtake in [overwrite, erase, remount] {
        scratch.rmm(["image", "create", "v.img", "--size", "100MiB", "--force", "large"]).ok();
        let server = Server::start(&scratch, &["v.img"]);
        let mut ftp = server.ftp();
        let mut data = ftp.open("RETR large");
        data.read_exact(&mut [0; 100]).unwrap();
        overtake(&server);
        let mut rest = Vec::new();
        assert!(data.read_to_end(&mut rest).is_err() && rest.len() < LARGE - 100);
        assert_eq!(ftp.code(), 451);
    }
}

#[test]
fn a_write_beside_a_download_does_not_disturb_it() {
    let scratch = Scratch::new();
    let contents = noise(1, LARGE);
    scratch.write("large", &contents);
    scratch.rmm(["image", "create", "v.img", "--size", "100MiB", "large"]).ok();
    let server = Server::start(&scratch, &["v.img"]);
    let mut ftp = server.ftp();
    let mut data = ftp.open("RETR large");
    server.ftp().store("recorder_configuration_file_SAVE_0", b"x");
    server.iscsi().write_blocks(200_000, &[1; 512]);
    let mut bytes = Vec::new();
    data.read_to_end(&mut bytes).unwrap();
    assert!(ftp.code() == 226 && bytes == contents);
}

#[test]
fn an_iscsi_download_cannot_retry_its_way_past_an_erase() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut host = server.iscsi();
    host.read_blocks(198, 16);
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    for _ in 0..10 {
        assert_eq!(host.read(&read_10(214, 16), 8192).check(), [6, 0x28, 0]);
    }
    assert_eq!(host.read_blocks(1, 1)[10..12], [0, 0]);
    host.read_blocks(214, 16);
}

#[test]
fn a_host_that_stops_reading_holds_up_no_erase_and_gets_no_status() {
    let scratch = Scratch::new();
    scratch.write("large", vec![7; 30 << 20]);
    scratch.rmm(["image", "create", "v.img", "--size", "32MiB", "large"]).ok();
    let server = Server::start(&scratch, &["v.img"]);
    let mut host = server.iscsi();
    host.begin(0xC1, &read_10(2, 61_440), 30 << 20, &[]);
    host.receive();
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    assert!(host.stream.read_to_end(&mut Vec::new()).is_err());
}
