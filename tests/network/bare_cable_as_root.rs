//! Networks with no DHCP server, no route and no plan.

use std::net::Ipv4Addr;

use serde_json::{Value, json};

use crate::support::slp::*;
use crate::support::*;

/// Searches until a module answers, and returns the addresses that this search has found.
fn discovered(scratch: &Scratch) -> Vec<String> {
    let mut found = Vec::<Value>::new();
    wait_until("a module is found", || {
        found = serde_json::from_str(&scratch.rmm(["discover", "--json", "--timeout", "1"]).stdout).unwrap();
        !found.is_empty()
    });
    found.iter().map(|it| it["address"].as_str().unwrap().into()).collect()
}

fn browse(scratch: &Scratch, from: &str) -> Value {
    scratch.run("python3", [&in_repository("tests/tools/browse.py"), from]).ok().json()
}

#[test]
#[ignore = "needs root, curl and python-zeroconf"]
fn each_station_is_told_the_address_that_it_can_reach() {
    Lab::on_both_stacks(|lab, stack| {
        let bay = lab.bay(stack, 1);
        let scratch = &lab.scratch;
        scratch.write("rmm.toml", "http.bind = 'module'\nidentity.serial = 'A 17'");
        let mut server = lab.serve(&bay, &["v.img", "--config", "rmm.toml"]);
        wait_until("it has both addresses", || server.ready_now()["link_local"].is_string());
        server.ready = server.ready_now();
        let own = server.ready["link_local"].as_str().unwrap();
        assert!(own.parse::<Ipv4Addr>().unwrap().is_link_local() && server.ready["address"] == "10.9.3.2");
        assert_eq!(discovered(scratch), ["10.9.3.2"]);

        let probe = scratch.run("arping", ["-D", "-c", "2", "-I", "br0", "10.9.3.2"]);
        assert_has(&probe.stdout, "reply from 10.9.3.2");

        // The station now has only a link-local address, as Windows has after a minute on a bare cable.
        lab.shell("ip address flush dev br0; ip address add 169.254.0.9/16 dev br0");
        assert!(discovered(scratch) == [own] && lab.answers_ping(own));
        scratch.rmm(["download", own, "all"]).ok();
        assert_has(&scratch.run("iscsi-ls", [format!("iscsi://{own}")]).ok().stdout, &format!("Portal:{own}:3260"));
        let url = server.ftp_url("a").replace("10.9.3.2", own);
        for mode in [&["--disable-epsv", "--no-ftp-skip-pasv-ip"], &["-P", "169.254.0.9"]] {
            scratch.run("curl", [&mode[..], &["-sS", "-o", "out", &url]].concat()).ok();
            assert!(scratch.read("out") == scratch.read("a"));
        }
        let api = Api { base: format!("http://{own}:8923"), token: String::new() };
        assert_eq!(api.visit("/api/status", &["--header", "Host: rmm-a-17.local:8923"]).json()["serial"], "A 17");
        if stack == Stack::Kernel {
            let found = browse(scratch, "169.254.0.9");
            let host = "rmm-a-17.local.";
            assert_eq!([&found["name"], &found["host"]], ["SoftRMM A 17._http._tcp.local.", host]);
            assert_eq!((&found["port"], &found["text"]), (&json!(8923), &json!({ "path": "/" })));
            assert!(found["at"].as_array().unwrap().contains(&json!(own)), "{found}");
        }
        assert_eq!(server.ready["mdns"].as_str(), (stack == Stack::Kernel).then_some("rmm-a-17.local"));
    });
}

#[test]
#[ignore = "needs root"]
fn the_static_address_is_left_to_whoever_has_it_and_then_goes_to_one_module() {
    Lab::run(|lab| {
        lab.shell("ip address add 10.9.3.2/8 dev br0; ip address add 169.254.0.9/16 dev br0");
        let bays = [lab.bay(Stack::Kernel, 1), lab.bay(Stack::Tap, 2)];
        let modules = std::thread::scope(|scope| {
            bays.each_ref().map(|bay| scope.spawn(|| lab.serve(bay, &[]))).map(|start| start.join().unwrap())
        });
        for module in &modules {
            assert_eq!(module.ready["address"], module.ready["link_local"]);
            assert_has(&module.log(), "10.9.3.2 belongs to the host ");
        }
        // The later one may have heard the other's probe first, and then names that.
        assert!(modules.iter().any(|module| module.log().contains("belongs to the host 02:00:00:00:00:fe")));
        let mut hosts = modules.each_ref().map(Server::telnet);
        lab.shell("ip address delete 10.9.3.2/8 dev br0");
        let owners = || modules.iter().filter(|module| module.ready_now()["address"] == "10.9.3.2").count();
        wait_until("one has it", || owners() > 0);
        // The other's probes began within a second, and would have ended by now.
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(owners() == 1 && lab.answers_ping("10.9.3.2"));
        for host in &mut hosts {
            host.expect(&[(".STATUS", "S 01 00 00")]);
        }
    });
}

#[test]
#[ignore = "needs root and python-zeroconf"]
fn bound_to_every_address_it_is_found_on_interfaces_as_they_come_with_no_route() {
    Lab::run(|lab| {
        let bay = lab.bay(Stack::Kernel, 1);
        let scratch = &lab.scratch;
        let agent = Udp::bind("0.0.0.0:427");
        agent.0.join_multicast_v4(&[239, 255, 255, 253].into(), &[10, 9, 3, 1].into()).unwrap();
        let shell = |script: &str| bay.namespace.shell(scratch, script).ok();
        shell("ip link set lo up");
        let mut command = bay.namespace.command(scratch, RMM);
        command.args(["serve", "v.img", "--bind", "0.0.0.0"]);
        let server = Server::spawn(scratch, command);
        assert_eq!([&server.ready["address"], &server.ready["http_address"]], ["127.0.0.1"; 2]);
        shell(&format!("{RMM} command {} .STATUS", server.host()));

        shell("ip address add 10.9.3.7/8 dev eth0; ip link set eth0 mtu 1500 up");
        let (search, from) = agent.receive();
        assert!(
            from.ip().to_string() == "10.9.3.7"
                && search.ends_with(&strings(&["service:directory-agent", "DEFAULT", "", ""]))
        );
        assert_eq!(discovered(scratch), ["10.9.3.7"]);
        assert_eq!(browse(scratch, "10.9.3.1")["at"], json!(["10.9.3.7"]));

        // The module's adapter is replaced by one that leads to another network.
        shell("ip link delete eth0");
        lab.wire(&bay.namespace, 2);
        lab.shell("ip address flush dev br0; ip address add 192.168.4.1/24 dev br0");
        shell("ip address add 192.168.4.7/24 dev eth0; ip link set eth0 up");
        assert_eq!(discovered(scratch), ["192.168.4.7"]);
    });
}
