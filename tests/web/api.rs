//! The HTTP API, through curl.

use std::io::{BufRead, BufReader, Read, Write};

use serde_json::{Value, json};

use crate::support::*;

#[test]
#[ignore = "needs curl"]
fn a_visitor_reads_status_and_nothing_else() {
    let scratch = Scratch::with_volume();
    let server = Server::recorder(&scratch, &["v.img"]);
    let before = scratch.read("v.img");
    let api = server.api();
    let mut guarded = 0;
    let wrong = Api { token: api.token[1..].into(), ..server.api() };
    for (path, methods) in api.visit("/api/openapi.json", &[]).json()["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let path = path.replace("{name}", "a").replace("{folder}", "a");
            let options = ["-X", &method.to_uppercase(), "-d", r#"{"command": ".ERASE"}"#];
            if operation["security"] == json!([]) {
                assert_eq!((method.as_str(), api.visit(&path, &[]).status), ("get", 200), "{path}");
                assert!(!api.visit(&path, &[]).text().contains("run 2.b"));
            } else {
                api.visit(&path, &options).fails(401, "token");
                wrong.request(&path, &options).fails(401, "token");
                guarded += 1;
            }
        }
    }
    assert_eq!(guarded, 37);
    for header in [
        "Host: rmm.example",
        "Origin: http://rmm.example",
        "Origin: http://127.0.0.1:1",
        "Origin: null",
        "Sec-Fetch-Site: cross-site",
    ] {
        assert_eq!(api.visit("/api/status", &["-H", header]).status, 403, "{header}");
        assert_eq!(
            api.request("/api/command", &["-H", header, "-d", r#"{"command": ".ERASE"}"#]).status,
            403,
            "{header}"
        );
    }
    assert_eq!(api.visit("/api/status", &["-H", "Host: localhost:9", "-H", "Origin: http://localhost:9"]).status, 200);
    assert_has(
        &api.visit("/", &["-H", "Sec-Fetch-Site: cross-site"]).headers,
        "content-security-policy: default-src 'self'",
    );
    assert!(scratch.read("v.img") == before);
}

#[test]
#[ignore = "needs curl"]
fn the_token_lasts_and_is_kept_from_other_users() {
    use std::os::unix::fs::PermissionsExt;
    let scratch = Scratch::with_volume();
    let first = Server::start(&scratch, &["v.img"]);
    let token = first.api().token;
    assert_has(&first.log(), &format!("Front panel: {}/?token={token}\n", first.api().base));
    assert!(token.len() == 32 && !first.ready.to_string().contains(&token));
    assert_eq!(scratch.path("v.img.state/token.json").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    drop(first);
    assert_eq!(Server::start(&scratch, &["v.img"]).api().token, token);

    let server = Server::configured(&scratch, "[http]\ntoken = 'a-token-of-our-own'\nhosts = ['rmm.example']");
    assert_eq!(server.api().visit("/api/files?token=a-token-of-our-own", &["-H", "Host: rmm.example"]).status, 200);
    Api { token, ..server.api() }.request("/api/files", &[]).fails(401, "token");
    drop(server);
    scratch.write("v.img.state/token.json", r#"{"format": 1, "token": ""}"#);
    scratch.rmm([&["serve", "v.img"][..], &FREE_PORTS].concat()).fails(1, "token.json is damaged");
}

#[test]
#[ignore = "needs curl"]
fn files_come_whole_and_in_ranges() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let whole = scratch.read("run 2.b");
    let listed = api.get("/api/files?offset=1");
    assert_eq!(listed["name"], "FLIGHT 042");
    assert_eq!(listed["total"], 2);
    assert_eq!(listed["files"][0]["size"], 3_000_001);
    let get = |range: &str| api.request("/api/files/run%202.b", &["-H", &format!("Range: {range}")]);
    for (range, expected) in [
        ("bytes=5-300000", 5..300_001),
        ("bytes=2999999-", 2_999_999..3_000_001),
        ("bytes=-1", 3_000_000..3_000_001),
        ("bytes=7-9999999", 7..3_000_001),
    ] {
        let part = get(range);
        assert_has(&part.headers, &format!("content-range: bytes {}-{}/3000001\r\n", expected.start, expected.end - 1));
        assert!(part.status == 206 && part.body == whole[expected], "{range}");
    }
    for ignored in ["", "lines=1-2", "bytes=0-1,5-6"] {
        let all = get(ignored);
        assert!(all.status == 200 && all.body == whole, "{ignored}");
    }
    get("bytes=3000001-").fails(416, "3000001 bytes");
    api.request("/api/files/..%2Fv.img", &[]).fails(404, "no such file");
    api.request("/api/reports/..%2Ftoken.json", &[]).fails(404, "no such report");
    api.request("/api/files?limit=x", &[]).fails(400, "limit");
    server.telnet().ask(".DISMOUNT");
    api.request("/api/files/a", &[]).fails(409, "not mounted");
}

#[test]
#[ignore = "needs curl"]
fn a_download_that_an_erase_overtakes_ends_short() {
    let scratch = Scratch::new();
    scratch.write("big", vec![7; 60 << 20]);
    scratch.rmm(["image", "create", "v.img", "--size", "64MiB", "big"]).ok();
    let server = Server::start(&scratch, &["v.img"]);
    let mut stream = connect(server.at("http"));
    socket2::SockRef::from(&stream).set_recv_buffer_size(65_536).unwrap();
    write!(stream, "GET /api/files/big?token={} HTTP/1.1\r\nHost: localhost\r\n\r\n", server.api().token).unwrap();
    stream.read_exact(&mut [0; 1000]).unwrap();
    assert_eq!(server.telnet().job(".ERASE"), "S 01 00 00");
    let mut rest = Vec::new();
    stream.read_to_end(&mut rest).unwrap();
    assert!(rest.len() < 50 << 20 && rest.iter().all(|&byte| byte == 7));
}

#[test]
#[ignore = "needs curl"]
fn commands_share_a_session_and_the_bad_block_tables_show() {
    let scratch = Scratch::marked(2 << 20);
    scratch.plan(&[(3, "erase-fails", ""), (5, "write-fails", "clears_after = 1")]);
    let server = Server::start(&scratch, &["v.img", "--faults", "faults.toml"]);
    let api = server.api();
    let send = |command: &str| api.post("/api/command", json!({ "command": command }));
    assert_eq!(
        send(".STATUS").json(),
        json!({ "ok": true, "reply": "S 01 00 00", "base64": null, "truncated": false })
    );
    assert_eq!(send(".NONE").json()["ok"], false);
    assert_eq!(send(".TIME 99").json()["reply"], "E 01");
    for text in ["", ".STATUS\n.ERASE", ".TMATS WRITE\nG\\PN:x;", ".TMATS WRITE\nEND\n.ERASE"] {
        send(text).fails(400, "one command");
    }
    api.post("/api/command", json!({ "text": ".STATUS" })).fails(400, "unknown field `text`");
    scratch.write("huge", vec![b' '; 3 << 20]);
    api.request("/api/command", &["--data-binary", &format!("@{}", scratch.path("huge").display())])
        .fails(413, "limit");
    send(".TMATS WRITE\nG\\106:17;\nEND").json();
    assert_eq!(send(".TMATS VERSION").json()["reply"], "17");

    send(".SANITIZE").json();
    wait_until("it ends", || api.get("/api/status")["state"] == 11);
    let tables = api.get("/api/bad-blocks");
    let ids = |table: &str| tables[table].as_array().unwrap().iter().map(|it| it["id"].clone()).collect::<Value>();
    assert_eq!((ids("bad_block_table"), ids("failed_erase_table")), (json!([3, 5]), json!([3])));
    assert_eq!(send(".BBLIST").json()["reply"], "");
    assert_eq!(send(".BBLIST R").json()["reply"], "00000003");
    send(".BBREAD P 3").json();
    assert_eq!(send(".BBREAD D").json()["base64"].as_str().unwrap().len(), BLOCK.div_ceil(3) * 4);
    api.request("/api/files", &[]).fails(409, "closed until a sanitize has passed");
    assert_eq!(api.get("/api/reports")["reports"], json!(["run-0001-fail.html", "run-0001-fail.json"]));
    assert!(
        api.request("/api/reports/run-0001-fail.json", &[]).body
            == scratch.read("v.img.state/reports/run-0001-fail.json")
    );
}

#[test]
#[ignore = "needs curl"]
fn an_onlooker_takes_no_news_from_a_host_and_outlasts_a_reset() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let api = server.api();
    let mut telnet = server.telnet();
    let mut stream = connect(server.at("http"));
    write!(stream, "GET /api/events?token={} HTTP/1.1\r\nHost: localhost\r\n\r\n", api.token).unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    telnet.ask(".INITIALIZE");
    assert!(lines.any(|line| line.starts_with("data: {") && line.contains("initialize: ended")));
    wait_until("it shows", || api.get("/api/status")["state"] == 14);
    assert_eq!(telnet.ask(".STATUS"), "S 14 00 00");
    telnet.ask(".RESET");
    assert!(is_closed(&mut telnet.0));
    server.telnet().ask(".IRIG106");
    assert!(lines.any(|line| line.contains(".IRIG106")));
}

#[test]
#[ignore = "needs Python's OpenAPI and Prometheus parsers"]
fn outside_parsers_accept_the_description_every_reply_and_the_metrics() {
    let scratch = Scratch::with_volume();
    scratch.plan(&[(30, "stuck-bit", "")]);
    scratch.write("rmm.toml", r#"identity.serial = 'a"b\c'"#);
    let server = Server::recorder(&scratch, &["v.img", "--faults", "faults.toml", "--config", "rmm.toml"]);
    server.telnet().expect(&[(".PUBLISH START 127.0.0.1 9", "")]);
    let api = server.api();
    let mut ftp = server.ftp();
    ftp.fetch("RETR a");
    ftp.expect(&[("DELE a", 550)]);
    let check =
        || scratch.run("python3", [&in_repository("tests/tools/check_api.py"), &api.base, &api.token]).ok().json();
    let metrics = check();
    assert!(metrics["rmm_sent_bytes_total ftp"].as_f64().unwrap() > 100_000.0);
    let names =
        [r#"rmm_info a"b\c"#, "rmm_state", "rmm_sessions_open ftp", "rmm_deviations_total ftp-forbidden-command"];
    assert_eq!(names.map(|name| metrics[name].as_f64()), [Some(1.0); 4]);
    assert_eq!(server.telnet().job(".SANITIZE"), "S 11 00 01");
    assert_eq!(check()["rmm_failed_blocks"].as_f64(), Some(1.0));
}

#[test]
#[ignore = "needs root"]
fn an_appliance_keeps_http_on_loopback_unless_told_as_root() {
    Lab::on_both_stacks(|lab, stack| {
        let bay = lab.bay(stack, 1);
        bay.namespace.shell(&lab.scratch, "ip link set lo up").ok();
        let _dhcp = lab.dhcp_server();
        let server = lab.serve(&bay, &["v.img"]);
        assert_eq!(server.ready["http_address"], "127.0.0.1");
        assert!(std::net::TcpStream::connect(server.at("http")).is_err());
        assert_has(
            &bay.namespace.shell(&lab.scratch, "curl -sS --noproxy '*' 127.0.0.1:8923/api/status").ok().stdout,
            "idle",
        );
        assert_eq!(server.stop(rustix::process::Signal::TERM), Some(0));
        lab.scratch.write("rmm.toml", "http.bind = 'module'");
        let server = lab.serve(&bay, &["v.img", "--config", "rmm.toml"]);
        assert!(server.api().request("/api/files/run%202.b", &[]).body == lab.scratch.read("run 2.b"));
    });
}

#[test]
fn a_client_that_closes_its_own_half_gets_its_reply() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    let mut client = connect(server.at("http"));
    client.write_all(b"GET /api/status HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    client.shutdown(std::net::Shutdown::Write).unwrap();
    assert_has(&std::io::read_to_string(client).unwrap(), "HTTP/1.1 200 OK");
}
