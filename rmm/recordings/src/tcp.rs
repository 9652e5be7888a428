//! A stream over TCP, with a limit on every wait for the peer.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::Context;
use rmm_stream::READER_STALL_LIMIT;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the peer has to close or reset the connection after it has acknowledged all data.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the reset of a peer that has left may take to come.
const RESET_TIMEOUT: Duration = Duration::from_millis(500);
/// A wait for room ends this often, so that the limit can be checked.
const ROOM_TIMEOUT: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// Small packets are sent together, up to this size.
const BATCH_LEN: usize = 64 << 10;

pub(crate) fn connect(to: SocketAddr) -> anyhow::Result<TcpStream> {
    TcpStream::connect_timeout(&to, CONNECT_TIMEOUT).with_context(|| format!("cannot connect to {to}"))
}

/// Whether a call has only found no room or no data, or was interrupted by a signal.
fn may_retry(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn check_stall(last_progress: Instant) -> io::Result<()> {
    if last_progress.elapsed() > READER_STALL_LIMIT {
        let text = format!("it has stopped reading, and has taken nothing for {} s", READER_STALL_LIMIT.as_secs());
        return Err(io::Error::new(ErrorKind::TimedOut, text));
    }
    Ok(())
}

/// A buffered TCP writer. Unlike a `BufWriter`, it does not flush on drop, which would block again after an error.
pub(crate) struct TcpSender {
    stream: TcpStream,
    buffer: Vec<u8>,
}

impl TcpSender {
    pub fn connect(to: SocketAddr) -> anyhow::Result<Self> {
        let stream = connect(to)?;
        stream.set_nodelay(true)?;
        // After a write that has timed out, Windows does not say how much of it was sent.
        stream.set_nonblocking(true)?;
        Ok(Self { stream, buffer: Vec::new() })
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn flush_if_full(&mut self) -> io::Result<()> {
        if self.buffer.len() >= BATCH_LEN {
            self.flush()?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let mut rest = self.buffer.as_slice();
        let mut last_progress = Instant::now();
        while !rest.is_empty() {
            match self.stream.write(rest) {
                Ok(count) => {
                    rest = &rest[count..];
                    last_progress = Instant::now();
                }
                Err(error) if may_retry(&error) => {
                    check_stall(last_progress)?;
                    rmm_os::sockets::wait_for_room(&self.stream, ROOM_TIMEOUT)?;
                }
                Err(error) => return Err(error),
            }
        }
        self.buffer.clear();
        Ok(())
    }

    /// Flushes and closes the connection. Succeeds only if the peer's TCP has acknowledged every byte. Where the system
    /// does not tell that, the peer must close its side in answer.
    pub fn close(mut self) -> io::Result<()> {
        self.flush()?;
        let is_acknowledged = match self.wait_for_acknowledgement() {
            Ok(()) => true,
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                // A peer that has closed before it had the last bytes answers them with a reset.
                std::thread::sleep(RESET_TIMEOUT);
                self.check_socket()?;
                if self.wait_for_close(POLL_INTERVAL)? {
                    return Err(io::Error::other(
                        "it has closed its side before the end, so it may not have the last bytes",
                    ));
                }
                false
            }
            Err(error) => return Err(error),
        };
        self.stream.shutdown(Shutdown::Write)?;
        let has_closed = self.wait_for_close(if is_acknowledged { CLOSE_TIMEOUT } else { READER_STALL_LIMIT })?;
        if !is_acknowledged && !has_closed {
            return Err(io::Error::other("it has not closed the connection, so it may not have the last bytes"));
        }
        self.check_socket()
    }

    fn check_socket(&self) -> io::Result<()> {
        match self.stream.take_error()? {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    fn wait_for_acknowledgement(&self) -> io::Result<()> {
        let mut least_unacknowledged = usize::MAX;
        let mut last_progress = Instant::now();
        loop {
            self.check_socket()?;
            let unacknowledged = rmm_net::unacknowledged_bytes(&self.stream)?;
            if unacknowledged == 0 {
                return Ok(());
            }
            if unacknowledged < least_unacknowledged {
                least_unacknowledged = unacknowledged;
                last_progress = Instant::now();
            }
            check_stall(last_progress)?;
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Waits for the peer to close, to detect the reset that a reader sends if it leaves bytes unread. Returns whether it
    /// has closed within `limit`.
    fn wait_for_close(&mut self, limit: Duration) -> io::Result<bool> {
        let start = Instant::now();
        let mut ignored = [0; 4096];
        while start.elapsed() < limit {
            match self.stream.read(&mut ignored) {
                Ok(0) => return Ok(true),
                Ok(_) => {}
                Err(error) if may_retry(&error) => std::thread::sleep(POLL_INTERVAL),
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }
}
