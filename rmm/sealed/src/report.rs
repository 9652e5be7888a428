//! The report of a sealed module's run. Its JSON form is a contract: fields are added, never changed.

use jiff::Timestamp;
use rmm_media::Description;
use rmm_sanitize::{Participant, Particulars, PowerCycle};
use serde::{Deserialize, Serialize};

use crate::{FailedBlock, Identity, Judgement, Seen, Verdict};

pub(crate) const KIND: &str = "module-run";
pub(crate) const TOOL: &str = concat!("rmm ", env!("CARGO_PKG_VERSION"));
const LIMITS: [&str; 4] = [
    "No host can read a module's spare, mapped-out or wear-levelled cells. That its own erase has reached them is the module's word.",
    "Every read passes through the module's firmware. A module that gives a fill in place of what its cells hold cannot be told from one that has erased them.",
    "Stored setups, logs and other targets of the module were not read. Another host may have written to a block after it was read.",
    "No category of NIST SP 800-88 is claimed, since the module's method is not known.",
];

/// What the module has said. None of it is evidence.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Said {
    pub identity: Identity,
    /// The command that it took, or `None` if none was sent, as to a module that was sanitizing already.
    pub command: Option<String>,
    /// Its last reply to `.STATUS`.
    pub status: Option<String>,
    pub failed_blocks: Vec<FailedBlock>,
    /// How many times the connection for commands was made again.
    pub reconnections: u32,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Report {
    pub format: u32,
    pub kind: String,
    pub run_id: String,
    pub verdict: Verdict,
    /// The verdict with its exceptions, as the certificate's first line has it.
    pub banner: String,
    pub exceptions: Vec<String>,
    /// The verdict's reasons, in sentences.
    pub summary: String,
    #[serde(flatten)]
    pub judgement: Judgement,
    /// Why the run has not ended, if it has not.
    pub interruption: Option<String>,
    pub tool: String,
    pub started: Timestamp,
    pub issued: Timestamp,
    pub medium: Description,
    #[serde(flatten)]
    pub particulars: Particulars,
    pub participants: Vec<Participant>,
    /// How it is known that the module's power was cycled between the erase and the reading, if it was.
    pub power_cycle: Option<PowerCycle>,
    pub said: Said,
    pub seen: Seen,
    pub limits: Vec<String>,
}

impl Report {
    /// The report of a run that is about to begin.
    pub(crate) fn opening(run_id: String, medium: Description, particulars: Particulars, began: Participant) -> Self {
        let mut report = Self {
            format: 1,
            kind: KIND.into(),
            run_id,
            verdict: Verdict::Incomplete,
            banner: String::new(),
            exceptions: Vec::new(),
            summary: String::new(),
            judgement: Judgement::default(),
            interruption: Some("the run has only begun".into()),
            tool: TOOL.into(),
            started: began.at,
            issued: began.at,
            medium,
            particulars,
            participants: vec![began],
            power_cycle: None,
            said: Said::default(),
            seen: Seen::default(),
            limits: LIMITS.map(String::from).into(),
        };
        report.conclude();
        report
    }

    /// Derives the verdict and its words from all that the report has so far.
    pub(crate) fn conclude(&mut self) {
        self.issued = Timestamp::now();
        self.verdict = self.judgement.verdict(self.interruption.is_none());
        let accepted = self.said.failed_blocks.iter().filter(|it| it.is_accepted).count();
        let candidates = [
            ("accepted-blocks", ", with blocks accepted by hand", accepted > 0),
            ("free-space-unseen", ", free space was not seen", self.seen.files.is_some()),
        ];
        self.banner = self.verdict.to_string();
        self.exceptions.clear();
        for (exception, phrase, applies) in candidates {
            if applies {
                self.exceptions.push(exception.into());
                self.banner += phrase;
            }
        }
        let mut sentences = [&self.judgement.problems[..], &self.judgement.doubts].concat();
        if let Some(cause) = &self.interruption {
            sentences.push(format!("The run has not ended, and the module may still hold data: {cause}."));
        }
        if self.verdict == Verdict::Pass {
            let size = self.seen.size();
            sentences.push(format!(
                "All {size} bytes that a host can reach were read, and hold only a fill or a completion file."
            ));
        }
        if accepted > 0 {
            sentences
                .push(format!("Blocks that the module could not erase, and that may still hold data: {accepted}."));
        }
        self.summary = sentences.join(" ");
    }
}
