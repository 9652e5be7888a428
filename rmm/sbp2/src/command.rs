//! One SCSI command: carrying out the core's plan against the host's buffer.

use std::collections::VecDeque;
use std::ops::Range;

use rmm_media::chunks;
use rmm_net::{ConnectionShaper, off_thread};
use rmm_scsi::{Failure, Nexus, Piece, Plan, Read, Request, WRITE_CHUNK, Work};
use rmm_wire::sbp2::bus::Rcode;
use rmm_wire::sbp2::orb;
use rmm_wire::sbp2::status::Code;

use crate::agent::Fetch;
use crate::logins::Login;
use crate::memory::HostMemory;
use crate::request_block::{Layout, Orb};
use crate::status_block::{Object, Status};

/// The most transactions that are planned at once.
const MAX_PARTS: usize = 256;
/// The status for a buffer that is too small. A status block has no residual, so GOOD would hide that data were left
/// out.
const TOO_SMALL: Status =
    Status::IllegalRequest("the buffer is smaller than the CDB's transfer, or has the other direction");
const ABORTED: Status = Status::Complete(Code::Aborted);

/// The part of the host's buffer that has not been transferred yet.
struct Buffer {
    layout: Layout,
    segments: VecDeque<Range<u64>>,
}

impl Buffer {
    fn length(&self) -> u64 {
        self.segments.iter().map(|segment| segment.end - segment.start).sum()
    }

    /// Removes up to `wanted` bytes. Returns the address range of each transaction, and their total length.
    fn take(&mut self, wanted: usize) -> (Vec<Range<u64>>, usize) {
        let mut parts = Vec::new();
        let mut covered = 0;
        while covered < wanted
            && parts.len() < MAX_PARTS
            && let Some(segment) = self.segments.front_mut()
        {
            let part = self.layout.split_off(segment, wanted - covered);
            covered += (part.end - part.start) as usize;
            parts.push(part);
            self.segments.pop_front_if(|segment| segment.is_empty());
        }
        (parts, covered)
    }
}

pub(crate) struct Command<'a> {
    pub login: &'a Login,
    pub memory: HostMemory<'a>,
    pub fetch: &'a Fetch,
    pub pace: &'a ConnectionShaper,
}

impl Command<'_> {
    pub async fn run(self, orb: Orb) -> Status {
        let held = self.login.nexus.lock().await;
        let Some(nexus) = held.as_ref() else { return ABORTED };
        match self.prepare(orb).await {
            Ok((request, buffer)) => {
                let result = self.execute(nexus, &request, buffer).await;
                match result {
                    Ok(()) => nexus.record(&request, None),
                    Err(Status::Scsi(failure)) => nexus.record(&request, Some(failure)),
                    Err(_) => {}
                }
                result.err().unwrap_or(Status::GOOD)
            }
            Err(status) => status,
        }
    }

    /// Waits for transactions on the bus. An abort ends the wait at once.
    async fn on_bus<T>(&self, object: Object, work: impl Future<Output = Result<T, Rcode>>) -> Result<T, Status> {
        let result = self.fetch.task_aborted.run_until_cancelled(work).await.ok_or(ABORTED)?;
        result.map_err(|rcode| Status::TransportFailure(object, rcode))
    }

    /// Runs `work` on a thread that may wait for the medium. An abort takes effect only before it starts.
    async fn on_medium<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
        if self.fetch.task_aborted.is_cancelled() {
            return Err(ABORTED);
        }
        off_thread(work).await.or(Err(Status::TransportFailure(Object::Other, Rcode::NO_ACK)))
    }

    async fn prepare(&self, orb: Orb) -> Result<(Request, Buffer), Status> {
        let layout = orb.layout(self.memory.node.id).map_err(Status::IllegalRequest)?;
        let mut cdb = [0; 16];
        cdb[..12].copy_from_slice(&orb.0[orb::CDB..]);
        // A CDB of sixteen bytes extends past the part of the ORB that is always fetched.
        if cdb[0] >> 5 == 4 {
            cdb[12..].copy_from_slice(
                &self.on_bus(Object::Orb, self.memory.read(self.fetch.orb + orb::LENGTH as u64, 4)).await?,
            );
        }
        let segments = if layout.has_page_table {
            let parts: Vec<_> =
                chunks(layout.offset..layout.offset + 8 * layout.size as u64, layout.payload as u64).collect();
            layout
                .segments(&self.on_bus(Object::PageTable, self.memory.gather(&parts)).await?)
                .map_err(Status::IllegalRequest)?
                .into()
        } else if layout.size > 0 {
            let whole = layout.offset..layout.offset + layout.size as u64;
            VecDeque::from([whole])
        } else {
            VecDeque::new()
        };
        let buffer = Buffer { layout, segments };
        let (data_in, data_out) = if layout.is_to_host { (buffer.length(), 0) } else { (0, buffer.length()) };
        Ok((Request { lun: self.login.lun, cdb, data_in, data_out, arrived: self.fetch.woken_at }, buffer))
    }

    async fn execute(&self, nexus: &Nexus, request: &Request, mut buffer: Buffer) -> Result<(), Status> {
        if self.fetch.task_aborted.is_cancelled() {
            return Err(ABORTED);
        }
        let reply = match nexus.plan(request) {
            Plan::Done(outcome) => outcome?,
            Plan::Read(read) if read.wanted() > request.data_in => return Err(TOO_SMALL),
            Plan::Read(read) => return self.read(read, &mut buffer).await,
            Plan::Work(work) if work.wanted() > request.data_out => return Err(TOO_SMALL),
            Plan::Work(work) => self.run_work(work, &mut buffer).await?,
        };
        self.send(&reply[..reply.len().min(request.data_in as usize)], &mut buffer).await
    }

    async fn read(&self, mut read: Read, buffer: &mut Buffer) -> Result<(), Status> {
        while !read.is_finished() {
            let piece;
            (piece, read) = match read.next_cached(None) {
                Some(piece) => (Ok(piece), read),
                None => self.on_medium(move || (read.next(None), read)).await?,
            };
            // Pages are lent only to a borrower, and we name none.
            let Piece::Copied(data) = piece? else { return Err(ABORTED) };
            self.send(&data, buffer).await?;
        }
        Ok(())
    }

    async fn run_work(&self, mut work: Box<dyn Work>, buffer: &mut Buffer) -> Result<Vec<u8>, Status> {
        for chunk in chunks(0..work.wanted(), WRITE_CHUNK as u64) {
            let data = self.receive((chunk.end - chunk.start) as usize, buffer).await?;
            work = self
                .on_medium(move || -> Result<_, Failure> {
                    work.take(&data)?;
                    Ok(work)
                })
                .await??;
        }
        loop {
            let outcome;
            (outcome, work) = self.on_medium(move || (work.step(), work)).await?;
            if let Some(outcome) = outcome {
                return Ok(outcome?);
            }
        }
    }

    /// Waits as long as a slowed link requires. An injected disconnection becomes a bus reset.
    async fn shape_send(&self, bytes: usize) -> Result<(), Status> {
        if self.fetch.task_aborted.run_until_cancelled(self.pace.carry(bytes as u64)).await.ok_or(ABORTED)? {
            return Ok(());
        }
        self.memory.target.bus.reset();
        Err(Status::TransportFailure(Object::DataBuffer, Rcode::GENERATION))
    }

    /// Writes `data` to the host's `buffer`, which must have room for it.
    async fn send(&self, mut data: &[u8], buffer: &mut Buffer) -> Result<(), Status> {
        while let (parts, covered @ 1..) = buffer.take(data.len()) {
            self.shape_send(covered).await?;
            self.on_bus(Object::DataBuffer, self.memory.scatter(&parts, &data[..covered])).await?;
            self.login.host.count_sent(covered as u64);
            data = &data[covered..];
        }
        Ok(())
    }

    async fn receive(&self, length: usize, buffer: &mut Buffer) -> Result<Vec<u8>, Status> {
        let mut data = Vec::with_capacity(length);
        while let (parts, covered @ 1..) = buffer.take(length - data.len()) {
            self.fetch.task_aborted.run_until_cancelled(self.pace.ready_to_receive()).await;
            data.extend(self.on_bus(Object::DataBuffer, self.memory.gather(&parts)).await?);
            self.pace.received(covered as u64);
            self.login.host.count_received(covered as u64);
        }
        Ok(data)
    }
}
