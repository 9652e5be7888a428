//! Hosts that reach the module at another address than it has, or over IPv6.

use std::net::TcpStream;

use serde_json::json;

use crate::support::slp::*;
use crate::support::*;

#[test]
#[ignore = "needs socat, curl and libiscsi's tools"]
fn behind_a_port_mapping_every_service_tells_what_a_host_can_reach() {
    // Only this test has these two addresses, so any ports will do.
    const OUTSIDE: &str = "127.0.9.2";
    let scratch = Scratch::with_volume();
    let [data] = free_ports("127.0.9.1");
    let [telnet, ftp, iscsi, http, outer_data] = free_ports(OUTSIDE);
    let mapping = format!("{OUTSIDE},telnet={telnet},ftp={ftp},iscsi={iscsi},http={http},ftp-data={outer_data}");
    let flags = ["v.img", "--bind=127.0.9.1", "--advertise", &mapping, "--passive-ports", &data.to_string()];
    let mut server = Server::start(&scratch, &flags);
    let own = server.ready.clone();
    let inner = |service: &str| own[service].as_u64().unwrap() as u16;
    // From here on, the test knows the module only as a host does.
    server.ready.as_object_mut().unwrap().extend(own["advertised"].as_object().unwrap().clone());
    let forward = |from: u16, to: u16| {
        let ends = [format!("TCP-LISTEN:{from},bind={OUTSIDE},fork,reuseaddr"), format!("TCP:127.0.9.1:{to}")];
        let proxy = Background(scratch.command("socat").args(ends).spawn().unwrap());
        wait_until("it listens", || TcpStream::connect((OUTSIDE, from)).is_ok());
        proxy
    };
    let _proxies = [
        forward(telnet, inner("telnet")),
        forward(ftp, inner("ftp")),
        forward(iscsi, inner("iscsi")),
        forward(http, inner("http")),
        forward(outer_data, data),
    ];

    assert_eq!((server.host(), server.port("slp")), (format!("{OUTSIDE}:{telnet}"), inner("slp")));
    assert_has(&server.log(), &format!("Front panel: http://{OUTSIDE}:{http}/?token="));
    assert_eq!(server.api().get("/api/status")["ports"], json!({ "telnet": telnet, "ftp": ftp, "iscsi": iscsi }));
    server.api().visit("/api/status", &["--header", "Host: 192.0.2.3"]).fails(403, "--advertise");
    let listed = scratch.run("iscsi-ls", ["--show-luns", &format!("iscsi://{OUTSIDE}:{iscsi}")]).ok().stdout;
    assert_has(&listed, &format!("Portal:{OUTSIDE}:{iscsi},1"));
    assert_has(&listed, "DIRECT_ACCESS");
    for mode in [&["--epsv"][..], &["--disable-epsv", "--no-ftp-skip-pasv-ip"]] {
        scratch.run("curl", [mode, &["-sS", "-o", "out", &server.ftp_url("a")]].concat()).ok();
        assert!(scratch.read("out") == scratch.read("a"), "{mode:?}");
    }
    let found =
        Udp::bind("127.0.0.1:0").ask(&service_request(0, "", "service:RMM", ""), ([127, 0, 9, 1], inner("slp")).into());
    assert_eq!(found, service_reply(&format!("service:RMM:IRIG106://{OUTSIDE}:{telnet}")));
    assert_eq!(scratch.rmm(["download", &server.host(), "all"]).ok().stderr.find("using FTP"), None);

    // A host that writes back what it has read changes nothing, and a mapped port cannot move.
    let ports = format!("{telnet},{ftp},{iscsi}");
    server.telnet().expect(&[(&format!(".TCPPORTS {ports}"), &ports), (".TCPPORTS 5", "E 05"), (".RESET", "")]);
    server.wait_for_log("reset: dropping");
    assert_eq!(server.telnet().ask(".TCPPORTS"), ports);
}

#[test]
#[ignore = "needs curl"]
fn a_name_is_looked_up_for_the_protocols_and_kept_for_the_browser() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "bind = '127.0.9.4'\nadvertise = 'localhost'");
    assert_eq!([&server.ready["advertised"]["address"], &server.ready["address"]], ["127.0.0.1", "127.0.9.4"]);
    assert_has(&server.log(), "Front panel: http://localhost:");
    let own = |service| std::net::SocketAddr::from(([127, 0, 9, 4], server.port(service)));
    assert_has(&Ftp::logged_in(own("ftp")).ask("PASV"), "(127,0,0,1,");
    let api = Api { base: format!("http://{}", own("http")), token: String::new() };
    assert_eq!(api.visit("/api/status", &["--header", "Host: localhost:1"]).status, 200);
    assert_has(&scratch.rmm(["health", &own("http").to_string()]).ok().stdout, "State 01, idle; the media is ready");
    scratch.rmm(["health", &own("ftp").to_string().replace(".4:", ".5:")]).fails(1, "no module answers");
}

#[test]
fn a_mapping_that_cannot_be_right_is_refused_with_the_cause() {
    let scratch = Scratch::new();
    for (mapping, code, cause) in [
        ("0.0.0.0", 2, "no host can connect to 0.0.0.0"),
        ("127.0.0.1:3260", 2, "expected HOST[,SERVICE=PORT...]"),
        ("iscsi=1", 2, "expected HOST"),
        ("a\r\nb", 2, "expected HOST"),
        ("::1,scsi=1", 2, "there is no service \"scsi\""),
        ("[::1],ftp=0", 2, "is no port"),
        ("a,ftp=1,FTP=2", 2, "named twice"),
        ("127.0.0.1,ftp-data=5-6", 1, "--passive-ports"),
    ] {
        scratch.rmm(["serve", "--advertise", mapping]).fails(code, cause);
    }
    scratch.rmm(["serve", "--advertise=127.0.0.1,ftp-data=5", "--passive-ports=7-8"]).fails(1, "2 passive ports");
}

#[test]
#[ignore = "needs root"]
fn the_hosts_tools_take_ipv6_addresses_as_root() {
    Lab::run(|lab| {
        let bay = lab.bay(Stack::Kernel, 1);
        let scratch = &lab.scratch;
        lab.shell("ip address add fd00::1/64 dev br0 nodad; ip address add fe80::1/64 dev br0 nodad");
        let addresses = "ip link set eth0 addrgenmode none mtu 1500 up
            ip address add fd00::2/64 dev eth0 nodad; ip address add fe80::2/64 dev eth0 nodad";
        bay.namespace.shell(scratch, addresses).ok();
        let mut command = bay.namespace.command(scratch, RMM);
        command.args(["serve", "v.img", "--bind", "::"]);
        let _server = Server::spawn(scratch, command);
        let expected = scratch.extracted("v.img");
        for (n, host) in ["fd00::2", "fe80::2%br0"].into_iter().enumerate() {
            let found = scratch.rmm(["discover", host]).ok().stdout;
            let found = found.lines().nth(1).unwrap().split(' ').next().unwrap();
            assert_eq!(scratch.rmm(["command", found, ".IRIG106"]).ok().stdout, "17\n");
            for (m, from) in
                [host.into(), format!("ftp://[{host}]"), format!("iscsi://[{host}]:3260")].iter().enumerate()
            {
                let folder = format!("{n}-{m}");
                scratch.rmm(["download", from, &folder, "--keep-names"]).ok();
                std::fs::remove_file(scratch.path(&folder).join("SHA256SUMS")).unwrap();
                assert_eq!(scratch.sums(&folder), expected, "{from}");
            }
            scratch.rmm(["probe", host]).ok();
        }
    });
}
