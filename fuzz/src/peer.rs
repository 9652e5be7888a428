//! The fuzzer's end of a connection. It lets a service answer each part of the input before the
//! next, since a service drops what is queued when its host hangs up.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

/// A wait that lets another thread read from memory. It is shorter than the millisecond that tokio's timers take.
pub(crate) const BRIEF: Duration = Duration::from_micros(150);

/// Takes what `read` gives until it has given nothing for `quiet`.
pub(crate) async fn until_quiet(quiet: Duration, mut read: impl FnMut(&mut [u8]) -> io::Result<usize>) -> Vec<u8> {
    let mut heard = Vec::new();
    let mut buffer = [0; 4096];
    let mut last = Instant::now();
    loop {
        let is_over = last.elapsed() > quiet;
        // The service runs on this thread, and may take several turns to hear us.
        for _ in 0..3 {
            tokio::task::yield_now().await;
        }
        match read(&mut buffer) {
            Ok(count @ 1..) if heard.len() < 1 << 20 => {
                heard.extend(&buffer[..count]);
                last = Instant::now();
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock && !is_over => std::thread::yield_now(),
            _ => return heard,
        }
    }
}

pub(crate) struct Peer {
    stream: TcpStream,
    quiet: Duration,
}

impl Peer {
    pub async fn connect(port: u16, quiet: Duration) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        // Thousands of connections a second must leave no ports in TIME-WAIT.
        stream.set_zero_linger()?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, quiet })
    }

    pub async fn send(&mut self, part: &[u8]) -> io::Result<()> {
        self.stream.write_all(part).await
    }

    pub async fn ask(&mut self, part: &[u8]) -> io::Result<Vec<u8>> {
        self.send(part).await?;
        Ok(self.listen().await)
    }

    pub async fn listen(&self) -> Vec<u8> {
        until_quiet(self.quiet, |buffer| self.stream.try_read(buffer)).await
    }

    pub async fn close_half(&mut self) -> io::Result<()> {
        self.stream.shutdown().await
    }
}
