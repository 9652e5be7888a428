//! Every path that writes to the media, with the power cut at each of its writes and syncs.
//!
//! The medium keeps what was synced, and any choice of the sectors that were written since.
#![allow(clippy::unwrap_used, clippy::panic, reason = "failing loudly is a test's job")]

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use rmm_device::{Device, DeviceConfig, Error, MediaOptions, StateFolder};
use rmm_media::{Backing, BlockSize, Memory, Storage};
use rmm_packet::{DataType, Packet, Stamp, TimePacket};
use rmm_volume::{ConfigurationFile, Editor, TimeType, Times, Volume};

const SECTOR: usize = 512;
const RANDOM_CHOICES: usize = 12;
const SETUP_FILE: &str = "recorder_configuration_file_SETUP_RMM";

type Files = BTreeMap<String, Vec<u8>>;

enum Event {
    /// A write within one sector.
    Write(u64, Vec<u8>),
    Sync,
    /// The module has told a host that the writes so far are safe.
    Acknowledged,
}

type RemoveCartridge = Box<dyn FnOnce() + Send>;

struct LoggedMedium {
    cache: Memory,
    events: Mutex<Vec<Event>>,
    /// Whether the next sync fails and loses its writes. Later syncs pass, as in the kernel.
    loses_writes: AtomicBool,
    /// The number of writes to allow, and the function that pulls the cartridge during the write after them.
    pull: Mutex<Option<(usize, RemoveCartridge)>>,
}

impl LoggedMedium {
    /// Counts a write, and gives the pull if that is due now.
    fn count_write(&self) -> Option<RemoveCartridge> {
        let mut planned = self.pull.lock();
        let (left, pull) = planned.take()?;
        if left == 0 {
            return Some(pull);
        }
        *planned = Some((left - 1, pull));
        None
    }
}

impl Storage for LoggedMedium {
    fn size(&self) -> u64 {
        self.cache.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.cache.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if let Some(pull) = self.count_write() {
            pull();
        }
        let (head, rest) = data.split_at(data.len().min(SECTOR - offset as usize % SECTOR));
        let mut at = offset;
        for piece in std::iter::once(head).chain(rest.chunks(SECTOR)).filter(|piece| !piece.is_empty()) {
            self.events.lock().push(Event::Write(at, piece.into()));
            at += piece.len() as u64;
        }
        self.cache.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        let mut events = self.events.lock();
        if self.loses_writes.swap(false, SeqCst) {
            while events.pop_if(|event| matches!(event, Event::Write(..))).is_some() {}
            return Err(io::Error::other("the medium has failed a write"));
        }
        events.push(Event::Sync);
        Ok(())
    }

    /// Zeroes only the start of the range, which is enough to spoil a file.
    fn discard(&self, range: Range<u64>) -> io::Result<()> {
        self.write_at(&vec![0; (range.end - range.start).min(8192) as usize], range.start)
    }
}

impl Backing for LoggedMedium {}

/// A volume on a logged medium, with a state folder.
struct Fixture {
    size: BlockSize,
    medium: Arc<LoggedMedium>,
    initial_image: Vec<u8>,
    state: tempfile::TempDir,
}

fn add_files(storage: &dyn Storage, size: BlockSize, names: impl IntoIterator<Item = String>) {
    let mut editor = Editor::open(storage, size).unwrap();
    for name in names {
        let data = name.repeat(700 / name.len());
        let bytes = editor.add(&name.parse().unwrap(), data.len() as u64, Times::unknown(TimeType::System)).unwrap();
        editor.write(bytes, data.as_bytes()).unwrap();
    }
    editor.commit().unwrap();
}

fn files(storage: &Memory, size: BlockSize) -> Files {
    let image = storage.to_vec();
    let Some(volume) = Volume::read(storage, size).unwrap() else { return Files::new() };
    volume
        .catalog
        .files()
        .iter()
        .map(|file| (file.name.to_string(), image[file.bytes.start as usize..file.bytes.end as usize].into()))
        .collect()
}

impl Fixture {
    /// Builds volumes whose last entry, the recorder's setup file, is in each kind of place: last in its
    /// block, first in a new one, in the first sector, and across two sectors in each of three fields.
    fn all() -> impl Iterator<Item = Self> {
        [(512, 3), (512, 4), (2048, 2), (2048, 7), (2048, 8), (2048, 13), (2048, 16)].into_iter().map(
            |(size, count)| {
                let size = BlockSize::new(size).unwrap();
                let cache = Memory::new(vec![0xA5; 48 * size.get() as usize]);
                rmm_volume::format(&cache, size, "V".parse().unwrap()).unwrap();
                add_files(&cache, size, (1..=count).map(|n| format!("old{n}")).chain([SETUP_FILE.into()]));
                let initial_image = cache.to_vec();
                let state = tempfile::tempdir().unwrap();
                let medium = Arc::new(LoggedMedium {
                    cache,
                    events: Mutex::default(),
                    loses_writes: false.into(),
                    pull: Mutex::default(),
                });
                Self { size, medium, initial_image, state }
            },
        )
    }

    fn old_files(&self) -> Files {
        files(&Memory::new(self.initial_image.clone()), self.size)
    }

    fn device(&self) -> Device {
        let config =
            DeviceConfig { media: MediaOptions { block_size: self.size, ..Default::default() }, ..Default::default() };
        let device =
            Device::new(self.medium.clone(), StateFolder::open(self.state.path(), false).unwrap(), config).unwrap();
        device.media.start();
        device
    }

    fn acknowledge(&self) {
        self.medium.events.lock().push(Event::Acknowledged);
    }

    /// Calls `check` with each medium that a cut could leave, and how many acknowledgements had been given by then.
    fn for_each_power_cut(&self, check: impl Fn(&Memory, usize)) {
        let durable = Memory::new(self.initial_image.clone());
        let mut unsynced = Vec::new();
        let mut acknowledgements = 0;
        let mut random = fastrand::Rng::with_seed(1);
        for event in self.medium.events.lock().iter() {
            match event {
                Event::Write(at, bytes) => unsynced.push((*at, bytes.as_slice())),
                Event::Sync => {
                    for (at, bytes) in unsynced.drain(..) {
                        durable.write_at(bytes, at).unwrap();
                    }
                }
                Event::Acknowledged => acknowledgements += 1,
            }
            let last = unsynced.len().wrapping_sub(1);
            let choices = if unsynced.is_empty() { 1 } else { 3 + RANDOM_CHOICES.min(unsynced.len()) };
            for choice in 0..choices {
                let medium = Memory::new(durable.to_vec());
                let mut is_kept = |n| match choice {
                    0 => false,
                    1 => true,
                    2 => n == last,
                    _ => random.bool(),
                };
                let kept = unsynced.iter().enumerate().filter(|(n, _)| is_kept(*n));
                for (_, (at, bytes)) in kept {
                    medium.write_at(bytes, *at).unwrap();
                }
                check(&medium, acknowledgements);
            }
        }
    }

    /// Checks every possible cut. `is_valid` must hold for the files as they are found, and again after a repair, which
    /// must leave no fault.
    fn check_every_cut(&self, is_valid: impl Fn(&Files, usize) -> bool) {
        self.for_each_power_cut(|medium, acknowledgements| {
            for stage in ["as found", "repaired"] {
                let found = files(medium, self.size);
                let sizes: Vec<_> = found.iter().map(|(name, data)| (name, data.len())).collect();
                assert!(
                    is_valid(&found, acknowledgements),
                    "{:?}, {acknowledgements} promises, {stage}: {sizes:?}",
                    self.size
                );
                rmm_volume::repair(medium, self.size).unwrap();
            }
            assert_eq!(Volume::read(medium, self.size).unwrap().unwrap().catalog.faults, []);
        });
    }
}

fn is_subset(some: &Files, all: &Files) -> bool {
    some.iter().all(|(name, data)| all.get(name) == Some(data))
}

#[test]
fn add_keeps_the_old_files_and_lists_only_whole_new_ones() {
    for fixture in Fixture::all() {
        add_files(&*fixture.medium, fixture.size, (1..=6).map(|n| format!("new{n}")));
        fixture.acknowledge();
        let old = fixture.old_files();
        let new = files(&fixture.medium.cache, fixture.size);
        fixture.check_every_cut(|found, acknowledgements| {
            is_subset(if acknowledgements > 0 { &new } else { &old }, found) && is_subset(found, &new)
        });
    }
}

#[test]
fn stor_leaves_the_old_file_or_the_new_one() {
    for fixture in Fixture::all() {
        let device = fixture.device();
        let upload = vec![7; 3000];
        let mut spool = device.uploads.begin().unwrap();
        spool.append(&upload).unwrap();
        device.media.disk().unwrap().store_configuration(ConfigurationFile::SetupRmm, spool.finish().unwrap()).unwrap();
        fixture.acknowledge();
        let old = fixture.old_files();
        let new = files(&fixture.medium.cache, fixture.size);
        assert_eq!((&new[SETUP_FILE], new.len()), (&upload, old.len()));
        // Both may be there, the new one under a stand-in for its name.
        let has_both = |found: &Files| {
            is_subset(&old, found) && found.iter().all(|(name, it)| old.contains_key(name) || *it == upload)
        };
        fixture.check_every_cut(|found, acknowledgements| *found == new || (acknowledgements == 0 && has_both(found)));
    }
}

#[test]
fn an_erase_never_loses_the_setup_file_and_neither_it_nor_a_format_lists_a_spoiled_one() {
    for (fixture, keeps_setup) in Fixture::all().map(|it| (it, true)).chain(Fixture::all().map(|it| (it, false))) {
        let device = fixture.device();
        let old = fixture.old_files();
        let job = if keeps_setup { device.media.erase() } else { device.media.format() };
        assert!(job.unwrap().wait());
        fixture.acknowledge();
        fixture.check_every_cut(|found, acknowledgements| {
            is_subset(found, &old)
                && (!keeps_setup || found.contains_key(SETUP_FILE))
                && (acknowledgements == 0 || found.len() == usize::from(keeps_setup))
        });
    }
}

#[test]
fn a_recording_ends_at_a_whole_packet_and_has_all_that_was_checkpointed() {
    for fixture in Fixture::all() {
        let mut recording = fixture.device().media.begin_recording(None).unwrap();
        let mut all = Vec::new();
        for sequence in 0..3 {
            let start = all.len();
            Stamp { channel: 1, data_type: DataType(9), sequence, counter: 0 }.emit_packet(&[sequence; 1272], &mut all);
            assert!(recording.append(&all[start..]).unwrap());
            recording.checkpoint().unwrap();
            fixture.acknowledge();
        }
        recording.close().unwrap();
        let old = fixture.old_files();
        fixture.check_every_cut(|found, acknowledgements| {
            let file = found.get("1").cloned().unwrap_or_default();
            let is_whole = Packet::all(&file).map(|packet| packet.bytes().len()).sum::<usize>() == file.len();
            is_subset(&old, found) && all.starts_with(&file) && is_whole && file.len() >= acknowledgements * 1300
        });
    }
}

#[test]
fn a_recording_never_lists_what_a_failed_sync_has_lost() {
    let fixture = Fixture::all().next().unwrap();
    let mut recording = fixture.device().media.begin_recording(None).unwrap();
    let mut packet = Vec::new();
    Stamp { channel: 1, data_type: DataType(9), sequence: 0, counter: 0 }.emit_packet(&[1; 1272], &mut packet);
    recording.append(&packet).unwrap();
    recording.checkpoint().unwrap();
    fixture.acknowledge();
    fixture.medium.loses_writes.store(true, SeqCst);
    recording.append(&packet).unwrap();
    assert!(recording.checkpoint().is_err() && recording.close().is_err());
    fixture.check_every_cut(|found, acknowledgements| acknowledgements == 0 || found["1"] == packet);
}

#[test]
fn a_repair_that_is_cut_off_can_be_run_again() {
    // The flag is clear; two files have one name; a size is too large; the first link leads nowhere.
    let damages: [(u64, &[u8]); 4] = [(9, &[0]), (64 + 3, b"2"), (64 + 72 + 5, &[1]), (48 + 7, &[47])];
    for (mut fixture, (offset, bytes)) in
        damages.into_iter().flat_map(|damage| Fixture::all().map(move |it| (it, damage)))
    {
        fixture.medium.cache.write_at(bytes, fixture.size.bytes() + offset).unwrap();
        fixture.initial_image = fixture.medium.cache.to_vec();
        assert_ne!(rmm_volume::repair(&*fixture.medium, fixture.size).unwrap(), []);
        let repaired = files(&fixture.medium.cache, fixture.size);
        fixture.for_each_power_cut(|medium, _| {
            rmm_volume::repair(medium, fixture.size).unwrap();
            assert!(files(medium, fixture.size) == repaired, "{:?}, damaged at {offset}", fixture.size);
        });
    }
}

/// Pulls the cartridge at each write in turn, where the other tests cut the power.
#[test]
fn a_volume_that_was_cut_off_in_any_change_is_closed_when_it_comes_back() {
    type Change = fn(&Device) -> Result<(), Error>;
    let changes: [Change; 3] = [
        |device| {
            device.media.erase()?.wait();
            Ok(())
        },
        |device| {
            let mut spool = device.uploads.begin()?;
            spool.append(&[7; 700])?;
            device.media.disk()?.store_configuration(ConfigurationFile::SetupRmm, spool.finish()?)?;
            Ok(())
        },
        |device| {
            let mut recording = device.media.begin_recording(None)?;
            let mut packet = Vec::new();
            let time = TimePacket::emit(jiff::civil::datetime(2020, 1, 2, 3, 4, 5, 0));
            Stamp { channel: 1, data_type: DataType::TIME, sequence: 0, counter: 0 }.emit_packet(&time, &mut packet);
            recording.append(&packet)?;
            recording.checkpoint()?;
            recording.close()
        },
    ];
    for change in changes {
        let mut cuts = 0;
        loop {
            let fixture = Fixture::all().nth(1).unwrap();
            let device = fixture.device();
            let medium = fixture.medium.clone();
            let media = device.media.clone();
            *medium.pull.lock() = Some((cuts, Box::new(move || drop(media.remove()))));
            let result = change(&device);
            if medium.pull.lock().take().is_some() {
                result.unwrap();
                break;
            }
            device.media.insert(medium);
            assert_eq!(device.media.volume().unwrap().unwrap().catalog.faults, [], "after {cuts} writes");
            cuts += 1;
        }
        assert!(cuts >= 4);
    }
}

/// `tests/slow_media.rs` shows that FUA and SYNCHRONIZE CACHE wait for this sync.
#[test]
fn a_hosts_write_is_there_once_its_sync_has_returned() {
    let fixture = Fixture::all().next().unwrap();
    let disk = fixture.device().media.disk().unwrap();
    let data = [3; 4 * SECTOR];
    disk.write(&data, 20_480).unwrap();
    disk.sync().unwrap();
    fixture.acknowledge();
    fixture.for_each_power_cut(|medium, acknowledgements| {
        assert!(acknowledgements == 0 || medium.to_vec()[20_480..].starts_with(&data))
    });
}
