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
use crate::request_block::{BufferLayout, Orb};
use crate::status_block::{FailedObject, Status};

/// The most transactions that are planned at once.
const MAX_TRANSACTIONS: usize = 256;
/// The status for a buffer that is too small. A status block has no residual, so GOOD would hide that data were left
/// out.
const TOO_SMALL: Status =
    Status::IllegalRequest("the buffer is smaller than the CDB's transfer, or has the other direction");
const ABORTED: Status = Status::Complete(Code::Aborted);

/// The part of the host's buffer that has not been transferred yet.
struct Buffer {
    layout: BufferLayout,
    segments: VecDeque<Range<u64>>,
}

impl Buffer {
    fn length(&self) -> u64 {
        self.segments.iter().map(|segment| segment.end - segment.start).sum()
    }

    /// Removes up to `wanted` bytes. Returns the address range of each transaction, and their total length.
    fn take(&mut self, wanted: usize) -> (Vec<Range<u64>>, usize) {
        let mut parts = Vec::new();
        let mut taken_length = 0;
        while taken_length < wanted
            && parts.len() < MAX_TRANSACTIONS
            && let Some(segment) = self.segments.front_mut()
        {
            let part = self.layout.split_off(segment, wanted - taken_length);
            taken_length += (part.end - part.start) as usize;
            parts.push(part);
            self.segments.pop_front_if(|segment| segment.is_empty());
        }
        (parts, taken_length)
    }
}

pub(crate) struct Command<'a> {
    pub login: &'a Login,
    pub memory: HostMemory<'a>,
    pub fetch: &'a Fetch,
    pub shaper: &'a ConnectionShaper,
}

impl Command<'_> {
    pub async fn run(self, orb: Orb) -> Status {
        let nexus_guard = self.login.nexus.lock().await;
        let Some(nexus) = nexus_guard.as_ref() else { return ABORTED };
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
    async fn await_bus<T>(
        &self,
        object: FailedObject,
        work: impl Future<Output = Result<T, Rcode>>,
    ) -> Result<T, Status> {
        let result = self.fetch.task_aborted.run_until_cancelled(work).await.ok_or(ABORTED)?;
        result.map_err(|rcode| Status::TransportFailure(object, rcode))
    }

    /// Runs `work` on a thread that may wait for the medium. An abort takes effect only before it starts.
    async fn run_blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
        if self.fetch.task_aborted.is_cancelled() {
            return Err(ABORTED);
        }
        off_thread(work).await.or(Err(Status::TransportFailure(FailedObject::Other, Rcode::NO_ACK)))
    }

    async fn prepare(&self, orb: Orb) -> Result<(Request, Buffer), Status> {
        let layout = orb.layout(self.memory.node.id).map_err(Status::IllegalRequest)?;
        let mut cdb = [0; 16];
        cdb[..12].copy_from_slice(&orb.0[orb::CDB..]);
        // A CDB of sixteen bytes extends past the part of the ORB that is always fetched.
        if cdb[0] >> 5 == 4 {
            cdb[12..].copy_from_slice(
                &self.await_bus(FailedObject::Orb, self.memory.read(self.fetch.orb + orb::LENGTH as u64, 4)).await?,
            );
        }
        let segments = if layout.has_page_table {
            let parts: Vec<_> =
                chunks(layout.offset..layout.offset + 8 * layout.size as u64, layout.payload as u64).collect();
            layout
                .segments(&self.await_bus(FailedObject::PageTable, self.memory.gather(&parts)).await?)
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
                None => self.run_blocking(move || (read.next(None), read)).await?,
            };
            // Pages are lent only to a borrower, and we name none.
            let Piece::Copied(data) = piece? else { return Err(ABORTED) };
            self.send(&data, buffer).await?;
        }
        read.note_delivered();
        Ok(())
    }

    async fn run_work(&self, mut work: Box<dyn Work>, buffer: &mut Buffer) -> Result<Vec<u8>, Status> {
        for chunk in chunks(0..work.wanted(), WRITE_CHUNK as u64) {
            let data = self.receive((chunk.end - chunk.start) as usize, buffer).await?;
            work = self
                .run_blocking(move || -> Result<_, Failure> {
                    work.take(&data)?;
                    Ok(work)
                })
                .await??;
        }
        loop {
            let outcome;
            (outcome, work) = self.run_blocking(move || (work.step(), work)).await?;
            if let Some(outcome) = outcome {
                return Ok(outcome?);
            }
        }
    }

    /// Waits as long as a slowed link requires. An injected disconnection becomes a bus reset.
    async fn shape_send(&self, bytes: usize) -> Result<(), Status> {
        if self.fetch.task_aborted.run_until_cancelled(self.shaper.wait_to_send(bytes as u64)).await.ok_or(ABORTED)? {
            return Ok(());
        }
        self.memory.target.bus.reset();
        Err(Status::TransportFailure(FailedObject::DataBuffer, Rcode::GENERATION))
    }

    /// Writes `data` to the host's `buffer`, which must have room for it.
    async fn send(&self, mut data: &[u8], buffer: &mut Buffer) -> Result<(), Status> {
        while let (parts, taken_length @ 1..) = buffer.take(data.len()) {
            self.shape_send(taken_length).await?;
            self.await_bus(FailedObject::DataBuffer, self.memory.scatter(&parts, &data[..taken_length])).await?;
            self.login.host.count_sent(taken_length as u64);
            data = &data[taken_length..];
        }
        Ok(())
    }

    async fn receive(&self, length: usize, buffer: &mut Buffer) -> Result<Vec<u8>, Status> {
        let mut data = Vec::with_capacity(length);
        while let (parts, taken_length @ 1..) = buffer.take(length - data.len()) {
            self.fetch.task_aborted.run_until_cancelled(self.shaper.ready_to_receive()).await;
            data.extend(self.await_bus(FailedObject::DataBuffer, self.memory.gather(&parts)).await?);
            self.shaper.received(taken_length as u64);
            self.login.host.count_received(taken_length as u64);
        }
        Ok(data)
    }
}
