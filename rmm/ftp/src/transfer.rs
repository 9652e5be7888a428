//! Moving bytes over an open data connection.

use std::io;
use std::sync::Arc;

use rmm_device::{Disk, Download, Error, Spool};
use rmm_net::Stream;
use rmm_wire::STALL_TIMEOUT;

use crate::reply::{Reply, ReplyResult, run_blocking};

/// How long to wait after an upload's data connection closes. A host that dies closes it just as a host that has
/// finished does, so this leaves time for the control connection's close to arrive too.
const UPLOAD_GRACE: std::time::Duration = std::time::Duration::from_millis(250);
const LENT_CHUNK: u64 = 1 << 20;
const COPIED_CHUNK: u64 = 128 << 10;
/// After sending this much, a download lets other tasks run.
const BYTES_PER_TURN: u64 = 1 << 20;

pub(crate) async fn send_listing(data: &Stream, listing: impl Iterator<Item = String>, disk: Disk) -> ReplyResult<()> {
    for part in listing {
        disk.may_read().map_err(Error::from)?;
        data.send(part.as_bytes()).await.map_err(Reply::broken_connection)?;
        tokio::task::yield_now().await;
    }
    Ok(())
}

/// Reports the bytes of a download to the media as they are sent.
struct Delivery<'a> {
    data: &'a Stream,
    download: &'a Download,
    /// The offset on the medium at which the transfer began.
    start: u64,
    /// The offset up to which bytes have been reported.
    reported: u64,
}

impl Delivery<'_> {
    fn report_up_to(&mut self, end: u64) {
        if end > self.reported {
            self.download.disk.note_delivered(self.data.host().service(), self.reported..end);
            self.reported = end;
        }
    }
}

/// Reports the part of a piece that went out before the transfer broke off, since the host may resume after it. The
/// file's last byte counts only in a transfer that succeeds.
impl Drop for Delivery<'_> {
    fn drop(&mut self) {
        let offered = self.start + self.data.bytes_offered();
        self.report_up_to(offered.min(self.download.bytes.end.saturating_sub(1)));
    }
}

/// Sends the file from `offset` on, or fails before its last byte if it changed meanwhile.
///
/// Pages that `sendfile` lent to the socket can change until the host has read them. So the end of
/// the file is copied: by the time of the last check, more has been sent after the last lent page
/// than the buffers between us and the host can hold.
pub(crate) async fn send_file(data: &Stream, download: Download, offset: u64) -> ReplyResult<()> {
    let mut next = download.bytes.start + offset;
    let end = download.bytes.end;
    let lend_until = data.lending_depth().map_or(0, |depth| end.saturating_sub(depth + COPIED_CHUNK));
    let download = Arc::new(download);
    let mut delivery = Delivery { data, download: &download, start: next, reported: next };
    let mut buffer = Vec::new();
    let mut last_yield_offset = next;
    while next < end {
        let lent = next..lend_until.min(next + LENT_CHUNK);
        if !lent.is_empty()
            && let Some(pages) = download.disk.pages(lent.clone())
        {
            if !pages.are_cached() {
                let download = download.clone();
                let pages = pages.clone();
                let bytes = lent.clone();
                run_blocking(move || download.disk.noting_failure(bytes, download.disk.load(&pages))).await?;
            }
            download.check()?;
            download
                .disk
                .watch_send(data.send_file(pages.file(), pages.range()).await)
                .map_err(Reply::broken_connection)?;
            next = lent.end;
        } else {
            buffer.resize(COPIED_CHUNK.min(end - next) as usize, 0);
            if !download.disk.read_cached(&mut buffer, next) {
                let download = download.clone();
                buffer = run_blocking(move || {
                    download.disk.read(&mut buffer, next)?;
                    Ok(buffer)
                })
                .await?;
            }
            download.check()?;
            data.send(&buffer).await.map_err(Reply::broken_connection)?;
            next += buffer.len() as u64;
        }
        delivery.report_up_to(next);
        // Nothing may interrupt the transfer between its last piece and its 226.
        if next < end && next - last_yield_offset >= BYTES_PER_TURN {
            last_yield_offset = next;
            tokio::task::yield_now().await;
        }
    }
    Ok(())
}

pub(crate) async fn receive(data: &Stream, mut spool: Spool, disk: &Disk) -> ReplyResult<Spool> {
    let mut buffer = vec![0; COPIED_CHUNK as usize];
    loop {
        let read = tokio::time::timeout(STALL_TIMEOUT, data.read(&mut buffer)).await;
        let count = read.map_err(io::Error::from).flatten().map_err(Reply::broken_connection)?;
        disk.may_read().map_err(Error::from)?;
        if count == 0 {
            tokio::time::sleep(UPLOAD_GRACE).await;
            return Ok(spool);
        }
        (spool, buffer) = run_blocking(move || {
            spool.append(&buffer[..count])?;
            Ok((spool, buffer))
        })
        .await?;
    }
}
