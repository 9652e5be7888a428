//! USB mass storage's bulk-only transport: a command, its data, and a status, one after the other.

use std::io;
use std::time::{Duration, Instant};

use rmm_media::chunks;
use rmm_scsi::{Failure, Lun, Outcome, Plan, Read, Request, Sense, Session, Sessions, WRITE_CHUNK, Work};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

/// The most bytes in one transfer, for which the kernel needs contiguous memory. It is a multiple of every packet size,
/// since a short packet ends a transfer.
const MAX_TRANSFER: u64 = 64 << 10;
/// How long to wait before looking for a host again.
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
const REQUEST_SENSE: u8 = 0x03;

/// The two bulk endpoints. Each call is one transfer, and fails if the host has gone.
pub(crate) trait BulkEndpoints {
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize>;
    fn send(&mut self, data: &[u8]) -> io::Result<()>;
    fn stall(&mut self);
    fn set_in_command(&mut self, is_in_command: bool);
}

/// The reason that a command failed.
#[derive(Clone, Copy)]
enum CommandError {
    Failed(Failure),
    /// The host's buffer is too small for the command, or has the wrong direction.
    Phase,
}

/// Parses a command block wrapper into its tag and its request.
fn parse_wrapper(wrapper: &[u8]) -> Option<([u8; 4], Request)> {
    let (&[b'U', b'S', b'B', b'C', t0, t1, t2, t3, l0, l1, l2, l3, flags, lun, cdb_length @ 1..=16], block) =
        wrapper.split_first_chunk()?
    else {
        return None;
    };
    let mut cdb: [u8; 16] = block.try_into().ok()?;
    let length: u64 = u32::from_le_bytes([l0, l1, l2, l3]).into();
    cdb[cdb_length.into()..].fill(0);
    let (data_in, data_out) = if flags & 0x80 == 0 { (0, length) } else { (length, 0) };
    let lun = if lun == 0 { Lun::Disk } else { Lun::Absent };
    Some(([t0, t1, t2, t3], Request { lun, cdb, data_in, data_out, arrived: Instant::now() }))
}

pub(crate) struct Disk<P> {
    endpoints: P,
    sessions: Sessions,
    runtime: Handle,
    stop: CancellationToken,
    /// The last command's sense data. A status has no room for them, so they are kept for REQUEST SENSE.
    sense: Option<Sense>,
    /// How many bytes of the host's buffer have crossed the cable.
    transferred_bytes: u64,
    /// How many of the transferred bytes were data rather than padding.
    data_bytes: u64,
}

impl<P: BulkEndpoints> Disk<P> {
    pub fn new(endpoints: P, sessions: Sessions, runtime: Handle, stop: CancellationToken) -> Self {
        Self {
            endpoints,
            sessions: sessions.read_only(),
            runtime,
            stop,
            sense: None,
            transferred_bytes: 0,
            data_bytes: 0,
        }
    }

    pub fn serve(mut self) {
        while !self.stop.is_cancelled() {
            if self.serve_command().is_err() {
                self.endpoints.set_in_command(false);
                self.sessions.end();
                self.sense = None;
                std::thread::sleep(RECONNECT_PAUSE);
            }
        }
    }

    fn serve_command(&mut self) -> io::Result<()> {
        let mut packet = [0; 512];
        let length = self.endpoints.receive(&mut packet)?;
        let Some((tag, request)) = parse_wrapper(&packet[..length]) else {
            self.endpoints.stall();
            return Ok(());
        };
        self.endpoints.set_in_command(true);
        let session = self.sessions.current();
        session.pace.received(length as u64);
        self.transferred_bytes = 0;
        self.data_bytes = 0;
        let fault = self.execute(&session, &request)?.err();
        self.pad_transfer(&request)?;
        let failure = fault.map(|fault| match fault {
            CommandError::Failed(failure) => failure,
            CommandError::Phase => Sense::BUFFER_TOO_SMALL.into(),
        });
        // BUSY and RESERVATION CONFLICT have no status here.
        self.sense = failure.map(Failure::as_sense);
        session.nexus.record(&request, failure);
        let status = match fault {
            None => 0,
            Some(CommandError::Failed(_)) => 1,
            Some(CommandError::Phase) => 2,
        };
        let residue = (self.transferred_bytes - self.data_bytes) as u32;
        // A host may send a reset as soon as it has the status.
        self.endpoints.set_in_command(false);
        self.endpoints.send(&[b"USBS", &tag[..], &residue.to_le_bytes(), &[status]].concat())
    }

    fn execute(&mut self, session: &Session, request: &Request) -> io::Result<Result<(), CommandError>> {
        let plan = match self.sense {
            Some(sense) if request.cdb[0] == REQUEST_SENSE => {
                Plan::Done(Ok(sense.fixed_format().into_iter().take(request.cdb[4].into()).collect()))
            }
            _ => session.nexus.plan(request),
        };
        let outcome = match plan {
            Plan::Done(outcome) => outcome,
            Plan::Read(read) if read.wanted() <= request.data_in => return self.read(session, request, read),
            Plan::Work(work) if work.wanted() <= request.data_out => self.run_work(session, work)?,
            Plan::Read(_) | Plan::Work(_) => return Ok(Err(CommandError::Phase)),
        };
        match self.shape_send(session, 1).and(outcome) {
            Ok(data) if data.len() as u64 > request.data_in => Ok(Err(CommandError::Phase)),
            Ok(data) => {
                for piece in data.chunks(MAX_TRANSFER as usize) {
                    self.send(session, request, piece.into())?;
                }
                Ok(Ok(()))
            }
            Err(failure) => Ok(Err(CommandError::Failed(failure))),
        }
    }

    fn shape_send(&self, session: &Session, bytes: u64) -> Result<(), Failure> {
        if self.runtime.block_on(self.stop.run_until_cancelled(session.pace.wait_to_send(bytes))) != Some(true) {
            self.sessions.end();
            return Err(Sense::LINK_DROPPED.into());
        }
        Ok(())
    }

    /// Sends at most one piece. A short piece is the last, and is padded with zeros.
    fn send(&mut self, session: &Session, request: &Request, mut data: Vec<u8>) -> io::Result<()> {
        session.host.count_sent(data.len() as u64);
        self.data_bytes += data.len() as u64;
        data.resize(MAX_TRANSFER.min(request.data_in - self.transferred_bytes) as usize, 0);
        self.transferred_bytes += data.len() as u64;
        self.endpoints.send(&data)
    }

    fn read(&mut self, session: &Session, request: &Request, mut read: Read) -> io::Result<Result<(), CommandError>> {
        for piece in chunks(0..read.wanted(), MAX_TRANSFER) {
            let mut data = vec![0; (piece.end - piece.start) as usize];
            if let Err(failure) = self.shape_send(session, data.len() as u64) {
                return Ok(Err(CommandError::Failed(failure)));
            }
            if let Err(failure) = read.next_into(&mut data) {
                return Ok(Err(CommandError::Failed(failure)));
            }
            self.send(session, request, data)?;
        }
        // A piece waits in the kernel until the host fetches it, perhaps through a whole sanitize.
        if let Err(refusal) = read.disk().may_read() {
            return Ok(Err(CommandError::Failed(refusal.into())));
        }
        read.note_delivered();
        Ok(Ok(()))
    }

    fn receive(&mut self, length: u64) -> io::Result<Vec<u8>> {
        let mut data = vec![0; length as usize];
        for piece in data.chunks_mut(MAX_TRANSFER as usize) {
            if self.endpoints.receive(piece)? < piece.len() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        self.transferred_bytes += length;
        Ok(data)
    }

    fn run_work(&mut self, session: &Session, mut work: Box<dyn Work>) -> io::Result<Outcome> {
        for chunk in chunks(0..work.wanted(), WRITE_CHUNK as u64) {
            let data = self.receive(chunk.end - chunk.start)?;
            session.host.count_received(data.len() as u64);
            self.data_bytes = self.transferred_bytes;
            if let Err(failure) = work.take(&data) {
                return Ok(Err(failure));
            }
        }
        loop {
            let step = work.step();
            if self.stop.is_cancelled() {
                return Err(io::ErrorKind::Interrupted.into());
            }
            if let Some(outcome) = step {
                return Ok(outcome);
            }
        }
    }

    /// Pads or discards the rest of the host's buffer, so that no stall is needed. The status reports the residue.
    fn pad_transfer(&mut self, request: &Request) -> io::Result<()> {
        for piece in chunks(self.transferred_bytes..request.data_in + request.data_out, MAX_TRANSFER) {
            let length = piece.end - piece.start;
            if request.data_in > 0 {
                self.endpoints.send(&vec![0; length as usize])?;
            } else {
                self.receive(length)?;
            }
            self.transferred_bytes = piece.end;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use rmm_rig::Rig;

    use super::*;

    #[derive(Default)]
    struct FakeEndpoints {
        from_host: VecDeque<Vec<u8>>,
        to_host: Vec<Vec<u8>>,
        stalls: usize,
        /// Runs during the next send, as if the host had left that transfer waiting.
        during_send: Option<Box<dyn FnOnce()>>,
    }

    impl BulkEndpoints for FakeEndpoints {
        fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            io::Read::read(&mut &self.from_host.pop_front().ok_or(io::ErrorKind::BrokenPipe)?[..], buffer)
        }

        fn send(&mut self, data: &[u8]) -> io::Result<()> {
            if let Some(action) = self.during_send.take() {
                action();
            }
            self.to_host.push(data.into());
            Ok(())
        }

        fn stall(&mut self) {
            self.stalls += 1;
        }

        fn set_in_command(&mut self, _: bool) {}
    }

    const IN: u8 = 0x80;
    const OUT: u8 = 0x00;

    fn connected_disk(rig: &Rig) -> Disk<FakeEndpoints> {
        Disk::new(FakeEndpoints::default(), rig.sessions(), rig.runtime.handle().clone(), CancellationToken::new())
    }

    /// Runs a command, and returns the data, the residue and the status.
    fn run_command(disk: &mut Disk<FakeEndpoints>, direction: u8, length: u32, cdb: &[u8]) -> (Vec<u8>, u32, u8) {
        let mut wrapper = [b"USBCtag!", &length.to_le_bytes()[..], &[direction, 0, cdb.len() as u8], cdb].concat();
        wrapper.resize(31, 0xAA);
        disk.endpoints.from_host.push_back(wrapper);
        if direction == OUT && length > 0 {
            disk.endpoints.from_host.push_back(vec![0; length as usize]);
        }
        disk.serve_command().unwrap();
        let status = disk.endpoints.to_host.pop().unwrap();
        let data = std::mem::take(&mut disk.endpoints.to_host).concat();
        assert_eq!(status.len(), 13);
        assert_eq!(&status[..8], &b"USBStag!"[..]);
        assert_eq!(disk.endpoints.from_host.len(), 0);
        assert_eq!(data.len() as u32, if direction == IN { length } else { 0 });
        (data, u32::from_le_bytes(status[8..12].try_into().unwrap()), status[12])
    }

    fn sense(disk: &mut Disk<FakeEndpoints>) -> [u8; 3] {
        let (data, 0, 0) = run_command(disk, IN, 18, &[0x03, 0, 0, 0, 18, 0]) else {
            panic!("REQUEST SENSE has failed")
        };
        [data[2], data[12], data[13]]
    }

    #[test]
    fn each_way_that_a_buffer_can_differ_from_its_command_has_the_standards_outcome() {
        let rig = Rig::default();
        let read = |count: u8| [0x28, 0, 0, 0, 0, 1, 0, 0, count, 0];
        let disk = &mut connected_disk(&rig);
        let (data, residue, status) = run_command(disk, IN, 70_000, &read(130));
        assert_eq!((&data[..8], residue, status), (&b"FORTYtwo"[..], 70_000 - 130 * 512, 0));
        let mut residue_and_status = |direction, length, count| {
            let (_, residue, status) = run_command(disk, direction, length, &read(count));
            (residue, status)
        };
        assert_eq!(residue_and_status(OUT, 0, 0), (0, 0));
        assert_eq!(residue_and_status(OUT, 0, 1), (0, 2));
        assert_eq!(residue_and_status(IN, 512, 0), (512, 0));
        assert_eq!(residue_and_status(IN, 512, 2), (512, 2));
        assert_eq!(residue_and_status(OUT, 512, 1), (512, 2));

        for wrapper in [&b"USBC"[..], &[0; 31], &[b"USBC", &[1; 28][..]].concat()] {
            disk.endpoints.from_host.push_back(wrapper.into());
            disk.serve_command().unwrap();
        }
        assert_eq!(disk.endpoints.stalls, 3);
        assert_eq!(disk.endpoints.to_host.len(), 0);
    }

    #[test]
    fn a_read_fails_if_the_disk_is_erased_before_the_laptop_has_fetched_it() {
        let rig = Rig::default();
        let disk = &mut connected_disk(&rig);
        let device = rig.device.clone();
        disk.endpoints.during_send = Some(Box::new(move || assert!(device.media.erase().unwrap().wait())));
        assert_eq!(run_command(disk, IN, 512, &[0x28, 0, 0, 0, 0, 1, 0, 0, 1, 0]).2, 1);
        assert_eq!(sense(disk), [0x0B, 0x28, 0]);
    }

    #[test]
    fn nothing_that_the_laptop_sends_changes_the_module() {
        let rig = Rig::default();
        let disk = &mut connected_disk(&rig);
        let ticket = rig.device.media.ticket();
        let modifying_commands: [(u32, &[u8]); 6] = [
            (0, &[0x16, 0, 0, 0, 0, 0]),
            (512, &[0x2A, 0, 0, 0, 0, 1, 0, 0, 1, 0]),
            (512, &[0x41, 0, 0, 0, 0, 1, 0, 0, 1, 0]),
            (0, &[0x04, 0, 0, 0, 0, 0]),
            (8, &[0x48, 0x81, 0, 0, 0, 0, 0, 0, 8, 0]),
            (16, &[0x15, 0x10, 0, 0, 16, 0]),
        ];
        for (length, cdb) in modifying_commands {
            assert_eq!(run_command(disk, OUT, length, cdb), (vec![], length, 1));
            assert_eq!(sense(disk), [7, 0x27, 0]);
        }
        assert_eq!(sense(disk), [0; 3]);
        assert_eq!(run_command(disk, IN, 4, &[0x1A, 0x08, 0x3F, 0, 4, 0]).0[2], 0x90, "write-protected");

        assert!(
            run_command(disk, OUT, 0, &[0x1E, 0, 0, 0, 0x01, 0]).2 == 0 && rig.device.media.check_removable().is_ok()
        );
        assert_eq!(run_command(disk, OUT, 0, &[0x1B, 0, 0, 0, 0x02, 0]).2, 0);
        assert_eq!(run_command(disk, OUT, 0, &[0; 6]).2, 1);
        assert_eq!(sense(disk), [2, 0x3A, 0]);
        assert!(rig.device.media.disk().is_ok() && rig.device.media.ticket() == ticket);
        assert_eq!(run_command(disk, OUT, 0, &[0x1B, 0, 0, 0, 0x03, 0]).2, 0);
        assert_eq!(run_command(disk, OUT, 0, &[0; 6]).2, 0);
    }
}
