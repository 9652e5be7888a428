//! Which of the panel's actions can be done now, and why not.

use rmm_device::{Device, Operation, Refusal, State};
use schemars::JsonSchema;
use serde::Serialize;

use super::notices::Facts;
use crate::verifications::LatestVerification;

/// For each action, why it cannot be done now, or null if it can.
#[derive(JsonSchema, Serialize)]
pub(crate) struct Actions {
    self_test: Option<&'static str>,
    mount: Option<&'static str>,
    dismount: Option<&'static str>,
    initialize: Option<&'static str>,
    /// Adding a file, or recording one.
    add: Option<&'static str>,
    /// An erase, or a format.
    erase: Option<&'static str>,
    sanitize: Option<&'static str>,
    accept: Option<&'static str>,
    verify: Option<&'static str>,
    /// Ejecting the disk, choosing another, or shutting down.
    remove: Option<&'static str>,
    set_clock: Option<&'static str>,
}

impl Actions {
    pub(super) fn of(facts: &Facts<'_>) -> Self {
        let device = facts.device;
        let media = &device.media;
        let explain = |result: Result<(), Refusal>| result.err().map(|refusal| in_words(refusal, device));
        let why_not = |operation| explain(media.would_allow(operation));
        let why_not_unless = |operation, already: &'static str| match media.would_allow(operation) {
            Err(Refusal::AlreadySo) => Some(already),
            result => explain(result),
        };
        let has_obstacle = facts.records.is_some_and(|it| !it.obstacles.is_empty());
        Self {
            self_test: why_not(Operation::SelfTest),
            mount: why_not_unless(Operation::Mount, "The cartridge is mounted already."),
            dismount: why_not_unless(Operation::Dismount, "The cartridge is dismounted already."),
            initialize: why_not(Operation::Initialize),
            add: why_not(Operation::AddFile).or_else(|| why_no_room(facts)),
            erase: why_not(Operation::Erase),
            sanitize: why_not(Operation::Sanitize),
            accept: why_not(Operation::AcceptBlocks)
                .or(has_obstacle.then_some("Accepting blocks cannot make this run pass.")),
            verify: explain(media.disk().map(drop)).or_else(|| why_not_verify(facts)),
            remove: explain(media.check_removable()),
            set_clock: media.state().progress().map(|_| "A job is running, whose times would then be wrong."),
        }
    }
}

fn why_no_room(facts: &Facts<'_>) -> Option<&'static str> {
    let contents = facts.contents?;
    match &contents.volume {
        None if contents.read_error.is_some() => Some("The directory cannot be read."),
        None => Some("The cartridge has no volume. Format it first."),
        Some(volume) if volume.needs_repair => Some("The directory has faults, and needs a repair or an erase first."),
        Some(volume) if volume.has_completion_file => {
            Some("The sanitize's completion file fills the volume. Initialize or format the cartridge first.")
        }
        Some(_) => None,
    }
}

fn why_not_verify(facts: &Facts<'_>) -> Option<&'static str> {
    if matches!(facts.verification, Some(LatestVerification::Running { .. })) {
        Some("A verification is under way.")
    } else if facts.status.media.overlay {
        Some("A rehearsal leaves your files as they are, so there is nothing to verify.")
    } else if facts.status.media.sanitized {
        None
    } else if facts.status.sanitize.is_some() {
        Some("The cartridge has been written since its sanitize.")
    } else {
        Some("This cartridge has not been sanitized here.")
    }
}

fn in_words(refusal: Refusal, device: &Device) -> &'static str {
    match refusal {
        Refusal::NoMedia if device.media.capacity() == 0 => "There is no cartridge.",
        Refusal::NoMedia => "The cartridge is not mounted.",
        Refusal::ReadOnly => "The cartridge is read-only.",
        Refusal::RemovalPrevented => "A host prevents the removal of the cartridge. Disconnect it first.",
        Refusal::NotSanitized => "No sanitize has failed.",
        _ => why_busy(device).unwrap_or("The module is checking the cartridge."),
    }
}

/// What the module is occupied with, if that keeps other work out.
pub(crate) fn why_busy(device: &Device) -> Option<&'static str> {
    Some(match device.media.state() {
        State::Bit(_) => "The self-test is running.",
        State::Erase(_) => "The cartridge is being erased.",
        State::Sanitize(_) => "The cartridge is being sanitized.",
        State::Initialize(_) => "The cartridge is being initialized.",
        State::Record | State::RecordAndPlay => "A recording is being written.",
        State::Play => "A recording is being played.",
        _ if device.media.is_sealed() => "The cartridge is closed until a sanitize has passed.",
        _ => return None,
    })
}
