//! The processor device: dot commands by SEND, and their replies by RECEIVE (10.9.4.1).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rmm_command::{Framing, Interpreter, Reply, Settings};
use rmm_device::Device;
use rmm_journal::{Host, Rule};

use crate::operations::{Command, PlanResult};
use crate::{Failure, Outcome, Plan, Sense, Work};

/// The most bytes in one RECEIVE. A longer reply takes more RECEIVE commands, which the host must be ready for anyway.
const MAX_RECEIVE: u64 = 1 << 20;
const MAX_COMMANDS_PER_SEND: usize = 64;

/// One host's command interpreter, and the replies that the host has not fetched yet.
pub(crate) struct Processor {
    device: Arc<Device>,
    settings: Settings,
    interpreter: Interpreter,
    replies: VecDeque<Reply>,
    host: Host,
    pub sets_time_at_doorbell: bool,
}

impl Processor {
    pub fn new(device: Arc<Device>, settings: Settings, host: Host) -> Self {
        let mut interpreter = Interpreter::new(device.clone(), settings, Framing::Messages);
        interpreter.report_to(host.clone());
        Self { interpreter, device, settings, replies: VecDeque::new(), host, sets_time_at_doorbell: false }
    }

    pub fn reset(&mut self) {
        let fresh = Self::new(self.device.clone(), self.settings, self.host.clone());
        *self = Self { sets_time_at_doorbell: self.sets_time_at_doorbell, ..fresh };
    }

    fn feed(&mut self, mut input: &[u8], arrived: Instant) -> Result<(), Failure> {
        while let Some(reply) = self.interpreter.next_reply(&mut input, arrived) {
            self.replies.push_back(reply);
            if self.replies.len() > MAX_COMMANDS_PER_SEND {
                return Err(Sense::PARAMETER_LIST_LENGTH.into());
            }
        }
        Ok(())
    }
}

struct SendCommand {
    processor: Arc<Mutex<Processor>>,
    wanted: u64,
    arrived: Instant,
    has_data: bool,
    /// Whether the host must send the line ending itself. A strict module does not add a missing one.
    requires_line_ending: bool,
}

impl Work for SendCommand {
    fn wanted(&self) -> u64 {
        self.wanted
    }

    fn take(&mut self, data: &[u8]) -> Result<(), Failure> {
        let mut processor = self.processor.lock();
        // Setting the time is two SENDs and one RECEIVE (10.9.8 of the 2009 edition), so a reply
        // that the host has not fetched is dropped.
        if !self.has_data {
            self.has_data = true;
            let is_second_send = processor.sets_time_at_doorbell && !processor.replies.is_empty();
            processor.interpreter.repeat_time(is_second_send);
            processor.replies.clear();
        }
        processor.feed(data, self.arrived)
    }

    fn step(&mut self) -> Option<Outcome> {
        let mut processor = self.processor.lock();
        let lacks_line_ending = processor.interpreter.lacks_only_line_ending();
        processor.host.meets(Rule::COMMAND_ENDING);
        if lacks_line_ending {
            processor.host.deviates(Rule::COMMAND_ENDING, "a SEND ends in the middle of a line");
        }
        let ending: &[u8] = if lacks_line_ending && !self.requires_line_ending { b"\r\n" } else { b"" };
        match processor.feed(ending, self.arrived) {
            Ok(()) => Some(Ok(Vec::new())),
            Err(failure) => Some(Err(failure)),
        }
    }
}

pub(crate) fn send(command: &Command<'_>) -> PlanResult {
    let wanted = command.cdb.number(2..5);
    // A command that is cut short could be another, valid one.
    if command.request.data_out < wanted {
        return Err(Sense::invalid_field(2).into());
    }
    let processor = command.nexus.processor.clone();
    let arrived = command.request.arrived;
    let requires_line_ending = command.nexus.strictness.enforces(Rule::COMMAND_ENDING);
    Ok(Plan::Work(Box::new(SendCommand { processor, wanted, arrived, has_data: false, requires_line_ending })))
}

/// Returns the pending replies to dot commands. If there are none, the command ends with GOOD and no data.
pub(crate) fn receive(command: &Command<'_>) -> PlanResult {
    let limit = command.cdb.number(2..5).min(command.request.data_in).min(MAX_RECEIVE) as usize;
    let processor = command.nexus.processor.clone();
    Ok(Plan::deferred(move || {
        let mut processor = processor.lock();
        let mut data = Vec::new();
        while let Some(mut reply) = processor.replies.pop_front() {
            if !reply.fill(&mut data, limit).map_err(|_| Sense::aborted(0x00, 0x00))? {
                processor.replies.push_front(reply);
                break;
            }
        }
        Ok(data)
    }))
}
