//! Clients and readers that we did not write.

use std::process::Stdio;

use serde_json::json;

use crate::support::*;

#[test]
#[ignore = "needs curl, lftp and qemu-img"]
fn files_come_back_whole_through_each_client() {
    let scratch = Scratch::with_volume();
    scratch.write("empty", "");
    scratch.rmm(["image", "add", "v.img", "empty"]).ok();
    let expected = sums(&["a", "run 2.b", "empty"].map(|name| scratch.path(name)));
    let server = Server::start(&scratch, &["v.img"]);
    assert_eq!(by_curl(&scratch, &server), expected);
    assert_eq!(by_lftp(&scratch, &server), expected);
    assert!(scratch.read(by_qemu(&scratch, &server)) == scratch.read("v.img"));
}

#[test]
#[ignore = "needs curl"]
fn curl_in_each_mode_resuming_and_uploading() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let url = server.ftp_url("run 2.b");
    let whole = scratch.read("run 2.b");
    for mode in [&["--disable-epsv"][..], &["-P", "127.0.0.1"], &["-P", "127.0.0.1", "--disable-eprt"]] {
        scratch.write("out", &whole[..1234]);
        scratch.run("curl", [mode, &["-sS", "-C", "-", "-o", "out", &url]].concat()).ok();
        assert!(scratch.read("out") == whole, "{mode:?}");
    }
    scratch.run("curl", ["-sS", "-r", "10-19", "-o", "out", &url]).ok();
    assert_eq!(scratch.read("out"), whole[10..20]);
    scratch.run("curl", ["-sS", "-T", "a", &server.ftp_url("recorder_configuration_file_SAVE_0")]).ok();
    assert_eq!(scratch.extracted("v.img")["recorder_configuration_file_SAVE_0"], sha256(&scratch.read("a")));
    scratch.run("curl", ["-sS", "-Q", "DELE a", &server.ftp_url("")]).fails(21, "550");
}

#[test]
#[ignore = "needs qemu-img"]
fn a_volume_that_qemu_writes_with_header_digests_is_served_at_once() {
    let scratch = Scratch::with_volume();
    scratch.write("blank.img", vec![0xFF; 16 << 20]);
    let server = Server::start(&scratch, &["blank.img"]);
    assert_eq!(server.ftp().text("NLST"), "");
    let port = server.port("iscsi");
    let iqn = server.iqn();
    let target = format!("driver=iscsi,transport=tcp,portal=127.0.0.1:{port},target={iqn},lun=0,header-digest=crc32c");
    scratch.run("qemu-img", ["convert", "-n", "-f", "raw", "v.img", "--target-image-opts", &target]).ok();
    assert!(server.ftp().fetch("RETR run 2.b") == scratch.read("run 2.b"));
    assert!(scratch.read("blank.img") == scratch.read("v.img"));
}

#[test]
#[ignore = "needs qemu-img"]
fn a_qemu_download_that_an_erase_overtakes_fails() {
    let scratch = Scratch::new();
    scratch.write("large", vec![7; 60 << 20]);
    scratch.rmm(["image", "create", "v.img", "--size", "64MiB", "large"]).ok();
    let server = Server::configured(&scratch, "scsi.trace = true");
    let arguments = ["convert", "-r", "4M", "-m", "1", "-f", "raw", "-O", "raw", &server.iscsi_url(0), "copy.img"];
    let mut download = scratch.command("qemu-img").args(arguments).stderr(Stdio::null()).spawn().unwrap();
    wait_until("it is under way", || server.log().matches("CDB 28").count() >= 3);
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    assert_eq!(download.wait().unwrap().code(), Some(1));
}

#[test]
#[ignore = "needs libiscsi's tools"]
fn libiscsi_discovers_both_units() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let found = scratch.run("iscsi-ls", ["-s", &format!("iscsi://127.0.0.1:{}", server.port("iscsi"))]).ok().stdout;
    for part in [server.iqn(), "Lun:0    Type:DIRECT_ACCESS (Size:63M)", "Lun:1    Type:PROCESSOR"] {
        assert_has(&found, part);
    }
    assert_has(&scratch.run("iscsi-inq", [server.iscsi_url(0)]).ok().stdout, "Removable:1");
    assert_has(&scratch.run("iscsi-inq", ["-e", "1", "-c", "131", &server.iscsi_url(1)]).ok().stdout, "NAA");
    assert_has(&scratch.run("iscsi-readcapacity16", [server.iscsi_url(0)]).ok().stdout, "Total size:67108864");
}

#[test]
#[ignore = "needs telnet and nc"]
fn telnet_and_nc_both_work() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let port = server.port("telnet");
    let by_nc = scratch.run("sh", ["-c", &format!("echo .status | nc -N 127.0.0.1 {port}")]).ok();
    assert_eq!(by_nc.stdout, "*S 01 00 00\r\n*");
    // A minus before the port makes the client negotiate options.
    let script =
        format!("(echo .status; until grep -qs 'S 01' seen; do sleep 0.05; done) | telnet -- 127.0.0.1 -{port} >seen");
    scratch.run("sh", ["-c", &script]);
    assert_has(&String::from_utf8_lossy(&scratch.read("seen")), "*S 01 00 00");
}

#[test]
#[ignore = "needs pychapter10"]
fn pychapter10_reads_the_demo_recordings_and_a_saved_setup() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    server.telnet().expect(&[(".TMATS WRITE\r\nG\\106:07;\r\nEND", ""), (".TMATS SAVE", "")]);
    let read = |name: &str| {
        scratch.write("file", server.ftp().fetch(&format!("RETR {name}")));
        let summary = scratch.run("python3", [&in_repository("tests/tools/summarize.py"), "file"]).ok().json();
        assert_eq!(summary["bytes"], scratch.read("file").len(), "every byte is in a valid packet");
        json!([summary["packets"], summary["messages"], summary["edition"], summary["first_time"]])
    };
    for (name, seconds, start) in [("1", 60, "14 09:30"), ("2", 180, "14 11:05"), ("3", 600, "15 08:45")] {
        let packets = json!({"1": 1, "17": seconds + 1, "25": seconds * 10});
        assert_eq!(read(name), json!([packets, seconds * 100, "07", format!("2024-05-{start}:00")]));
    }
    assert_eq!(read("recorder_configuration_file_SAVE_0"), json!([{"1": 1}, 0, "07", null]));
}

/// The stand-in is built against the kernel's header, so it checks our request numbers and layout.
#[test]
#[ignore = "needs a C compiler"]
fn a_hardware_clock_gives_the_time_and_its_battery_flag() {
    let scratch = Scratch::with_volume();

    scratch.write("rtc", "ok");
    scratch.write("rmm.toml", format!("clock.source = '{}'", scratch.path("rtc").display()));
    let preload = scratch.stand_in("rtc");
    let start = || Server::with_environment(&scratch, &["v.img", "--config", "rmm.toml"], &[("LD_PRELOAD", &preload)]);
    let server = start();
    server.telnet().expect(&[(".DATE", "DATE 2001-09-09"), (".HEALTH", "0 00000000 RMM")]);
    assert_eq!(server.telnet().job(".BIT"), "S 01 00 00");
    scratch.write("rtc", "low");
    server.telnet().expect(&[(".HEALTH 0", "0 00000008 RMM Low or dead battery"), (".STATUS", "S 01 01 00")]);
    drop(server);
    scratch.write("rtc", "dead");
    assert_eq!(start().telnet().ask(".HEALTH"), "0 00000008 RMM");
}
