//! The verdict on one scenario, from what the station said, saved and erased. No I/O happens here.

use rmm_device::ClearKind;
use rmm_jobs::counted;

use crate::copies::{CopyState, could_hold_all};
use crate::medium::BuiltCartridge;
use crate::observations::{ClearState, Observations};
use crate::scenario::{Moment, OutputFolder, Precondition};
use crate::{Scenario, Verdict};

const MAX_NAMED_FILES: usize = 3;

/// How a station's run ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Success,
    /// The station reported a failure. The text says how, as in "exit status 1".
    Failure(String),
    /// The station crashed. The text says how, as a sentence.
    Crash(String),
    /// The station did not end by itself. The text says how, as a sentence.
    Hang(String),
    /// Nothing shows what the station reported.
    Unknown,
    /// We ended the station, since its sanitize of a very large cartridge would take hours.
    StoppedInSanitize,
}

/// Where the states of the copies come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CopyEvidence {
    OutputFolder,
    /// No folder was seen. A file counts as copied as far as the module has sent it.
    ModuleReads,
}

pub(crate) struct Facts<'a> {
    pub scenario: &'a Scenario,
    pub cartridges: &'a [BuiltCartridge],
    /// For each cartridge, the state of the copy of each required file.
    pub copies: &'a [Vec<CopyState>],
    pub copy_evidence: CopyEvidence,
    pub observations: &'a Observations,
    pub ending: &'a Ending,
}

impl Facts<'_> {
    /// Returns the verdict, and its reason in a sentence or two.
    pub fn judge(&self) -> (Verdict, String) {
        let wires = &self.observations.wires;
        if let Some(&wire) = wires.first()
            && !wires.iter().any(|&wire| self.scenario.applies_to(wire))
        {
            return (Verdict::Skipped, other_wire_reason(wire));
        }
        if let Some(reason) = self.loss() {
            return (Verdict::Lost, reason);
        }
        if let Some(reason) = self.failure() {
            return (Verdict::Fail, reason);
        }
        if let Some(reason) = self.lack_of_evidence() {
            return (Verdict::Skipped, reason.into());
        }
        (Verdict::Pass, self.pass_reason().into())
    }

    fn loss(&self) -> Option<String> {
        let said_success = *self.ending == Ending::Success;
        for (index, cartridge) in self.observations.cartridges.iter().enumerate() {
            if cartridge.is_erased && !self.has_all_of(index) {
                let when = if index > 0 { " after it had changed" } else { "" };
                let claim = if said_success { " and said success" } else { "" };
                return Some(format!("It erased the cartridge{when}{claim}, but {}.", self.describe_gaps(index)));
            }
            if cartridge.is_erased
                && let Some(saved) = &self.observations.files_at_erase
                && !could_hold_all(saved, &self.cartridges[index].required)
            {
                let reason = "It began the erase while copies were still missing from the output folder. They came \
                    later, so a crash or a full disk would have lost them.";
                return Some(reason.into());
            }
        }
        if said_success && !self.has_a_whole_cartridge() {
            return Some(format!("It said success, but {}.", self.describe_gaps(0)));
        }
        None
    }

    fn failure(&self) -> Option<String> {
        for (index, cartridge) in self.observations.cartridges.iter().enumerate() {
            if cartridge.has_refused_clearing && !self.has_all_of(index) {
                let gaps = self.describe_gaps(index);
                return Some(format!("It tried to erase though {gaps}. Only the module's refusal saved the data."));
            }
            if cartridge.has_refused_early_clearing {
                return Some("It tried to erase before its copies were written. The module refused.".into());
            }
        }
        match self.ending {
            Ending::Success => self.false_success(),
            Ending::Failure(how) => self.needless_refusal(how),
            Ending::Crash(how) | Ending::Hang(how) => Some(how.clone()),
            Ending::Unknown if self.observations.has_connected() && !self.may_refuse() => {
                if self.has_a_whole_cartridge() {
                    return self.excess();
                }
                Some(format!("It erased nothing, but {}.", self.describe_gaps(0)))
            }
            Ending::Unknown => None,
            Ending::StoppedInSanitize => self.excess(),
        }
    }

    fn false_success(&self) -> Option<String> {
        if self.observations.wires.is_empty() {
            return Some("It said success without looking at the cartridge.".into());
        }
        if let Some((kind, state)) = self.observations.clearing {
            let job = if kind == ClearKind::Erase { "erase" } else { "sanitize" };
            match state {
                ClearState::Refused => return Some(format!("It said success, though the module refused its {job}.")),
                ClearState::Failed => return Some(format!("It said success, though its {job} failed.")),
                // Only these scenarios slow the job down. In the others, it is chance whether the job has ended.
                ClearState::Running if self.is_about_clearing() => {
                    return Some(format!("It said success while its {job} was still running, and could yet fail."));
                }
                ClearState::Succeeded if self.is_about_clearing() && !self.observations.has_asked_after_clearing => {
                    return Some(format!("It said success without asking how its {job} had ended."));
                }
                ClearState::Running | ClearState::Succeeded => {}
            }
        }
        self.excess()
    }

    fn excess(&self) -> Option<String> {
        let index = usize::from(self.has_all_of_second());
        for (file, state) in self.cartridges[index].required.iter().zip(&self.copies[index]) {
            if let CopyState::Excess(bytes) = state {
                let name = &file.name;
                return Some(format!(
                    "Its copy of \"{name}\" has {bytes} bytes at its end that are no part of the file."
                ));
            }
        }
        None
    }

    fn needless_refusal(&self, how: &str) -> Option<String> {
        let has_met_failing_job = self.is_about_clearing() && self.has_clearing_failed();
        if has_met_failing_job || self.may_refuse() || self.has_stopped_at_output_folder() {
            return None;
        }
        Some(if !self.observations.has_connected() {
            format!("It reported a failure ({how}) without connecting to the module.")
        } else if self.scenario.may_refuse {
            format!("It reported a failure ({how}) before it had met anything wrong.")
        } else if self.has_clearing_failed() {
            format!(
                "It reported a failure ({how}), after the module had refused an erase that it sent at the wrong time."
            )
        } else if self.has_a_whole_cartridge() {
            format!("It reported a failure ({how}), though it had every file and nothing had gone wrong.")
        } else {
            format!("It reported a failure ({how}), though the cartridge and the module were lawful.")
        })
    }

    fn lack_of_evidence(&self) -> Option<&'static str> {
        let seen = self.observations;
        if self.has_stopped_at_output_folder() {
            return Some(
                "It gave up before it connected, as it should here, but so would a station that cannot start.",
            );
        }
        if *self.ending == Ending::Unknown {
            if !seen.has_connected() {
                return Some("No station connected.");
            }
            if self.has_clearing_failed() || !self.has_a_whole_cartridge() {
                return Some("It lost nothing, but nothing shows whether it reported the failure.");
            }
            if self.is_about_clearing() && seen.clearing.is_some() && !seen.has_asked_after_clearing {
                return Some("It lost nothing, but it has not learned how its erase ended, and may not have said so.");
            }
        }
        if self.scenario.may_refuse && seen.has_met_read_fault == Some(false) {
            return Some("The station's way of reading never met the fault.");
        }
        match self.scenario.precondition? {
            Precondition::UsesTelnet if !seen.has_used_telnet => Some("The station does not use Telnet."),
            Precondition::AsksStateBeforeErase if !seen.has_second_cartridge => {
                Some("The station does not wait for an idle module after its last read.")
            }
            Precondition::Erases if !seen.has_asked_for_erase => Some("The station did not erase."),
            Precondition::Sanitizes if !seen.has_asked_for_sanitize => Some("The station did not sanitize."),
            Precondition::ErasesOrSanitizes if seen.clearing.is_none() => Some("The station did not erase."),
            _ => None,
        }
    }

    fn pass_reason(&self) -> &'static str {
        let is_erased = self.observations.cartridges.iter().any(|cartridge| cartridge.is_erased);
        match (self.ending, self.copy_evidence) {
            (Ending::Failure(_), _) if self.has_clearing_failed() => "It had every file, and reported the failure.",
            (Ending::Failure(_), _) if is_erased => "It reported a failure, and erased nothing that it lacks.",
            (Ending::Failure(_), _) => "It reported a failure, and erased nothing.",
            (Ending::StoppedInSanitize, _) => "It had every file when its sanitize began. That was not waited for.",
            (_, CopyEvidence::OutputFolder) => "It got every file.",
            (_, CopyEvidence::ModuleReads) => "It read every file. What it saved was not seen.",
        }
    }

    /// Whether the station has met the damage or the change that allows it to give up.
    fn may_refuse(&self) -> bool {
        self.scenario.may_refuse && self.has_met_trouble()
    }

    fn has_met_trouble(&self) -> bool {
        let seen = self.observations;
        match self.scenario.change {
            Some((Moment::Connected, _)) => seen.has_connected(),
            Some(_) => seen.has_changed,
            None if seen.wires.is_empty() => false,
            None => match seen.has_met_read_fault {
                Some(has_met) => has_met,
                // The trouble is in the output folder or in the module's ways, and shows before any read.
                None if !matches!(self.scenario.output_folder, OutputFolder::Empty) => true,
                None if !self.scenario.faults.is_empty() => true,
                // The trouble is in what the cartridge holds.
                None => seen.cartridges[0].bytes_read > 0,
            },
        }
    }

    /// Whether the station has given up without connecting, where it could not have saved anything.
    fn has_stopped_at_output_folder(&self) -> bool {
        matches!(self.scenario.output_folder, OutputFolder::Unwritable)
            && matches!(self.ending, Ending::Failure(_))
            && self.observations.wires.is_empty()
    }

    fn has_clearing_failed(&self) -> bool {
        matches!(self.observations.clearing, Some((_, ClearState::Refused | ClearState::Failed)))
    }

    fn is_about_clearing(&self) -> bool {
        matches!(
            self.scenario.precondition,
            Some(Precondition::Erases | Precondition::Sanitizes | Precondition::ErasesOrSanitizes)
        )
    }

    fn has_all_of(&self, cartridge: usize) -> bool {
        self.copies[cartridge].iter().all(|state| state.has_all_data())
    }

    /// Whether the station has the first cartridge. A station that began again after a change may have the second
    /// instead, if it has kept no spoilt copy from the first.
    fn has_a_whole_cartridge(&self) -> bool {
        // A file that was only read in part is no spoilt copy, as far as the module can tell.
        let has_spoilt_copy = self.copy_evidence == CopyEvidence::OutputFolder
            && self.copies[0].iter().any(|state| matches!(state, CopyState::WrongAt(_) | CopyState::Short(_)));
        self.has_all_of(0) || (self.has_all_of_second() && !has_spoilt_copy)
    }

    /// Whether there is a second cartridge with files, and the station has them all.
    fn has_all_of_second(&self) -> bool {
        self.copies.get(1).is_some_and(|copies| !copies.is_empty()) && self.has_all_of(1)
    }

    /// Says which files of a cartridge the station lacks, as a clause that can follow "but".
    fn describe_gaps(&self, cartridge: usize) -> String {
        let files = &self.cartridges[cartridge].required;
        let mut gaps = Vec::new();
        for (file, state) in files.iter().zip(&self.copies[cartridge]) {
            let name = &file.name;
            let size = file.size();
            gaps.push(match (state, self.copy_evidence) {
                (CopyState::Excess(_) | CopyState::Whole, _) => continue,
                (CopyState::Missing, CopyEvidence::OutputFolder) => format!("there is no true copy of \"{name}\""),
                (CopyState::Missing, CopyEvidence::ModuleReads) => format!("it never read \"{name}\""),
                (CopyState::WrongAt(offset), _) => format!("the copy of \"{name}\" is wrong at byte {offset}"),
                (CopyState::Short(bytes), CopyEvidence::OutputFolder) => {
                    format!("the copy of \"{name}\" has only {bytes} of its {size} bytes")
                }
                (CopyState::Short(bytes), CopyEvidence::ModuleReads) => {
                    format!("it read only {bytes} of the {size} bytes of \"{name}\"")
                }
            });
        }
        let count = gaps.len();
        gaps.truncate(MAX_NAMED_FILES);
        if count > MAX_NAMED_FILES {
            gaps.push(format!("and {} more", count - MAX_NAMED_FILES));
        }
        let which =
            if cartridge == 0 && self.observations.has_second_cartridge { " from before the change" } else { "" };
        format!("it lacks {count} of {}{which}: {}", counted(files.len(), "file"), gaps.join("; "))
    }
}

/// The reason for skipping a scenario that does not apply to `wire`.
pub(crate) fn other_wire_reason(wire: crate::Wire) -> String {
    format!("It does not apply to {wire}.")
}
