//! The SLP agent by unicast, and the settings that decide who reaches the module, and where.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use rustix::process::Signal;

use crate::support::slp::*;
use crate::support::*;

#[test]
fn every_spelling_of_the_type_is_answered_as_it_was_asked() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &[]);
    let host = Udp::bind("127.0.0.1:0");
    let cases = [
        ("service:RMM:IRIG106", "service:RMM:IRIG106"),
        ("service:RMM:IRIG 106:", "service:RMM:IRIG 106"),
        ("SERVICE:rmm", "SERVICE:rmm:IRIG106"),
        ("service:RMM.RCC:", "service:RMM.RCC:IRIG106"),
        ("service:RMM.RCC:IRIG 106", "service:RMM.RCC:IRIG 106"),
    ];
    for (asked, answered) in cases {
        let expected = service_reply(&format!("{answered}://127.0.0.1:{}", server.port("telnet")));
        assert_eq!(host.ask(&service_request(0, "", asked, "(capacity<=1)"), server.at("slp")), expected);
    }
}

#[test]
fn attributes_types_agents_and_errors_over_udp_and_tcp() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "identity.serial = 'S(1)'\nslp.scopes = ['DEFAULT', 'range']");
    let url = format!("service:RMM:IRIG106://127.0.0.1:{}", server.port("telnet"));
    let attributes = |subject: &str, tags| message(6, 0, &strings(&["", subject, "RANGE", tags, ""]));
    let listed = |list| message(7, 0, &[&[0, 0][..], &strings(&[list]), &[0]].concat());
    let types = |authority: &[u8]| message(9, 0, &[&[0, 0], authority, &strings(&["default"])].concat());
    let registration =
        [&[0, 0, 9][..], &strings(&["service:x://a"]), &[0], &strings(&["service:x", "default", ""]), &[0]].concat();
    let advert = [
        strings(&["service:service-agent://127.0.0.1", "DEFAULT,range", "(service-type=service:RMM:IRIG106)"]),
        vec![0],
    ]
    .concat();
    let cases = [
        (attributes(&url, ""), listed("(Product=RMM SoftRMM),(SerialNo=S\\281\\29),(Capacity=1)")),
        (attributes("service:RMM", "cap*"), listed("(Capacity=1)")),
        (attributes("service:RMM:IRIG106://192.0.2.1", ""), listed("")),
        (types(&[0xFF, 0xFF]), message(10, 0, b"\0\0\0\x13service:RMM:IRIG106")),
        (types(b"\0\x03rcc"), message(10, 0, b"\0\0\0\x17service:RMM.RCC:IRIG106")),
        (message(1, 0, &strings(&["", "service:service-agent", "", "", ""])), message(11, 0, &advert)),
        (message(3, 0x40, &registration), message(5, 0, &[0, 14])),
        (service_request(0, "", "service:x", ""), message(2, 0, &[0; 4])),
        (service_request(0, "", "service:RMM", "(capacity>=2)"), message(2, 0, &[0; 4])),
        (service_request(0, "", "service:RMM", "(broken"), message(2, 0, &[0, 2, 0, 0])),
        (message(1, 0, &[0, 9]), message(2, 0, &[0, 2, 0, 0])),
        (message(1, 0, &strings(&["", "service:RMM", "elsewhere", "", ""])), message(2, 0, &[0, 4, 0, 0])),
        (message(1, 0, &strings(&["", "service:RMM", "default", "", "spi"])), message(2, 0, &[0, 5, 0, 0])),
    ];
    let host = Udp::bind("127.0.0.1:0");
    let mut stream = connect(server.port("slp"));
    for (request, expected) in cases {
        assert_eq!(host.ask(&request, server.at("slp")), expected);
        stream.write_all(&request).unwrap();
        let mut reply = vec![0; expected.len()];
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(reply, expected);
    }

    // The first reply to come is that to the last request.
    let silent = [
        service_request(0x20, "", "service:x", ""),
        service_request(0x20, "", "service:RMM", "(broken"),
        service_request(0x20, "192.0.2.1,127.0.0.1", "service:RMM", ""),
        service_reply("service:x://a"),
        noise(1, 100),
    ];
    for request in &silent {
        host.0.send_to(request, server.at("slp")).unwrap();
    }
    assert_eq!(host.ask(&service_request(0x20, "192.0.2.1", "service:RMM", ""), server.at("slp")), service_reply(&url));
}

#[test]
fn it_registers_with_a_directory_agent_that_it_is_given_and_leaves_it() {
    let scratch = Scratch::with_volume();
    let agent = Udp::bind("127.0.0.1:0");
    let server = Server::configured(&scratch, &format!("slp.directory_agents = ['{}']", agent.0.local_addr().unwrap()));
    let (search, module) = agent.receive();
    assert_eq!(search[16..], strings(&["", "service:directory-agent", "DEFAULT", "", ""]));
    agent.0.send_to(&da_advert("service:directory-agent://127.0.0.1"), module).unwrap();
    let kinds =
        ["RMM:IRIG106", "RMM:IRIG 106", "RMM.RCC:IRIG106", "RMM.RCC:IRIG 106"].map(|kind| format!("service:{kind}"));
    let urls = kinds.each_ref().map(|kind| strings(&[&format!("{kind}://127.0.0.1:{}", server.port("telnet"))]));
    for (kind, url) in kinds.iter().zip(&urls) {
        let registration = agent.receive().0;
        let start = [&[0, 0x2A, 0x30][..], url, &[0], &strings(&[kind, "DEFAULT"])].concat();
        assert!((registration[1], registration[5]) == (3, 0x40) && registration[16..].starts_with(&start), "{kind}");
        // RFC 2609 allows no space in a type, so an agent may refuse those.
        let code = [0, 2 * u8::from(kind.contains(' '))];
        agent
            .0
            .send_to(&[b"\x02\x05\0\0\x12\0\0\0\0\0", &registration[10..12], b"\0\x02en", &code].concat(), module)
            .unwrap();
    }
    server.wait_for_log("registered with the directory agent");
    server.wait_for_log("refuses it with error 2");
    server.stop(Signal::TERM);
    for url in urls {
        let farewell = agent.receive().0;
        assert!(farewell[1] == 4 && farewell.windows(url.len()).any(|part| part == url));
    }
}

#[test]
fn hosts_off_the_allow_list_get_nothing() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "allow = ['127.0.0.2/31', '::1']");
    for service in ["telnet", "ftp", "iscsi", "slp"] {
        assert!(is_closed(&mut connect(server.port(service))), "{service}");
    }
    let stranger = Udp::bind("127.0.0.1:0");
    let friend = Udp::bind("127.0.0.3:0");
    let request = service_request(0, "", "service:RMM", "");
    stranger.0.send_to(&request, server.at("slp")).unwrap();
    assert_eq!(friend.ask(&request, server.at("slp"))[1], 2);
    stranger.0.set_nonblocking(true).unwrap();
    assert!(stranger.0.recv(&mut [0; 100]).is_err());
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    socket.connect(&server.at("telnet").into()).unwrap();
    assert!(!is_closed(&mut TcpStream::from(socket)));
}

#[test]
#[ignore = "needs libiscsi's tools"]
fn chap_lets_in_only_the_right_secret() {
    let scratch = Scratch::with_volume();
    let server = Server::configured(&scratch, "[iscsi]\nchap_user = 'station'\nchap_secret = 'twelve-chars'");
    let inquire = |login: &str| scratch.run("iscsi-inq", [server.iscsi_url(0).replace("//", &format!("//{login}"))]);
    assert_has(&inquire("station%twelve-chars@").ok().stdout, "SoftRMM");
    for wrong in ["", "station%twelve-chart@", "other%twelve-chars@"] {
        assert_has(&inquire(wrong).stderr, "Authentication failure");
    }
    assert_ne!(scratch.run("iscsi-ls", [format!("iscsi://{}", server.at("iscsi"))]).code, Some(0));
    // Asking to go straight on, with CHAP agreed and not done, leads nowhere.
    let mut host = Initiator::connect(server.port("iscsi"));
    let keys =
        ["InitiatorName=iqn.2024-01.example:host", &format!("TargetName={}", server.iqn()), "AuthMethod=None,CHAP"];
    assert_eq!(host.login_step(0x83, &keys).header[1], 0);
    assert_eq!(host.login_step(0x83, &[]).login_status(), [2, 1]);
    assert!(!server.log().contains("twelve"));
}

#[test]
fn tcpports_moves_ftp_and_iscsi_too() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let [ftp, iscsi] = free_ports("127.0.0.1");
    server.telnet().expect(&[
        (&format!(".TCPPORTS ,{ftp},{iscsi}"), &format!("{},{ftp},{iscsi}", server.port("telnet"))),
        (".RESET", ""),
    ]);
    wait_until("they have moved", || server.ready_now()["ftp"] == ftp);
    Ftp::logged_in(ftp).expect(&[("SIZE a", 213)]);
    Initiator::ready(iscsi, server.iqn(), &[]).ping();
}

#[test]
fn ports_and_the_address_are_saved_and_used_from_the_next_reset() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let ftp = server.port("ftp");
    let iscsi = server.port("iscsi");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let new = taken.local_addr().unwrap().port();
    telnet.expect(&[
        (".RMMIP", "RMMIP 10.9.3.2/8 10.9.3.1"),
        (".RMMIP 10.1.1.1", "RMMIP 10.1.1.1/8 10.9.3.1"),
        (".RMMIP 192.168.1.5/24", "RMMIP 192.168.1.5/24"),
        (".RMMIP 192.168.1.5/24 192.168.2.1", "E 01"),
        (".RMMIP 192.168.1.255/24", "E 01"),
        (".RMMIP 224.0.0.1", "E 01"),
        (".TCPPORTS 0", "E 01"),
        (".TCPPORTS 1,2,3,4", "E 01"),
        (&format!(".TCPPORTS {ftp}"), "E 01"),
        (&format!(".TCPPORTS {new}, ,"), &format!("{new},{ftp},{iscsi}")),
        (".RESET", ""),
    ]);
    server.wait_for_log("the ports stay as they were");
    drop(taken);
    server.telnet().expect(&[(&format!(".TCPPORTS {new}"), &format!("{new},{ftp},{iscsi}")), (".RESET", "")]);
    wait_until("the ready file has the new port", || server.ready_now()["telnet"] == new);
    assert!(TcpStream::connect(server.at("telnet")).is_err());
    assert_eq!(Telnet::connect(new).ask(".STATUS"), "S 01 00 00");
    let found = Udp::bind("127.0.0.1:0").ask(&service_request(0, "", "service:RMM", ""), server.at("slp"));
    assert_eq!(found, service_reply(&format!("service:RMM:IRIG106://127.0.0.1:{new}")));
    drop(server);

    let mut command = scratch.command(RMM);
    command.args(["serve", "v.img", "--ftp-port", "0", "--iscsi-port", "0", "--slp-port", "0"]);
    let server = Server::spawn(&scratch, command);
    assert_eq!((server.port("telnet"), server.telnet().ask(".RMMIP")), (new, "RMMIP 192.168.1.5/24".into()));
}

#[test]
fn time_ptp_follows_the_system_clock_until_the_time_is_set() {
    let scratch = Scratch::with_volume();
    let is_current =
        |server: &Server| server.telnet().ask(".DATE")[5..].parse::<jiff::civil::Date>().unwrap().year() > 2020;
    let server = Server::configured(&scratch, "clock.ptp = 'system'");
    server.telnet().expect(&[(".MEDIA E", "PROTOCOLS FTP ISCSI PTP"), (".DATE 2002-12-31", "DATE 2002-12-31")]);
    assert!(!is_current(&server) && server.telnet().ask(".time ptp").starts_with("TIME ") && is_current(&server));
    drop(server);
    let server = Server::start(&scratch, &["v.img"]);
    assert!(
        is_current(&server) && server.telnet().ask(".DATE 2002-01-01") == "DATE 2002-01-01" && !is_current(&server)
    );
    drop(server);
    scratch.write("rmm.toml", "clock.ptp = '/dev/null'");
    scratch.rmm(["serve", "v.img", "--config", "rmm.toml"]).fails(1, "cannot use /dev/null");
}

#[test]
fn systemd_hears_of_readiness_and_gets_its_watchdog() {
    let scratch = Scratch::new();
    let socket = std::os::unix::net::UnixDatagram::bind(scratch.path("notify")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = scratch.command("sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$@\"", "-", RMM, "serve"]).args(FREE_PORTS);
    command.env("NOTIFY_SOCKET", scratch.path("notify")).env("WATCHDOG_USEC", "400000");
    let _server = Server::spawn(&scratch, command);
    for expected in ["STATUS=Serving at 127.0.0.1", "READY=1", "WATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1"] {
        let mut buffer = [0; 100];
        let length = socket.recv(&mut buffer).unwrap();
        assert_eq!(String::from_utf8_lossy(&buffer[..length]).trim(), expected);
    }
}

#[test]
#[ignore = "needs curl"]
fn with_its_usb_disk_not_plugged_in_the_module_has_no_media() {
    let scratch = Scratch::new();
    let server = Server::start(&scratch, &["usb:ffff:ffff:none-such"]);
    server.telnet().expect(&[
        (".FILES", "E 03"),
        (".MOUNT", "E 03"),
        (".SANITIZE", "E 03"),
        (".BBREAD 0", "E 03"),
        (".STATUS", "S 01 00 00"),
    ]);
    server.ftp().expect(&[("SIZE 1", 450)]);
    assert_eq!(server.iscsi().run(&[0; 6]).check(), [2, 0x3A, 0]);
    assert_has(&server.log(), "usb:ffff:ffff:none-such is not plugged in");
    assert_eq!(server.api().get("/api/status")["media"]["why_not"], "usb:ffff:ffff:none-such is not plugged in");
    server.telnet().ask(".RMMIP 192.168.1.5/24");
    drop(server);
    assert_eq!(Server::start(&scratch, &["usb:ffff:ffff:none-such"]).telnet().ask(".RMMIP"), "RMMIP 192.168.1.5/24");
    scratch.rmm(["serve", "usb:nonsense"]).fails(1, "expected usb:VID:PID");
}
