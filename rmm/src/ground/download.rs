//! `rmm download`.

use std::path::PathBuf;

use clap::Args;
use rmm_ground::{Address, Selection};
use rmm_jobs::Progress;
use rmm_jobs::copy_out::Copied;

use crate::cli::FileSelection;
use crate::output::{self, Terminal, Verdict};

#[derive(Args)]
pub struct Download {
    /// HOST[:TELNET PORT], ftp://[USER:PASSWORD@]HOST[:PORT], iscsi://[USER:SECRET@]HOST[:PORT][/TARGET[/LUN]] or sbp2:PATH
    host: Address,
    /// Where the files go. Run it again with the same folder to resume
    folder: PathBuf,
    #[command(flatten)]
    taking: FileSelection,
    /// How many new connections in a row may bring nothing, before a file is given up
    #[arg(long, value_name = "N", default_value_t = 7)]
    retries: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Shows a download's progress on the terminal, and lists each file with its SHA-256 sum.
struct DownloadProgress {
    terminal: Terminal,
    lists_files: bool,
}

impl Progress for DownloadProgress {
    fn begin(&self, bytes: Option<u64>) {
        self.terminal.begin(bytes);
    }

    fn working_on(&self, name: &str) {
        self.terminal.working_on(name);
    }

    fn advance(&self, bytes: u64) {
        self.terminal.advance(bytes);
    }

    fn warn(&self, warning: &str) {
        self.terminal.warn(warning);
    }

    fn copied(&self, file: &Copied) {
        if self.lists_files {
            let sum = file.sha256.as_deref().unwrap_or_default();
            self.terminal.print_listing_line(format_args!("{sum}  {}", file.path.display()));
        }
    }
}

impl Download {
    pub fn run(self) -> anyhow::Result<Verdict> {
        let download =
            rmm_ground::Download { from: self.host, to: &self.folder, keep_names: false, retries: self.retries };
        let mut selection = Selection::default();
        selection.choice = self.taking.choice();
        selection.naming = self.taking.naming();
        let outcome = download
            .run_with_progress(&selection, &DownloadProgress { terminal: Terminal::new(), lists_files: !self.json })?;
        if self.json {
            output::print_json(&outcome)?;
        }
        for problem in &outcome.problems {
            output::note(format_args!("error: {problem}"));
        }
        let bytes = bytesize::ByteSize(outcome.files.iter().map(|file| file.size).sum());
        let advice =
            if outcome.problems.is_empty() { "" } else { ". The copy is NOT complete; another run keeps what is here" };
        output::note(format_args!(
            "{}, {bytes}, in {}{advice}",
            output::counted(outcome.files.len(), "file"),
            outcome.folder.display()
        ));
        Ok(Verdict::good_if(outcome.problems.is_empty()))
    }
}
