//! The panel's top line and its lamps: what the module is doing, what is wrong, and what to do next.

use rmm_device::{Device, Health, Operation, State};
use rmm_jobs::counted;
use schemars::JsonSchema;
use serde::Serialize;

use super::RecorderState;
use super::contents::Contents;
use super::records::Records;
use crate::qualify::QualifySteps;
use crate::status::Status;
use crate::verifications::LatestVerification;

const LEAVE_IT_IN: &str = "Leave the cartridge in until this ends.";
const DO_NOT_RELEASE: &str = "Do not release this cartridge.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tone {
    Good,
    Busy,
    /// Worth knowing, and no fault.
    Note,
    Warning,
    Fault,
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct Notice {
    tone: Tone,
    text: String,
    /// What follows from it, and what to do next.
    advice: String,
    /// The view that has the next step.
    view: Option<View>,
    /// Percent.
    progress: Option<u32>,
}

#[derive(Clone, Copy, JsonSchema, Serialize)]
#[serde(rename_all = "lowercase")]
enum View {
    Recordings,
    Sanitize,
    Bench,
    Recorder,
}

impl Notice {
    fn new(tone: Tone, text: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { tone, text: text.into(), advice: advice.into(), view: None, progress: None }
    }

    fn on(self, view: View) -> Self {
        Self { view: Some(view), ..self }
    }
}

#[derive(JsonSchema, Serialize)]
pub(crate) struct PanelLamp {
    name: &'static str,
    /// Null while it is dark.
    tone: Option<Tone>,
}

/// One sample of the module.
pub(super) struct Facts<'a> {
    pub device: &'a Device,
    pub status: &'a Status,
    /// Whether a notice may name a file.
    pub unlocked: bool,
    pub contents: Option<&'a Contents>,
    pub records: Option<&'a Records>,
    pub verification: Option<&'a LatestVerification>,
    pub recorder: Option<&'a RecorderState>,
    pub qualify: Option<&'a QualifySteps>,
    pub has_bay: bool,
    pub has_faults: bool,
    pub is_pulled: bool,
    pub is_disk_silent: bool,
    pub host_count: usize,
}

/// Makes a sentence of one of the module's messages. One that begins with a path or the like keeps its first letter.
fn sentence(message: &str) -> String {
    let mut text = format!("{}.", message.trim_end_matches('.'));
    let first_word = message.split(' ').next().unwrap_or_default();
    if !first_word.is_empty() && first_word.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        text[..1].make_ascii_uppercase();
    }
    text
}

impl Facts<'_> {
    /// The top line first, and then the rest by their weight.
    pub fn notices(&self) -> Vec<Notice> {
        if let Some(steps) = self.qualify {
            return vec![qualifying(steps)];
        }
        let state = self.device.media.state();
        let mut problems = Vec::new();
        problems.extend(self.absence(state));
        problems.extend(self.unfinished_sanitize(state));
        problems.extend(self.failed_verification());
        problems.extend(self.directory_problem());
        problems.extend(self.job_failure(state));
        problems.extend(self.health_problems(state));
        problems.extend(self.recorder_problem(state));
        if let Some(warning) = self.status.state_warning {
            problems.push(Notice::new(Tone::Warning, "Settings and reports will not last.", sentence(warning)));
        }
        let (faults, warnings): (Vec<_>, Vec<_>) = problems.into_iter().partition(|it| it.tone == Tone::Fault);
        let mut notices = Vec::from_iter(self.work(state));
        notices.extend(faults);
        notices.extend(self.pass());
        notices.extend(warnings);
        if notices.is_empty() {
            notices.push(self.ready());
        }
        if self.has_faults && !self.is_pulled {
            notices.push(Notice::new(Tone::Note, "Simulated faults are in force.", "").on(View::Bench));
        }
        notices
    }

    pub fn lamps(&self, notices: &[Notice]) -> Vec<PanelLamp> {
        let lamp = |name, tone, is_lit: bool| PanelLamp { name, tone: is_lit.then_some(tone) };
        let has = |tone| notices.iter().any(|notice| notice.tone == tone);
        let sanitized = match (self.pass(), &self.status.sanitize) {
            (Some(_), Some(run)) if run.rehearsal => lamp("Rehearsal only", Tone::Warning, true),
            (Some(_), Some(run)) if run.has_exceptions => lamp("Sanitized with exceptions", Tone::Warning, true),
            (pass, _) => lamp("Sanitized", Tone::Good, pass.is_some()),
        };
        vec![
            lamp("Ready", Tone::Good, self.status.media.ready && !self.is_disk_silent),
            lamp("Busy", Tone::Busy, has(Tone::Busy)),
            sanitized,
            lamp("Warning", Tone::Warning, has(Tone::Warning)),
            lamp("Fault", Tone::Fault, has(Tone::Fault)),
        ]
    }

    fn work(&self, state: State) -> Option<Notice> {
        let busy = |text: &str, advice: &str| Notice::new(Tone::Busy, text, advice);
        let notice = match state {
            State::Bit(_) => busy("Running the self-test.", ""),
            State::Erase(_) => busy("Erasing the cartridge.", LEAVE_IT_IN),
            State::Initialize(_) => busy("Initializing the cartridge.", LEAVE_IT_IN),
            State::Sanitize(_) => {
                let run = self.status.sanitize.as_ref();
                let is_rehearsal = run.is_some_and(|it| it.rehearsal);
                let text = if is_rehearsal { "Rehearsing a sanitize." } else { "Sanitizing the cartridge." };
                let step = run.map(|it| format!("It is at step “{}”. ", it.step)).unwrap_or_default();
                busy(text, &format!("{step}{LEAVE_IT_IN}"))
            }
            State::Record if self.recorder.is_none_or(|it| it.activity.recording.is_none()) => {
                busy("Writing a file to the cartridge.", LEAVE_IT_IN)
            }
            State::Record => busy("Recording.", "Stop the recording before you take the cartridge out."),
            State::RecordAndPlay => busy("Recording and playing.", "Stop both before you take the cartridge out."),
            State::Play => busy("Playing a recording.", ""),
            _ => {
                let percent = match self.verification? {
                    LatestVerification::Running { done, size } => u128::from(*done) * 100 / u128::from(*size).max(1),
                    _ if self.records?.was_verifying => 100,
                    _ => return None,
                };
                return Some(Notice {
                    progress: Some(percent as u32),
                    ..busy("Verifying the cartridge.", LEAVE_IT_IN)
                });
            }
        };
        Some(Notice { progress: state.progress().map(|it| it.percent()), ..notice })
    }

    fn absence(&self, state: State) -> Option<Notice> {
        let media = &self.status.media;
        if self.is_pulled {
            let advice = "It is pulled as a simulated fault. Clear that fault to put it back.";
            Some(Notice::new(Tone::Fault, "The cartridge is out.", advice).on(View::Bench))
        } else if !media.present {
            let cause = sentence(media.why_not.as_deref().unwrap_or("the cartridge is out"));
            let advice = if self.has_bay { "Plug a disk in, or choose one." } else { "Put one in." };
            Some(Notice::new(Tone::Fault, "There is no cartridge.", format!("{cause} {advice}")).on(View::Recordings))
        } else if self.is_disk_silent {
            let advice = "Its directory has been asked for, and has not come. Check the disk, its cable and its power.";
            Some(Notice::new(Tone::Fault, "The cartridge does not answer.", advice))
        } else if media.ready || state.progress().is_some() || self.device.media.is_sealed() {
            None
        } else if self.device.media.would_allow(Operation::Mount).is_ok() {
            let advice = "Hosts cannot read it. Press Mount to serve it again.";
            Some(Notice::new(Tone::Warning, "The cartridge is dismounted.", advice).on(View::Recordings))
        } else {
            Some(Notice::new(Tone::Busy, "Checking the cartridge.", LEAVE_IT_IN))
        }
    }

    fn unfinished_sanitize(&self, state: State) -> Option<Notice> {
        if !self.device.media.is_sealed() || state.progress().is_some() {
            return None;
        }
        let obstacle = self.records.and_then(|it| it.obstacles.first());
        let (text, advice) = match (state, obstacle) {
            _ if !self.status.media.present => (
                "The last cartridge has not passed its sanitize. Data may remain on it.".into(),
                "Put it back, and finish the sanitize.".into(),
            ),
            (State::SanitizeFailed { .. }, Some(obstacle)) => (
                "The sanitize has failed. Data may remain.".into(),
                format!("{} Mend that and sanitize again, or destroy the cartridge.", sentence(obstacle)),
            ),
            (State::SanitizeFailed { blocks }, None) => (
                format!("The sanitize has failed. Data may remain in {}.", counted(blocks, "block")),
                "Read the failed blocks, and accept them only if they hold nothing of value. Otherwise sanitize again, \
                 or destroy the cartridge."
                    .into(),
            ),
            _ => {
                let cause = self.device.media.job_failure().or(self.status.media.why_not.clone()).unwrap_or_default();
                (
                    "A sanitize has begun and has not finished. Data may remain.".to_owned(),
                    format!("{} Press Sanitize to go on.", sentence(&cause)),
                )
            }
        };
        Some(Notice::new(Tone::Fault, text, format!("{DO_NOT_RELEASE} {advice}")).on(View::Sanitize))
    }

    fn failed_verification(&self) -> Option<Notice> {
        if !self.status.media.sanitized || !self.records?.verified.as_ref()?.has_failed() {
            return None;
        }
        let advice = format!("{DO_NOT_RELEASE} Sanitize it again, or destroy it.");
        Some(Notice::new(Tone::Fault, "The verification has failed. Data may remain.", advice).on(View::Sanitize))
    }

    /// The pass that holds for the cartridge. It waits for the records, which may have a verification that has failed.
    fn pass(&self) -> Option<Notice> {
        let run = self.status.sanitize.as_ref()?;
        let is_verified = self.records?.verified.as_ref().is_some_and(|it| it.has_passed());
        if !self.status.media.sanitized || self.failed_verification().is_some() {
            return None;
        }
        let notice = if self.status.media.overlay {
            let advice = "Nothing was destroyed: your files keep their data, and a restart serves them again.";
            Notice::new(Tone::Warning, "The sanitize was only a rehearsal.", advice)
        } else if run.rehearsal {
            let advice = "The recordings are gone, but it met simulated faults, so its certificate is no proof. Clear \
                          them, and sanitize again.";
            Notice::new(Tone::Warning, "The sanitize counts only as a rehearsal.", advice)
        } else if run.has_exceptions {
            let advice = "Data may remain. The certificate says where, so read it before you release the cartridge.";
            Notice::new(Tone::Warning, format!("The sanitize has ended in {}.", run.banner), advice)
        } else if is_verified {
            Notice::new(Tone::Good, "The cartridge is sanitized and verified.", "Keep its certificate and the record.")
        } else {
            Notice::new(Tone::Good, "The cartridge is sanitized.", "Keep its certificate. Verify reads it all again.")
        };
        Some(notice.on(View::Sanitize))
    }

    fn directory_problem(&self) -> Option<Notice> {
        if let Some(warning) = self.status.media.warning {
            return Some(Notice::new(Tone::Fault, "The directory is lost.", sentence(warning)));
        }
        let contents = self.contents.filter(|it| it.is_open)?;
        let notice = match (&contents.volume, &contents.read_error) {
            (_, Some(error)) => {
                let advice = "Do not erase the cartridge. `rmm image recover` may find its flights.";
                Notice::new(Tone::Fault, "The directory cannot be read.", format!("{} {advice}", sentence(error)))
            }
            (None, None) => Notice::new(
                Tone::Warning,
                "The cartridge has no volume.",
                "Format it to make one. If it should hold flights, do not: `rmm image recover` may find them.",
            ),
            (Some(volume), None) if volume.fault_count > 0 => Notice::new(
                Tone::Warning,
                format!("The directory has {}.", counted(volume.fault_count, "fault")),
                "A download from here may lack part of a flight. Read the faults before you erase.",
            ),
            (Some(_), None) => return None,
        };
        Some(notice.on(View::Recordings))
    }

    /// Why the latest job has failed, or a hint where that cannot be told to a visitor.
    fn cause_of_failure(&self) -> Option<String> {
        let cause = self.device.media.job_failure()?;
        Some(if self.unlocked { sentence(&cause) } else { "Unlock the page to see why.".into() })
    }

    fn job_failure(&self, state: State) -> Option<Notice> {
        if state != State::Fail || self.device.media.is_sealed() {
            return None;
        }
        let cause = self.cause_of_failure().unwrap_or_default();
        let advice = format!("{cause} Mend the cause and try again. A self-test that passes puts the Fault lamp out.");
        Some(Notice::new(Tone::Fault, "The last job has failed.", advice).on(View::Recordings))
    }

    fn health_problems(&self, state: State) -> Vec<Notice> {
        const WORDS: [(Health, &str, &str); 6] = [
            (
                Health::BIT_FAILURE,
                "The last self-test has failed.",
                "The event log says why. Mend that, and test again.",
            ),
            (Health::SETUP_FAILURE, "A setup could not be loaded.", "The event log says why. Load a sound one."),
            (
                Health::OPERATIONAL_FAILURE,
                "A read, a write or a job has failed on the cartridge.",
                "Before you erase it, save what can be read with `rmm download`. A self-test tries a failed read again.",
            ),
            (Health::LOW_BATTERY, "The clock's battery is low.", "Dates may be wrong. Replace it, and set the clock."),
            (Health::INPUT_LOSS, "Incoming data were lost.", "Check the network, and the speed and room of the disk."),
            (Health::OUTPUT_LOSS, "Outgoing data were lost.", "Check the destinations, and the network to them."),
        ];
        let word = Health(self.status.health);
        let critical = Health(word.0 & self.device.health.critical_mask().0 & !Health::BUSY.0);
        let mut notices = Vec::new();
        for (bit, text, advice) in WORDS {
            // The notice of a failed job says more than the bit that it has set.
            let is_told = state == State::Fail && bit.has(Health::BIT_FAILURE | Health::OPERATIONAL_FAILURE);
            // A clearing that runs to its end clears the bit, and it is too late for the advice.
            let is_past = bit == Health::OPERATIONAL_FAILURE && matches!(state, State::Erase(_) | State::Sanitize(_));
            if word.has(bit) && !is_told && !is_past {
                let text = match self.unreadable_files() {
                    Some(names) if bit == Health::OPERATIONAL_FAILURE => format!("A read has failed in {names}."),
                    _ => text.into(),
                };
                notices.push(Notice::new(if critical.has(bit) { Tone::Fault } else { Tone::Warning }, text, advice));
            }
        }
        if self.status.critical > critical.0.count_ones() {
            let text = "A channel that is marked as critical is silent, or has missed packets.";
            notices.push(Notice::new(Tone::Fault, text, "`.HEALTH` in the console names it.").on(View::Bench));
        }
        notices
    }

    fn unreadable_files(&self) -> Option<String> {
        let names = &self.contents?.volume.as_ref()?.unreadable_names;
        (self.unlocked && !names.is_empty()).then(|| names.join(", "))
    }

    fn recorder_problem(&self, state: State) -> Option<Notice> {
        let discretes = &self.recorder?.discretes;
        let is_stalled = discretes.lamps.record == rmm_device::recorder::Lamp::Off && !state.is_recording();
        if !discretes.switches.record || !is_stalled || !self.status.media.present {
            return None;
        }
        let advice = "The recorder's view says why. Mend that, and switch RECORD off and on.";
        Some(Notice::new(Tone::Fault, "RECORD is on, and nothing is being recorded.", advice).on(View::Recorder))
    }

    fn ready(&self) -> Notice {
        let Some(volume) = self.contents.and_then(|it| it.volume.as_ref()) else {
            return Notice::new(Tone::Busy, "Reading the directory.", "");
        };
        let text = match volume.files {
            0 => "Ready. The cartridge is empty.".into(),
            count => format!("Ready. Serving {}.", counted(count, "file")),
        };
        let hosts = match self.host_count {
            0 => "No host is connected.".into(),
            count => format!("Hosts have {} open.", counted(count, "connection")),
        };
        Notice::new(Tone::Good, text, hosts)
    }
}

fn qualifying(steps: &QualifySteps) -> Notice {
    match (&steps.conclusion, &steps.question) {
        (Some(conclusion), _) => {
            let tone = if conclusion.has_passed { Tone::Good } else { Tone::Fault };
            Notice::new(tone, conclusion.text.clone(), format!("The run has ended. {}", conclusion.limits.join(" ")))
        }
        (None, Some(question)) => Notice::new(
            Tone::Note,
            format!("The cartridge “{}” is in.", question.scenario),
            "Run your station, and then say here what it has reported.",
        ),
        (None, None) => Notice::new(Tone::Busy, "Changing the cartridge.", "Wait before you run your station."),
    }
}
