//! The fuzzer's end of a connection. It lets a service answer each part of the input before the
//! next, since a service drops what is queued when its host hangs up.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

/// A wait that lets another thread read from memory. It is shorter than the millisecond that tokio's timers take.
pub(crate) const QUIET_TIME: Duration = Duration::from_micros(150);

/// Collects the bytes from `read` until none have come for `quiet_time`.
pub(crate) async fn read_until_quiet(
    quiet_time: Duration,
    mut read: impl FnMut(&mut [u8]) -> io::Result<usize>,
) -> Vec<u8> {
    let mut received = Vec::new();
    let mut buffer = [0; 4096];
    let mut last_data = Instant::now();
    loop {
        let is_over = last_data.elapsed() > quiet_time;
        // The service runs on this thread, and may need several polls to read the input.
        for _ in 0..3 {
            tokio::task::yield_now().await;
        }
        match read(&mut buffer) {
            Ok(count @ 1..) if received.len() < 1 << 20 => {
                received.extend(&buffer[..count]);
                last_data = Instant::now();
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock && !is_over => std::thread::yield_now(),
            _ => return received,
        }
    }
}

pub(crate) struct Peer {
    stream: TcpStream,
    quiet_time: Duration,
}

impl Peer {
    pub async fn connect(port: u16, quiet_time: Duration) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        // Thousands of connections a second must leave no ports in TIME-WAIT.
        stream.set_zero_linger()?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, quiet_time })
    }

    pub async fn send(&mut self, part: &[u8]) -> io::Result<()> {
        self.stream.write_all(part).await
    }

    pub async fn send_and_receive(&mut self, part: &[u8]) -> io::Result<Vec<u8>> {
        self.send(part).await?;
        Ok(self.receive().await)
    }

    pub async fn receive(&self) -> Vec<u8> {
        read_until_quiet(self.quiet_time, |buffer| self.stream.try_read(buffer)).await
    }

    pub async fn shut_down_writes(&mut self) -> io::Result<()> {
        self.stream.shutdown().await
    }
}
