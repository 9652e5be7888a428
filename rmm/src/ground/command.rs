//! `rmm command`.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use clap::Args;
use rmm_ground::{Address, Console, error_code, is_long_command, printable, wait_for};
use rmm_jobs::{text_file, tmats_file};
use serde_json::json;

use crate::output::{self, Terminal, Verdict};

/// The size limit for the --data file. It exceeds any physical block, so that a file of the wrong size is reported with
/// its size.
const MAX_DATA: u64 = 64 << 20;
/// The meaning of each `E nn` reply, indexed by its code.
const ERROR_MEANINGS: [&str; 6] = [
    "no such command",
    "bad parameter",
    "not in this state, on read-only media, or out of order",
    "no media",
    "media full",
    "the command failed",
];

#[derive(Args)]
pub struct Commands {
    /// HOST[:PORT] for Telnet, or iscsi://HOST[:PORT] or sbp2:PATH for LUN 1
    host: Address,
    /// One command or more, in one session. Each begins with its dot
    #[arg(required = true)]
    text: Vec<String>,
    /// The block that follows .PBWRITE D, or for .TMATS WRITE a text file, a setup packet or a recording
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// Wait for the end of each long command, such as .ERASE, and exit 1 if it ends badly
    #[arg(long)]
    wait: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The connection that carries the commands. Only one that waits asks who the module is, and is opened again if it
/// breaks.
enum Session {
    Plain(Console),
    Waiting(Box<rmm_ground::Commands>),
}

impl Session {
    fn connect(host: &Address, waits: bool) -> anyhow::Result<Self> {
        if waits {
            return Ok(Self::Waiting(Box::new(rmm_ground::Commands::connect(host.clone())?)));
        }
        Ok(Self::Plain(Console::connect(host)?))
    }

    fn ask(&mut self, command: &str, block: &[u8]) -> Result<Vec<u8>, rmm_ground::Error> {
        match self {
            Self::Plain(console) => console.ask(command, block),
            Self::Waiting(commands) => commands.ask_with_block(command, block),
        }
    }
}

fn read_tmats(path: &Path) -> anyhow::Result<String> {
    let text = tmats_file::read(path)?;
    let end = text.trim_end().lines().position(|line| line.trim().eq_ignore_ascii_case("END"));
    if let Some(at) = end {
        bail!("line {} of {} is END, which would end the command there", at + 1, path.display());
    }
    Ok(text)
}

impl Commands {
    pub fn run(self) -> anyhow::Result<Verdict> {
        let mut commands = Vec::new();
        // A word that begins with a dot begins the next command.
        for words in self.text.chunk_by(|_, next| !next.starts_with('.')) {
            let mut command = words.join(" ").trim().to_owned();
            if let Some(path) = &self.data
                && command.eq_ignore_ascii_case(".TMATS WRITE")
            {
                command = format!("{command}\r\n{}\r\nEND", read_tmats(path)?.trim_end_matches('\n'));
            }
            commands.push(command);
        }
        for command in &commands {
            let is_one_command = rmm_command::is_one_request(command.as_bytes());
            ensure!(
                is_one_command,
                "{:?} is not one command; `.TMATS WRITE` takes its text as --data FILE, or as more lines up to END",
                command.lines().next().unwrap_or_default()
            );
            ensure!(
                self.data.is_some() || !Console::writes_block(command),
                "{command} needs the block, as --data FILE"
            );
        }
        let block = match &self.data {
            Some(path) => text_file::read_bytes(path, MAX_DATA)?,
            None => Vec::new(),
        };
        let mut session = Session::connect(&self.host, self.wait)?;
        let mut replies = Vec::new();
        let mut is_good = true;
        for command in &commands {
            let reply = session.ask(command, &block)?;
            let error = error_code(&reply);
            let is_binary = Console::reads_block(command) && error.is_none();
            let text = if is_binary { hex::encode(&reply) } else { String::from_utf8_lossy(&reply).into_owned() };
            if self.json {
                let reply = text.lines().collect::<Vec<_>>().join("\n");
                replies.push(json!({ "command": command, "ok": error.is_none(), "reply": reply }));
            } else if is_binary && !io::stdout().is_terminal() {
                io::stdout().write_all(&reply)?;
            } else {
                for line in text.lines() {
                    output::print(line.split('\t').map(printable).collect::<Vec<_>>().join("\t"))?;
                }
            }
            let name = command.split_ascii_whitespace().next().unwrap_or_default();
            let mut failure = error.map(|code| ERROR_MEANINGS.get(usize::from(code)).unwrap_or(&"refused").to_string());
            if failure.is_none()
                && let Session::Waiting(commands) = &mut session
                && is_long_command(name)
            {
                let ending = wait_for(commands, name, &Terminal::new());
                let status = ending.status.map(|status| status.text);
                match (replies.last_mut(), status) {
                    (Some(reply), status) => {
                        reply["ok"] = ending.failure.is_none().into();
                        reply["status"] = status.into();
                    }
                    (None, Some(status)) if status != text.trim() => output::print(status)?,
                    (None, _) => {}
                }
                failure = ending.failure;
            }
            if let Some(failure) = failure {
                output::note(format_args!("error: {name}: {failure}"));
                is_good = false;
                break;
            }
        }
        if self.json {
            output::print_json(&replies)?;
        }
        Ok(Verdict::good_if(is_good))
    }
}
