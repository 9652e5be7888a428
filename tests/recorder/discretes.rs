//! The recorder's switches and lamps, through the API.

use serde_json::{Value, json};

use crate::support::*;

fn lit(api: &Api) -> Vec<String> {
    let lamps = api.get("/api/discretes")["lamps"].take();
    lamps.as_object().unwrap().iter().filter(|(_, state)| *state != "off").map(|(name, _)| name.clone()).collect()
}

#[test]
#[ignore = "needs curl"]
fn the_switches_act_show_on_the_lamps_and_send_status_to_the_serial_port() {
    let scratch = Scratch::with_volume();
    let mut terminal = Terminal::open();
    let server = Server::recorder(&scratch, &["v.img", "--serial", &terminal.path]);
    let api = server.api();
    let mut telnet = server.telnet();
    let switch = |change: Value| api.post("/api/discretes", change);
    assert_eq!((terminal.reply(), lit(&api)), ("*".into(), vec![]));

    assert_eq!(switch(json!({ "record": true })).json()["lamps"]["record"], "on");
    // The look for a new cartridge, ten times a second, must not send the status again.
    std::thread::sleep(std::time::Duration::from_millis(250));
    assert_eq!([terminal.reply(), terminal.ask(".STOP")], ["S 05 00 00\r\n*", "E 02\r\n*"]);
    switch(json!({ "bit": true })).fails(409, "busy");
    assert_eq!(terminal.reply(), "S 05 00 00\r\n*");
    switch(json!({ "record": false, "bit": false, "erase": true })).json();
    assert_eq!(terminal.reply(), "S 01 00 00\r\n*");
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!(telnet.ask(".FILES").lines().count(), 3, "ERASE does nothing without ENABLE");

    switch(json!({ "enable": true })).json();
    terminal.reply();
    assert_eq!(
        (telnet.settled(), telnet.ask(".FILES"), lit(&api)),
        ("S 01 00 00".into(), String::new(), vec!["erase".into()])
    );
    switch(json!({ "erase": false, "declassify": true })).json();
    assert!(terminal.reply().starts_with("S 04"));
    assert_eq!((telnet.settled(), lit(&api)), ("S 12 00 00".into(), vec!["declassify".into()]));

    api.faults(json!({ "bit_fails": true }));
    switch(json!({ "bit": true })).json();
    assert_eq!((telnet.settled(), lit(&api)), ("S 00 00 01".into(), vec!["fault".into(), "declassify".into()]));
    switch(json!({ "eject": true })).fails(400, "unknown field");
    Server::start(&scratch, &[]).api().request("/api/discretes", &[]).fails(404, "--profile recorder");
}

#[test]
fn wiring_that_cannot_work_is_refused_before_anything_is_served() {
    let scratch = Scratch::new();
    let cases = [
        ("switches = { erase = 6 }", "needs that too"),
        ("switches.bit = 6\nlamps.bit = 6", "the line 6 twice"),
        ("debounce_ms = 50", "names no line"),
        ("chip = 'no-chip'\nlamps.fault = 1", "cannot use the GPIO chip no-chip"),
    ];
    for (table, cause) in cases {
        scratch.write("rmm.toml", format!("[gpio]\n{table}"));
        let ports = ["telnet", "ftp", "iscsi", "slp", "http"].map(|service| format!("--{service}-port=0"));
        scratch.rmm(["serve".into(), "--config=rmm.toml".into()].into_iter().chain(ports)).fails(1, cause);
    }
}
