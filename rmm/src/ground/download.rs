//! `rmm download`.

use std::path::PathBuf;

use clap::Args;
use indicatif::ProgressBar;
use rmm_ground::{Address, Downloaded, Observer, Selection};

use crate::cli::Taking;
use crate::output::{self, Verdict};

#[derive(Args)]
pub struct Download {
    /// HOST[:TELNET PORT], ftp://[USER:PASSWORD@]HOST[:PORT], iscsi://[USER:SECRET@]HOST[:PORT][/TARGET[/LUN]] or sbp2:PATH
    host: Address,
    /// Where the files go. Run it again with the same folder to resume
    folder: PathBuf,
    #[command(flatten)]
    taking: Taking,
    /// How many new connections in a row may bring nothing, before a file is given up
    #[arg(long, value_name = "N", default_value_t = 7)]
    retries: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

struct Screen {
    bar: ProgressBar,
    lists_files: bool,
}

impl Observer for Screen {
    fn begin(&mut self, bytes: Option<u64>) {
        self.bar = bytes.map_or_else(output::progress_count, output::progress_bar);
    }

    fn advance(&mut self, name: &str, bytes: u64) {
        self.bar.set_message(name.to_owned());
        self.bar.inc(bytes);
    }

    fn warn(&mut self, warning: &str) {
        self.bar.suspend(|| output::warn(warning));
    }

    fn done(&mut self, file: &Downloaded) {
        if self.lists_files {
            // The files matter more than this list, which SHA256SUMS has too.
            let _ = self.bar.suspend(|| output::print(format_args!("{}  {}", file.sha256, file.path.display())));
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
        let outcome =
            download.run_on(&selection, &mut Screen { bar: ProgressBar::hidden(), lists_files: !self.json })?;
        if self.json {
            output::print_json(&outcome)?;
        }
        for problem in outcome.problems.iter() {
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
