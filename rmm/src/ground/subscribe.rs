//! `rmm subscribe`.

use std::io::{self, IsTerminal};
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use rmm_irig168::{DataType, Ending, Reason, Request, SubscribeOptions, Subscription};
use rmm_os::signals::StopSignals;
use serde_json::json;

use crate::output::{self, Terminal, Verdict};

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

impl Subscribe {
    pub fn run(self) -> anyhow::Result<Verdict> {
        let found = self.server.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        let server = found.with_context(|| format!("cannot find {:?}; expected HOST:PORT", self.server))?;
        let writes_to_terminal = self.output.is_none() && io::stdout().is_terminal();
        ensure!(self.kind != Kind::Telemetry || !writes_to_terminal, "telemetry is binary; name a file with --output");
        let options =
            SubscribeOptions { server, request: self.request(), file: self.output.as_deref(), count: self.count };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let result = runtime.block_on(async {
            let mut signals = StopSignals::catch()?;
            rmm_irig168::subscribe(&options, &mut io::stdout(), async || signals.recv().await, &Terminal::new()).await
        })?;
        let Subscription { pdus, lost, discarded, lost_bytes, .. } = result;
        let outcome = describe_outcome(&result, server);
        if self.json {
            output::print_json(&json!({
                "ok": result.is_ok(),
                "outcome": outcome,
                "pdus": pdus,
                "lost": lost,
                "discarded": discarded,
                "lost_bytes": lost_bytes,
                "client": result.client,
                "server": result.server,
            }))?;
        } else if result.was_accepted {
            let prefix = if result.is_ok() { "" } else { "error: " };
            output::note(format_args!("{prefix}{outcome}; {pdus} PDUs of data, {lost} lost, {discarded} discarded"));
            if lost_bytes > 0 {
                output::note(format_args!(
                    "error: {lost_bytes} bytes came that are no whole packets, and are left out"
                ));
            }
        } else {
            output::note(format_args!("error: {outcome}"));
        }
        Ok(Verdict::good_if(result.is_ok()))
    }

    fn request(&self) -> Request {
        let data_type = match self.kind {
            Kind::Telemetry => DataType::TELEMETRY,
            Kind::Tspi => DataType::TSPI,
            Kind::TestPattern => DataType::TEST_PATTERN,
        };
        Request {
            data_type,
            format: self.format,
            user: self.user.clone(),
            password: self.password.clone(),
            mission: self.mission.clone(),
        }
    }
}

fn describe_outcome(result: &Subscription, server: SocketAddr) -> String {
    match result.ending {
        Ending::ByServer(Reason::COMPLETE) if result.lost > 0 || result.lost_bytes > 0 => {
            "the mission has ended, and some of its data are missing".into()
        }
        Ending::ByServer(Reason::COMPLETE) if !result.has_data => "the mission has no data".into(),
        Ending::ByServer(Reason::COMPLETE) => "the mission is complete".into(),
        Ending::ByClient if !result.was_accepted => format!("stopped before {server} had answered"),
        Ending::ByClient if !result.has_data => "the session was ended here before any data had come whole".into(),
        Ending::ByClient => "the session was ended here".into(),
        Ending::ByServer(Reason::UNKNOWN) => {
            "the server ended the session early, with reason 0 (its file may be damaged or unreadable)".into()
        }
        Ending::ByServer(Reason(code)) => format!("the server ended the session early, with reason {code}"),
        Ending::Rejected(why) => format!("rejected: {}", why.meaning()),
        Ending::NoAnswer => format!("no answer from {server}"),
        Ending::Silence => "the server fell silent".into(),
    }
}
