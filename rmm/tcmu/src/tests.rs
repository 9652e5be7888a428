//! Dialogues with a unit. The kernel's side is written from `linux/target_core_user.h`, with literal offsets.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_rig::Rig;
use rmm_scsi::Lun;

use crate::ring::{KernelSide, Ring};
use crate::stand_in::FakeKernel;
use crate::unit::{FabricDriver, Unit};

const RING_OFFSET: usize = 128;
/// The ring holds only a few commands, so that dialogues wrap around.
const RING_SIZE: usize = 600;
const DATA_OFFSET: usize = 4096;
/// The byte that stands for an earlier command's leftovers in the data area.
const STALE: u8 = 0xEE;
const TEST_UNIT_READY: &[u8] = &[0; 6];

/// A command's ID, its status, its sense key and code, and the bytes that its host gets from the start of the data
/// area.
type Reply = (u16, u8, [u8; 3], Vec<u8>);
type DeliveryHandler = Box<dyn FnMut(&mut [u8])>;

struct TestHost {
    unit: Unit<FakeKernel<DeliveryHandler>>,
    replies: Rc<RefCell<Vec<Reply>>>,
    rig: Rc<Rig>,
}

fn read_u32(memory: &[u8], at: usize) -> usize {
    u32::from_ne_bytes(memory[at..at + 4].try_into().unwrap()) as usize
}

fn put(memory: &mut [u8], at: usize, bytes: &[u8]) {
    memory[at..at + bytes.len()].copy_from_slice(bytes);
}

fn mapping() -> Vec<u8> {
    let mut bytes = [vec![0; DATA_OFFSET], vec![STALE; 8192]].concat();
    put(&mut bytes, 0, &2_u16.to_ne_bytes());
    put(&mut bytes, 2, &0b1111_u16.to_ne_bytes());
    put(&mut bytes, 4, &(RING_OFFSET as u32).to_ne_bytes());
    put(&mut bytes, 8, &(RING_SIZE as u32).to_ne_bytes());
    bytes
}

impl TestHost {
    fn new(lun: Lun) -> Self {
        let rig = Rc::<Rig>::default();
        let replies = Rc::<RefCell<Vec<_>>>::default();
        let mut read_position = 0;
        let recorded_replies = replies.clone();
        let on_delivery: DeliveryHandler = Box::new(move |memory| {
            while read_position != read_u32(memory, 64) {
                let entry = &memory[RING_OFFSET + read_position..];
                if read_u32(entry, 0) & 7 == 1 {
                    let length = if entry[7] & 2 == 0 { 0 } else { read_u32(entry, 12) };
                    let id = u16::from_ne_bytes([entry[4], entry[5]]);
                    let data = memory[DATA_OFFSET..][..length].to_vec();
                    recorded_replies.borrow_mut().push((id, entry[8], [entry[18], entry[28], entry[29]], data));
                }
                read_position = (read_position + (read_u32(entry, 0) & !7)) % RING_SIZE;
            }
        });
        let ring = Ring::open(FakeKernel { bytes: mapping(), on_delivery }).unwrap();
        Self {
            unit: Unit::new(ring, lun, Arc::new(rig.sessions()), rig.runtime.handle().clone(), Arc::default()),
            replies,
            rig,
        }
    }

    fn memory(&mut self) -> &mut [u8] {
        &mut self.unit.ring.kernel.bytes
    }

    /// Adds an empty entry at the head, and returns its offset in the mapping.
    fn add(&mut self, kind: u32, length: usize) -> usize {
        let head = read_u32(self.memory(), 12);
        if head + length > RING_SIZE {
            self.add(0, RING_SIZE - head);
            return self.add(kind, length);
        }
        self.memory()[RING_OFFSET + head..][..length].fill(0);
        put(self.memory(), RING_OFFSET + head, &(length as u32 | kind).to_ne_bytes());
        self.unit.ring.kernel.store(12, ((head + length) % RING_SIZE) as u32);
        RING_OFFSET + head
    }

    /// Adds a command, and returns its entry's offset. Each segment is an offset in the data area, and a length.
    fn send(&mut self, id: u16, cdb: &[u8], segments: &[(usize, usize)]) -> usize {
        let at = self.add(1, 128);
        let list: Vec<_> = segments
            .iter()
            .flat_map(|&(start, size)| [DATA_OFFSET + start, size])
            .flat_map(usize::to_ne_bytes)
            .collect();
        put(self.memory(), at + 4, &id.to_ne_bytes());
        put(self.memory(), at + 8, &(segments.len() as u32).to_ne_bytes());
        put(self.memory(), at + 24, &(at as u64 + 112).to_ne_bytes());
        put(self.memory(), at + 48, &list);
        put(self.memory(), at + 112, cdb);
        at
    }

    fn send_task_management(&mut self, function: u8, id: u16) {
        let at = self.add(2, 40);
        self.memory()[at + 8] = function;
        put(self.memory(), at + 12, &1_u32.to_ne_bytes());
        put(self.memory(), at + 32, &id.to_ne_bytes());
    }

    fn serve_once(&mut self, time_ahead: Duration) -> Vec<Reply> {
        self.unit.serve_once(Instant::now() + time_ahead).unwrap();
        self.replies.take()
    }

    fn run_command(&mut self, cdb: &[u8], segments: &[(usize, usize)]) -> (u8, [u8; 3], Vec<u8>) {
        self.send(1, cdb, segments);
        let [(1, status, sense, data)] = &self.serve_once(Duration::ZERO)[..] else { panic!("not one reply") };
        (*status, *sense, data.clone())
    }
}

fn read_10(block: u8, count: u8) -> [u8; 10] {
    [0x28, 0, 0, 0, 0, block, 0, 0, count, 0]
}

#[test]
fn blocks_go_through_scattered_buffers_as_the_ring_wraps() {
    let mut host = TestHost::new(Lun::Disk);
    for round in 0..12 {
        let data: Vec<_> = (0..1024).map(|n| (n / 3) as u8 ^ round).collect();
        put(host.memory(), DATA_OFFSET + 4096, &data[..100]);
        put(host.memory(), DATA_OFFSET, &data[100..]);
        assert_eq!(host.run_command(&[0x2A, 0, 0, 0, 0, 9, 0, 0, 2, 0], &[(4096, 100), (0, 924)]).0, 0);
        assert_eq!(host.run_command(&read_10(9, 2), &[(0, 700), (700, 2000)]), (0, [0; 3], data));
    }
}

#[test]
fn a_host_gets_nothing_that_an_earlier_command_has_left() {
    let mut host = TestHost::new(Lun::Disk);
    assert_eq!(host.run_command(&[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[(0, 512)]).2, [0, 0, 1, 255, 0, 0, 2, 0]);
    host.memory()[DATA_OFFSET] = STALE;
    assert_eq!(host.run_command(TEST_UNIT_READY, &[(0, 512)]), (0, [0; 3], vec![0]));

    assert!(
        host.run_command(&read_10(1, 1), &[(512, 512)]).0 == 0
            && host.memory()[DATA_OFFSET + 512..].starts_with(b"FORTYtwo")
    );
    assert!(host.rig.device.media.erase().unwrap().wait());
    host.send(2, TEST_UNIT_READY, &[]);
    assert_eq!(host.serve_once(Duration::ZERO)[0].1, 0x08, "BUSY while the data area is wiped");
    assert_eq!(host.memory()[DATA_OFFSET..][..1024], [0; 1024]);
    assert_eq!(host.run_command(TEST_UNIT_READY, &[]).1, [6, 0x28, 0]);

    let mut host = TestHost::new(Lun::Processor);
    put(host.memory(), DATA_OFFSET, b".STATUS\r\n");
    assert_eq!(host.run_command(&[0x0A, 0, 0, 0, 9, 0], &[(0, 9)]).0, 0);
    assert_eq!(host.run_command(&[0x08, 0, 0, 1, 0, 0], &[(0, 256)]).2, b"S 01 00 00\r\n*");
    assert_eq!(host.memory()[DATA_OFFSET..][..256], [0; 256]);
}

#[test]
fn a_buffer_that_is_too_small_is_refused() {
    let mut host = TestHost::new(Lun::Disk);
    assert_eq!(host.run_command(&read_10(9, 2), &[(0, 1023)]), (2, [5, 0x0E, 3], vec![]));
    assert_eq!(host.run_command(&[0x2A, 0, 0, 0, 0, 9, 0, 0, 2, 0], &[(0, 512)]).1, [5, 0x0E, 3]);
    assert_eq!(host.run_command(&read_10(9, 1), &[(0, 512)]).2, [0; 512]);
}

#[test]
fn an_aborted_write_is_answered_and_not_carried_out() {
    let mut host = TestHost::new(Lun::Disk);
    host.send(7, &[0x2A, 0, 0, 0, 0, 9, 0, 0, 1, 0], &[(0, 512)]);
    host.send_task_management(1, 7);
    assert_eq!(host.serve_once(Duration::ZERO), [(7, 2, [0x0B, 0, 0], vec![])]);
    // A notice that comes after the answer is not for the next command with that number.
    host.send_task_management(1, 1);
    assert_eq!(host.run_command(&read_10(9, 1), &[(0, 512)]).2, [0; 512]);
    host.send_task_management(5, 0);
    assert_eq!(host.run_command(TEST_UNIT_READY, &[]).1, [6, 0x29, 3]);
}

#[test]
fn a_command_that_waits_for_a_job_is_overtaken_and_ends_before_the_kernel_gives_up() {
    let mut host = TestHost::new(Lun::Disk);
    let rig = host.rig.clone();
    let _stall = rig.stall();
    host.send(3, &[0x04, 0, 0, 0, 0, 0], &[]);
    assert_eq!(host.serve_once(Duration::ZERO), []);
    host.serve_once(Duration::ZERO);
    assert_eq!(host.run_command(TEST_UNIT_READY, &[]).1, [2, 4, 4]);
    assert_eq!(host.serve_once(Duration::from_secs(50)), []);
    assert_eq!(host.serve_once(Duration::from_secs(56)), [(3, 2, [2, 4, 4], vec![])]);
}

#[test]
fn a_write_that_the_kernel_has_given_up_is_not_carried_out() {
    let mut host = TestHost::new(Lun::Disk);
    host.send(7, &[0x2A, 0, 0, 0, 0, 9, 0, 0, 1, 0], &[(0, 512)]);
    assert_eq!(host.serve_once(Duration::from_secs(60)), [(7, 2, [0x0B, 0, 0], vec![])]);
    assert_eq!(host.run_command(&read_10(9, 1), &[(0, 512)]).2, [0; 512]);
}

#[test]
fn over_sbp_every_refusal_has_sense_and_every_buffer_is_filled() {
    let mut host = TestHost::new(Lun::Disk);
    host.unit.driver = FabricDriver::Sbp;
    assert_eq!(host.run_command(&read_10(9, 1), &[(0, 600), (600, 3000)]).2, [0; 3600]);
    host.rig.device.simulated().set_busy(0.0, Some(1));
    assert_eq!(host.run_command(&read_10(9, 1), &[(0, 512)]), (2, [2, 4, 7], vec![]));

    assert!(host.run_command(&read_10(1, 1), &[(0, 512)]).2.starts_with(b"FORTYtwo"));
    assert_eq!(host.memory()[DATA_OFFSET..][..512], [0; 512]);
    assert!(host.rig.device.media.erase().unwrap().wait());
    assert_eq!(host.run_command(TEST_UNIT_READY, &[]).1, [6, 0x28, 0]);
}

#[test]
fn a_ring_that_is_wrong_is_named_and_nothing_of_it_is_run() {
    let corruptions: [(usize, &[u8], &str); 8] = [
        (0, &[0, 0, 0, 0], "length is too small"),
        (0, &0x101_u32.to_ne_bytes(), "runs past the head"),
        (0, &0x83_u32.to_ne_bytes(), "no known kind"),
        (8, &[0xFF; 4], "iov_cnt"),
        (24, &[0; 8], "cdb_off"),
        (24, &[0xFF; 8], "cdb_off"),
        (48, &RING_OFFSET.to_ne_bytes(), "outside the data area"),
        (48 + size_of::<usize>(), &usize::MAX.to_ne_bytes(), "outside the data area"),
    ];
    for (offset, bytes, cause) in corruptions {
        let mut host = TestHost::new(Lun::Disk);
        let at = host.send(1, &[0x04, 0, 0, 0, 0, 0], &[(0, 512)]);
        put(host.memory(), at + offset, bytes);
        let error = host.unit.serve_once(Instant::now()).unwrap_err().to_string();
        assert!(error.contains(cause) && host.replies.take().is_empty(), "{error}");
    }
    for (offset, value, cause) in
        [(0, 0x0F_0001, "version"), (0, 0x03_0002, "5.15"), (8, 1 << 20, "fit"), (64, 4, "cmd_tail")]
    {
        let mut bytes = mapping();
        put(&mut bytes, offset, &u32::to_le_bytes(value));
        let error = Ring::open(FakeKernel { bytes, on_delivery: |_: &mut [u8]| () }).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
