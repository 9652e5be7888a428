//! `rmm doctor`, the file of defaults, and state that root touches. `scripts/test-appliance` has what needs systemd.

use std::os::unix::fs::{MetadataExt, chown};

use crate::support::*;

#[test]
fn the_doctor_names_each_fault_with_its_remedy() {
    let scratch = Scratch::with_volume();
    scratch.write("empty.img", "");
    for (settings, subject, text, remedy) in [
        ("read_only = yes", "settings", "read_only = yes", "Correct the file"),
        ("faults = 'none.toml'", "settings", "cannot read none.toml", "Correct the file"),
        ("transcript = 'none/run.jsonl'", "settings", "there is no folder for", "Correct the file"),
        ("media = 'empty.img'", "disks", "empty.img is empty", "Correct `media` in rmm.toml"),
        ("media = 'none.img'", "disks", "none.img is not there", "Correct `media` in rmm.toml"),
        ("media = 'usb:ffff:ffff:none-such'", "disks", "is not plugged in", "Plug in one disk"),
        ("media = 'v.img'\ninterface = 'none-such'", "network", "there is no port none-such", "Wired ports:"),
        ("media = 'v.img'\nclock.source = '/dev/rtc99'", "clock", "has no clock /dev/rtc99", "Fit one"),
        ("media = 'v.img'\nclock = { module = 'DS3231', bus = 999 }", "clock", "no I2C bus for the clock", "clock.bus"),
        ("clock.module = 'ds9999'", "settings", "ds1307, ds3231, mcp7940", "Correct the file"),
        ("clock.bus = 1", "settings", "clock.bus needs clock.module", "Correct the file"),
        ("clock.servers = ['pool.ntp.org']", "settings", "expected an IPv4 address", "Correct the file"),
        ("media = 'v.img'\nstate = '/dev/shm/none-such'", "state", "a restart may forget", "Mount a small partition"),
    ] {
        scratch.write("rmm.toml", settings);
        let report = scratch.rmm(["doctor", "--config", "rmm.toml", "--json"]).fails(1, "").json();
        let is_it = |it: &&serde_json::Value| it["level"] == "problem" && it["subject"] == subject;
        let finding = report["findings"].as_array().unwrap().iter().find(is_it).unwrap();
        assert_has(finding["text"].as_str().unwrap(), text);
        assert_has(finding["remedy"].as_str().unwrap(), remedy);
    }
    scratch.write("rmm.toml", "clock.source = '/dev/rtc99'");
    scratch.rmm(["serve", "v.img", "--config", "rmm.toml"]).fails(1, "this machine has no such clock");
}

#[test]
#[ignore = "needs curl"]
fn the_doctor_asks_a_module_that_runs_and_gives_its_link() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    scratch.write("ready", server.ready.to_string());
    scratch.write("rmm.toml", "media = 'v.img'\nready_file = 'ready'");
    let api = server.api();
    let said = || scratch.rmm(["doctor", "--config", "rmm.toml"]).stdout;
    assert_has(&said(), &format!("Front panel: {}/?token={}\n", api.base, api.token));
    assert_has(&said(), "ok       disks       the media is ready\n");
    api.faults(serde_json::json!({ "bit_fails": true }));
    server.telnet().job(".BIT");
    assert_has(&said(), "PROBLEM  disks       the last job has failed");
    api.faults(serde_json::json!({ "pulled": true }));
    assert_has(&said(), "PROBLEM  disks       there is no media: the cartridge is out\n");
    drop(server);
    assert_has(&said(), "PROBLEM  service     the module does not answer");
}

/// The level and the text of each finding on the network.
fn network_findings(ran: &Ran) -> Vec<String> {
    let report = ran.json();
    let findings = report["findings"].as_array().unwrap().iter().filter(|it| it["subject"] == "network");
    findings.map(|it| format!("{}: {}", it["level"].as_str().unwrap(), it["text"].as_str().unwrap())).collect()
}

#[test]
fn the_doctor_warns_of_a_tcp_port_that_another_program_has() {
    let scratch = Scratch::with_volume();
    let other = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = other.local_addr().unwrap().port();
    let findings_at = |address: &str| {
        let ports = format!("telnet.port = 0\nftp.port = 0\niscsi.port = {port}");
        scratch.write("rmm.toml", format!("media = 'v.img'\nbind = '{address}'\n{ports}"));
        network_findings(&scratch.rmm(["doctor", "--config", "rmm.toml", "--json"]))
    };
    let warning = format!("warning: a program listens on port {port}, which iSCSI needs");
    assert!(findings_at("127.0.0.1").contains(&warning) && findings_at("0.0.0.0").contains(&warning));
    assert!(!findings_at("127.0.0.2").contains(&warning));
}

#[test]
#[ignore = "needs root"]
fn the_doctor_says_ok_only_of_a_wired_port_that_it_has_checked_as_root() {
    let scratch = Scratch::with_volume();
    let findings = |settings: &str, preparation: &str| {
        scratch.write("rmm.toml", format!("media = 'v.img'\nhttp.enabled = false\n{settings}"));
        let network = "mount -t sysfs none /sys; ip link add near type veth peer far";
        let script = format!("{network}; {preparation} '{RMM}' doctor --config rmm.toml --json");
        network_findings(&scratch.run("unshare", ["--net", "--mount", "sh", "-ec", &script]))
    };
    let port = "interface = 'near'";
    let both_up = "ip link set near up; ip link set far up;";
    assert_eq!(findings(port, ""), ["warning: near is switched off, so its cable was not checked"]);
    assert_eq!(findings(port, "ip link set near up;"), ["problem: near has no link"]);
    assert_eq!(findings(port, both_up), ["ok: near is free for the module"]);
    assert_has(&findings(port, &format!("{both_up} setpriv --bounding-set=-net_raw"))[0], "may not manage near");
    assert_eq!(findings("tap = 'rmm0'", ""), ["warning: the TAP device was not checked, since only a start opens it"]);
}

#[test]
fn defaults_hold_where_the_configuration_says_nothing() {
    let scratch = Scratch::with_volume();
    let flags = ["--config", "rmm.toml", "--defaults", "defaults.toml"];
    let fails = |why| scratch.rmm(["serve"].iter().chain(&flags)).fails(1, why);
    fails("cannot read rmm.toml");
    scratch.write("defaults.toml", "media = 'v.img'\nidentity.vendor = 'ACME'\nidentity.product = 'Old'");
    assert_has(&Server::start(&scratch, &flags).telnet().ask(".IDENTIFY"), "ACME, Old");
    scratch.write("rmm.toml.txt", "read_only = true");
    fails("rename rmm.toml.txt to rmm.toml");
    scratch.write("rmm.toml", "\nread_onyl = true");
    fails("rmm.toml: TOML parse error at line 2");

    scratch.write("defaults.toml", "media = 'v.img'\ninterface = 'none-such'\nidentity.vendor = 'ACME'");
    scratch.write("rmm.toml", "\u{feff}bind = '127.0.0.1'\r\n[identity]\r\nproduct = 'New'");
    assert_has(&Server::start(&scratch, &flags).telnet().ask(".IDENTIFY"), "ACME, New");
}

#[test]
fn a_usb_name_is_never_taken_for_a_new_image_or_for_a_disk_to_destroy() {
    let scratch = Scratch::new();
    scratch.rmm(["image", "create", "usb:0781:5583", "--force"]).fails(1, "name its device");
    scratch.rmm(["sanitize", "usb:auto", "--yes"]).fails(1, "expected usb:VID:PID");
}

#[test]
#[ignore = "needs root"]
fn what_root_makes_in_the_services_folder_is_the_services_as_root() {
    let scratch = Scratch::with_volume();
    std::fs::create_dir(scratch.path("home")).unwrap();
    chown(scratch.path("home"), Some(4242), Some(4243)).unwrap();
    scratch.rmm(["sanitize", "v.img", "--yes", "--state", "home/new/disk"]).ok();
    let all = scratch.run("find", ["home"]).ok().stdout;
    assert!(all.contains("run-0001-pass.pdf"));
    for name in all.lines() {
        let found = scratch.path(name).metadata().unwrap();
        assert_eq!((found.uid(), found.gid()), (4242, 4243), "{name}");
    }
}
