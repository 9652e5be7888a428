//! Who has the media while something else happens to it: pulls, returns, jobs and recordings.

use std::io::Write;

use serde_json::json;

use crate::support::*;

const SAVE_1: &str = "recorder_configuration_file_SAVE_1";

fn module_on(disk: &std::sync::Arc<HeldDisk>) -> rmm::Module {
    rmm::Module::builder().backing(disk.clone()).start().unwrap()
}

fn pull(module: &rmm::Module, is_pulled: bool) {
    module.set_faults(rmm::Change { pulled: Some(is_pulled), ..Default::default() }).unwrap();
}

#[test]
fn whatever_is_in_flight_when_a_job_starts_is_answered_while_that_runs() {
    for (job, state) in [(".SANITIZE", "S 04"), (".ERASE", "S 03")] {
        let disk = HeldDisk::new(Scratch::with_volume().read("v.img"));
        let module = module_on(&disk);
        let mut ftp = Ftp::logged_in(module.ftp());
        let mut host = Initiator::ready(module.iscsi(), &module.iqn(), &[]);
        let mut telnet = Telnet::connect(module.telnet());
        let mut physical = Telnet::connect(module.telnet());
        let mut upload = ftp.open(&format!("STOR {SAVE_1}"));
        upload.write_all(&setup_packet("G\\106:17;")).unwrap();
        let tag = host.begin(0xA1, &write_10(9000, 1), 512, &[]);
        let asked = host.receive();
        physical.expect(&[(".PBWRITE P 20", "")]);
        physical.send(b".PBWRITE D\r\n");
        telnet.expect(&[(".TMATS WRITE\r\nG\\106:17;\r\nEND", "")]);

        disk.hold_jobs_after(0);
        telnet.expect(&[(job, "")]);
        disk.wait_for_held_job();
        drop(upload);
        assert_eq!(ftp.code(), 451);
        host.data_out(tag, asked.word(20), &[1; 512], 0..512);
        assert_eq!(host.finish(tag, &[]).check(), [0x0B, 0x28, 0]);
        physical.send(&[1; BLOCK]);
        assert_eq!(physical.reply(), b"E 02\r\n");
        telnet.expect(&[(".TMATS SAVE 2", "E 02"), (".TMATS DELETE 2", "E 02"), (".DISMOUNT", "E 02")]);
        assert!(telnet.ask(".STATUS").starts_with(state));

        disk.release_jobs();
        assert!(["S 01 00 00", "S 12 00 00"].contains(&&*telnet.settled()));
        ftp.expect(&[(&format!("SIZE {SAVE_1}"), 550)]);
    }
}

#[test]
fn an_upload_never_lands_on_the_cartridge_that_came_after_it_began() {
    let module = module_on(&HeldDisk::new(Scratch::with_volume().read("v.img")));
    let mut ftp = Ftp::logged_in(module.ftp());
    let mut upload = ftp.open(&format!("STOR {SAVE_1}"));
    upload.write_all(&setup_packet("G\\106:17;")).unwrap();
    pull(&module, true);
    pull(&module, false);
    drop(upload);
    assert_eq!(ftp.code(), 451);
    ftp.expect(&[(&format!("SIZE {SAVE_1}"), 550)]);
}

#[test]
fn a_sanitize_goes_on_when_its_cartridge_is_back_before_it_has_noticed() {
    let disk = HeldDisk::new(Scratch::with_volume().read("v.img"));
    let module = module_on(&disk);
    let mut telnet = Telnet::connect(module.telnet());
    disk.hold_jobs_after(3);
    telnet.expect(&[(".SANITIZE", "")]);
    disk.wait_for_held_job();
    pull(&module, true);
    pull(&module, false);
    telnet.expect(&[(".FILES", "E 03")]);
    disk.release_jobs();
    telnet.wait_for_state("12");
    let api = Api::of_module(&module);
    assert_eq!(api.get("/api/bad-blocks")["bad_block_table"], json!([]), "a pull is no bad block");
    assert_eq!(api.get("/api/reports/run-0001-pass.json")["interruption_count"], 1);
}

#[test]
fn a_module_stops_well_while_its_cartridge_waits_for_a_job_to_end() {
    let disk = HeldDisk::new(Scratch::with_volume().read("v.img"));
    let module = module_on(&disk);
    disk.hold_jobs_after(3);
    module.command(".SANITIZE").unwrap();
    disk.wait_for_held_job();
    pull(&module, true);
    pull(&module, false);
    let address = module.telnet();
    let stopping = std::thread::spawn(|| module.stop());
    wait_until("it has stopped listening", || std::net::TcpStream::connect(address).is_err());
    disk.release_jobs();
    stopping.join().unwrap().unwrap();
}

#[test]
fn a_backing_is_held_to_its_state_folder_as_an_image_is() {
    let scratch = Scratch::marked(1 << 20);
    scratch.plan(&[(2, "unreadable", "")]);
    scratch.rmm(["sanitize", "v.img", "--yes", "--faults", "faults.toml"]).fails(1, "FAIL");
    let start = |size, config| {
        let builder = rmm::Module::builder().backing(HeldDisk::new(vec![0; size])).config(config);
        builder.state(scratch.path("v.img.state")).start()
    };
    assert_has(&start(2 << 20, "").unwrap_err().to_string(), "a medium with another size");
    assert_has(&start(1 << 20, "physical.block_size = '64KiB'").unwrap_err().to_string(), "[physical] settings differ");
    assert_eq!(start(1 << 20, "").unwrap().command(".FILES").unwrap(), "E 02");
}

/// Starts recording the file `a` and sends it a flight. Returns the flight once the open file's entry covers it.
fn record(server: &Server) -> Vec<u8> {
    let mut telnet = server.telnet();
    let mut packets = flight(100, 10, 5000);
    // This time packet changes the entry's creation time.
    packets.insert(1, packet(1, 0x11, 0, &[1, 0, 0, 0, 0, 0x12, 0x47, 0x16, 0x43, 0x03, 0, 0]));
    let bytes = packets.concat();
    telnet.expect(&[(".RECORD a", "")]);
    connect(server.at("stream")).write_all(&bytes).unwrap();
    wait_until("all is synced", || telnet.ask(".FILES").contains(&format!(" {} ", bytes.len())));
    bytes
}

#[test]
fn a_cartridge_that_is_pulled_while_recording_comes_back_closed() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let flight = record(&server);
    let api = server.api();
    api.faults(json!({"pulled": true}));
    assert!(server.telnet().ask(".STATUS").starts_with("S 01"));
    scratch.rmm(["image", "check", "v.img"]).fails(1, "Shutdown flag");
    api.faults(json!({"pulled": false}));
    scratch.rmm(["image", "check", "v.img"]).ok();
    assert!(server.file("a") == flight);
    server.telnet().expect(&[(".RECORD b", ""), (".STOP", "")]);
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn another_recorders_open_volume_is_left_as_it_is_and_ours_is_closed_when_it_comes() {
    let scratch = Scratch::with_files("8MiB", &[]);
    let other = Scratch::with_files("8MiB", &[("a", b"a flight")]);
    other.patch("v.img", 512 + 9, &[0]);
    let server = Server::recorder(&scratch, &["v.img"]);
    let mut telnet = server.telnet();
    let api = server.api();
    record(&server);
    api.faults(json!({"pulled": true}));
    let ours = scratch.read("v.img");

    scratch.patch("v.img", 0, &other.read("v.img"));
    api.faults(json!({"pulled": false}));
    telnet.expect(&[(".RECORD b", "E 05"), (".DISMOUNT", "")]);
    assert!(scratch.read("v.img") == other.read("v.img"));

    scratch.patch("v.img", 0, &ours);
    telnet.expect(&[(".MOUNT", "")]);
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn a_recording_that_format_1_left_open_is_closed_at_the_start() {
    let scratch = Scratch::with_volume();
    drop(Server::start(&scratch, &["v.img"]));
    scratch.patch("v.img", 512 + 9, &[0]);
    scratch.write("v.img.state/recording.json", "{\"format\": 1}\n");
    let _server = Server::start(&scratch, &["v.img"]);
    scratch.rmm(["image", "check", "v.img"]).ok();
}

#[test]
fn the_report_on_a_programs_own_storage_does_not_call_it_an_image() {
    let scratch = Scratch::new();
    let builder = rmm::Module::builder().backing(std::sync::Arc::new(rmm::Memory::zeroed(1 << 20)));
    let module = builder.state(scratch.path("state")).start().unwrap();
    module.command(".SANITIZE").unwrap();
    wait_until("the pass", || module.command(".STATUS").unwrap() == "S 12 00 00");
    let limits = scratch.json("state/reports/run-0001-pass.json")["limits"].to_string();
    assert_has(&limits, "neither a disk nor an image file");
    assert!(!limits.contains("is an image file") && !limits.contains("direct I/O"), "{limits}");
}

/// Until a run has written, it knows its medium by the first blocks, which such a write changes.
#[test]
fn a_sanitize_goes_on_after_an_early_pull_though_a_hosts_write_was_under_way_as_it_began() {
    let disk = HeldDisk::new(Scratch::with_volume().read("v.img"));
    let module = module_on(&disk);
    let state = || module.command(".STATUS").unwrap()[..4].to_owned();
    let mut host = Initiator::ready(module.iscsi(), &module.iqn(), &[]);
    disk.hold_jobs_after(0);
    disk.hold_writes(true);
    let tag = host.begin(0xA1, &write_10(0, 1), 512, &[1; 512]);
    disk.wait_for_held_write();
    let mut telnet = Telnet::connect(module.telnet());
    telnet.send(b".SANITIZE\r\n");
    wait_until("the media is closed", || state() == "S 04");
    disk.hold_writes(false);
    host.finish(tag, &[]);
    disk.wait_for_held_job();

    pull(&module, true);
    disk.release_jobs();
    wait_until("the run is cut off", || state() != "S 04");
    pull(&module, false);
    wait_until("the run has gone on, and passed", || state() == "S 12");
}
