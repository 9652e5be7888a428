//! What needs root: loop devices, packet capture, and becoming another user.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const AS_NOBODY: [&str; 4] = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];

/// A folder that any user may write, with a copy of the program as `rmm`.
fn scratch_for_nobody() -> Scratch {
    let scratch = Scratch::new();
    fs::set_permissions(scratch.path(""), Permissions::from_mode(0o777)).unwrap();
    scratch.run("cp", [RMM, "rmm"]).ok();
    scratch
}

#[test]
#[ignore = "needs root"]
fn a_block_device_keeps_its_sector_size_and_is_opened_exclusively() {
    let scratch = Scratch::with_volume();
    scratch.write("disk", vec![0; 16 << 20]);
    let disk = LoopDevice::attach(&scratch, "disk", &["--sector-size", "4096"]);
    scratch.rmm(["image", "create", &disk.0, "a"]).fails(1, "--force");
    scratch.rmm(["image", "create", &disk.0, "--force", "a", "run 2.b"]).ok();
    let server = Server::start(&scratch, &[&disk.0]);
    assert_eq!(server.iscsi().read(&[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], 8).good(), [0, 0, 0x0F, 0xFF, 0, 0, 0x10, 0]);
    assert!(server.ftp().fetch("RETR run 2.b") == scratch.read("run 2.b"));
    for name in [&disk.0, "disk"] {
        scratch.rmm(["serve", name, "--state", "other"]).fails(1, "in use");
    }
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    let iqn = server.iqn().to_owned();
    drop(server);

    let second = LoopDevice::attach(&scratch, "disk", &["--read-only"]);
    scratch.rmm(["serve", &second.0]).fails(1, "--read-only serves it");
    let server = Server::start(&scratch, &[&second.0, "--read-only"]);
    assert_eq!(server.iqn(), iqn, "the identity follows the medium, not its name in /dev");
    assert_eq!(server.telnet().ask(".MEDIA"), "MEDIA 4096 2 4094");
}

#[test]
#[ignore = "needs root"]
fn a_user_who_has_a_disk_and_not_its_partitions_can_format_it() {
    let scratch = scratch_for_nobody();
    scratch.write("disk", vec![0; 16 << 20]);
    let disk = LoopDevice::attach(&scratch, "disk", &["--partscan"]);
    scratch.run("addpart", [&disk.0, "1", "2048", "4096"]).ok();
    wait_until("the partition has a name", || fs::exists(format!("{}p1", disk.0)).unwrap());
    scratch.run("cp", ["--archive", &disk.0, "node"]).ok();
    scratch.run("chown", ["65534", "node"]).ok();
    scratch.run("env", [&AS_NOBODY[..], &["./rmm", "image", "create", "node", "--force"]].concat()).ok();
    assert_has(&scratch.rmm(["image", "check", &disk.0]).ok().stdout, "0 faults");
}

/// It runs in a network namespace of its own, where the default ports are free and no route leads out.
#[test]
#[ignore = "needs root"]
fn a_user_who_is_not_root_gets_the_default_ports_plus_10000() {
    let scratch = scratch_for_nobody();
    for (user, ports) in [(&AS_NOBODY[..], [10_923, 10_921, 3260]), (&[], [923, 921, 3260])] {
        let mut command = scratch.command("unshare");
        command
            .args(["--net", "sh", "-c", "ip link set lo up && exec \"$@\"", "-"])
            .args(user)
            .args(["./rmm", "serve"]);
        let server = Server::spawn(&scratch, command);
        assert_eq!([server.port("telnet"), server.port("ftp"), server.port("iscsi")], ports);
        assert_eq!(server.log().contains("may not bind port 923, so Telnet is on port 10923"), !user.is_empty());
    }
    let asked = [&["--net"], &AS_NOBODY[..], &["./rmm", "serve", "--bind", "0.0.0.0", "--telnet-port", "923"]].concat();
    scratch.run("unshare", asked).fails(1, "Permission denied");
}

#[test]
#[ignore = "needs root and tshark"]
fn tshark_finds_no_malformed_packet_in_iscsi_sessions() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let port = server.port("iscsi");
    let mark = |text: &str| {
        Initiator::connect(port).log_in(server.iqn(), &[&format!("InitiatorAlias={text}")]);
    };
    let capture = Capture::start(&scratch, "lo", &format!("tcp port {port}"), mark);

    scratch.run("iscsi-ls", ["-s", &format!("iscsi://127.0.0.1:{port}")]).ok();
    scratch
        .run("qemu-io", ["-f", "raw", "-c", "read 0 1M", "-c", "write 8M 1M", "-c", "flush", &server.iscsi_url(0)])
        .ok();
    let mut host = server.iscsi_with(&["HeaderDigest=CRC32C", "DataDigest=CRC32C"]);
    host.write_blocks(9000, &noise(1, 32_768));
    host.read_blocks(9000, 64);
    host.read(&[0x1A, 0, 0x3F, 0, 255, 0], 255).good();
    host.read(&read_10(99_999, 1), 512).check();
    host.ping();
    host.manage(2, u32::MAX);
    host.managed();
    host.ask(".STATUS");

    // tshark would take a free port such as 48898 for the protocol that usually has it.
    let every_port = "tcp.port==1024-65535,iscsi";
    let target = format!("iscsi.target_ports:{port}");
    let options = ["-d", every_port, "-o", &target, "-o", "tcp.reassemble_out_of_order:TRUE"];
    let tshark = capture.finish(&options);
    let opcodes = tshark(&["-T", "fields", "-e", "iscsi.opcode"]);
    for opcode in ["0x20", "0x21", "0x22", "0x23", "0x24", "0x25", "0x26", "0x31"] {
        assert_has(&opcodes, opcode);
    }
    let digests = tshark(&["-Y", &format!("tcp.srcport == {port} && iscsi.datadigest32"), "-O", "iscsi"]);
    assert!(digests.contains("Good CRC32") && !digests.contains("Bad CRC32"), "{digests}");
}
