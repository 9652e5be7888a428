//! Dialogues with the SCSI core, with no transport. Commands and replies are literal bytes from SPC-4 and SBC-3.
#![allow(clippy::unwrap_used, clippy::panic, reason = "failing loudly is a test's job")]

use std::time::Instant;

use rmm_rig::Rig;
use rmm_scsi::{Failure, Lun, Nexus, Outcome, Piece, Plan, Request};

const TEST_UNIT_READY: &str = "00 00 00 00 00 00";
const REQUEST_SENSE: &str = "03 00 00 00 12 00";
const READ_CAPACITY: &str = "25 00 00000000 00 0000 00";
const READ_BLOCK_100: &str = "28 00 00000064 00 0001 00";
const WRITE_BLOCK_100: &str = "2a 00 00000064 00 0001 00";
const RECEIVE: &str = "08 00 000100 00";
const EJECT: &str = "1b 00 00 00 02 00";

/// One host's session with one unit.
struct Host {
    nexus: Nexus,
    lun: Lun,
}

impl Host {
    fn of(rig: &Rig, lun: Lun) -> Self {
        Self { nexus: rig.target.get().connect(), lun }
    }

    fn plan(&self, cdb: &str, data_out: usize) -> Plan {
        let mut bytes = hex::decode(cdb.replace(' ', "")).unwrap();
        bytes.resize(16, 0);
        let cdb = bytes.try_into().unwrap();
        let data_out = data_out as u64;
        self.nexus.plan(&Request { lun: self.lun, cdb, data_in: 1 << 20, data_out, arrived: Instant::now() })
    }

    fn sends(&self, cdb: &str, data: &[u8]) -> Reply {
        Reply(finish(self.plan(cdb, data.len()), data))
    }

    fn asks(&self, cdb: &str) -> Reply {
        self.sends(cdb, &[])
    }
}

/// Carries out `plan`, as a transport would.
fn finish(plan: Plan, data: &[u8]) -> Outcome {
    match plan {
        Plan::Done(outcome) => outcome,
        Plan::Read(mut read) => {
            let mut blocks = vec![];
            while !read.is_finished() {
                let Piece::Copied(piece) = read.next(None)? else { panic!("pages were lent to nobody") };
                blocks.extend(piece);
            }
            Ok(blocks)
        }
        Plan::Work(mut work) => {
            if !data.is_empty() {
                work.take(data)?;
            }
            loop {
                if let Some(outcome) = work.step() {
                    return outcome;
                }
            }
        }
    }
}

struct Reply(Outcome);

impl Reply {
    #[track_caller]
    fn data(self) -> Vec<u8> {
        self.0.unwrap()
    }

    #[track_caller]
    fn is(self, expected: &str) {
        assert_eq!(hex::encode(self.data()), expected.replace(' ', ""));
    }

    #[track_caller]
    fn succeeds(self) {
        self.is("");
    }

    #[track_caller]
    fn has_status(self, status: u8) {
        assert_eq!(self.0.unwrap_err().status(), status);
    }

    #[track_caller]
    fn sense(self) -> [u8; 18] {
        let Err(Failure::CheckCondition(sense)) = self.0 else { panic!("no CHECK CONDITION: {:02x?}", self.0) };
        sense.fixed_format()
    }

    /// Checks the sense key, the additional sense code and its qualifier.
    #[track_caller]
    fn fails(self, expected: &str) {
        let sense = self.sense();
        assert_eq!(format!("{:02x}/{:02x}/{:02x}", sense[2], sense[12], sense[13]), expected);
    }
}

#[test]
fn each_unit_says_what_it_is_within_the_allocation_length() {
    let rig = Rig::default();
    let disk = Host::of(&rig, Lun::Disk);
    let processor = Host::of(&rig, Lun::Processor);
    let absent = Host::of(&rig, Lun::Absent);
    disk.asks("12 00 00 0008 00").is("00 80 06 02 45 00 00 02");
    assert_eq!(&disk.asks("12 00 00 0020 00").data()[8..], b"RMM     SoftRMM         ");
    disk.asks("12 00 00 0000 00").succeeds();
    disk.asks("12 01 00 00ff 00").is("00 00 0005 00 80 83 b0 b1");
    disk.asks("12 01 80 00ff 00").is("00 80 0002 34 32");
    disk.asks(READ_CAPACITY).is("000001ff 00000200");
    processor.asks("12 00 00 0002 00").is("03 00");
    processor.asks(READ_CAPACITY).fails("05/20/00");
    absent.asks("12 00 00 0001 00").is("7f");
    absent.asks("a0 00 00 000000 00000100 00 00").is("00000010 00000000 0000000000000000 0001000000000000");
    absent.asks(TEST_UNIT_READY).fails("05/25/00");
}

#[test]
fn the_first_attention_waits_behind_inquiry_and_is_told_once() {
    let rig = Rig::default();
    rig.target.get().set_login_attention(true);
    let one = Host::of(&rig, Lun::Disk);
    let other = Host::of(&rig, Lun::Disk);
    one.asks("12 00 00 0001 00").is("00");
    one.asks(TEST_UNIT_READY).fails("06/29/00");
    one.asks(TEST_UNIT_READY).succeeds();
    other.asks(REQUEST_SENSE).is("70 00 06 00000000 0a 00000000 29 00 00 000000");
    other.asks("03 01 00 00 12 00").is("72 00 00 00 000000 00");
}

#[test]
fn what_is_written_is_read_by_every_length_of_cdb_and_verified() {
    let rig = Rig::default();
    let host = Host::of(&rig, Lun::Disk);
    let mut block = [0xA5; 512];
    host.sends(WRITE_BLOCK_100, &block).succeeds();
    let reads =
        ["08 000064 01 00", "a8 00 00000064 00000001 00 00", "88 00 0000000000000064 00000001 00 00", READ_BLOCK_100];
    for read in reads {
        assert_eq!(host.asks(read).data(), block, "{read}");
    }
    // A count of zero is 256 blocks in READ(6), and none in READ(10).
    assert_eq!(host.asks("08 000000 00 00").data().len(), 256 * 512);
    host.asks("28 00 00000064 00 0000 00").succeeds();

    host.sends("2f 02 00000064 00 0001 00", &block).succeeds();
    block[300] = 0;
    let sense = host.sends("2f 02 00000064 00 0001 00", &block).sense();
    assert_eq!(hex::encode(sense), "f0000e0000012c0a000000001d0000000000");
}

#[test]
fn a_wrong_command_changes_nothing_and_its_sense_says_where() {
    let rig = Rig::default();
    let host = Host::of(&rig, Lun::Disk);
    host.asks("c7 00 00 00 00 00").fails("05/20/00");
    host.asks("88 00 ffffffffffffffff 00000002 00 00").fails("05/21/00");
    host.sends("2a 00 000001ff 00 0002 00", &[1; 1024]).fails("05/21/00");
    // The RelAdr bit is set, so the sense points to byte 1.
    assert_eq!(host.sends("2a 01 000001ff 00 0001 00", &[1; 512]).sense()[12..], [0x24, 0, 0, 0xC0, 0, 1]);
    assert_eq!(host.asks("28 00 000001ff 00 0001 00").data(), [0; 512]);
}

#[test]
fn a_reservation_keeps_another_host_out_until_its_holder_leaves() {
    let rig = Rig::default();
    let holder = Host::of(&rig, Lun::Disk);
    let other = Host::of(&rig, Lun::Disk);
    holder.asks("16 00 00 00 00 00").succeeds();
    other.asks("12 00 00 0001 00").is("00");
    other.asks("17 00 00 00 00 00").succeeds();
    other.asks(READ_BLOCK_100).has_status(0x18);
    drop(holder);
    assert_eq!(other.asks(READ_BLOCK_100).data(), [0; 512]);
}

#[test]
fn a_lock_stops_an_ejection_until_a_reset() {
    let rig = Rig::default();
    let locker = Host::of(&rig, Lun::Disk);
    let other = Host::of(&rig, Lun::Disk);
    locker.asks("1e 00 00 00 01 00").succeeds();
    other.asks(EJECT).fails("05/53/02");
    rig.target.get().reset_unit(Lun::Disk);
    other.asks(EJECT).fails("06/29/03");
    other.asks(EJECT).succeeds();
    other.asks(READ_BLOCK_100).fails("02/3a/00");
    other.asks("1b 00 00 00 03 00").succeeds();
    other.asks(TEST_UNIT_READY).succeeds();
}

#[test]
fn a_download_that_an_erase_overtakes_cannot_be_retried_into_a_wrong_file() {
    let rig = Rig::default();
    let reader = Host::of(&rig, Lun::Disk);
    let eraser = Host::of(&rig, Lun::Disk);
    reader.asks("28 00 00000063 00 0001 00").data();
    eraser.asks("04 00 00 00 00 00").succeeds();
    eraser.asks(TEST_UNIT_READY).succeeds();
    for _ in 0..3 {
        reader.asks(READ_BLOCK_100).fails("06/28/00");
    }
    reader.asks(TEST_UNIT_READY).succeeds();
    assert_eq!(reader.asks(READ_BLOCK_100).data().len(), 512);
}

#[test]
fn a_command_that_was_planned_before_a_pull_fails_though_the_cartridge_is_back() {
    let rig = Rig::default();
    let host = Host::of(&rig, Lun::Disk);
    let read = host.plan(READ_BLOCK_100, 0);
    let write = host.plan(WRITE_BLOCK_100, 512);
    rig.device.media.insert(rig.device.media.remove().unwrap());
    Reply(finish(read, &[])).fails("0b/28/00");
    Reply(finish(write, &[1; 512])).fails("0b/28/00");
    host.asks(READ_BLOCK_100).fails("06/28/00");
    host.asks(TEST_UNIT_READY).succeeds();
    assert_eq!(host.asks(READ_BLOCK_100).data(), [0; 512]);
}

#[test]
fn a_sanitize_closes_the_disk_and_leaves_the_processor_open() {
    let rig = Rig::default();
    let disk = Host::of(&rig, Lun::Disk);
    let processor = Host::of(&rig, Lun::Processor);
    let stall = rig.stall();
    // Overwrite, with IMMED, one pass and a pattern of one byte.
    disk.sends("48 81 0000000000 0005 00", &[0x01, 0, 0, 1, 0]).succeeds();
    disk.asks(READ_BLOCK_100).fails("02/04/1b");
    disk.asks(EJECT).fails("02/04/1b");
    assert_eq!(disk.asks(REQUEST_SENSE).data()[12..16], [0x04, 0x1B, 0, 0x80]);
    processor.sends("0a 00 000009 00", b".STATUS\r\n").succeeds();
    assert!(processor.asks(RECEIVE).data().starts_with(b"S 04 "));
    drop(stall);
}

#[test]
fn a_reply_comes_in_pieces_and_only_to_the_host_that_asked() {
    let rig = Rig::default();
    let asker = Host::of(&rig, Lun::Processor);
    let other = Host::of(&rig, Lun::Processor);
    asker.sends("0a 00 00000a 00", b".STATUS\r\n\0").succeeds();
    other.asks(RECEIVE).succeeds();
    assert_eq!(asker.asks("08 00 000004 00").data(), b"S 01");
    assert_eq!(asker.asks(RECEIVE).data(), b" 00 00\r\n*");
    asker.asks(RECEIVE).succeeds();
    // The front of a longer command must not run.
    asker.sends("0a 00 000020 00", b".ERASE\r\n").fails("05/24/00");
}
