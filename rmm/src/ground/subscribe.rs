//! `rmm subscribe`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use jiff::Timestamp;
use rmm_ground::printable;
use rmm_irig168::{Client, DataType, Ending, Event, Now, Reason, Request, Sample, T4};
use rmm_net::Network;
use rmm_stream::{Counts, Framer, Sink};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use crate::output::{self, Verdict};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// Chapter 11 packets; the mission is a file on the volume
    Telemetry,
    /// A track, written as CSV
    Tspi,
    /// A line of text for each PDU
    TestPattern,
}

#[derive(Args)]
pub struct Subscribe {
    /// The server, as HOST:PORT
    server: String,
    /// A file on the server's volume, or the name of one of its tracks
    mission: String,
    /// What to receive
    #[arg(long = "type", value_name = "TYPE", default_value = "telemetry", ignore_case = true)]
    kind: Kind,
    /// For TSPI: 1 or 3 for single precision, 2 or 4 for double
    #[arg(long, value_name = "N", default_value_t = 1)]
    format: u16,
    /// The name to subscribe under
    #[arg(long, default_value = "rmm")]
    user: String,
    /// That user's password, which is sent unencrypted
    #[arg(long, env = "RMM_PASSWORD", hide_env_values = true, default_value = "", hide_default_value = true)]
    password: String,
    /// A new file for the data [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// End the session after this many PDUs of data
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Print the outcome and both ends' statistics as JSON
    #[arg(long, requires = "output")]
    json: bool,
}

/// Where the data go. A file is made only once the server has accepted.
#[derive(Default)]
struct Writer {
    out: Option<Box<dyn Write>>,
    framer: Framer,
    counts: Counts,
    pdus: u64,
}

impl Subscribe {
    pub fn run(self) -> anyhow::Result<Verdict> {
        let found = self.server.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let server = found.with_context(|| format!("cannot find {:?}; expected HOST:PORT", self.server))?;
        let is_shown = self.output.is_none() && io::stdout().is_terminal();
        ensure!(self.kind != Kind::Telemetry || !is_shown, "telemetry is binary; name a file with --output");
        if let Some(path) = &self.output {
            ensure!(path.symlink_metadata().is_err(), "{} exists; name a new file", path.display());
        }
        let mut writer = Writer::default();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (client, ending) = runtime.block_on(self.converse(server, &mut writer))?;
        let outcome = match ending {
            Ending::ByServer(Reason::COMPLETE) => "the mission is complete".into(),
            Ending::ByClient => "the session was ended here".into(),
            Ending::ByServer(Reason(code)) => format!("the server ended the session early, with reason {code}"),
            Ending::Rejected(why) => format!("rejected: {}", why.meaning()),
            Ending::NoAnswer => format!("no answer from {server}"),
            Ending::Silence => "the server fell silent".into(),
        };
        if let (Some(path), Some(_)) = (&self.output, &writer.out) {
            File::open(path)
                .and_then(|file| file.sync_all())
                .with_context(|| format!("cannot sync {}", path.display()))?;
        }
        let is_good = matches!(ending, Ending::ByServer(Reason::COMPLETE) | Ending::ByClient);
        let pdus = writer.pdus;
        let lost = client.lost;
        let discarded = client.discarded;
        match (self.json, writer.out.is_some()) {
            (true, _) => output::print_json(&json!({
                "ok": is_good && lost == 0,
                "outcome": outcome,
                "pdus": pdus,
                "lost": lost,
                "discarded": discarded,
                "client": client.statistics(),
                "server": client.server_statistics,
            }))?,
            (false, true) => {
                output::note(format_args!("{outcome}; {pdus} PDUs of data, {lost} lost, {discarded} discarded"))
            }
            (false, false) => output::note(format_args!("error: {outcome}")),
        }
        Ok(Verdict::good_if(is_good && lost == 0))
    }

    fn request(&self) -> Request {
        let data_type = match self.kind {
            Kind::Telemetry => DataType::TELEMETRY,
            Kind::Tspi => DataType::TSPI,
            Kind::TestPattern => DataType::TEST_PATTERN,
        };
        let [user, password, mission] = [&self.user, &self.password, &self.mission].map(String::clone);
        Request { data_type, format: self.format, user, password, mission }
    }

    async fn converse(&self, server: SocketAddr, writer: &mut Writer) -> anyhow::Result<(Client, Ending)> {
        let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let own = Network::bound(any).address_for(server).with_context(|| format!("no route leads to {server}"))?;
        let socket = Network::bound(own).stream_port(0, None)?;
        let start = Instant::now();
        socket.widen(rmm_net::STREAM_BUFFER)?;
        let now = || Now { steady: start.elapsed(), date: Timestamp::now() };
        let mut client = Client::new(self.request(), now());
        let mut buffer = vec![0; 1 << 16];
        let mut failure = None;
        let mut interrupts = signal(SignalKind::interrupt())?;
        let mut terminations = signal(SignalKind::terminate())?;
        loop {
            client.outbox.drain(..).try_for_each(|pdu| socket.send_blocking(&pdu, server))?;
            let deadline = match client.deadline() {
                Ok(due) => start + due,
                Err(ending) => return failure.map_or(Ok((client, ending)), Err),
            };
            let event = tokio::select! {
                got = socket.receive(&mut buffer) => match got? {
                    // A server with several addresses may answer from another.
                    got if got.from.port() == server.port() => client.take(&buffer[..got.length], now()),
                    _ => None,
                },
                () = tokio::time::sleep_until(deadline.into()) => client.tick(now()),
                _ = async { tokio::select! { it = interrupts.recv() => it, it = terminations.recv() => it } } => {
                    client.terminate(now());
                    None
                }
            };
            match event.map_or(Ok(true), |event| self.take(event, writer)) {
                Ok(true) => {}
                done => {
                    failure = done.err();
                    client.terminate(now());
                }
            }
        }
    }

    /// Says whether more is wanted.
    fn take(&self, event: Event, writer: &mut Writer) -> anyhow::Result<bool> {
        match (event, &mut writer.out) {
            (Event::Accepted { static_data, .. }, out) => {
                let out = out.insert(match &self.output {
                    Some(path) => {
                        Box::new(File::create_new(path).with_context(|| format!("cannot make {}", path.display()))?)
                    }
                    None => Box::new(io::stdout()),
                });
                output::note("accepted; the data begin in 5 s");
                if self.kind == Kind::Tspi {
                    writeln!(out, "{}{}", describe_track(&static_data), Sample::csv_heading())?;
                }
            }
            (Event::Silence, _) => output::warn(format_args!("nothing has come for {T4:?}")),
            (Event::Data { payload, after_loss }, Some(out)) => {
                writer.pdus += 1;
                match self.kind {
                    Kind::TestPattern => writeln!(out, "{}", printable(&String::from_utf8_lossy(&payload)))?,
                    Kind::Tspi => {
                        let sample = Sample::parse(&payload, self.format).context("a TSPI sample is too short")?;
                        writeln!(out, "{}", sample.csv_line())?;
                    }
                    Kind::Telemetry => {
                        let mut whole = Vec::new();
                        let sink = &mut Sink {
                            counts: &mut writer.counts,
                            take: &mut |it| whole.extend_from_slice(it.bytes()),
                        };
                        if after_loss {
                            writer.framer.break_off(sink);
                        }
                        writer.framer.feed(&payload, sink);
                        out.write_all(&whole)?;
                    }
                }
                out.flush()?;
            }
            _ => {}
        }
        Ok(self.count.is_none_or(|count| writer.pdus < count.get()))
    }
}

/// The track's time reference and coordinate system, as comment lines.
fn describe_track(static_data: &[u8]) -> String {
    let Some((time, elements)) = static_data.split_first_chunk() else { return String::new() };
    let time = rmm_irig168::ATime(u64::from_be_bytes(*time)).time().map(|time| format!("# time 0 is {time}\n"));
    let elements = String::from_utf8_lossy(elements);
    time.into_iter().chain(elements.lines().map(|line| format!("# {}\n", printable(line)))).collect()
}
