//! Pulls, returns, jobs, recording and `.RESET`, interleaved by a seed with hosts on every service.
//!
//! Jobs are held still in the middle of their work, for several rounds. A request that waited for one
//! would never be answered, so no clock decides this test. `RMM_SEEDS=FIRST..END` runs other seeds.

use std::collections::BTreeSet;
use std::io::{BufRead, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use crate::protocols::irig168;
use crate::support::firewire::Node;
use crate::support::*;

const ROUNDS: usize = 50;
const UPLOADS: [&str; 2] = ["recorder_configuration_file_SAVE_1", "recorder_configuration_file_SETUP_RMM"];
const TEXT: &str = "G\\106:17;";

/// The rest of a request that a later round sends.
type Unfinished = Box<dyn FnOnce(&Fixture) + Send>;

/// A module on a disk that can hold its jobs, with all that its hosts need.
struct Fixture {
    module: rmm::Module,
    disk: Arc<HeldDisk>,
    scratch: Scratch,
    /// The file `a`, and what every recording is sent.
    flight: Vec<u8>,
    terminal: Mutex<Terminal>,
    /// What has happened, so that the test can tell that its seeds reach everything.
    seen: Mutex<BTreeSet<String>>,
}

impl Fixture {
    fn new() -> Self {
        let flight = flight(40, 1, 5000).concat();
        let mut terminal = Terminal::open();
        let scratch = Scratch::with_files("8MiB", &[("a", &flight)]);
        let disk = HeldDisk::new(scratch.read("v.img"));
        let config = format!("sbp2 = {:?}\nserial = [{:?}]\nirig168.port = 0", scratch.path("bus"), terminal.path);
        let module = rmm::Module::builder().backing(disk.clone()).recorder().config(config).start().unwrap();
        terminal.reply();
        Self { module, disk, scratch, flight, terminal: Mutex::new(terminal), seen: Mutex::default() }
    }

    fn see(&self, what: impl Into<String>) {
        self.seen.lock().unwrap().insert(what.into());
    }

    fn note(&self, service: &str, is_done: bool) {
        self.see(format!("{service} {}", if is_done { "done" } else { "refused" }));
        if self.disk.is_holding() {
            self.see(format!("{service} during a job"));
        }
    }

    fn command(&self, command: &str) -> String {
        // A sanitize that begins meanwhile withdraws the reply.
        self.module.command(command).unwrap_or_else(|_| self.module.command(command).unwrap())
    }

    fn is_pulled(&self) -> bool {
        self.module.faults().pulled
    }

    fn pull(&self, is_pulled: bool) {
        self.module.set_faults(rmm::Change { pulled: Some(is_pulled), ..Default::default() }).unwrap();
    }

    /// Checks the bytes of a download that has ended well. They must be right, whatever happened meanwhile.
    fn check_file(&self, name: &str, bytes: &[u8]) {
        let is_right = match name {
            "a" => bytes == self.flight,
            "1" => bytes.starts_with(b"Secure Erase") && bytes[12..] == bytes[..bytes.len() - 12],
            _ if name.starts_with("recorder_") => bytes.windows(TEXT.len()).any(|text| text == TEXT.as_bytes()),
            _ => self.flight.starts_with(bytes),
        };
        assert!(is_right, "{name} has {} wrong bytes", bytes.len());
    }

    fn any_file(&self, random: &mut Rng) -> String {
        let files = self.command(".FILES");
        let names: Vec<_> = files.lines().filter(|line| !line.starts_with('E')).collect();
        random.choice(names).map_or("a", |line| line.split(' ').nth(1).unwrap()).into()
    }

    /// The data connection, unless the transfer is refused.
    fn begin_transfer(&self, command: &str) -> Option<(Ftp, TcpStream)> {
        let mut ftp = Ftp::logged_in(self.module.ftp());
        let data = connect(ftp.passive_port());
        let has_begun = ftp.ask(command).starts_with("150");
        self.note("ftp", has_begun);
        has_begun.then_some((ftp, data))
    }

    fn upload(&self, random: &mut Rng) -> Option<Unfinished> {
        let (mut ftp, mut data) = self.begin_transfer(&format!("STOR {}", random.choice(UPLOADS)?))?;
        Some(Box::new(move |fixture| {
            // The module may have hung up, and the reply then says why.
            let _ = data.write_all(&setup_packet(TEXT));
            drop(data);
            fixture.note("upload", ftp.code() == 226);
        }))
    }

    fn download(&self, random: &mut Rng) -> Option<Unfinished> {
        let name = self.any_file(random);
        let (mut ftp, mut data) = self.begin_transfer(&format!("RETR {name}"))?;
        Some(Box::new(move |fixture| {
            let mut bytes = Vec::new();
            let read = data.read_to_end(&mut bytes);
            if ftp.code() == 226 {
                read.unwrap();
                fixture.check_file(&name, &bytes);
            }
        }))
    }

    /// Block 0 is no part of the volume, so a write there leaves it sound.
    fn iscsi(&self, random: &mut Rng) -> Option<Unfinished> {
        let mut host = Initiator::ready(self.module.iscsi(), &self.module.iqn(), &[]);
        assert!(host.ask(".STATUS").starts_with("S "));
        let directory = host.read(&read_10(1, 1), 512);
        assert!(directory.status != 0 || directory.data.starts_with(b"FORTYtwo"));
        self.note("iscsi", directory.status == 0);
        host.run(&[0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        let mut write = write_10(0, 1);
        write[1] = if random.bool() { 0x08 } else { 0 };
        let tag = host.begin(0xA1, &write, 512, &[]);
        let asked = host.receive();
        if asked.header[0] != 0x31 {
            return None;
        }
        Some(Box::new(move |fixture| {
            host.data_out(tag, asked.word(20), &[1; 512], 0..512);
            fixture.note("write", host.finish(tag, &[]).status == 0);
        }))
    }

    fn sbp2(&self, random: &mut Rng) {
        /// Only one node is on the bus at a time, since one that joins resets the bus under the others.
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock();
        let mut node = Node::attach(self.scratch.path("bus"), random.u8(1..));
        node.log_in("80200000");
        node.run("80000000 00000000 00000000 00000000 83a00000");
        let is_good =
            node.run("80000000 00000000 NNNN0000 00010000 8ba00200 28000000 00010000 01000000") == "41000000 00001000";
        assert!(!is_good || node.memory[0x1_0000..].starts_with(b"FORTYtwo"));
        self.note("sbp2", is_good);
        node.manage("8007LLLL");
    }

    fn telnet(&self, random: &mut Rng) {
        let write = format!(".TMATS WRITE\r\n{TEXT}\r\nEND");
        let commands = [
            ".FILES",
            ".MEDIA",
            ".BBREAD 1",
            ".TIME 12",
            ".CRITICAL 0 7",
            &write,
            ".TMATS SAVE 2",
            ".TMATS DELETE 2",
            ".SETUP 2",
        ];
        let latest_sanitize =
            || self.module.transcript().iter().rfind(|event| event.text == "sanitize: started").map(|event| event.id);
        let before = latest_sanitize();
        let mut telnet = Telnet::connect(self.module.telnet());
        for _ in 0..4 {
            let mut reply = Vec::new();
            telnet.send(format!("{}\r\n", random.choice(commands).unwrap()).as_bytes());
            if telnet.0.read_until(b'*', &mut reply).is_err() || !reply.ends_with(b"*") {
                // The module hangs up only on a reply that a sanitize has overtaken.
                wait_until("a sanitize explains the hang-up", || latest_sanitize() > before);
                return;
            }
            self.note("telnet", !reply.starts_with(b"E "));
        }
    }

    fn http(&self, random: &mut Rng) {
        let api = Api::of_module(&self.module);
        let name = self.any_file(random);
        api.get(random.choice(["/api/status", "/api/media", "/api/recorder", "/api/discretes"]).unwrap());
        let file = api.request(&format!("/api/files/{name}"), &[]);
        if file.status == 200 && file.headers.contains(&format!("content-length: {}\r", file.body.len())) {
            self.check_file(&name, &file.body);
        }
        self.note("http", file.status == 200);
    }

    fn host(&self, random: &mut Rng) -> Option<Unfinished> {
        match random.u8(..11) {
            0..2 => return self.upload(random),
            2 => return self.download(random),
            3..5 => return self.iscsi(random),
            5 => self.sbp2(random),
            6 => self.telnet(random),
            7 => self.http(random),
            8 => self.note("serial", !self.terminal.lock().unwrap().ask(".MEDIA").starts_with('E')),
            9 => {
                let (_, answer) = irig168::subscribe(self.module.irig168()?, [4, 1], &irig168::asking("a"));
                self.note("irig168", answer[0] != 6);
            }
            _ => {
                let request = slp::service_request(0, "", "service:RMM", "");
                self.note("slp", slp::Udp::bind("127.0.0.1:0").ask(&request, self.module.slp())[1] == 2);
            }
        }
        None
    }

    /// Makes something happen to the media while the hosts are at work.
    fn event(&self, round: usize, random: &mut Rng) {
        std::thread::sleep(Duration::from_micros(random.u64(..4000)));
        let state = self.command(".STATUS")[2..4].to_owned();
        match random.u8(..12) {
            _ if self.is_pulled() && random.u8(..4) > 0 => self.pull(false),
            _ if self.disk.is_holding() && random.u8(..3) == 0 => self.disk.release_jobs(),
            0..2 => {
                self.pull(true);
                self.see(format!("pull in state {state}"));
                self.pull(random.bool());
            }
            2..5 if !self.disk.is_holding() => {
                let jobs = [".ERASE", ".SANITIZE", ".BIT", ".INITIALIZE"];
                self.disk.hold_jobs_after(random.usize(..8));
                self.command(if state == "12" { ".INITIALIZE" } else { random.choice(jobs).unwrap() });
                wait_until("the job is held or over", || {
                    self.disk.is_holding() || !self.command(".STATUS").ends_with('%')
                });
            }
            5..8 if state == "05" => {
                self.command(".STOP");
            }
            5..8 if self.command(&format!(".RECORD r{round}")).is_empty() => {
                let count = || Telnet::connect(self.module.telnet()).count("PACKETS");
                let expected = count() + 41;
                connect(self.module.stream().unwrap()).write_all(&self.flight).unwrap();
                wait_until("the packets are in", || count() == expected);
            }
            8 if self.command(".DISMOUNT").is_empty() => assert_eq!(self.command(".MOUNT"), ""),
            9 => {
                self.command(".PLAY a FULL");
            }
            _ => {}
        }
    }

    /// Between rounds nothing moves, so a job that is held has the media closed, and hosts are told that.
    fn check_busy(&self) {
        let status = self.command(".STATUS");
        if self.disk.is_holding() && ["03", "04"].contains(&&status[2..4]) {
            assert!(["E 02", "E 03"].contains(&&*self.command(".FILES")), "{status}");
            let mut host = Initiator::ready(self.module.iscsi(), &self.module.iqn(), &[]);
            assert_eq!(host.read(&read_10(1, 1), 512).check()[0], 2);
            Ftp::logged_in(self.module.ftp()).expect(&[("SIZE a", 450)]);
        }
    }

    fn reset(&self) {
        let mut telnet = Telnet::connect(self.module.telnet());
        telnet.expect(&[(".RESET", "")]);
        assert!(is_closed(&mut telnet.0));
        self.note("reset", true);
    }

    /// Brings the module to rest, and has the program check the volume.
    fn finish(self) -> BTreeSet<String> {
        self.disk.release_jobs();
        self.pull(false);
        self.command(".STOP");
        wait_until("the media is open", || {
            !self.command(".STATUS").ends_with('%') && self.command(".MEDIA").starts_with('M')
        });
        let mut ftp = Ftp::logged_in(self.module.ftp());
        for name in ftp.text("NLST").lines() {
            self.check_file(name, &ftp.fetch(&format!("RETR {name}")));
        }
        assert_eq!(Api::of_module(&self.module).get("/api/bad-blocks")["bad_block_table"], json!([]));
        self.module.stop().unwrap();
        self.scratch.write("end.img", self.disk.memory.to_vec());
        self.scratch.rmm(["image", "check", "end.img"]).ok();
        self.seen.into_inner().unwrap()
    }
}

fn run(seed: u64) -> BTreeSet<String> {
    println!("seed {seed}");
    let fixture = Fixture::new();
    let mut random = Rng::with_seed(seed);
    let mut unfinished = Vec::<Unfinished>::new();
    for round in 0..ROUNDS {
        let due: Vec<_> = unfinished.extract_if(.., |_| random.bool()).collect();
        std::thread::scope(|scope| {
            let fixture = &fixture;
            for rest in due {
                scope.spawn(move || rest(fixture));
            }
            let mut hosts = Vec::new();
            for _ in 0..3 {
                let mut random = random.fork();
                hosts.push(scope.spawn(move || fixture.host(&mut random)));
            }
            fixture.event(round, &mut random.fork());
            for host in hosts {
                if let Some(rest) = host.join().unwrap() {
                    unfinished.push(rest);
                }
            }
        });
        fixture.check_busy();
        if random.u8(..16) == 0 {
            fixture.reset();
            unfinished.clear();
        }
    }
    for rest in unfinished {
        rest(&fixture);
    }
    fixture.finish()
}

#[test]
fn no_request_waits_for_a_job_and_the_volume_ends_clean() {
    let seeds = std::env::var("RMM_SEEDS").unwrap_or("1..9".into());
    let (first, end) = seeds.split_once("..").expect("RMM_SEEDS is FIRST..END");
    let end: u64 = end.parse().unwrap();
    let seen: BTreeSet<_> = (first.parse().unwrap()..end).flat_map(run).collect();
    let services = ["ftp", "iscsi", "sbp2", "telnet", "http", "serial", "irig168", "slp", "upload", "write", "reset"];
    let requests = services.into_iter().flat_map(|it| [format!("{it} done"), format!("{it} during a job")]);
    let pulls = ["01", "03", "04", "05"].map(|state| format!("pull in state {state}"));
    let mut missed: Vec<_> = requests.chain(pulls).filter(|wanted| !seen.contains(wanted)).collect();
    // What a seed reaches depends on the scheduler too, so further seeds make up for what these have missed.
    for seed in end..end + 24 {
        if missed.is_empty() {
            break;
        }
        let seen = run(seed);
        missed.retain(|wanted| !seen.contains(wanted));
    }
    assert_eq!(missed, [""; 0], "the seeds must reach these");
}
