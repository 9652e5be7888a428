//! The module as a host on a network, on both stacks.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::SocketAddr;

use rustix::process::Signal;

use crate::support::slp::*;
use crate::support::*;

#[test]
#[ignore = "needs root and dnsmasq"]
fn a_lease_is_taken_renewed_confirmed_after_a_link_loss_and_released() {
    Lab::on_both_stacks(|lab, stack| {
        let _dhcp = lab.dhcp_server();
        let bay = lab.bay(stack, 1);
        let settings = || {
            bay.namespace
                .shell(&lab.scratch, "ip -4 address; ip route; ip -o link show eth0 | cut -d' ' -f3-5")
                .ok()
                .stdout
        };
        let before = settings();
        let server = lab.serve(&bay, &["v.img"]);
        let address = server.ready["address"].as_str().unwrap().to_owned();
        assert!(address.starts_with("10.20.0.") && lab.answers_ping(&address));
        assert_eq!(["telnet", "ftp", "iscsi", "slp"].map(|service| server.port(service)), [923, 921, 3260, 427]);
        match stack {
            Stack::Kernel => {
                let now = settings();
                assert_has(&now, &format!("inet {address}/8"));
                assert_has(&now, "default via 10.9.3.1");
                assert_has(&now, "mtu 1500");
            }
            Stack::Tap => assert_eq!(settings(), before, "the host's own addresses are untouched"),
        }
        let mut telnet = server.telnet();
        wait_until("it is renewed", || {
            lab.dhcp_log().matches("DHCPACK").count() >= 2 && server.log().contains("renewed")
        });

        let set_link = |state| match stack {
            Stack::Kernel => {
                lab.shell(&format!("ip link set port1 {state}"));
            }
            Stack::Tap => {
                bay.namespace.shell(&lab.scratch, &format!("ip link set tap0 {state}")).ok();
            }
        };
        set_link("down");
        server.wait_for_log("the link is down");
        set_link("up");
        wait_until("it is confirmed", || server.log().rsplit("the link is down").next().unwrap().contains("renewed"));
        assert_eq!(telnet.ask(".STATUS"), "S 01 00 00");
        assert!(lab.dhcp_log().matches("DHCPOFFER").count() <= 2);

        assert_eq!(server.stop(Signal::TERM), Some(0));
        wait_until("it is released", || lab.dhcp_log().contains("DHCPRELEASE"));
        assert_eq!(settings(), before);
    });
}

#[test]
#[ignore = "needs root and dnsmasq"]
fn with_no_server_it_is_at_the_static_address_until_its_hosts_have_left() {
    Lab::on_both_stacks(|lab, stack| {
        let bay = lab.bay(stack, 1);
        let server = lab.serve(&bay, &["v.img"]);
        assert!(server.ready["address"] == "10.9.3.2" && lab.answers_ping("10.9.3.2"));
        server.telnet().expect(&[(".RMMIP 10.9.3.7", "RMMIP 10.9.3.7/8 10.9.3.1"), (".RESET", "")]);
        wait_until("it has moved", || server.ready_now()["address"] == "10.9.3.7");
        assert!(lab.answers_ping("10.9.3.7") && !lab.answers_ping("10.9.3.2"));

        let mut host = Telnet::connect(SocketAddr::from(([10, 9, 3, 7], 923)));
        let _dhcp = lab.dhcp_server();
        server.wait_for_log("the lease is renewed");
        assert_eq!(host.ask(".STATUS"), "S 01 00 00");
        assert_eq!(server.ready_now()["address"], "10.9.3.7");
        drop(host);
        wait_until("it has moved", || server.ready_now()["address"] != "10.9.3.7");
        assert!(lab.answers_ping(server.ready_now()["address"].as_str().unwrap()) && !lab.answers_ping("10.9.3.7"));
    });
}

#[test]
#[ignore = "needs root and dnsmasq"]
fn an_interface_that_something_else_has_configured_is_refused_unless_forced() {
    Lab::run(|lab| {
        let _dhcp = lab.dhcp_server();
        let bay = lab.bay(Stack::Kernel, 1);
        let shell = |script: &str| bay.namespace.shell(&lab.scratch, script);
        lab.serve(&bay, &[]).stop(Signal::KILL);
        assert_eq!(lab.serve(&bay, &[]).stop(Signal::TERM), Some(0), "its own leftovers do not count");
        shell("ip address add 192.0.2.9/24 dev eth0").ok();
        for (name, cause) in
            [("eth0", "already has the address 192.0.2.9"), ("lo", "not an Ethernet"), ("eth9", "no network interface")]
        {
            shell(&format!("timeout 60 {RMM} serve --interface {name}")).fails(1, cause);
        }
        let server = lab.serve(&bay, &["--force-interface"]);
        assert_eq!(server.telnet().ask(".STATUS"), "S 01 00 00");
        server.stop(Signal::TERM);
        let left = shell("ip -4 -o address").ok().stdout;
        assert!(left.lines().count() == 1 && left.contains("192.0.2.9/24"), "{left}");
    });
}

#[test]
#[ignore = "needs root, dnsmasq and tshark"]
fn a_multicast_request_finds_two_modules_and_tshark_reads_every_packet() {
    Lab::run(|lab| {
        let _dhcp = lab.dhcp_server();
        let bays = [lab.bay(Stack::Kernel, 1), lab.bay(Stack::Tap, 2)];
        let host = Udp::bind("10.9.3.1:0");
        let group = SocketAddr::from(([239, 255, 255, 253], 427));
        let mark = |text: &str| {
            host.0.send_to(&service_request(0x20, "", text, ""), group).unwrap();
        };
        let capture = Capture::start(&lab.scratch, "br0", "udp port 427 or udp port 67", mark);
        let modules = [lab.serve(&bays[0], &["v.img"]), lab.serve(&bays[1], &[])];
        let addresses = modules.each_ref().map(|module| module.ready["address"].as_str().unwrap().to_owned());
        let urls = addresses.each_ref().map(|address| format!("service:RMM:IRIG106://{address}"));
        let both = |request: &[u8]| BTreeSet::from([host.ask(request, group), host.receive().0]);

        // A multicast request that matches nothing gets no reply, even if it lacks the multicast flag.
        host.0.send_to(&service_request(0, "", "service:printer", ""), group).unwrap();
        assert_eq!(
            both(&service_request(0x20, "", "service:RMM:IRIG106", "")),
            urls.iter().map(|url| service_reply(url)).collect()
        );
        for (known, other) in [(0, 1), (1, 0)] {
            assert_eq!(
                host.ask(&service_request(0x20, &addresses[known], "service:RMM", ""), group),
                service_reply(&urls[other])
            );
        }
        assert_eq!(both(&message(6, 0x20, &strings(&["", "service:RMM", "default", "", ""]))).len(), 2);
        assert_eq!(both(&service_request(0x20, "", "service:service-agent", "")).len(), 2);
        assert_eq!(both(&message(9, 0x20, b"\0\0\xFF\xFF\0\x07default")).len(), 1);

        let agent = Udp::bind("10.9.3.1:427");
        agent.0.send_to(&da_advert("service:directory-agent://10.9.3.1"), group).unwrap();
        let mut registered = BTreeSet::new();
        for _ in 0..8 {
            let (message, from) = agent.receive();
            registered.insert((message[1], from.ip().to_string()));
        }
        assert_eq!(registered, addresses.iter().map(|address| (3, address.clone())).collect());
        for module in &modules {
            module.wait_for_log("renewed");
        }
        for module in modules {
            assert_eq!(module.stop(Signal::TERM), Some(0));
        }

        let tshark = capture.finish(&["-o", "ip.check_checksum:TRUE"]);
        let values = |filter, field| {
            tshark(&["-Y", filter, "-T", "fields", "-e", field]).lines().map(str::to_owned).collect::<BTreeSet<_>>()
        };
        let set = |items: &[&str]| items.iter().map(|&item| item.to_owned()).collect::<BTreeSet<_>>();
        assert_eq!(values("udp.srcport == 68", "dhcp.option.dhcp"), set(&["1", "3", "7"]));
        assert_eq!(values("dhcp.option.dhcp in {1, 3}", "dhcp.option.vendor_class_id"), set(&["RMM:CH10: SoftRMM"]));
        assert_eq!(
            values("srvloc && ip.src != 10.9.3.1", "srvloc.function"),
            set(&["1", "2", "3", "4", "7", "10", "11"])
        );
        assert_eq!(values("srvloc.function == 2", "srvloc.url.url"), urls.into());
        assert_eq!(values("srvloc.function == 3", "srvloc.url.url").len(), 8);
        assert_eq!(values("srvloc.function == 10", "srvloc.srvtyperply.srvtypelist"), set(&["service:RMM:IRIG106"]));
        let details = tshark(&["-Y", "srvloc.function == 7", "-O", "srvloc"]);
        for part in ["Product", "RMM SoftRMM", "SerialNo", "Capacity"] {
            assert_has(&details, part);
        }
        assert_eq!(tshark(&["-Y", "udp && !dhcp && !srvloc"]), "");
    });
}

#[test]
#[ignore = "needs root, dnsmasq and the outside clients"]
fn every_service_works_on_both_stacks() {
    Lab::on_both_stacks(|lab, stack| {
        let _dhcp = lab.dhcp_server();
        let bay = lab.bay(stack, 1);
        let scratch = &lab.scratch;
        let server = lab.serve(&bay, &["v.img"]);
        assert_eq!(by_lftp(scratch, &server), sums(&[scratch.path("a"), scratch.path("run 2.b")]));
        scratch.run("curl", ["-sS", "-P", "10.9.3.1", "-o", "active", &server.ftp_url("a")]).ok();
        assert!(scratch.read("active") == scratch.read("a"));
        let mut host = server.iscsi();
        host.write_blocks(9000, &noise(3, 4 << 20));
        assert!(host.read_blocks(9000, 8192) == noise(3, 4 << 20));
        let mut ftp = server.ftp();
        ftp.store("recorder_configuration_file_SAVE_0", &noise(4, 1 << 20));
        assert!(ftp.fetch("RETR recorder_configuration_file_SAVE_0") == noise(4, 1 << 20));
        let slp = connect(server.at("slp"));
        std::io::Write::write_all(&mut &slp, &service_request(0, "", "service:RMM", "")).unwrap();
        assert!(!is_closed(&mut &slp));

        let many: Vec<_> = (0..100).map(|_| server.telnet()).collect();
        for mut telnet in many {
            assert_eq!(telnet.ask(".IRIG106"), "17");
        }
        let mut cut = ftp.open("STOR recorder_configuration_file_SAVE_1");
        ftp.expect(&[("ABOR", 426)]);
        assert!(cut.read(&mut [0]).is_err(), "an abort is a reset");
        assert!(std::net::TcpStream::connect((server.at("ftp").ip(), 9)).is_err());
    });
}

#[test]
#[ignore = "needs root"]
fn devices_lists_a_disk_and_its_volume() {
    let scratch = Scratch::with_volume();
    let disk = LoopDevice::attach(&scratch, "v.img", &["--read-only"]);
    let all = scratch.rmm(["devices", "--json"]).ok().json();
    let ours = all.as_array().unwrap().iter().find(|listed| listed["path"] == *disk.0).unwrap();
    assert_eq!(ours["size"], 16 << 20);
    assert_eq!(ours["has_volume"], true);
    assert_has(&scratch.rmm(["devices"]).ok().stdout, &format!("{}: 16.0 MiB, volume \"FLIGHT 042\", 2 files", disk.0));
}

#[test]
#[ignore = "needs root"]
fn a_module_whose_interface_is_removed_ends_so_that_it_can_be_started_again() {
    Lab::on_both_stacks(|lab, stack| {
        let _dhcp = lab.dhcp_server();
        let bay = lab.bay(stack, 1);
        let server = lab.serve(&bay, &["v.img"]);
        let name = if stack == Stack::Tap { "tap0" } else { "eth0" };
        bay.namespace.shell(&lab.scratch, &format!("ip link delete {name}")).ok();
        server.wait_for_log("error: the network interface has been removed");
        assert_eq!(server.wait(), Some(1));
    });
}
