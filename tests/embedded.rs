//! The library: a module leaves nothing behind, whether it has run or has failed to start.
//!
//! This is a program of its own with one test, since it counts the threads and descriptors of the process.
#![allow(clippy::unwrap_used, reason = "failing loudly is a test's job")]

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use rmm::{Builder, Module};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

/// The names of the threads, and what the descriptors lead to.
fn resources() -> Vec<String> {
    let list = |folder| fs::read_dir(folder).unwrap().flatten().map(|entry| entry.path());
    let threads = list("/proc/self/task").filter_map(|task| fs::read_to_string(task.join("comm")).ok());
    let files = list("/proc/self/fd").filter_map(|file| Some(fs::read_link(file).ok()?.display().to_string()));
    let mut all: Vec<_> = threads.chain(files).collect();
    all.sort();
    all
}

/// Waits until the process has only the resources that it had `before`. Some threads take a while to see that they are
/// to end.
fn assert_back_to(before: &[String], case: &str) {
    let started = Instant::now();
    while resources() != before && started.elapsed() < Duration::from_secs(30) {
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(resources(), before, "{case}");
    assert!(!Path::new("bus").exists(), "{case}");
    assert_eq!(fs::read_dir("tmp").unwrap().count(), 0, "{case}");
}

/// A recorder with every service, and with `more` settings in place of those of the same key.
fn full_recorder(serial_port: &str, more: &str) -> Builder {
    let serial = format!("serial = [{serial_port:?}]");
    let usual = [
        "media = 'v.img'",
        "sbp2 = 'bus'",
        &serial,
        "irig168.port = 0",
        "transcript = 'transcript'",
        "junit = 'junit.xml'",
        "scenario = 'scenario.toml'",
    ];
    let is_kept = |line: &&str| !more.lines().any(|new| new.split(' ').next() == line.split(' ').next());
    let mut lines: Vec<_> = usual.into_iter().filter(is_kept).collect();
    lines.push(more);
    Module::builder().recorder().config(lines.join("\n"))
}

fn try_every_ending(serial_port: &str) {
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let tcp_port = tcp.local_addr().unwrap().port();
    let udp_port = udp.local_addr().unwrap().port();
    // The runtime keeps a pipe for signals from its first start on.
    drop(tokio::runtime::Runtime::new().unwrap());
    let before = resources();

    // A drop in the middle of a recording, with a host connected and a scenario under way.
    let module = full_recorder(serial_port, "").start().unwrap();
    assert_eq!(module.command(".ERASE").unwrap(), "");
    while !module.command(".RECORD a").unwrap().is_empty() {
        std::thread::yield_now();
    }
    let address = module.telnet();
    let mut host = BufReader::new(TcpStream::connect(module.telnet()).unwrap());
    host.get_mut().write_all(b".STATUS\r\n").unwrap();
    assert_eq!(host.by_ref().lines().next().unwrap().unwrap(), "*S 05 00 00");
    drop(module);
    assert!(TcpStream::connect(address).is_err() && host.read_to_end(&mut Vec::new()).unwrap() <= 1);
    assert_eq!(fs::read("v.img").unwrap()[512 + 9], 0xFF, "the recording is closed");
    drop(host);
    assert_back_to(&before, "a drop");

    // A drop in the middle of a sanitize, which a start that fails must not go on with.
    fs::File::options().write(true).open("v.img").unwrap().set_len(256 << 20).unwrap();
    let module = full_recorder(serial_port, "").start().unwrap();
    assert_eq!(module.command(".SANITIZE").unwrap(), "");
    drop(module);
    assert_back_to(&before, "a drop in a sanitize");
    let record = fs::read("v.img.state/sanitize.json").unwrap();

    fs::create_dir("damaged").unwrap();
    fs::write("damaged/token.json", "{").unwrap();
    fs::write("wild.toml", "[[step]]\nat = 0\nblocks = [{ id = 99999, fault = 'unreadable' }]").unwrap();
    let port = |service: &str, port: u16| format!("{service}.port = {port}");
    let failures = [
        ("media = 'missing'".into(), "does not exist"),
        ("media = ['scenario.toml', 'missing']".into(), "cannot serve missing"),
        ("state = '/dev/null/state'".into(), "the module's state"),
        ("faults = 'missing'".into(), "cannot read missing"),
        ("clock.source = '/dev/null'".into(), "real-time clock"),
        ("transcript = 'missing/transcript'".into(), "cannot write the transcript"),
        ("junit = 'missing/junit.xml'".into(), "cannot write the JUnit report"),
        ("interface = 'rmm-absent0'".into(), "rmm-absent0"),
        ("scenario = 'missing'".into(), "cannot read missing"),
        ("scenario = 'wild.toml'".into(), "no physical block 99999"),
        (port("stream", tcp_port), "The stream cannot listen"),
        (port("irig168", udp_port), "IRIG 168 cannot listen"),
        (format!("serial = [{serial_port:?}, 'missing']"), "as a serial port"),
        (port("telnet", tcp_port), "Telnet cannot listen"),
        (port("ftp", tcp_port), "FTP cannot listen"),
        (port("iscsi", tcp_port), "iSCSI cannot listen"),
        (port("slp", tcp_port), "SLP cannot listen"),
        ("sbp2 = 'missing/bus'".into(), "cannot serve SBP-2"),
        (port("http", tcp_port), "HTTP cannot listen"),
        ("state = 'damaged'".into(), "token.json is damaged"),
        (format!("media = 'flights'\n{}", port("http", tcp_port)), "HTTP cannot listen"),
    ];
    for (setting, cause) in failures {
        let error = full_recorder(serial_port, &setting).start().unwrap_err().to_string();
        assert!(error.contains(cause), "{setting}: {error}");
        assert_back_to(&before, &setting);
        assert!(fs::read("v.img.state/sanitize.json").unwrap() == record, "{setting}");
    }
    let module = full_recorder(serial_port, "").start().unwrap();
    assert!(module.command(".STATUS").unwrap().starts_with("S 04"), "a start that succeeds goes on with it");
}

#[test]
fn a_module_leaves_nothing_behind_after_a_drop_or_any_failure_to_start() {
    let scratch = tempfile::tempdir().unwrap();
    std::env::set_current_dir(scratch.path()).unwrap();
    fs::create_dir("tmp").unwrap();
    fs::create_dir("flights").unwrap();
    tempfile::env::override_temp_dir(&scratch.path().join("tmp")).unwrap();
    fs::write("v.img", vec![0; 1 << 20]).unwrap();
    fs::write("scenario.toml", "[[step]]\nat = '1h'\npulled = true").unwrap();
    let terminal = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&terminal).unwrap();
    unlockpt(&terminal).unwrap();
    try_every_ending(ptsname(&terminal, Vec::new()).unwrap().to_str().unwrap());
}
