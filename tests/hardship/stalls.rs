//! Clients that stall, never read or vanish. The module's clock is moved on, so that no test waits.
//!
//! Each time limit is tried 10 s before it and at it, so that a client is let go, and not early.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use socket2::SockRef;

use crate::support::*;

/// The seconds that a busy machine may add to the time that a test skips.
const MARGIN: usize = 10;

struct Module {
    server: Server,
    scratch: Scratch,
}

impl Module {
    fn start(scratch: Scratch, arguments: &[&str]) -> Self {
        scratch.write("skipped", "");
        let arguments = [&["v.img", "--profile", "recorder", "--stream-port", "0"], arguments].concat();
        let server = Server::with_environment(&scratch, &arguments, &[("LD_PRELOAD", &scratch.stand_in("clock"))]);
        Self { server, scratch }
    }

    /// Lets the module see what was sent, and wakes its timers.
    fn settle(&self) {
        for _ in 0..3 {
            self.server.telnet().expect(&[(".IRIG106", "17")]);
            std::thread::sleep(Duration::from_millis(30));
        }
    }

    fn skip(&self, seconds: usize) {
        self.settle();
        let mut file = std::fs::File::options().append(true).open(self.scratch.path("skipped")).unwrap();
        file.write_all(&vec![0; seconds]).unwrap();
        self.settle();
    }

    /// Waits until the module has read what the client sent. Its timer starts then, and must start before a skip.
    fn wait_until_read(&self, client: &TcpStream) {
        let module_port = client.peer_addr().unwrap().port();
        let client_port = client.local_addr().unwrap().port();
        let ends = format!("0100007F:{module_port:04X} 0100007F:{client_port:04X}");
        let is_empty =
            |line: &str| line.contains(&ends) && line.split_whitespace().nth(4).unwrap().ends_with(":00000000");
        wait_until("the module has read it", || {
            std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_empty)
        });
    }

    fn skip_until(&self, what: &str, condition: impl Fn() -> bool) {
        wait_until(what, || {
            self.skip(120);
            condition()
        });
    }

    fn sent(&self, service: &str, bytes: &[u8]) -> TcpStream {
        let mut stream = connect(self.server.at(service));
        stream.write_all(bytes).unwrap();
        stream
    }

    fn get(&self, path: &str) -> String {
        format!("GET {path}?token={} HTTP/1.1\r\nHost: localhost\r\n\r\n", self.server.api().token)
    }
}

/// Takes whatever has come, and says whether more may follow.
fn is_open(mut stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    stream.read_to_end(&mut Vec::new()).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

#[test]
fn a_client_that_stalls_is_kept_until_its_limit_and_no_longer() {
    let module = Module::start(Scratch::with_volume(), &[]);
    let mut uploader = module.server.ftp();
    let token = module.server.api().token;
    let post = format!("POST /api/command?token={token} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{{");
    let clients: [(&str, usize, &mut dyn FnMut() -> TcpStream); 10] = [
        ("an iSCSI login", 15, &mut || module.sent("iscsi", b"\x43\x87")),
        ("an SLP request", 30, &mut || module.sent("slp", b"\x02\x01")),
        ("HTTP headers", 30, &mut || module.sent("http", b"GET / HT")),
        ("an idle HTTP connection", 30, &mut || module.sent("http", module.get("/api/status").as_bytes())),
        ("an FTP login", 60, &mut || module.sent("ftp", b"USER IRIG")),
        ("an HTTP body", 120, &mut || module.sent("http", post.as_bytes())),
        ("an FTP upload", 120, &mut || uploader.open("STOR recorder_configuration_file_SAVE_1")),
        ("TMATS text", 120, &mut || module.sent("telnet", b".TMATS WRITE\r\nG\\106")),
        ("a packet of a stream", 120, &mut || module.sent("stream", &data_packet(1, 0, 1000)[..500])),
        ("an idle FTP session", 1800, &mut || module.server.ftp().0.into_inner()),
    ];
    for (what, limit, client) in clients {
        let stream = client();
        module.wait_until_read(&stream);
        module.skip(limit - MARGIN);
        assert!(is_open(&stream), "{what}");
        module.skip(MARGIN);
        wait_until(&format!("{what} is given up"), || !is_open(&stream));
    }
}

#[test]
fn a_client_that_never_reads_holds_no_descriptor_and_stops_no_erase() {
    let module = Module::start(Scratch::with_files("40MiB", &[("a", &vec![1; 31 << 20])]), &[]);
    module.settle();
    let before = module.server.descriptors();
    let mut ftp = module.server.ftp();
    let mut iscsi = module.server.iscsi();
    iscsi.begin(0xC1, &read_10(2, 63_000), 63_000 * 512, &[]);
    let _others = [
        ftp.open("RETR a"),
        module.sent("http", module.get("/api/files/a").as_bytes()),
        module.sent("telnet", &b".BBREAD 1\r\n".repeat(200)),
    ];
    module.skip(120 - MARGIN);
    assert!(module.server.descriptors() >= before + 5);
    // The wait begins anew whenever the socket's buffer has grown.
    module.skip_until("only the FTP session is left", || module.server.descriptors() <= before + 1);
    assert_eq!(ftp.code(), 426);
    assert_eq!(module.server.telnet().job(".ERASE"), "S 01 00 00");
}

#[test]
fn a_stalled_upload_on_lun_1_gives_way() {
    let module = Module::start(Scratch::with_volume(), &[]);
    let mut hosts: Vec<_> = (0..8).map(|_| module.server.iscsi()).collect();
    for host in &mut hosts {
        host.send_bytes(b".TMATS WRITE\r\nG\\106:17;\r\n");
    }
    module.skip(120 - MARGIN);
    module.server.telnet().expect(&[(".TMATS WRITE\r\nEND", "E 05")]);
    hosts[0].send_bytes(b"G\\PN:x;\r\n");
    module.skip(MARGIN);
    module.server.telnet().expect(&[(".TMATS WRITE\r\nEND", "")]);
    assert_eq!([hosts[0].ask("END"), hosts[1].ask("END")], ["*", "E 05\r\n*"]);
    module.server.telnet().expect(&[(".TMATS READ", "G\\106:17;\nG\\PN:x;")]);
}

#[test]
fn a_serial_port_takes_commands_again_after_half_a_text() {
    let mut terminal = Terminal::open();
    let module = Module::start(Scratch::with_volume(), &["--serial", &terminal.path]);
    terminal.reply();
    terminal.file.write_all(b".TMATS WRITE\r\nG\\106:17;\r\n").unwrap();
    module.skip(120 - MARGIN);
    assert_eq!(terminal.ask("END"), "*");
    terminal.file.write_all(b".TMATS WRITE\r\nG\\1").unwrap();
    module.skip_until("it is given up", || module.server.log().contains("has not come"));
    assert_eq!([terminal.reply(), terminal.ask(".TMATS READ")], ["E 05\r\n*", "G\\106:17;\r\n*"]);

    assert_eq!(terminal.ask(".TMATS WRITE\r\nEND\r\n.PBWRITE P 20") + &terminal.reply(), "**");
    terminal.file.write_all(b".PBWRITE D\r\nthe first part").unwrap();
    module.skip_until("it is given up", || module.server.log().matches("has not come").count() == 2);
    terminal.file.write_all(b" and more\n.ERASE\n").unwrap();
    module.skip_until("so is the rest", || module.server.log().matches("has not come").count() == 3);
    assert_eq!([terminal.reply(), terminal.reply(), terminal.ask(".IRIG106")], ["E 05\r\n*", "E 05\r\n*", "17\r\n*"]);
    assert!(module.server.file("a") == module.scratch.read("a"));
}

#[test]
fn a_reader_of_replays_that_has_gone_gives_up_its_place() {
    let module = Module::start(Scratch::with_volume(), &[]);
    module.server.telnet().expect(&[(".PUBLISH_TCP START 0", "")]);
    let recorder = || module.server.api().get("/api/recorder");
    let reader = connect(recorder()["tcp_port"].as_u64().unwrap() as u16);
    reader.shutdown(Shutdown::Write).unwrap();
    let outlets = || recorder()["destinations"].as_array().unwrap().len();
    module.settle();
    assert_eq!(outlets(), 1);
    // The reader resets the connection, as its host would in answer to our keep-alive.
    SockRef::from(&reader).set_linger(Some(Duration::ZERO)).unwrap();
    drop(reader);
    wait_until("it is dropped", || outlets() == 0);
}

/// The keep-alive timer is the kernel's, which the test cannot move on. So this only checks that it runs.
#[test]
#[ignore = "needs ss"]
fn an_idle_session_is_probed_in_case_its_host_has_vanished() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let _sessions = (server.telnet(), server.ftp(), server.iscsi());
    for service in ["telnet", "ftp", "iscsi"] {
        let filter = format!("sport = :{}", server.port(service));
        wait_until(service, || scratch.run("ss", ["-Htno", &filter]).ok().stdout.contains("timer:(keepalive,"));
    }
}

#[test]
fn a_log_that_nobody_reads_stops_neither_the_services_nor_a_signal() {
    let scratch = Scratch::with_volume();
    scratch.run("mkfifo", ["pipe"]).ok();
    let pipe = std::fs::File::options().read(true).write(true).open(scratch.path("pipe")).unwrap();
    let mut command = scratch.command("sh");
    command.args(["-c", "exec \"$@\" 2>pipe", "-", RMM, "serve", "v.img", "--verbose"]).args(FREE_PORTS);
    let server = Server::spawn(&scratch, command);
    let mut telnet = server.telnet();
    let mut flood = || {
        for _ in 0..4000 {
            telnet.expect(&[(".STATUS", "S 01 00 00")]);
        }
    };
    flood();
    rustix::io::ioctl_fionbio(&pipe, true).unwrap();
    let mut log = Vec::new();
    wait_until("the gap is told", || {
        let _ = (&pipe).read_to_end(&mut log);
        String::from_utf8_lossy(&log).contains("left out, since it was not read")
    });
    flood();
    assert_eq!(server.stop(rustix::process::Signal::TERM), Some(0));
}

#[test]
#[ignore = "needs curl"]
fn a_slow_upload_gives_the_media_up_to_a_reset_to_a_recording_or_in_time() {
    let module = Module::start(Scratch::with_volume(), &[]);
    let token = module.server.api().token;
    let request =
        format!("PUT /api/files/slow?token={token} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n1");
    let begin = || {
        let upload = module.sent("http", request.as_bytes());
        module.server.telnet().wait_for_state("05");
        module.wait_until_read(&upload);
        upload
    };
    let reply = |upload: &mut TcpStream, rest: &[u8]| {
        upload.write_all(rest).unwrap();
        upload.shutdown(Shutdown::Write).unwrap();
        let mut reply = String::new();
        upload.read_to_string(&mut reply).unwrap();
        reply
    };

    // Neither MiB of this upload takes 10 s, but both together do.
    let mut upload = module.sent("http", request.replace("Length: 9", "Length: 2097152").as_bytes());
    module.server.telnet().wait_for_state("05");
    module.server.telnet().expect(&[(".RECORD", "E 02")]);
    module.skip(6);
    upload.write_all(&vec![0; 1 << 20]).unwrap();
    module.wait_until_read(&upload);
    module.skip(4);
    module.server.telnet().expect(&[(".RECORD flight", "")]);
    let refusal = reply(&mut upload, b"");
    assert_has(&refusal, "409 Conflict");
    assert_has(&refusal, "a recording needed the media");
    // The upload's end has not ended the recording.
    assert!(module.server.telnet().ask(".STATUS").starts_with("S 05"));
    module.server.telnet().job(".STOP");

    let mut upload = begin();
    for byte in [b"2", b"3"] {
        module.skip(50);
        upload.write_all(byte).unwrap();
        module.wait_until_read(&upload);
    }
    assert!(module.server.telnet().ask(".STATUS").starts_with("S 05"));
    module.skip(20);
    module.server.telnet().wait_for_state("01");
    assert_has(&reply(&mut upload, b""), "the rest of the file did not come");

    let mut upload = begin();
    let api = module.server.api();
    api.post("/api/command", serde_json::json!({ "command": ".RESET" })).json();
    wait_until("the media is free", || api.get("/api/status")["state"] == 1);
    assert_has(&reply(&mut upload, b"23456789"), "the module was reset");
    assert!(!module.scratch.extracted("v.img").contains_key("slow"));
}
