//! Two cards in one reader, which reports the same serial number for both.
#![allow(clippy::unwrap_used, reason = "failing loudly is a test's job")]

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rmm_device::{Device, Error, State, StateFolder};
use rmm_media::{Backing, Description, Memory, Storage};
use rmm_sanitize::{Method, Request};

const SIZE: usize = 2 << 20;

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
