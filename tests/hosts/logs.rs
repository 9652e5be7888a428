//! The log that `rmm download` leaves of each cartridge.

use super::*;

#[test]
fn the_log_is_in_every_copy_and_joins_the_stations_chain() {
    let scratch = Scratch::new();
    scratch.make_cartridge("v.img", &["--name", "JET 1"], &flights(1));
    let server = Server::configured(&scratch, "identity.serial = 'S-17'");
    let signed = ["download", &server.host(), "out", "--station", "station", "--operator", "<b>A & B"];
    scratch.rmm(signed).ok();
    let printed = scratch.rmm([&signed[..], &["--also", "spare", "--erase", "--yes", "--json"]].concat()).ok().json();
    let path = printed["logs"][1].as_str().unwrap();
    assert!(
        path.starts_with("spare/logs/") && scratch.read(path) == scratch.read(printed["logs"][0].as_str().unwrap())
    );

    let log = scratch.json(path);
    assert_eq!([&log["module"]["serial"], &log["volume"], &log["operator"]], ["S-17", "JET 1", "<b>A & B"]);
    assert_eq!([&log["verdict"], &log["erase"]["result"]], ["pass", "erased"]);
    assert!(log["verified"] == true && log["chain"]["number"] == 2 && log["started"].as_str() < log["issued"].as_str());
    for (file, flight) in log["files"].as_array().unwrap().iter().zip(flights(1)) {
        let copies = file["copies"].as_array().unwrap();
        assert!(file["sha256"] == sha256(&flight) && copies.len() == 2 && file["faults"] == json!([]));
        assert!(copies.iter().all(|copy| scratch.read(copy.as_str().unwrap()) == flight));
    }
    let page = scratch.read(&path.replace(".json", ".html"));
    assert_eq!(log["page_sha256"], sha256(&page));
    let page = String::from_utf8(page).unwrap();
    for part in [
        "&lt;b&gt;A &amp; B",
        "S-17",
        "saved in 2 folders, and verified. The cartridge is erased.",
        &sha256(&flights(1)[2]),
    ] {
        assert_has(&page, part);
    }

    assert_has(&scratch.rmm(["verify", "--report", path]).ok().stdout, "It is a download, and has the number 2");
    scratch.write(path, String::from_utf8(scratch.read(path)).unwrap().replace("S-17", "S-18"));
    assert_eq!(scratch.rmm(["verify", "--report", path]).code, Some(1));
}

#[test]
fn a_plain_download_keeps_its_log_out_of_the_folder_and_a_failed_one_has_a_log_too() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    scratch.rmm(["download", &server.host(), "out"]).ok();
    assert_eq!(scratch.names("out"), ["flight 042"]);
    assert_eq!(scratch.logs("home/rmm/downloads").len(), 1);

    fs::write(&files_in(&scratch.path("out/flight 042"))[2], "mine").unwrap();
    scratch.rmm(["download", &server.host(), "out", "--logs", "elsewhere"]).fails(1, "holds other data");
    let path = &scratch.logs("elsewhere")[0];
    assert_eq!(scratch.json(path.to_str().unwrap())["verdict"], "fail");
    assert_has(&fs::read_to_string(path.with_extension("html")).unwrap(), "The copies are NOT complete.");
}

#[test]
fn the_log_is_on_the_disk_before_the_erase_is_sent() {
    let scratch = Scratch::with_volume();
    let server = Server::start(&scratch, &["v.img"]);
    scratch.write("no folder", "");
    let download = |host: &str, logs| scratch.rmm(["download", host, "out", "--erase", "--yes", "--logs", logs]);
    download(&server.host(), "no folder").fails(1, "not erased by this download: cannot write the log");

    let [logs, seen] = ["logs", "seen"].map(|name| scratch.path(name));
    let relay = Relay::of_commands(server.at("telnet"), data_ports(&server), move |line| {
        if line.starts_with(".ERASE") {
            fs::copy(&files_in(&logs)[1], &seen).unwrap();
        }
        None
    });
    download(&relay.host(), "logs").ok();
    let seen = scratch.json("seen");
    assert_eq!([&seen["verdict"], &seen["erase"]["result"]], ["incomplete", "begun"]);
    assert!(seen["files"].as_array().unwrap().len() == 2 && scratch.logs("logs").len() == 1);
}
