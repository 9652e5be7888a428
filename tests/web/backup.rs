//! The backup of an appliance's keys and reports, on a bay that is empty. `tests/appliance` restores under a served disk.

use serde_json::{Value, json};

use crate::support::*;

fn appliance(scratch: &Scratch, home: &str) -> Server {
    appliance_with(scratch, home, "")
}

fn appliance_with(scratch: &Scratch, home: &str, settings: &str) -> Server {
    scratch.write("appliance.toml", settings);
    let home = scratch.path(home).display().to_string();
    Server::with_environment(
        scratch,
        &["usb:ffff:ffff:none-such", "--config", "appliance.toml"],
        &[("XDG_STATE_HOME", &home)],
    )
}

fn sanitize(scratch: &Scratch, state: &str, more: &[&str]) {
    scratch.rmm([&["sanitize", "v.img", "--yes", "--state", state], more].concat()).ok();
}

fn download(scratch: &Scratch, home: &str, file: &str) {
    let reply = appliance(scratch, home).api().request("/api/backup", &[]);
    assert_eq!(reply.status, 200);
    scratch.write(file, reply.body);
}

fn restore(scratch: &Scratch, server: &Server, file: &str) -> Response {
    server.api().request("/api/backup", &["--upload-file", &scratch.path(file).display().to_string()])
}

fn outcome(reply: &Response) -> Value {
    let reply = reply.json();
    json!([reply["restored"], reply["already_here"], reply["set_beside"]])
}

/// The sum and the path of each file in a folder, but for those of the bay.
fn listing(scratch: &Scratch, folder: &str) -> String {
    let script = "cd \"$0\"; find . -type f ! -path '*/bay-*' -exec sha256sum {} ';' | sort -k 2";
    scratch.run("sh", ["-ec", script, folder]).ok().stdout
}

#[test]
#[ignore = "needs curl"]
fn a_new_machine_gets_every_key_and_record_and_its_chain_goes_on() {
    let scratch = Scratch::with_volume();
    sanitize(&scratch, "old/rmm/disk-A%20B", &["--station", "old/rmm/panel-station"]);
    sanitize(&scratch, "old/rmm/disk-C", &[]);
    scratch.rmm(["verify", "v.img", "--state", "old/rmm/disk-C"]).ok();
    let evidence = listing(&scratch, "old/rmm");
    for secret in ["disk-C/directory.saved", "disk-C/token.json", "disk-C/setup-01.tmats", "flights.img"] {
        scratch.write(&format!("old/rmm/{secret}"), "NOT FOR A BACKUP");
    }
    let contents = appliance(&scratch, "old").api().get("/api/backup/contents");
    assert_eq!(contents, json!({ "reports": 2, "keys": 2, "left_out": [] }));
    download(&scratch, "old", "backup.tar");
    assert!(!String::from_utf8_lossy(&scratch.read("backup.tar")).contains("NOT FOR A BACKUP"));
    scratch.run("sh", ["-ec", "mkdir out; cd out; tar xf ../backup.tar; sha256sum --check --strict SHA256SUMS"]).ok();

    // The new machine has served one of the disks already.
    drop(Server::start(&scratch, &["v.img", "--state", "new/rmm/disk-C"]));
    let token = scratch.read("new/rmm/disk-C/token.json");
    // It has also made a station's key of its own, which has signed nothing.
    let server = appliance_with(&scratch, "new", "sanitize.station = 'new/rmm/panel-station'");
    let unused_key = listing(&scratch, "new/rmm/panel-station");
    let all = json!(["disk-A%20B", "disk-C", "panel-station"]);
    assert_eq!(outcome(&restore(&scratch, &server, "backup.tar")), json!([all, [], []]));
    assert_eq!(outcome(&restore(&scratch, &server, "backup.tar")), json!([[], all, []]));
    assert_eq!(scratch.read("new/rmm/disk-C/token.json"), token);
    std::fs::remove_file(scratch.path("new/rmm/disk-C/token.json")).unwrap();
    assert_eq!(listing(&scratch, "new/rmm/panel-station~2"), unused_key);
    std::fs::remove_dir_all(scratch.path("new/rmm/panel-station~2")).unwrap();
    assert_eq!(listing(&scratch, "new/rmm"), evidence);
    assert_eq!(scratch.run("find", ["new", "-name", "*signing-key.json", "-printf", "%m "]).stdout, "600 600 ");
    assert_eq!(server.api().get("/api/archive")["disks"].as_array().unwrap().len(), 2);

    sanitize(&scratch, "new/rmm/disk-C", &[]);
    scratch.rmm(["verify", "v.img", "--state", "new/rmm/disk-C"]).ok();
    scratch.rmm(["audit", "new/rmm/disk-C/records", "--public-key", "old/rmm/disk-C/public-key.pem"]).ok();
}

#[test]
#[ignore = "needs curl"]
fn no_restore_costs_the_machine_a_key_a_record_or_a_saved_directory() {
    let scratch = Scratch::with_volume();
    sanitize(&scratch, "old/rmm/disk-A", &[]);
    download(&scratch, "old", "earlier.tar");
    sanitize(&scratch, "old/rmm/disk-A", &[]);
    download(&scratch, "old", "later.tar");
    let later = listing(&scratch, "old/rmm/disk-A");

    let server = appliance(&scratch, "new");
    assert_eq!(outcome(&restore(&scratch, &server, "earlier.tar")), json!([["disk-A"], [], []]));
    scratch.write("rmm.toml", "http.token = 'a-token-of-16-letters'");
    let holder = Server::start(&scratch, &["v.img", "--state", "new/rmm/disk-A", "--config", "rmm.toml"]);
    restore(&scratch, &server, "later.tar").fails(409, "0 of 1 folders are restored, but not disk-A: it is in use");
    drop(holder);
    assert_eq!(outcome(&restore(&scratch, &server, "later.tar")), json!([["disk-A"], [], []]));
    assert_eq!(outcome(&restore(&scratch, &server, "earlier.tar")), json!([[], ["disk-A"], []]));
    assert_eq!(listing(&scratch, "new/rmm/disk-A"), later);

    sanitize(&scratch, "signed/rmm/disk-A", &[]);
    std::fs::create_dir_all(scratch.path("overwritten/rmm/disk-A")).unwrap();
    scratch.write("overwritten/rmm/disk-A/directory.saved", "the only copy of a directory");
    for home in ["signed", "overwritten"] {
        let own = listing(&scratch, &format!("{home}/rmm/disk-A"));
        let server = appliance(&scratch, home);
        for _ in 0..2 {
            assert_eq!(outcome(&restore(&scratch, &server, "later.tar")), json!([[], [], ["disk-A~2"]]));
        }
        assert_eq!(listing(&scratch, &format!("{home}/rmm/disk-A")), own);
        assert_eq!(listing(&scratch, &format!("{home}/rmm/disk-A~2")), later);
    }
}

#[test]
#[ignore = "needs curl and a C compiler"]
fn an_unfinished_sanitize_and_a_damaged_folder_are_kept_but_never_used() {
    let scratch = Scratch::with_volume();
    let module = Server::start(&scratch, &["v.img", "--state", "old/rmm/disk-SET-UP"]);
    module.telnet().expect(&[(".TMATS WRITE\r\nG\\106:17;\r\nEND", ""), (".TMATS SAVE 2", "")]);
    assert_eq!(module.telnet().ask(".SETUP 2"), "SETUP 2");
    drop(module);
    sanitize(&scratch, "old/rmm/disk-DAMAGED", &[]);
    scratch.write("old/rmm/disk-DAMAGED/module.json", "{");
    scratch.rmm(["image", "create", "cut.img", "--size", "8MiB"]).ok();
    let mut cut_off = scratch.command(RMM);
    cut_off.args(["sanitize", "cut.img", "--yes", "--state", "old/rmm/disk-CUT"]).env("KILL_AT_WRITE", "12");
    assert_eq!(Ran::of(cut_off.env("LD_PRELOAD", scratch.stand_in("disk"))).code, None);
    download(&scratch, "old", "backup.tar");

    let reply = restore(&scratch, &appliance(&scratch, "new"), "backup.tar");
    assert_eq!(outcome(&reply), json!([["disk-SET-UP"], [], ["disk-CUT~2", "disk-DAMAGED~2"]]));
    assert_eq!(listing(&scratch, "new/rmm/disk-CUT~2"), listing(&scratch, "old/rmm/disk-CUT"));
    assert!(!scratch.path("new/rmm/disk-CUT").exists() && !scratch.path("new/rmm/disk-DAMAGED").exists());
    let module = Server::start(&scratch, &["v.img", "--state", "new/rmm/disk-SET-UP"]);
    assert_eq!(module.telnet().ask(".SETUP"), "SETUP NONE");
}

#[test]
#[ignore = "needs curl"]
fn a_backup_that_is_cut_changed_or_foreign_restores_nothing() {
    let scratch = Scratch::with_volume();
    sanitize(&scratch, "old/rmm/disk-A", &[]);
    download(&scratch, "old", "backup.tar");
    let whole = scratch.read("backup.tar");
    let server = appliance(&scratch, "new");
    let refuses = |bytes: &[u8], why: &str| {
        scratch.write("bad.tar", bytes);
        let reply = restore(&scratch, &server, "bad.tar");
        reply.fails(400, why);
        reply.fails(400, "nothing was restored");
        assert_eq!(listing(&scratch, "new"), "");
    };
    let position = |text: &str| whole.windows(text.len()).position(|it| it == text.as_bytes()).unwrap();
    for length in [1024, 1500, whole.len() / 2, position("SHA256SUMS"), position("SHA256SUMS") + 600] {
        refuses(&whole[..length], "damaged or cut short");
    }
    let changed_at = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    refuses(&changed_at(position("%PDF") + 100, b'!'), "its files do not have their sums");
    refuses(&changed_at(position("\"format\": 1") + 10, b'7'), "the backup has format 7");
    refuses(b"", "this is not a backup");
    refuses(&scratch.read("v.img")[..40_000], "this is not a backup");

    // GNU tar puts each of these behind a sound first file.
    scratch.run("tar", ["xf", "backup.tar", "rmm-backup.json"]).ok();
    scratch.write("file", "x");
    std::os::unix::fs::symlink("/", scratch.path("link")).unwrap();
    let long_name = format!("disk-A/reports/{}", "x".repeat(200));
    for (file, name) in [
        ("file", "../module.json"),
        ("file", "disk-A/reports/../../../x"),
        ("file", "/disk-A/module.json"),
        ("file", "disk-A/token.json"),
        ("file", "bay-usb-auto/module.json"),
        ("file", &long_name),
        ("link", "disk-A/module.json"),
    ] {
        let rename = format!("--transform=s|^{file}$|{name}|");
        scratch.run("tar", ["--create", "--absolute-names", "-f", "made.tar", &rename, "rmm-backup.json", file]).ok();
        refuses(&scratch.read("made.tar"), "since it holds");
    }
}

#[test]
#[ignore = "needs curl"]
fn a_backup_that_would_lack_a_folder_must_be_asked_for() {
    let scratch = Scratch::with_volume();
    sanitize(&scratch, "old/rmm/disk-A", &[]);
    std::fs::create_dir_all(scratch.path("old/rmm/station/station-signing-key.json")).unwrap();
    let server = appliance(&scratch, "old");
    server.api().request("/api/backup", &[]).fails(409, "a backup would lack station: station-signing-key.json");
    assert_eq!(server.api().request("/api/backup?partial=true", &[]).status, 200);
    assert_eq!(server.api().visit("/api/backup?partial=true", &[]).status, 401);
    Server::start(&scratch, &["v.img"]).api().request("/api/backup", &[]).fails(409, "copy its state folder instead");
}
