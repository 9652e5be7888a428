//! The media's watcher: when it is called, and what it may do then.

use std::io::Read;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use rmm_device::{Device, DeviceConfig, MediaEvent, StateFolder};
use rmm_faults::Injector;
use rmm_net::{Admission, Network, Shaper};
use serde_json::{Value, json};

use crate::support::*;

/// A module with Telnet, FTP and iSCSI, whose watcher keeps a list of its events.
struct Watched {
    device: Arc<Device>,
    injector: Arc<Injector>,
    /// The ports of Telnet, FTP and iSCSI.
    ports: [u16; 3],
    events: Arc<Mutex<Vec<String>>>,
    _runtime: tokio::runtime::Runtime,
    scratch: Scratch,
}

fn set_faults(injector: &Injector, faults: Value) {
    injector.apply_step(serde_json::from_value(faults).unwrap()).unwrap();
}

impl Watched {
    /// The watcher calls `react` before it lists an event.
    fn start(react: impl Fn(&MediaEvent, &Device, &Injector) + Send + Sync + 'static) -> Self {
        let scratch = Scratch::with_volume();
        let folder = StateFolder::open(&scratch.path("state"), false).unwrap();
        let disk = HeldDisk::new(scratch.read("v.img"));
        let device = Arc::new(Device::new(disk, folder, DeviceConfig::default()).unwrap());
        device.media.start();
        let shaper = Arc::<Shaper>::default();
        let injector = Injector::for_device(device.clone(), shaper.clone());
        let events = Arc::<Mutex<Vec<String>>>::default();
        let watcher = {
            let device = Arc::downgrade(&device);
            let injector = Arc::downgrade(&injector);
            let events = events.clone();
            move |event| {
                react(&event, &device.upgrade().unwrap(), &injector.upgrade().unwrap());
                events.lock().unwrap().push(format!("{event:?}"));
            }
        };
        device.media.set_watcher(Box::new(watcher));

        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let _entered = runtime.enter();
        let network = Network::bound(Ipv4Addr::LOCALHOST.into());
        let [telnet, ftp, iscsi] =
            [0; 3].map(|it| network.listen(it).unwrap().watched(device.journal(), shaper.clone()));
        let ports = [telnet.port(), ftp.port(), iscsi.port()];
        let admission = || Admission { max_connections: 8, allow: None, lifetime: Arc::new(Default::default) };
        let target = rmm_scsi::Target::new(device.clone(), Default::default());
        runtime.spawn(rmm_telnet::serve(telnet, admission(), device.clone(), Default::default()));
        runtime.spawn(rmm_ftp::Server::new(&device, Default::default()).serve(ftp, admission()));
        runtime.spawn(rmm_iscsi::serve(iscsi, admission(), target, None));
        Self { device, injector, ports, events, _runtime: runtime, scratch }
    }

    fn iscsi(&self) -> Initiator {
        Initiator::ready(self.ports[2], &rmm_iscsi::target_name(self.device.identity()), &[])
    }

    fn take_events(&self) -> Vec<String> {
        std::mem::take(&mut self.events.lock().unwrap())
    }
}

/// Makes an event that comes too late show up as missing.
fn dawdle() {
    std::thread::sleep(std::time::Duration::from_millis(30));
}

#[test]
fn a_read_ends_good_though_the_watcher_swaps_the_cartridge_and_cuts_the_link() {
    for (blocks, dialects) in [(1, json!([])), (195, json!([])), (195, json!(["iscsi-separate-status"]))] {
        let module = Watched::start(|_, _, injector| {
            dawdle();
            set_faults(injector, json!({ "pulled": true }));
            set_faults(injector, json!({ "pulled": false, "drop_after_bytes": 1 }));
        });
        set_faults(&module.injector, json!({ "dialects": dialects }));
        let length = usize::from(blocks) * 512;
        assert!(module.iscsi().read_blocks(2048, blocks) == module.scratch.read("a")[..length]);
        let expected = format!("Delivered {{ service: \"iscsi\", bytes: 1048576..{} }}", 1_048_576 + length);
        assert_eq!(module.take_events(), [expected]);
    }
}

#[test]
fn a_download_gets_its_226_after_its_last_piece_and_fails_after_an_earlier_one() {
    let module = Watched::start(|_, _, injector| {
        dawdle();
        set_faults(injector, json!({ "pulled": true }));
    });
    let mut ftp = Ftp::logged_in(module.ports[1]);
    assert!(ftp.fetch("RETR a") == module.scratch.read("a"));
    assert_eq!(module.take_events(), ["Delivered { service: \"ftp\", bytes: 1048576..1148576 }"]);
    set_faults(&module.injector, json!({ "pulled": false }));
    ftp.open("RETR run 2.b").read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!((ftp.code(), module.take_events().len()), (451, 1));
}

#[test]
fn a_request_is_told_before_its_reply_and_its_end_before_the_status() {
    let module = Watched::start(|event, device, _| {
        dawdle();
        // This takes the lock that a sanitize's request holds.
        if matches!(event, MediaEvent::ClearRequested { .. }) {
            _ = device.media.resume_sanitize();
        }
    });
    let mut telnet = Telnet::connect(module.ports[0]);
    let requested = |kind, is_accepted| format!("ClearRequested {{ kind: {kind}, is_accepted: {is_accepted} }}");
    let bad_block = json!({ "blocks": [{ "id": 9, "fault": "keeps-data" }] });
    for (faults, command, kind, state, has_succeeded) in [
        (json!({ "erase_fails": true }), ".ERASE", "Erase", "S 00", false),
        (bad_block, ".SANITIZE", "Sanitize", "S 11", false),
        (json!({ "clear": true }), ".DECLASSIFY", "Sanitize", "S 12", true),
        (json!({}), ".ERASE", "Erase", "S 01", true),
    ] {
        set_faults(&module.injector, faults);
        telnet.expect(&[(command, "")]);
        assert_eq!(module.events.lock().unwrap()[0], requested(kind, true));
        assert_has(&telnet.settled(), state);
        assert_eq!(
            module.take_events()[1..],
            [format!("ClearEnded {{ kind: {kind}, has_succeeded: {has_succeeded} }}")]
        );
    }
    let mut host = module.iscsi();
    set_faults(&module.injector, json!({ "pulled": true }));
    telnet.expect(&[(".ERASE", "E 03"), (".SANITIZE", "E 03")]);
    assert_eq!(host.run(&[0x04, 0, 0, 0, 0, 0]).check(), [2, 0x3A, 0]);
    assert_eq!(module.take_events(), ["Erase", "Sanitize", "Erase"].map(|kind| requested(kind, false)));
}

#[test]
fn an_erase_does_not_reach_the_cartridge_that_the_watcher_puts_in() {
    let module = Watched::start(|event, device, _| {
        if matches!(event, MediaEvent::ClearRequested { .. }) {
            device.media.insert(device.media.remove().unwrap());
        }
    });
    assert_has(&Telnet::connect(module.ports[0]).job(".ERASE"), "S 00");
    assert_eq!(module.take_events()[1], "ClearEnded { kind: Erase, has_succeeded: false }");
    wait_until("it is back", || module.device.media.disk().is_ok());
    assert!(Ftp::logged_in(module.ports[1]).fetch("RETR a") == module.scratch.read("a"));
}
