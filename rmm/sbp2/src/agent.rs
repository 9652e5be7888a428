//! A fetch agent's registers, as a state machine with no I/O.

use std::time::Instant;

use rmm_wire::sbp2::bus::{Access, Rcode, Response};
use rmm_wire::sbp2::orb::{self, register};
use tokio_util::sync::CancellationToken;

/// A fetch agent's state, numbered as in AGENT_STATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Reset = 0,
    Active = 1,
    /// At the end of the list of ORBs, though the last may still be running.
    Suspended = 2,
    Dead = 3,
}

/// A fetch of one ORB, or of its `next_ORB` field, from the host's memory.
pub(crate) struct Fetch {
    pub orb: u64,
    /// Whether the ORB has been run already, so that only its `next_ORB` is read again.
    pub only_reads_next_orb: bool,
    /// When the host last wrote ORB_POINTER or DOORBELL.
    pub woken_at: Instant,
    /// Cancelled when the agent is reset or dies.
    pub agent_stopped: CancellationToken,
    /// Cancelled together with `agent_stopped`, and also by ABORT TASK.
    pub task_aborted: CancellationToken,
}

/// The part of an ORB that is to be fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OrbPart {
    Whole,
    /// Only its `next_ORB`.
    NextOrb,
}

pub(crate) struct Agent {
    state: State,
    pointer: u64,
    /// The part of the ORB at `pointer` that must be fetched, if any.
    pending: Option<OrbPart>,
    doorbell_rang: bool,
    woken_at: Instant,
    stopped: CancellationToken,
    current: Option<(u64, CancellationToken)>,
}

impl Agent {
    pub fn new(now: Instant) -> Self {
        let stopped = CancellationToken::new();
        Self {
            state: State::Reset,
            pointer: 0,
            pending: None,
            doorbell_rang: false,
            woken_at: now,
            stopped,
            current: None,
        }
    }

    /// Enters `state`, and drops every task without a status.
    pub fn halt(&mut self, state: State) {
        std::mem::take(&mut self.stopped).cancel();
        self.state = state;
        self.pending = None;
        self.doorbell_rang = false;
    }

    pub fn answer(&mut self, register: u64, access: Access<'_>, now: Instant) -> Response {
        match (register, access) {
            (register::AGENT_STATE, Access::Read(4)) => return Ok(vec![0, 0, 0, self.state as u8]),
            (register::ORB_POINTER, Access::Read(8)) => return Ok(self.pointer.to_be_bytes().into()),
            (register::AGENT_RESET, Access::Write([_, _, _, _])) => self.halt(State::Reset),
            (register::ORB_POINTER, Access::Write(pointer @ [_, _, _, _, _, _, _, _])) => match self.state {
                State::Active => return Err(Rcode::CONFLICT),
                State::Dead => {}
                State::Reset | State::Suspended => {
                    self.state = State::Active;
                    self.pointer = orb::offset_in(pointer);
                    self.pending = Some(OrbPart::Whole);
                    self.woken_at = now;
                }
            },
            (register::DOORBELL, Access::Write([_, _, _, _])) => match self.state {
                State::Active => {
                    self.doorbell_rang = true;
                    self.woken_at = now;
                }
                State::Suspended => {
                    self.state = State::Active;
                    self.pending = Some(OrbPart::NextOrb);
                    self.woken_at = now;
                }
                State::Reset | State::Dead => {}
            },
            // We send no unsolicited status: a unit attention comes with the next command.
            (register::AGENT_STATE | register::UNSOLICITED_STATUS_ENABLE, Access::Write([_, _, _, _])) => {}
            (..=register::UNSOLICITED_STATUS_ENABLE, _) => return Err(Rcode::TYPE),
            _ => return Err(Rcode::ADDRESS),
        }
        Ok(Vec::new())
    }

    pub fn next_fetch(&mut self) -> Option<Fetch> {
        let only_reads_next_orb = self.pending.take()? == OrbPart::NextOrb;
        let task = self.stopped.child_token();
        self.doorbell_rang = false;
        self.current = Some((self.pointer, task.clone()));
        Some(Fetch {
            orb: self.pointer,
            only_reads_next_orb,
            woken_at: self.woken_at,
            agent_stopped: self.stopped.clone(),
            task_aborted: task,
        })
    }

    /// Moves on to `next`, the `next_ORB` that `fetch` found. A null link is read again if the doorbell rang meanwhile,
    /// since it may have changed.
    pub fn follow_link(&mut self, fetch: &Fetch, next: Option<u64>) {
        if fetch.agent_stopped.is_cancelled() {
            return;
        }
        match next {
            Some(next) => {
                self.pointer = next;
                self.pending = Some(OrbPart::Whole);
            }
            None if self.doorbell_rang => self.pending = Some(OrbPart::NextOrb),
            None => self.state = State::Suspended,
        }
    }

    /// Aborts `orb` if it is running. If it has not been fetched yet, the host must turn it into a dummy.
    pub fn abort_task(&self, orb: u64) {
        if let Some((current, task)) = &self.current
            && *current == orb
        {
            task.cancel();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_doorbell_during_the_last_fetch_is_not_lost_and_a_reset_overtakes_a_fetch() {
        let now = Instant::now();
        let mut agent = Agent::new(now);
        agent.answer(0x08, Access::Write(&[0, 0, 0, 0, 0, 0, 1, 0]), now).unwrap();
        let first = agent.next_fetch().unwrap();
        agent.answer(0x10, Access::Write(&[0; 4]), now).unwrap();
        assert_eq!(agent.answer(0x08, Access::Write(&[0; 8]), now), Err(Rcode(4)));
        agent.follow_link(&first, None);
        let again = agent.next_fetch().unwrap();
        assert_eq!((again.orb, again.only_reads_next_orb, agent.state), (0x100, true, State::Active));
        agent.answer(0x04, Access::Write(&[0; 4]), now).unwrap();
        agent.follow_link(&again, Some(0x200));
        assert!(agent.next_fetch().is_none() && again.task_aborted.is_cancelled() && agent.state == State::Reset);
    }
}
