//! `rmm command`.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use clap::Args;
use rmm_ground::{Address, Console, error_code, printable};
use serde_json::json;

use crate::output::{self, Verdict};
use crate::{text_file, tmats_file};

/// More than any physical block, so that too large a file is told as such.
const MAX_DATA: u64 = 64 << 20;
const MEANINGS: [&str; 6] = [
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
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn read_tmats(path: &Path) -> anyhow::Result<String> {
    let text = tmats_file::read(path)?;
    let end = text.trim_end().lines().position(|line| line.trim().eq_ignore_ascii_case("END"));
    end.map_or(Ok(text.clone()), |at| {
        Err(anyhow!("line {} of {} is END, which would end the command there", at + 1, path.display()))
    })
}

impl Commands {
    pub fn run(self) -> anyhow::Result<Verdict> {
        let starts_command = |_: &String, next: &String| !next.starts_with('.');
        let with_text =
            |command: String| match self.data.as_ref().filter(|_| command.eq_ignore_ascii_case(".TMATS WRITE")) {
                Some(path) => {
                    read_tmats(path).map(|text| format!("{command}\r\n{}\r\nEND", text.trim_end_matches('\n')))
                }
                None => Ok(command),
            };
        let commands = self.text.chunk_by(starts_command).map(|words| with_text(words.join(" ").trim().to_owned()));
        let commands = commands.collect::<Result<Vec<_>, _>>()?;
        for command in &commands {
            let is_one = rmm_command::is_one_request(command.as_bytes());
            ensure!(
                is_one,
                "{:?} is not one command; `.TMATS WRITE` takes its text as --data FILE, or as more lines up to END",
                command.lines().next().unwrap_or_default()
            );
            ensure!(
                self.data.is_some() || !Console::writes_block(command),
                "{command} needs the block, as --data FILE"
            );
        }
        let block = self.data.as_deref().map_or(Ok(Vec::new()), |path| text_file::read_bytes(path, MAX_DATA))?;
        let mut console = Console::connect(&self.host)?;
        let mut replies = Vec::new();
        let mut error = None;
        for command in &commands {
            let reply = console.ask(command, &block)?;
            error = error_code(&reply);
            let is_binary = Console::reads_block(command) && error.is_none();
            let text = if is_binary { hex::encode(&reply) } else { String::from_utf8_lossy(&reply).into_owned() };
            match (self.json, is_binary && !io::stdout().is_terminal()) {
                (true, _) => replies.push(json!({ "command": command, "ok": error.is_none(), "reply": text.lines().collect::<Vec<_>>().join("\n") })),
                (false, true) => io::stdout().write_all(&reply)?,
                (false, false) => text.lines().try_for_each(|line| output::print(line.split('\t').map(printable).collect::<Vec<_>>().join("\t")))?,
            }
            if let Some(code) = error {
                let name = command.split_ascii_whitespace().next().unwrap_or_default();
                output::note(format_args!("error: {name}: {}", MEANINGS.get(usize::from(code)).unwrap_or(&"refused")));
                break;
            }
        }
        if self.json {
            output::print_json(&replies)?;
        }
        Ok(Verdict::good_if(error.is_none()))
    }
}
