//! Runs the client on a UDP socket, and saves one mission to a file or another writer.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU64;
use std::path::Path;
use std::time::Instant;

use anyhow::Context;
use jiff::Timestamp;
use rmm_jobs::{Progress, printable};
use rmm_net::Network;
use rmm_recordings::output_file::{self, Contents};
use rmm_stream::{Framer, Inflow};

use crate::{ATime, Client, DataType, Ending, Event, Now, Reason, Request, Sample, Statistics, T2, T4};

pub struct SubscribeOptions<'a> {
    pub server: SocketAddr,
    pub request: Request,
    /// The new file for the data. It is made only once the server has accepted, and removed if no data come.
    pub file: Option<&'a Path>,
    /// The count of PDUs of data after which the client ends the session.
    pub count: Option<NonZeroU64>,
}

/// The result of a [`subscribe`] session.
pub struct Subscription {
    pub ending: Ending,
    /// Whether the server has accepted the subscription.
    pub was_accepted: bool,
    /// Whether a whole packet, a sample or a line was written.
    pub has_data: bool,
    /// The PDUs of data that came.
    pub pdus: u64,
    /// The PDUs that never came.
    pub lost: u64,
    /// The PDUs that came after a later one, or twice.
    pub discarded: u64,
    /// The telemetry bytes that were received but not written, since they are not complete packets.
    pub lost_bytes: u64,
    pub client: Statistics,
    pub server: Option<Statistics>,
}

impl Subscription {
    /// Whether data were received without loss, until the mission ended or the user ended the session.
    pub fn is_ok(&self) -> bool {
        matches!(self.ending, Ending::ByServer(Reason::COMPLETE) | Ending::ByClient)
            && self.has_data
            && self.lost == 0
            && self.lost_bytes == 0
    }
}

/// Receives a mission into the file of `options`, or else into `writer`. `stop` completes each time the user asks to
/// stop. The first request terminates the session, and the second stops waiting for the server's response.
pub async fn subscribe(
    options: &SubscribeOptions<'_>,
    writer: &mut dyn Write,
    stop: impl AsyncFnMut(),
    progress: &dyn Progress,
) -> anyhow::Result<Subscription> {
    if let Some(path) = options.file {
        output_file::must_be_new(path)?;
    }
    let mut session = Session {
        options,
        progress,
        writer,
        file: None,
        was_accepted: false,
        framer: Framer::default(),
        inflow: Inflow::default(),
        pdus: 0,
        has_data: false,
    };
    let result = session.run(stop).await;
    let closed = session.close_file();
    let (client, ending) = result?;
    closed?;
    let balance = session.inflow.balance();
    let mut lost_bytes = balance.discarded();
    if ending != Ending::ByClient {
        lost_bytes += balance.waiting;
    } else if balance.waiting > 0 {
        progress.warn(&format!("the session ends {} bytes into a packet, which is left out", balance.waiting));
    }
    Ok(Subscription {
        ending,
        was_accepted: session.was_accepted,
        has_data: session.has_data,
        pdus: session.pdus,
        lost: client.lost,
        discarded: client.discarded,
        lost_bytes,
        client: client.statistics(),
        server: client.server_statistics,
    })
}

struct Session<'a> {
    options: &'a SubscribeOptions<'a>,
    progress: &'a dyn Progress,
    /// The destination of the data if no file is named.
    writer: &'a mut dyn Write,
    file: Option<File>,
    was_accepted: bool,
    framer: Framer,
    /// Keeps account of every byte of telemetry.
    inflow: Inflow,
    pdus: u64,
    has_data: bool,
}

impl Session<'_> {
    async fn run(&mut self, mut stop: impl AsyncFnMut()) -> anyhow::Result<(Client, Ending)> {
        let server = self.options.server;
        let any_address: IpAddr =
            if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let local_address =
            Network::bound(any_address).address_for(server).with_context(|| format!("no route leads to {server}"))?;
        let socket = Network::bound(local_address).stream_port(0, None)?;
        socket.grow_receive_buffer(rmm_net::STREAM_BUFFER)?;
        let start = Instant::now();
        let now = || Now { steady: start.elapsed(), date: Timestamp::now() };
        let mut client = Client::new(self.options.request.clone(), now());
        let mut buffer = vec![0; 1 << 16];
        // After a local error, the server is still told that the session ends.
        let mut failure = None;
        let ending = loop {
            for pdu in client.outbox.drain(..) {
                socket.send_blocking(&pdu, server)?;
            }
            let deadline = match client.deadline() {
                Ok(due) => start + due,
                Err(ending) => break ending,
            };
            let event = tokio::select! {
                received = socket.receive(&mut buffer) => {
                    let received = received?;
                    // A server with several addresses may answer from another.
                    if received.from.port() == server.port() {
                        client.take(&buffer[..received.length], now())
                    } else {
                        None
                    }
                }
                () = tokio::time::sleep_until(deadline.into()) => client.tick(now()),
                () = stop() => {
                    client.terminate(now());
                    None
                }
            };
            let Some(event) = event else { continue };
            failure = self.handle_event(event).err();
            if failure.is_some() || self.options.count.is_some_and(|count| self.pdus >= count.get()) {
                client.terminate(now());
            }
        };
        match failure {
            Some(error) => Err(error),
            None => Ok((client, ending)),
        }
    }

    fn handle_event(&mut self, event: Event) -> anyhow::Result<()> {
        match event {
            Event::Accepted { static_data, .. } => self.begin_output(&static_data)?,
            Event::Data { payload, after_loss } => {
                let bytes = self.decode(&payload, after_loss)?;
                self.write(&bytes)?;
                self.pdus += 1;
                self.has_data |= !bytes.is_empty();
            }
            Event::Silence => self.progress.warn(&format!("nothing has come for {T4:?}")),
            Event::KeptAlive { .. } => {}
        }
        Ok(())
    }

    fn begin_output(&mut self, static_data: &[u8]) -> anyhow::Result<()> {
        self.was_accepted = true;
        let data_type = self.options.request.data_type;
        if let Some(path) = self.options.file {
            self.file = Some(output_file::create_visible(path)?);
        }
        self.progress.note(&format!("accepted; the data begin in {} s", T2.as_secs()));
        if let Some(path) = self.options.file {
            let contents = match data_type {
                DataType::TELEMETRY => Contents::Packets,
                DataType::TSPI => Contents::Csv,
                _ => Contents::Text,
            };
            output_file::warn_of_misleading_name(path, contents, self.progress);
        }
        if data_type == DataType::TSPI {
            self.write(format!("{}{}\n", describe_track(static_data), Sample::csv_heading()).as_bytes())?;
        }
        Ok(())
    }

    /// Converts the payload of one data PDU to the bytes to write.
    fn decode(&mut self, payload: &[u8], after_loss: bool) -> anyhow::Result<Vec<u8>> {
        let request = &self.options.request;
        match request.data_type {
            DataType::TELEMETRY => {
                if after_loss {
                    self.inflow.take_bytes(&mut self.framer, None, &mut |_| {});
                }
                let mut packets = Vec::new();
                self.inflow
                    .take_bytes(&mut self.framer, Some(payload), &mut |it| packets.extend_from_slice(it.bytes()));
                Ok(packets)
            }
            DataType::TSPI => {
                let sample = Sample::parse(payload, request.format).context("a TSPI sample is too short")?;
                Ok(format!("{}\n", sample.csv_line()).into_bytes())
            }
            _ => Ok(format!("{}\n", printable(&String::from_utf8_lossy(payload))).into_bytes()),
        }
    }

    fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        if let Some(file) = &mut self.file
            && let Some(path) = self.options.file
        {
            return file.write_all(bytes).with_context(|| format!("cannot write {}", path.display()));
        }
        write_and_flush(self.writer, bytes).context("cannot write the data")
    }

    fn close_file(&mut self) -> anyhow::Result<()> {
        let Some(path) = self.options.file else { return Ok(()) };
        let Some(file) = self.file.take() else { return Ok(()) };
        if self.has_data {
            file.sync_all().with_context(|| format!("cannot sync {}", path.display()))
        } else {
            fs::remove_file(path).with_context(|| format!("cannot remove {}, which has no data", path.display()))
        }
    }
}

fn write_and_flush(writer: &mut dyn Write, bytes: &[u8]) -> io::Result<()> {
    writer.write_all(bytes)?;
    writer.flush()
}

/// The track's time reference and coordinate system, as comment lines.
fn describe_track(static_data: &[u8]) -> String {
    let mut comments = String::new();
    let Some((time, elements)) = static_data.split_first_chunk() else { return comments };
    if let Some(time) = ATime(u64::from_be_bytes(*time)).time() {
        comments += &format!("# time 0 is {time}\n");
    }
    for line in String::from_utf8_lossy(elements).lines() {
        comments += &format!("# {}\n", printable(line));
    }
    comments
}
