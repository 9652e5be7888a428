//! The people who have taken part in a run.

use std::fmt;

use jiff::Timestamp;
use rmm_media::BlockId;
use serde::{Deserialize, Serialize};

use crate::{EraseStatus, RunState};

/// Once a run lists this many entries, a person who has resumed it before is not listed again.
const MAX_REPEATED_ENTRIES: usize = 100;

#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Began,
    Resumed,
    Accepted,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Began => "Began",
            Self::Resumed => "Resumed",
            Self::Accepted => "Accepted",
        })
    }
}

/// One person's part in a run.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Participant {
    pub action: Action,
    /// The name that the person gave, if any.
    pub name: Option<String>,
    /// The address that the request came from, if it came from a host.
    pub host: Option<String>,
    pub at: Timestamp,
    /// The blocks that the person accepted.
    #[serde(default)]
    pub blocks: Vec<BlockId>,
}

impl Participant {
    pub fn now(action: Action, name: Option<String>, host: Option<String>) -> Self {
        Self { action, name, host, at: Timestamp::now(), blocks: Vec::new() }
    }

    /// Describes the person, such as "A. Name" or "Unnamed, from 10.0.0.7".
    pub fn describe_person(&self) -> String {
        let name = self.name.as_deref().unwrap_or("Unnamed");
        match &self.host {
            Some(host) => format!("{name}, from {host}"),
            None => name.to_owned(),
        }
    }

    fn is_same_person_and_action(&self, other: &Self) -> bool {
        self.action == other.action && self.name == other.name && self.host == other.host
    }
}

impl RunState {
    /// Lists `participant` in the run's reports. Acceptances that one person makes in a row share an entry.
    #[doc(hidden)]
    pub fn note_participant(&mut self, participant: Participant) {
        let listed = &mut self.annex.participants;
        // An older version has noted only the operator.
        if listed.is_empty() && participant.action != Action::Began {
            let began = Participant::now(Action::Began, self.annex.particulars.operator.clone(), None);
            listed.push(Participant { at: self.record.run.started, ..began });
        }
        let is_repeat = |other: &Participant| other.is_same_person_and_action(&participant);
        if participant.action == Action::Accepted
            && let Some(last) = listed.last_mut().filter(|last| is_repeat(last))
        {
            last.blocks.extend(participant.blocks);
            last.blocks.sort();
            last.blocks.dedup();
            return;
        }
        let is_left_out = participant.action == Action::Resumed
            && listed.len() >= MAX_REPEATED_ENTRIES
            && listed.iter().any(is_repeat);
        if !is_left_out {
            listed.push(participant);
        }
    }

    /// Everyone who has taken part, including those whose acceptance in an earlier run still stands.
    pub(crate) fn all_participants(&self) -> Vec<Participant> {
        let mut participants: Vec<Participant> = Vec::new();
        for block in self.record.table.with_standing(EraseStatus::Accepted) {
            if self.acceptor_in_this_run(block).is_some() {
                continue;
            }
            let Some(earlier) = self.earlier_acceptors.get(&block) else { continue };
            match participants.iter_mut().find(|it| it.at == earlier.at && it.is_same_person_and_action(earlier)) {
                Some(listed) => listed.blocks.push(block),
                None => participants.push(Participant { blocks: vec![block], ..earlier.clone() }),
            }
        }
        participants.extend(self.annex.participants.iter().cloned());
        participants
    }

    /// Remembers who has accepted each block in an `earlier` run, in case the acceptance applies again.
    pub(crate) fn remember_acceptors(&mut self, earlier: &Self) {
        self.earlier_acceptors = earlier.earlier_acceptors.clone();
        for participant in &earlier.annex.participants {
            let Participant { action, name, host, at, blocks } = participant;
            for &block in blocks {
                let person = Participant::now(*action, name.clone(), host.clone());
                self.earlier_acceptors.insert(block, Participant { at: *at, ..person });
            }
        }
    }

    fn acceptor_in_this_run(&self, block: BlockId) -> Option<&Participant> {
        self.annex.participants.iter().rfind(|it| it.blocks.binary_search(&block).is_ok())
    }
}
