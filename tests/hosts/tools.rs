//! `rmm command` and `rmm discover`.

use super::probe::with_verdict;
use crate::support::*;

#[test]
fn commands_go_over_telnet_and_lun_1_with_their_binary_blocks() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "telnet.prompt_newline = true");
    for (seed, host) in [(1, server.host()), (2, format!("iscsi://{}", server.at("iscsi")))] {
        let send = |words: &[&str]| scratch.rmm([&["command", &host], words].concat());
        assert_eq!(send(&[".STATUS", ".health", "0", ".CRITICAL"]).ok().stdout, "S 01 00 00\n0 00000007 RMM\n");
        assert_eq!(send(&[".TMATS WRITE\n*a;\nb*\nEND", ".TMATS READ", "--json"]).ok().json()[1]["reply"], "*a;\nb*");
        assert_eq!(send(&[".MOUNT", ".ERASE"]).fails(1, ".MOUNT: not in this state").stdout, "E 02\n");
        send(&[".STATUS\n.ERASE"]).fails(1, "not one command");

        let block = [&noise(seed, BLOCK - 4)[..], b"\xFF\r\n*"].concat();
        scratch.write("block", &block);
        send(&[".PBWRITE P 7F", ".PBWRITE D", "--data", "a"]).fails(1, "the data have 100000");
        send(&[".PBWRITE P 7F", ".PBWRITE D", "--data", "block"]).ok();
        let read = scratch.command(RMM).args(["command", &host, ".BBREAD P 7F", ".BBREAD D"]).output().unwrap();
        assert!(read.stdout == block && scratch.read("v.img").ends_with(&block));
    }
    assert_eq!(scratch.extracted("v.img").len(), 2);
    scratch.rmm(["command", &server.at("ftp").to_string(), ".STATUS"]).fails(1, "greets with \"220");
    scratch.rmm(["command", "a:b", ".STATUS"]).fails(2, "a port is 1 to 65535");
}

#[test]
#[ignore = "needs root"]
fn a_bench_behind_tap_devices_is_found_by_multicast_and_passes_the_probe_as_root() {
    Lab::run(|lab| {
        lab.shell("for n in 1 2; do ip tuntap add rmm$n mode tap; ip link set rmm$n master br0; done");
        lab.scratch.rmm(["discover", "--timeout", "0.2"]).fails(1, "No RMM answered");
        lab.scratch.write("b.toml", "[[module]]\ncount = 2\ntap = 'rmm{n}'\nstatic_address = '10.9.3.20/8'\nidentity.serial = 'T(1)'\n[[module]]");
        let mut command = lab.scratch.command(RMM);
        command.args(["bench", "b.toml"]);
        let _bench = Server::spawn(&lab.scratch, command);
        let found = lab.scratch.rmm(["discover", "--json"]).ok().json();
        let found = found.as_array().unwrap();
        assert!(found.iter().map(|it| &it["address"]).eq(["10.9.3.20", "10.9.3.21", "127.0.1.1"]), "{found:?}");
        assert_eq!([&found[1]["serial"], &found[1]["url"]], ["T(1)-2", "service:RMM:IRIG106://10.9.3.21"]);
        let report = lab.scratch.rmm(["probe", "10.9.3.21", "--json"]).ok().json();
        assert!(with_verdict(&report, "pass").contains(&"An ICMP echo request is answered"));
        lab.scratch.rmm(["download", "10.9.3.20", "out"]).ok();
        assert_eq!(lab.scratch.sums("out/demo").len(), 4);
    });
}
