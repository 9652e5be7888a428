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
    syncs: AtomicUsize,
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
        if self.syncs.fetch_sub(1, SeqCst) == 0 { Err(io::Error::other("pulled")) } else { Ok(()) }
    }
}

fn flight() -> Vec<u8> {
    b"a flight".repeat(SIZE / 8)
}

fn card(syncs: usize) -> Arc<Card> {
    Arc::new(Card { memory: Memory::new(flight()), syncs: syncs.into(), shares_cells: false.into() })
}

impl Backing for Card {
    fn describe(&self) -> io::Result<Description> {
        Ok(Description { serial: Some("1".into()), size: SIZE as u64, ..Default::default() })
    }
}

fn reader(card: &Arc<Card>, state: &tempfile::TempDir) -> Device {
    let device =
        Device::new(card.clone(), StateFolder::open(state.path(), false).unwrap(), Default::default()).unwrap();
    device.media.start_untouched();
    device
}

fn pull_and_return(device: &Device) {
    device.media.insert(device.media.remove().unwrap());
}

#[test]
fn a_run_goes_on_by_itself_on_its_own_card_and_never_on_the_other() {
    for (method, syncs) in
        [(Method::Appendix10B, 0), (Method::Appendix10B, 1), (Method::SinglePass, 0), (Method::SinglePass, 1)]
    {
        let own = card(syncs);
        let other = card(usize::MAX);
        let state = tempfile::tempdir().unwrap();
        assert!(!reader(&own, &state).media.sanitize(Request { method, drive_erase: true }).unwrap().wait());
        assert!(matches!(reader(&other, &state).media.resume_sanitize(), Err(Error::OtherMedium)), "{method}, {syncs}");
        assert!(other.memory.to_vec() == flight());
        let device = reader(&own, &state);
        assert!(device.media.resume_sanitize().unwrap().unwrap().wait());
        assert_eq!(device.status().state, State::SanitizePassed);
    }
}

#[test]
fn a_pass_is_shown_until_the_card_is_written_or_is_another() {
    let uses: [fn(&Device, &Card); 3] = [
        |device, _| device.media.disk().unwrap().write(&[1; 512], 1 << 20).unwrap(),
        |device, _| device.media.write_block(rmm_media::BlockId(3), &[1; 512]).unwrap(),
        |device, card| {
            card.write_at(&flight(), 0).unwrap();
            pull_and_return(device);
        },
    ];
    for change in uses {
        let card = card(usize::MAX);
        let state = tempfile::tempdir().unwrap();
        let device = reader(&card, &state);
        assert!(device.media.sanitize(Request::default()).unwrap().wait());
        pull_and_return(&device);
        assert_eq!(device.status().state, State::SanitizePassed);
        change(&device, &card);
        assert_eq!(device.status().state, State::Idle);
        drop(device);
        let device = reader(&card, &state);
        assert_eq!(device.status().state, State::Idle);
        assert!(device.media.sanitize(Request::default()).unwrap().wait());
        drop(device);
        assert_eq!(reader(&card, &state).status().state, State::SanitizePassed);
    }
}

#[test]
fn shared_cells_fail_every_later_run_on_that_card_and_none_on_another() {
    let own = card(usize::MAX);
    let other = card(usize::MAX);
    let state = tempfile::tempdir().unwrap();
    let passes = |card| {
        let device = reader(card, &state);
        device.media.sanitize(Request::default()).unwrap().wait();
        device.status().state == State::SanitizePassed
    };
    own.shares_cells.store(true, SeqCst);
    assert!(!passes(&own));
    // From now on, it is as if the card's cache hid the shared cells.
    own.shares_cells.store(false, SeqCst);
    assert!(!passes(&own) && !passes(&own));
    assert!(passes(&other));
}
