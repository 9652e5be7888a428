//! `rmm bench`, and the manual's worked example.

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const FREE: &str = "telnet.port = 0\nftp.port = 0\niscsi.port = 0\nslp.port = 0\nhttp.port = 0\n";

#[test]
#[ignore = "needs curl"]
fn each_module_has_its_own_identity_media_address_and_faults() {
    let scratch = Scratch::with_volume();
    let shared = "name = 'rack'\ncount = 2\nmedia = 'v.img'\nread_only = true\nbind = '127.0.1.1'\njunit = '{n}.xml'";
    scratch.write("b.toml", format!("[[module]]\n{FREE}strict = true\n[[module]]\n{FREE}{shared}"));
    let mut command = scratch.command(RMM);
    command.args(["bench", "b.toml"]);
    let bench = Server::spawn(&scratch, command);
    let modules = bench.ready["modules"].as_array().unwrap().clone();
    let column = |key: &str| modules.iter().map(|module| module[key].as_str().unwrap()).collect::<Vec<_>>();
    assert_eq!(column("name"), ["1", "rack-1", "rack-2"]);
    assert_eq!(column("address"), ["127.0.1.3", "127.0.1.1", "127.0.1.2"]);
    let at = |n: usize, service: &str| format!("{}:{}", column("address")[n], modules[n][service]);
    let found = scratch.rmm(["discover", &at(0, "slp"), &at(1, "slp"), &at(2, "slp"), "--json"]).ok().json();
    assert!(found.as_array().unwrap().iter().map(|it| it["serial"].as_str()).eq([
        Some("BENCH2-1"),
        Some("BENCH2-2"),
        None
    ]));

    Api::of(&modules[1]).faults(json!({ "pulled": true }));
    let media = |n: usize| scratch.rmm(["command", &at(n, "telnet"), ".MEDIA"]).stdout;
    assert_eq!(&media(0)[..4], "E 00");
    assert_eq!(&media(1)[..4], "E 03");
    assert_eq!(&media(2)[..5], "MEDIA");
    assert_eq!(bench.stop(Signal::INT), Some(0));
    assert_has(&String::from_utf8(scratch.read("2.xml")).unwrap(), "BENCH2-2");
}

#[test]
fn a_bad_bench_names_the_cause_and_leaves_nothing_running() {
    let scratch = Scratch::with_volume();
    for (text, cause) in [
        ("", "1 to 1000 modules"),
        ("[[module]]\ncount = 1001", "1 to 1000 modules"),
        ("[[module]]\nmedai = 'v.img'", "line 2"),
        ("[[module]]\ncount = 2\nmedia = 'v.img'", "set read_only, or put {n} in media"),
        ("[[module]]\ncount = 2\ntranscript = 't'", "two modules have the file /"),
        ("[[module]]\ncount = 2\nbind = '127.0.9.1'\n[[module]]\nbind = '127.0.9.2'", "have the address 127.0.9.2"),
        ("[[module]]\nFREE[[module]]\nFREEmedia = 'none.img'", "module 2: none.img does not exist"),
        (
            "[[module]]\nFREEidentity.serial = 'A'\n[[module]]\nFREEidentity.serial = 'A'",
            "1 and 2 have the same serial",
        ),
    ] {
        scratch.write("b.toml", text.replace("FREE", FREE));
        scratch.rmm(["bench", "b.toml", "--ready-file", "ready"]).fails(1, cause);
        assert!(!scratch.path("ready").exists());
    }
    scratch.rmm(["config", "check", "--kind", "bench", &in_repository("images/bench.toml")]).ok();
}
