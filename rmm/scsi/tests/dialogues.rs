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
    fn connect(rig: &Rig, lun: Lun) -> Self {
        Self { nexus: rig.target.get().connect(), lun }
    }

    fn plan(&self, cdb: &str, data_out: usize) -> Plan {
        let mut bytes = hex::decode(cdb.replace(' ', "")).unwrap();
        bytes.resize(16, 0);
        let cdb = bytes.try_into().unwrap();
        let data_out = data_out as u64;
        self.nexus.plan(&Request { lun: self.lun, cdb, data_in: 1 << 20, data_out, arrived: Instant::now() })
    }

    fn run_with_data(&self, cdb: &str, data: &[u8]) -> Reply {
        Reply(run_plan(self.plan(cdb, data.len()), data))
    }

    fn run(&self, cdb: &str) -> Reply {
        self.run_with_data(cdb, &[])
    }
}

/// Carries out `plan`, as a transport would.
fn run_plan(plan: Plan, data: &[u8]) -> Outcome {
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
    fn assert_data(self, expected: &str) {
        assert_eq!(hex::encode(self.data()), expected.replace(' ', ""));
    }

    #[track_caller]
    fn assert_good(self) {
        self.assert_data("");
    }

    #[track_caller]
    fn assert_status(self, status: u8) {
        assert_eq!(self.0.unwrap_err().status(), status);
    }

    #[track_caller]
    fn sense(self) -> [u8; 18] {
        let Err(Failure::CheckCondition(sense)) = self.0 else { panic!("no CHECK CONDITION: {:02x?}", self.0) };
        sense.fixed_format()
    }

    /// Checks the sense key, the additional sense code and its qualifier.
    #[track_caller]
    fn assert_sense(self, expected: &str) {
        let sense = self.sense();
        assert_eq!(format!("{:02x}/{:02x}/{:02x}", sense[2], sense[12], sense[13]), expected);
    }
}

#[test]
fn each_unit_says_what_it_is_within_the_allocation_length() {
    let rig = Rig::default();
    let disk = Host::connect(&rig, Lun::Disk);
    let processor = Host::connect(&rig, Lun::Processor);
    let absent = Host::connect(&rig, Lun::Absent);
    disk.run("12 00 00 0008 00").assert_data("00 80 06 02 45 00 00 02");
    assert_eq!(&disk.run("12 00 00 0020 00").data()[8..], b"RMM     SoftRMM         ");
    disk.run("12 00 00 0000 00").assert_good();
    disk.run("12 01 00 00ff 00").assert_data("00 00 0005 00 80 83 b0 b1");
    disk.run("12 01 80 00ff 00").assert_data("00 80 0002 34 32");
    disk.run(READ_CAPACITY).assert_data("000001ff 00000200");
    processor.run("12 00 00 0002 00").assert_data("03 00");
    processor.run(READ_CAPACITY).assert_sense("05/20/00");
    absent.run("12 00 00 0001 00").assert_data("7f");
    absent.run("a0 00 00 000000 00000100 00 00").assert_data("00000010 00000000 0000000000000000 0001000000000000");
    absent.run(TEST_UNIT_READY).assert_sense("05/25/00");
}

#[test]
fn the_first_attention_waits_behind_inquiry_and_is_told_once() {
    let rig = Rig::default();
    rig.target.get().set_login_attention(true);
    let one = Host::connect(&rig, Lun::Disk);
    let other = Host::connect(&rig, Lun::Disk);
    one.run("12 00 00 0001 00").assert_data("00");
    one.run(TEST_UNIT_READY).assert_sense("06/29/00");
    one.run(TEST_UNIT_READY).assert_good();
    other.run(REQUEST_SENSE).assert_data("70 00 06 00000000 0a 00000000 29 00 00 000000");
    other.run("03 01 00 00 12 00").assert_data("72 00 00 00 000000 00");
}

#[test]
fn what_is_written_is_read_by_every_length_of_cdb_and_verified() {
    let rig = Rig::default();
    let host = Host::connect(&rig, Lun::Disk);
    let mut block = [0xA5; 512];
    host.run_with_data(WRITE_BLOCK_100, &block).assert_good();
    let reads =
        ["08 000064 01 00", "a8 00 00000064 00000001 00 00", "88 00 0000000000000064 00000001 00 00", READ_BLOCK_100];
    for read in reads {
        assert_eq!(host.run(read).data(), block, "{read}");
    }
    // A count of zero is 256 blocks in READ(6), and none in READ(10).
    assert_eq!(host.run("08 000000 00 00").data().len(), 256 * 512);
    host.run("28 00 00000064 00 0000 00").assert_good();

    host.run_with_data("2f 02 00000064 00 0001 00", &block).assert_good();
    block[300] = 0;
    let sense = host.run_with_data("2f 02 00000064 00 0001 00", &block).sense();
    assert_eq!(hex::encode(sense), "f0000e0000012c0a000000001d0000000000");
}

#[test]
fn a_wrong_command_changes_nothing_and_its_sense_says_where() {
    let rig = Rig::default();
    let host = Host::connect(&rig, Lun::Disk);
    host.run("c7 00 00 00 00 00").assert_sense("05/20/00");
    host.run("88 00 ffffffffffffffff 00000002 00 00").assert_sense("05/21/00");
    host.run_with_data("2a 00 000001ff 00 0002 00", &[1; 1024]).assert_sense("05/21/00");
    // The RelAdr bit is set, so the sense points to byte 1.
    assert_eq!(host.run_with_data("2a 01 000001ff 00 0001 00", &[1; 512]).sense()[12..], [0x24, 0, 0, 0xC0, 0, 1]);
    assert_eq!(host.run("28 00 000001ff 00 0001 00").data(), [0; 512]);
}

#[test]
fn a_reservation_keeps_another_host_out_until_its_holder_leaves() {
    let rig = Rig::default();
    let holder = Host::connect(&rig, Lun::Disk);
    let other = Host::connect(&rig, Lun::Disk);
    holder.run("16 00 00 00 00 00").assert_good();
    other.run("12 00 00 0001 00").assert_data("00");
    other.run("17 00 00 00 00 00").assert_good();
    other.run(READ_BLOCK_100).assert_status(0x18);
    drop(holder);
    assert_eq!(other.run(READ_BLOCK_100).data(), [0; 512]);
}

#[test]
fn a_lock_stops_an_ejection_until_a_reset() {
    let rig = Rig::default();
    let locker = Host::connect(&rig, Lun::Disk);
    let other = Host::connect(&rig, Lun::Disk);
    locker.run("1e 00 00 00 01 00").assert_good();
    other.run(EJECT).assert_sense("05/53/02");
    rig.target.get().reset_unit(Lun::Disk);
    other.run(EJECT).assert_sense("06/29/03");
    other.run(EJECT).assert_good();
    other.run(READ_BLOCK_100).assert_sense("02/3a/00");
    other.run("1b 00 00 00 03 00").assert_good();
    other.run(TEST_UNIT_READY).assert_good();
}

#[test]
fn a_download_that_an_erase_overtakes_cannot_be_retried_into_a_wrong_file() {
    let rig = Rig::default();
    let reader = Host::connect(&rig, Lun::Disk);
    let eraser = Host::connect(&rig, Lun::Disk);
    reader.run("28 00 00000063 00 0001 00").data();
    eraser.run("04 00 00 00 00 00").assert_good();
    eraser.run(TEST_UNIT_READY).assert_good();
    for _ in 0..3 {
        reader.run(READ_BLOCK_100).assert_sense("06/28/00");
    }
    reader.run(TEST_UNIT_READY).assert_good();
    assert_eq!(reader.run(READ_BLOCK_100).data().len(), 512);
}

#[test]
fn a_command_that_was_planned_before_a_pull_fails_though_the_cartridge_is_back() {
    let rig = Rig::default();
    let host = Host::connect(&rig, Lun::Disk);
    let read = host.plan(READ_BLOCK_100, 0);
    let write = host.plan(WRITE_BLOCK_100, 512);
    rig.device.media.insert(rig.device.media.remove().unwrap());
    Reply(run_plan(read, &[])).assert_sense("0b/28/00");
    Reply(run_plan(write, &[1; 512])).assert_sense("0b/28/00");
    host.run(READ_BLOCK_100).assert_sense("06/28/00");
    host.run(TEST_UNIT_READY).assert_good();
    assert_eq!(host.run(READ_BLOCK_100).data(), [0; 512]);
}

#[test]
fn a_sanitize_closes_the_disk_and_leaves_the_processor_open() {
    let rig = Rig::default();
    let disk = Host::connect(&rig, Lun::Disk);
    let processor = Host::connect(&rig, Lun::Processor);
    let stall = rig.stall();
    // Overwrite, with IMMED, one pass and a pattern of one byte.
    disk.run_with_data("48 81 0000000000 0005 00", &[0x01, 0, 0, 1, 0]).assert_good();
    disk.run(READ_BLOCK_100).assert_sense("02/04/1b");
    disk.run(EJECT).assert_sense("02/04/1b");
    assert_eq!(disk.run(REQUEST_SENSE).data()[12..16], [0x04, 0x1B, 0, 0x80]);
    processor.run_with_data("0a 00 000009 00", b".STATUS\r\n").assert_good();
    assert!(processor.run(RECEIVE).data().starts_with(b"S 04 "));
    drop(stall);
}

#[test]
fn a_reply_comes_in_pieces_and_only_to_the_host_that_asked() {
    let rig = Rig::default();
    let asker = Host::connect(&rig, Lun::Processor);
    let other = Host::connect(&rig, Lun::Processor);
    asker.run_with_data("0a 00 00000a 00", b".STATUS\r\n\0").assert_good();
    other.run(RECEIVE).assert_good();
    assert_eq!(asker.run("08 00 000004 00").data(), b"S 01");
    assert_eq!(asker.run(RECEIVE).data(), b" 00 00\r\n*");
    asker.run(RECEIVE).assert_good();
    // The front of a longer command must not run.
    asker.run_with_data("0a 00 000020 00", b".ERASE\r\n").assert_sense("05/24/00");
}
