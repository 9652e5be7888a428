//! Two cards in one reader, which reports the same serial number for both.
#![allow(clippy::unwrap_used, reason = "failing loudly is a test's job")]

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rmm_device::{Device, Error, State, StateFolder};
use rmm_media::{Backing, Description, Memory, Storage};
use rmm_sanitize::{Method, Particulars, Request};

const SIZE: usize = 2 << 20;
const EIO: i32 = 5;

struct Card {
    memory: Memory,
    /// How many more syncs succeed. The card is pulled at the sync that finds none left.
    syncs_left: AtomicUsize,
    /// Whether a write to one sector also reaches another.
    shares_cells: AtomicBool,
}

impl Storage for Card {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.memory.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.memory.write_at(data, offset)?;
        let shared = (3u64 << 19).checked_sub(offset).and_then(|at| data.get(at as usize..at as usize + 512));
        if self.shares_cells.load(SeqCst)
            && let Some(sector) = shared
        {
            self.memory.write_at(sector, 3 << 18)?;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        if self.syncs_left.fetch_sub(1, SeqCst) == 0 { Err(io::Error::other("pulled")) } else { Ok(()) }
    }
}

fn flight_data() -> Vec<u8> {
    b"a flight".repeat(SIZE / 8)
}

fn card(syncs_left: usize) -> Arc<Card> {
    Arc::new(Card { memory: Memory::new(flight_data()), syncs_left: syncs_left.into(), shares_cells: false.into() })
}

impl Backing for Card {
    fn describe(&self) -> io::Result<Description> {
        Ok(Description { serial: Some("1".into()), size: SIZE as u64, ..Default::default() })
    }
}

fn device_with(card: &Arc<Card>, state: &tempfile::TempDir) -> Device {
    let device =
        Device::new(card.clone(), StateFolder::open(state.path(), false).unwrap(), Default::default()).unwrap();
    device.media.start_untouched();
    device
}

fn remove_and_reinsert(device: &Device) {
    device.media.insert(device.media.remove().unwrap());
}

#[test]
fn a_run_goes_on_by_itself_on_its_own_card_and_never_on_the_other() {
    for (method, syncs_left) in
        [(Method::Appendix10B, 0), (Method::Appendix10B, 1), (Method::SinglePass, 0), (Method::SinglePass, 1)]
    {
        let own_card = card(syncs_left);
        let other_card = card(usize::MAX);
        let state = tempfile::tempdir().unwrap();
        assert!(!device_with(&own_card, &state).media.sanitize(Request { method, drive_erase: true }).unwrap().wait());
        assert!(
            matches!(device_with(&other_card, &state).media.resume_sanitize(), Err(Error::OtherMedium)),
            "{method}, {syncs_left}"
        );
        assert!(other_card.memory.to_vec() == flight_data());
        let device = device_with(&own_card, &state);
        assert!(device.media.resume_sanitize().unwrap().unwrap().wait());
        assert_eq!(device.status().state, State::SanitizePassed);
    }
}

#[test]
fn a_pass_is_shown_until_the_card_is_written_or_is_another() {
    let changes: [fn(&Device, &Card); 3] = [
        |device, _| device.media.disk().unwrap().write(&[1; 512], 1 << 20).unwrap(),
        |device, _| device.media.write_block(rmm_media::BlockId(3), &[1; 512]).unwrap(),
        |device, card| {
            card.write_at(&flight_data(), 0).unwrap();
            remove_and_reinsert(device);
        },
    ];
    for change in changes {
        let card = card(usize::MAX);
        let state = tempfile::tempdir().unwrap();
        let device = device_with(&card, &state);
        assert!(device.media.sanitize(Request::default()).unwrap().wait());
        remove_and_reinsert(&device);
        assert_eq!(device.status().state, State::SanitizePassed);
        change(&device, &card);
        assert_eq!(device.status().state, State::Idle);
        drop(device);
        let device = device_with(&card, &state);
        assert_eq!(device.status().state, State::Idle);
        assert!(device.media.sanitize(Request::default()).unwrap().wait());
        drop(device);
        assert_eq!(device_with(&card, &state).status().state, State::SanitizePassed);
    }
}

#[test]
fn shared_cells_fail_every_later_run_on_that_card_and_none_on_another() {
    let own_card = card(usize::MAX);
    let other_card = card(usize::MAX);
    let state = tempfile::tempdir().unwrap();
    let passes = |card| {
        let device = device_with(card, &state);
        device.media.sanitize(Request::default()).unwrap().wait();
        device.status().state == State::SanitizePassed
    };
    own_card.shares_cells.store(true, SeqCst);
    assert!(!passes(&own_card));
    // From now on, it is as if the card's cache hid the shared cells.
    own_card.shares_cells.store(false, SeqCst);
    assert!(!passes(&own_card) && !passes(&own_card));
    assert!(passes(&other_card));
}

#[test]
fn a_blank_card_in_the_reader_is_not_the_runs_and_inherits_no_tag() {
    let state = tempfile::tempdir().unwrap();
    let mut particulars = Particulars::default();
    particulars.asset_tag = Some("CARD-A".into());
    let device = device_with(&card(0), &state);
    assert!(!device.media.sanitize_as(Request::default(), &particulars, device.media.epoch()).unwrap().wait());
    drop(device);

    let blank_card = card(usize::MAX);
    blank_card.write_at(&vec![0xFF; SIZE], 0).unwrap();
    let device = device_with(&blank_card, &state);
    assert!(matches!(device.media.resume_sanitize(), Err(Error::OtherMedium)));
    assert!(device.media.sanitize(Request::default()).unwrap().wait());
    let run = device.media.history().dossier.clone().unwrap();
    assert_eq!((run.record.run.number, run.annex.particulars.asset_tag), (2, None));
    assert!(state.path().join("reports/run-0001-incomplete.json").exists());
}

/// A reader in which the card is swapped for one with a flight, at the read that finds `reads_left` at zero.
struct SwappingReader {
    card: Arc<Card>,
    reads_left: AtomicUsize,
}

impl Storage for SwappingReader {
    fn size(&self) -> u64 {
        self.card.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if buf.len() > 1 << 20 && self.reads_left.fetch_sub(1, SeqCst) == 0 {
            self.card.write_at(&flight_data(), 0)?;
            return Err(io::Error::from_raw_os_error(EIO));
        }
        self.card.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.card.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Backing for SwappingReader {
    fn describe(&self) -> io::Result<Description> {
        self.card.describe()
    }
}

#[test]
fn a_card_that_is_swapped_in_during_a_run_ends_that_run_for_good() {
    let state = tempfile::tempdir().unwrap();
    let reader = Arc::new(SwappingReader { card: card(usize::MAX), reads_left: 1.into() });
    let device = Device::new(reader, StateFolder::open(state.path(), false).unwrap(), Default::default()).unwrap();
    device.media.start_untouched();
    let error = device.media.sanitize(Request::default()).unwrap().outcome().unwrap_err();
    assert!(error.to_string().contains("may be another medium"), "{error}");
    assert!(matches!(device.media.resume_sanitize(), Err(Error::OtherMedium)));
}
