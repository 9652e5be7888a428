//! The services in this process, on a medium that the test can stop, watch and break.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rmm_device::{Device, StateFolder};
use rmm_media::{Backing, Memory, Storage};
use rmm_net::{Admission, Network};

use crate::support::*;

/// Controls one kind of operation on the medium: it waits while the gate is closed, and fails while it is broken.
#[derive(Default)]
struct Gate {
    closed: AtomicBool,
    broken: AtomicBool,
    entered: AtomicUsize,
}

impl Gate {
    fn pass(&self) -> io::Result<()> {
        self.entered.fetch_add(1, SeqCst);
        wait_until("the gate opens", || !self.closed.load(SeqCst));
        if self.broken.load(SeqCst) { Err(io::Error::other("broken")) } else { Ok(()) }
    }

    /// Closes the gate, runs `start`, and returns once something waits at it.
    fn catch<T>(&self, start: impl FnOnce() -> T) -> T {
        self.closed.store(true, SeqCst);
        let before = self.entered.load(SeqCst);
        let started = start();
        wait_until("the medium is reached", || self.entered.load(SeqCst) > before);
        started
    }

    fn open(&self) {
        self.closed.store(false, SeqCst);
    }
}

struct GatedMedium {
    memory: Memory,
    read: Gate,
    write: Gate,
    sync: Gate,
}

impl Storage for GatedMedium {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read.pass()?;
        self.memory.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write.pass()?;
        self.memory.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync.pass()
    }
}

impl Backing for GatedMedium {}

struct Module {
    medium: Arc<GatedMedium>,
    iqn: String,
    telnet_port: u16,
    ftp_port: u16,
    iscsi_port: u16,
    _runtime: tokio::runtime::Runtime,
    _scratch: Scratch,
}

impl Module {
    fn start() -> Self {
        let scratch = Scratch::with_volume();
        let memory = Memory::new(scratch.read("v.img"));
        let medium =
            Arc::new(GatedMedium { memory, read: Gate::default(), write: Gate::default(), sync: Gate::default() });
        let state = StateFolder::open(&scratch.path("state"), false).unwrap();
        let device = Arc::new(Device::new(medium.clone(), state, Default::default()).unwrap());
        device.media.start();
        // With one thread, any wait for the medium on it would stop everything.
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let _inside = runtime.enter();
        let listen = || Network::bound([127, 0, 0, 1].into()).listen(0).unwrap();
        let telnet = listen();
        let ftp = listen();
        let iscsi = listen();
        let telnet_port = telnet.port();
        let ftp_port = ftp.port();
        let iscsi_port = iscsi.port();
        let admission = Admission { max_connections: 16, allow: None, lifetime: Arc::new(Default::default) };
        runtime.spawn(rmm_telnet::serve(telnet, admission.clone(), device.clone(), Default::default()));
        runtime.spawn(rmm_ftp::Server::new(&device, Default::default()).serve(ftp, admission.clone()));
        runtime.spawn(rmm_iscsi::serve(
            iscsi,
            admission,
            rmm_scsi::Target::new(device.clone(), Default::default()),
            None,
        ));
        Self {
            medium,
            iqn: rmm_iscsi::target_name(device.identity()),
            telnet_port,
            ftp_port,
            iscsi_port,
            _runtime: runtime,
            _scratch: scratch,
        }
    }

    fn telnet(&self) -> Telnet {
        Telnet::connect(self.telnet_port)
    }

    fn iscsi(&self) -> Initiator {
        Initiator::ready(self.iscsi_port, &self.iqn, &[])
    }
}

#[test]
fn pings_and_other_hosts_are_answered_during_slow_io() {
    let module = Module::start();
    let mut host = module.iscsi();
    let tag = module.medium.read.catch(|| host.begin(0xC1, &read_10(1, 1), 512, &[]));
    host.ping();
    assert_eq!(host.ask(".STATUS"), "S 01 00 00\r\n*");
    module.iscsi().write_blocks(9000, &[1; 512]);
    assert_eq!(module.telnet().ask(".STATUS"), "S 01 00 00");
    module.medium.read.open();
    assert!(host.finish(tag, &[]).good().starts_with(b"FORTYtwo"));
}

#[test]
fn pings_and_status_are_answered_during_a_long_job() {
    let module = Module::start();
    let mut host = module.iscsi();
    let mut telnet = module.telnet();
    let tag = module.medium.sync.catch(|| host.begin(0x81, &[0x04, 0, 0, 0, 0, 0], 0, &[]));
    host.ping();
    telnet.expect(&[
        (".STATUS", "S 03 00 00 00%"),
        (".HEALTH", "0 00000010 RMM"),
        (".FILES", "E 02"),
        (".BIT", "E 02"),
    ]);
    let refused = module.iscsi().read(&read_10(1, 1), 512);
    assert_eq!((refused.check(), refused.sense[15]), ([2, 0x04, 0x04], 0x80));
    Ftp::logged_in(module.ftp_port).expect(&[("RETR a", 450)]);
    module.medium.sync.open();
    host.finish(tag, &[]).good();
    assert_eq!(telnet.ask(".STATUS"), "S 01 00 00");
}

#[test]
fn a_write_is_synced_even_if_the_host_never_asks() {
    let module = Module::start();
    module.medium.sync.catch(|| module.iscsi().write_blocks(9000, &[1; 512]));
    module.medium.sync.open();
    assert_eq!(module.medium.sync.entered.load(SeqCst), 1);
}

#[test]
fn fua_and_synchronize_cache_wait_for_the_sync() {
    let cases: [(&[u8], &[u8]); 2] =
        [(&[0x2A, 0x08, 0, 0, 0x30, 0, 0, 0, 1, 0], &[1; 512]), (&[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[])];
    for (cdb, data) in cases {
        let module = Module::start();
        let mut host = module.iscsi();
        let tag = module.medium.sync.catch(|| host.begin(0xA1, cdb, data.len(), data));
        // A status that had not waited would come before this reply.
        host.ping();
        module.medium.sync.open();
        host.finish(tag, &[]).good();
    }
}

#[test]
fn a_write_lost_in_the_background_fails_each_hosts_next_synchronize_cache() {
    let module = Module::start();
    let mut host = module.iscsi();
    module.medium.sync.broken.store(true, SeqCst);
    host.write_blocks(9000, &[1; 512]);
    wait_until("the failure shows", || module.telnet().ask(".HEALTH") == "0 00000004 RMM");
    module.medium.sync.broken.store(false, SeqCst);
    let synchronize = |host: &mut Initiator| host.run(&[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    // Neither an edit of the directory nor another host takes the news away from the writer.
    module.telnet().expect(&[(".TMATS WRITE\r\nG\\106:17;\r\nEND", ""), (".TMATS SAVE", "")]);
    for host in [&mut module.iscsi(), &mut host] {
        assert_eq!(synchronize(host).check(), [3, 0x0C, 0]);
        synchronize(host).good();
    }
    synchronize(&mut module.iscsi()).good();
}

#[test]
fn media_errors_reach_the_host() {
    let module = Module::start();
    let mut host = module.iscsi();
    let mut ftp = Ftp::logged_in(module.ftp_port);
    ftp.expect(&[("SIZE a", 213)]);
    module.medium.read.broken.store(true, SeqCst);
    module.medium.write.broken.store(true, SeqCst);
    let failed = host.read(&read_10(0x1234, 8), 4096);
    assert_eq!((failed.check(), &failed.sense[..7]), ([3, 0x11, 0], &[0xF0, 0, 3, 0, 0, 0x12, 0x34][..]));
    assert_eq!(host.write(&write_10(9000, 1), &[1; 512]).check(), [3, 0x0C, 0]);
    let _data = ftp.open("RETR a");
    assert_eq!(ftp.code(), 451);
    assert_eq!(module.telnet().job(".ERASE"), "S 00 00 01");
}

#[test]
fn an_abort_is_confirmed_only_once_its_write_has_left_the_medium() {
    let module = Module::start();
    let mut host = module.iscsi();
    let tag = module.medium.write.catch(|| host.begin(0xA1, &write_10(9000, 1), 512, &[1; 512]));
    host.manage(1, tag);
    host.ping();
    module.medium.write.open();
    assert_eq!(host.managed(), 0);
    host.write_blocks(9000, &[2; 512]);
    assert_eq!(host.read_blocks(9000, 1), [2; 512]);
}

#[test]
fn a_read_that_an_erase_overtakes_fails() {
    let module = Module::start();
    let mut host = module.iscsi();
    let tag = module.medium.read.catch(|| host.begin(0xC1, &read_10(2, 8), 4096, &[]));
    assert_eq!(module.telnet().ask(".ERASE"), "");
    module.medium.read.open();
    assert_eq!(host.finish(tag, &[]).check(), [0x0B, 0x28, 0]);
    assert_eq!(module.telnet().settled(), "S 01 00 00");
    for _ in 0..3 {
        assert_eq!(host.read(&read_10(2, 8), 4096).check(), [6, 0x28, 0], "nor can it be retried");
    }
}
