//! `rmm download` and `rmm command` over the virtual bus, and the socket itself.

use serde_json::json;

use super::sbp2::Rig;
use crate::support::*;

/// Downloads `v.img` while another node resets the bus three times, each in the middle of a file.
pub fn download_through_bus_resets(scratch: Scratch) -> Sums {
    let rig = Rig::virtual_bus(scratch, &[]);
    let api = rig.server.api();
    let scratch = &rig.scratch;
    let mut other = rig.node(9);
    api.faults(json!({ "rate_limit": "2 Mbit/s" }));
    std::thread::scope(|scope| {
        let download = scope.spawn(|| scratch.rmm(["download", "sbp2:bus", "out", "--keep-names", "--json"]));
        let sent = || api.get("/api/sessions")["totals"]["sbp2"]["bytes_sent"].as_u64().unwrap_or(0);
        for _ in 0..3 {
            let before = sent();
            wait_until("more has come", || sent() > before + 30_000);
            other.reset_bus();
        }
        api.faults(json!({ "clear": true }));
        assert_eq!(download.join().unwrap().ok().json()["reconnections"], 0);
    });
    let transcript = api.request("/api/transcript", &[]).text();
    assert_eq!(transcript.matches("login to LUN 0").count(), 1, "{transcript}");
    assert_eq!(transcript.matches(r#""reconnect""#).count(), 3, "{transcript}");
    assert_eq!(api.broken_rules(), [""; 0]);
    std::fs::remove_file(scratch.path("out/SHA256SUMS")).unwrap();
    scratch.sums("out")
}

#[test]
#[ignore = "needs curl"]
fn a_download_comes_whole_through_bus_resets() {
    let scratch = Scratch::with_volume();
    let expected = scratch.extracted("v.img");
    assert_eq!(download_through_bus_resets(scratch), expected);
}

#[test]
fn the_whole_bad_block_procedure_runs_over_lun_1_in_binary() {
    let scratch = Scratch::marked(2 << 20);
    scratch.plan(&[(3, "keeps-data", ""), (13, "erase-fails", "")]);
    let rig = Rig::virtual_bus(scratch, &["--faults", "faults.toml", "--strict"]);
    let send =
        |words: &[&str]| rig.scratch.command(RMM).args(["command", "sbp2:bus"]).args(words).output().unwrap().stdout;
    let text = |words: &[&str]| String::from_utf8(send(words)).unwrap();
    assert_eq!(text(&[".MEDIA P", ".SANITIZE"]), "PHYSICAL 131072 16 131072 4096 0\n");
    wait_until("it fails", || text(&[".STATUS"]) == "S 11 00 02\n");
    rig.scratch.rmm(["download", "sbp2:bus", "out", "--retries", "0"]).fails(1, "closed until a sanitize has passed");
    assert_eq!(text(&[".BBLIST", ".BBLIST R"]), "00000003\n0000000D\n");
    assert!(send(&[".BBREAD P 3", ".BBREAD D"]) == MARKER.repeat(BLOCK / 16));
    rig.scratch.write("block", noise(5, BLOCK));
    assert!(send(&[".PBWRITE P 0D", ".PBWRITE D", ".BBREAD P 0D", ".BBREAD D", "--data", "block"]) == noise(5, BLOCK));
    assert_eq!(text(&[".BBSECURE 3", ".STATUS", ".BBSECURE 0D"]), "S 11 00 01\n");
    wait_until("it passes", || text(&[".STATUS"]) == "S 12 00 00\n");
    rig.scratch.rmm(["download", "sbp2:bus", "out", "--keep-names"]).ok();
    assert!(rig.scratch.read("out/1").starts_with(b"Secure Erase") && !has_marker(&rig.scratch.read("out/1")));
}

#[test]
fn a_reset_of_the_module_ends_logins_and_only_a_dead_socket_is_replaced() {
    let rig = Rig::virtual_bus(Scratch::with_volume(), &[]);
    let mut node = rig.node(1);
    node.log_in("90200000");
    rig.scratch.rmm(["download", "sbp2:bus", "out", "--retries", "0"]).fails(1, "another host has the unit");
    rig.scratch.rmm(["command", "sbp2:bus", ".RESET"]).ok();
    wait_until("the login ends", || node.read(node.agent, 4) == Err(7));
    rig.scratch.rmm(["download", "sbp2:bus", "out"]).ok();

    for (path, cause) in [
        ("bus", "another program listens"),
        ("a", "other than a socket"),
        ("/dev/null", "no FireWire device"),
        ("/dev/fw99", "No such file"),
    ] {
        rig.scratch.rmm([&["serve", "--sbp2", path][..], &FREE_PORTS].concat()).fails(1, cause);
    }
    let Rig { server, scratch, .. } = rig;
    drop(server);
    scratch.rmm(["command", "sbp2:bus", ".STATUS"]).fails(1, "cannot reach the bus");
    assert_eq!(Server::start(&scratch, &["--sbp2", "bus"]).stop(rustix::process::Signal::TERM), Some(0));
    assert!(!scratch.path("bus").exists());
}
