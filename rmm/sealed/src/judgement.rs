//! The verdict on a module, and the reasons for it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Seen;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Pass,
    /// Nothing of the old data was found, but something keeps that from being proof.
    Unproven,
    Fail,
    Incomplete,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pass => "PASS",
            Self::Unproven => "NOT PROVEN",
            Self::Fail => "FAIL",
            Self::Incomplete => "INCOMPLETE",
        })
    }
}

/// The reasons against a pass, each as a sentence.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Judgement {
    /// Each of these fails the module.
    pub problems: Vec<String>,
    /// Each of these leaves the erase unproven.
    pub doubts: Vec<String>,
}

impl Judgement {
    /// Adds what speaks against the contents that were `seen`.
    pub(crate) fn judge_contents(&mut self, seen: &Seen) {
        if seen.files.is_some() {
            self.doubts.push("Only the module's files were read, over FTP. Its free space was not seen.".into());
        }
        let Some(contents) = &seen.contents else { return };
        let findings = [
            (contents.markers, "bytes of the markers that were planted before the erase are still there"),
            (contents.old_data, "bytes that the module held before the erase are still there"),
            (contents.traces_of_recordings, "packet headers or TMATS items were found"),
            (contents.unreadable, "bytes are in reads that failed, and so were not seen"),
        ];
        for (count, finding) in findings {
            if count > 0 {
                self.problems.push(format!("{count} {finding}."));
            }
        }
        if contents.unexplained > 0 {
            self.doubts.push(format!(
                "{} bytes are neither a fill nor a completion file. No host can tell the noise of an erase from data.",
                contents.unexplained
            ));
        }
    }

    /// The verdict, if the work `has_ended`. Data that were found fail the module even if it has not.
    pub(crate) fn verdict(&self, has_ended: bool) -> Verdict {
        if !self.problems.is_empty() {
            Verdict::Fail
        } else if !has_ended {
            Verdict::Incomplete
        } else if !self.doubts.is_empty() {
            Verdict::Unproven
        } else {
            Verdict::Pass
        }
    }
}
