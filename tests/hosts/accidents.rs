//! `rmm download --erase` meets accidents at random moments, and never erases a byte that is not in every copy.
//!
//! The seed of a run fixes its module, its accidents and their moments, as shares of the time that a quiet run takes.
//! `RMM_ACCIDENT_SEEDS=17..18` repeats one.

use std::collections::BTreeMap;
use std::process::{Child, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rmm::Module;

use super::*;

const LANES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Accident {
    Kill,
    Cut,
    Fill,
    Swap,
    SwapForLookalike,
    Add,
}

const ACCIDENTS: [Accident; 6] =
    [Accident::Kill, Accident::Cut, Accident::Fill, Accident::Swap, Accident::SwapForLookalike, Accident::Add];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    Iscsi,
    Ftp,
    /// Over iSCSI, to a module that has only the standard's commands.
    Standard,
}

/// A cartridge's image, and the files that have been put on it.
#[derive(Clone)]
struct Cartridge {
    image: Vec<u8>,
    files: Vec<Vec<u8>>,
}

/// The contents of the files in an image's directory, read by tables 10-6 and 10-7.
fn listed_files(image: &[u8]) -> Vec<&[u8]> {
    let number = |at: usize| u64::from_be_bytes(image[at..at + 8].try_into().unwrap()) as usize;
    let mut files = Vec::new();
    let mut block = 1;
    loop {
        let header = 512 * block;
        for index in 0..usize::from(u16::from_be_bytes([image[header + 10], image[header + 11]])) {
            let entry = header + 64 + 112 * index;
            if number(entry + 64) > 0 {
                files.push(&image[512 * number(entry + 56)..][..number(entry + 72)]);
            }
        }
        if number(header + 48) == block {
            return files;
        }
        block = number(header + 48);
    }
}

struct Run<'a> {
    scratch: &'a Scratch,
    module: Module,
    /// The cartridges that have been in the module, the present one last. The others have their images of when they
    /// were taken out.
    cartridges: Vec<Cartridge>,
    /// Whether the station has begun its last look at a module without tickets. No station can see a change after that.
    is_too_late: Arc<Mutex<bool>>,
    _relay: Relay,
    download: Child,
}

impl<'a> Run<'a> {
    fn start(scratch: &'a Scratch, cartridge: &Cartridge, way: Way) -> Self {
        for folder in ["out", "small/spare", "v.img.state"] {
            let _ = fs::remove_dir_all(scratch.path(folder));
        }
        let _ = fs::remove_file(scratch.path("small/filler"));
        scratch.write("v.img", &cartridge.image);
        let module = Module::builder().media(scratch.path("v.img")).config("http.port = 0").start().unwrap();
        let is_too_late = Arc::new(Mutex::new(false));
        let flag = is_too_late.clone();
        let has_asked_for_help = Mutex::new(false);
        let relay = Relay::of_commands(module.telnet(), [module.ftp().port(), module.iscsi().port()], move |line| {
            let mut has_asked = has_asked_for_help.lock().unwrap();
            *has_asked |= line == ".HELP" && way == Way::Standard;
            *flag.lock().unwrap() |= *has_asked && line == ".STATUS";
            (*has_asked && line == ".HELP").then(|| "E 00".into())
        });
        let wire = if way == Way::Ftp { "ftp" } else { "iscsi" };
        let mut command = scratch.command(RMM);
        command.args(["download", &relay.host(), "out", "--also", "small/spare", "--erase", "--yes", "--wire", wire]);
        command.args(["--retries", "2"]).stdout(Stdio::null()).stderr(fs::File::create(scratch.path("said")).unwrap());
        let download = command.spawn().unwrap();
        Self { scratch, module, cartridges: vec![cartridge.clone()], is_too_late, _relay: relay, download }
    }

    fn set_faults(&self, change: serde_json::Value) {
        self.module.set_faults(serde_json::from_value(change).unwrap()).unwrap();
    }

    /// Takes the cartridge out, and notes what is on it then.
    fn pull(&mut self) {
        self.set_faults(json!({ "pulled": true }));
        wait_until("its job has ended", || !self.module.command(".STATUS").unwrap().starts_with("S 03"));
        self.cartridges.last_mut().unwrap().image = self.scratch.read("v.img");
    }

    fn meet(&mut self, accident: Accident, others: &[Cartridge; 2], random: u64) {
        let is_too_late = self.is_too_late.clone();
        let is_too_late = is_too_late.lock().unwrap();
        match accident {
            Accident::Kill => self.download.kill().unwrap(),
            Accident::Cut => {
                self.set_faults(json!({ "drop_after_bytes": 1 + random % 100_000, "drop_count": 1 + random % 3 }))
            }
            Accident::Fill => _ = fs::write(self.scratch.path("small/filler"), vec![1; 2 << 20]),
            _ if *is_too_late => {}
            Accident::Swap | Accident::SwapForLookalike => {
                let other = &others[usize::from(accident == Accident::SwapForLookalike)];
                self.pull();
                overwrite(&self.scratch.path("v.img"), &other.image);
                self.cartridges.push(other.clone());
                self.set_faults(json!({ "pulled": false }));
            }
            Accident::Add => {
                let flight = timed_flight(300 + random % 60, 1).concat();
                self.scratch.write("added", &flight);
                let upload = ["--upload-file", self.scratch.path("added").to_str().unwrap()].map(str::to_owned);
                let reply =
                    Api::of_module(&self.module).request(&format!("/api/files/{random}"), &[&upload[0], &upload[1]]);
                if reply.status < 300 {
                    self.cartridges.last_mut().unwrap().files.push(flight);
                }
            }
        }
    }

    /// Waits for the end, and checks that nothing is lost. Returns whether a cartridge was erased.
    fn finish(mut self, name: &str) -> bool {
        let has_succeeded = self.download.wait().unwrap().success();
        self.pull();
        let said = fs::read_to_string(self.scratch.path("said")).unwrap();
        assert!(!said.contains("panicked"), "{name}: {said}");
        let mut is_erased = false;
        for cartridge in &self.cartridges {
            let listed = listed_files(&cartridge.image);
            for file in cartridge.files.iter().filter(|file| !listed.contains(&&file[..])) {
                is_erased = true;
                for folder in ["out", "small/spare"] {
                    assert!(
                        self.scratch.copies(folder).contains(file),
                        "{name}: {folder} lacks an erased file:\n{said}"
                    );
                }
            }
        }
        assert!(is_erased || !has_succeeded, "{name}: exit 0 with nothing erased:\n{said}");
        assert!(
            !is_erased || !said.contains("not erased by this download"),
            "{name}: it has erased, and says:\n{said}"
        );
        is_erased
    }
}

/// Runs the `seeds` one after another. Returns for each the first accident, and whether a cartridge was erased.
fn run_lane(seeds: impl Iterator<Item = u64>) -> Vec<(Accident, bool)> {
    let scratch = Scratch::new();
    let _small = Mount::new(&scratch, "small", &["-t", "tmpfs", "-o", "size=2m", "small"]);
    let cartridge = |files: Vec<Vec<u8>>| {
        scratch.make_cartridge("new.img", &["--force"], &files);
        Cartridge { image: scratch.read("new.img"), files }
    };
    let first = cartridge(flights(1));
    let others = [cartridge((200..203).map(|day| timed_flight(day, 2).concat()).collect()), cartridge(flights(2))];
    let mut quiet_time = Duration::ZERO;
    let mut results = Vec::new();
    for (count, seed) in seeds.enumerate() {
        let random: Vec<_> = noise(seed + 1, 80).as_chunks().0.iter().map(|it| u64::from_le_bytes(*it) >> 8).collect();
        let way = [Way::Iscsi, Way::Ftp, Way::Standard][random[1] as usize % 3];
        // The machine's load changes, so a quiet run is timed again now and then.
        if count % 20 == 0 {
            let mut run = Run::start(&scratch, &first, way);
            let started = Instant::now();
            run.download.wait().unwrap();
            quiet_time = started.elapsed();
            assert!(run.finish("a quiet run"));
        }
        let accident = |n: usize| {
            (quiet_time * (random[n] % 1000) as u32 / 1000, ACCIDENTS[random[n + 1] as usize % 6], random[n + 2])
        };
        let mut accidents = vec![accident(2)];
        if random[5].is_multiple_of(3) {
            accidents.push(accident(6));
        }
        accidents.sort();
        let mut run = Run::start(&scratch, &first, way);
        let started = Instant::now();
        for &(moment, accident, random) in &accidents {
            std::thread::sleep(moment.saturating_sub(started.elapsed()));
            run.meet(accident, &others, random);
        }
        results.push((accidents[0].1, run.finish(&format!("seed {seed}, {way:?}, {accidents:?}"))));
    }
    results
}

#[test]
#[ignore = "needs root and curl"]
fn no_accident_makes_it_erase_what_is_not_in_every_copy_as_root() {
    let range = std::env::var("RMM_ACCIDENT_SEEDS").unwrap_or("0..500".into());
    let (first, end) = range.split_once("..").unwrap();
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    let mut counts = BTreeMap::new();
    std::thread::scope(|scope| {
        let lane = |lane| seeds.clone().skip(lane).step_by(LANES);
        let lanes: Vec<_> = (0..LANES).map(lane).map(|seeds| scope.spawn(|| run_lane(seeds))).collect();
        for result in lanes.into_iter().flat_map(|lane| lane.join().unwrap()) {
            *counts.entry(result).or_insert(0) += 1;
        }
    });
    println!("The runs by their first accident, and by whether they erased: {counts:?}");
    // Each kind of accident has come early enough to stop a run, and late or lightly enough not to.
    if seeds.end - seeds.start >= 500 {
        assert!(ACCIDENTS.iter().all(|&accident| counts.contains_key(&(accident, false))), "{counts:?}");
        assert!(
            counts.iter().filter(|((_, is_erased), _)| *is_erased).map(|(_, count)| count).sum::<u32>() >= 25,
            "{counts:?}"
        );
    }
}
