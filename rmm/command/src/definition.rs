//! The types of the command table's rows, and of a handler's arguments and results.

use std::sync::Arc;
use std::time::Instant;

use rmm_device::Device;
use rmm_journal::{Host, Rule};
use rmm_media::BlockId;

use crate::commands::{NewTime, PreparedOperation};
use crate::reply::{Body, Failure};

/// Whether a strict module has the command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Requirement {
    Required,
    /// Chapter 10 does not require the command of an RMM.
    Optional,
    /// Chapter 10 requires only the command's forms that have a parameter.
    OptionalWithoutParameters,
}

/// The capability that a module must have for `.HELP` to list the command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Capability {
    Nothing,
    /// Without a clock, the command is refused.
    Clock,
    /// Without a recorder, the command is unknown.
    Recorder,
}

pub(crate) struct Command {
    pub name: &'static str,
    aliases: &'static [&'static str],
    pub parameters: &'static str,
    requirement: Requirement,
    pub needs: Capability,
    handler: &'static dyn DynHandler,
}

pub(crate) const fn row(
    name: &'static str,
    parameters: &'static str,
    requirement: Requirement,
    needs: Capability,
    handler: &'static dyn DynHandler,
) -> Command {
    Command { name, aliases: &[], parameters, requirement, needs, handler }
}

impl Command {
    pub const fn with_aliases(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name) || self.aliases.iter().any(|known| known.eq_ignore_ascii_case(name))
    }

    pub fn is_optional(&self, parameters: &[&str]) -> bool {
        self.requirement == Requirement::Optional
            || (self.requirement == Requirement::OptionalWithoutParameters && parameters.is_empty())
    }

    /// Parses the `parameters`, or returns `None` if they are invalid. The handler gets them in upper case, except for
    /// recorder commands, which name files.
    pub fn parse(&self, parameters: &[&str]) -> Option<ParsedCommand> {
        if self.needs == Capability::Recorder {
            return self.handler.parse(parameters);
        }
        let upper_case: Vec<_> = parameters.iter().map(|word| word.to_ascii_uppercase()).collect();
        self.handler.parse(&upper_case.iter().map(String::as_str).collect::<Vec<_>>())
    }
}

/// A command's implementation. The first function parses the parameters, and returns `None` if they are invalid. The
/// second function runs the command.
pub(crate) struct Handler<T>(pub fn(&[&str]) -> Option<T>, pub fn(&mut CommandContext<'_>, T) -> HandlerResult);

/// A command with valid parameters, which has not run yet.
pub(crate) type ParsedCommand = Box<dyn FnOnce(&mut CommandContext<'_>) -> HandlerResult>;

/// A [`Handler`] of any type of parameters.
pub(crate) trait DynHandler {
    fn parse(&self, parameters: &[&str]) -> Option<ParsedCommand>;
}

impl<T: 'static> DynHandler for Handler<T> {
    fn parse(&self, parameters: &[&str]) -> Option<ParsedCommand> {
        let parameters = self.0(parameters)?;
        let run = self.1;
        Some(Box::new(move |call| run(call, parameters)))
    }
}

/// State that a command passes to the same host's next command only.
#[derive(Clone, Copy, Default)]
pub(crate) struct CarriedState {
    /// The operation prepared by the first of a pair of commands on physical blocks.
    pub prepared: Option<PreparedOperation>,
    /// The time that the command has set.
    pub time: Option<NewTime>,
}

/// The context in which a handler runs one command.
pub(crate) struct CommandContext<'a> {
    pub device: &'a Arc<Device>,
    pub host: &'a Host,
    /// When the command's last byte came in.
    pub arrived: Instant,
    pub previous: CarriedState,
    pub next: CarriedState,
    /// The rule that the host has broken, if the command fails.
    pub rule: Option<Rule>,
}

/// The interpreter's next action after a command has succeeded.
pub(crate) enum Outcome {
    Reply(Body),
    /// Reply with this many bytes of binary data.
    Binary(usize, Body),
    /// Receive TMATS text up to the line `END`.
    TakeText,
    /// Receive the bytes of a physical block.
    TakeBlock(BlockId),
}

pub(crate) type HandlerResult = Result<Outcome, Failure>;

pub(crate) fn reply(body: Body) -> HandlerResult {
    Ok(Outcome::Reply(body))
}

pub(crate) fn line(line: String) -> HandlerResult {
    reply(Body::line(line))
}

/// Returns an empty reply if `result` is `Ok`, or else its error.
pub(crate) fn empty_reply<T>(result: Result<T, impl Into<Failure>>) -> HandlerResult {
    match result {
        Ok(_) => reply(Body::empty()),
        Err(error) => Err(error.into()),
    }
}
