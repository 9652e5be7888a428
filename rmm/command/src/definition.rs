//! The types of the command table's rows, and of a handler's arguments and results.

use std::sync::Arc;
use std::time::Instant;

use rmm_device::Device;
use rmm_journal::Rule;
use rmm_media::BlockId;

use crate::commands::{NewTime, Prepared};
use crate::reply::{Body, Failure};

/// Whether a strict module has the command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Strictness {
    Required,
    /// Chapter 10 does not require the command of an RMM.
    Optional,
    /// Chapter 10 requires only the command's forms that have a parameter.
    OptionalAlone,
}

/// The capability that a module must have for `.HELP` to list the command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Needs {
    Nothing,
    /// Without a clock, the command is refused.
    Clock,
    /// Without a recorder, the command is unknown.
    Recorder,
}

pub(crate) struct Command {
    pub name: &'static str,
    other_names: &'static [&'static str],
    pub parameters: &'static str,
    strictness: Strictness,
    pub needs: Needs,
    handler: &'static dyn AnyHandler,
}

pub(crate) const fn row(
    name: &'static str,
    parameters: &'static str,
    strictness: Strictness,
    needs: Needs,
    handler: &'static dyn AnyHandler,
) -> Command {
    Command { name, other_names: &[], parameters, strictness, needs, handler }
}

impl Command {
    pub const fn with_aliases(self, other_names: &'static [&'static str]) -> Self {
        Self { other_names, ..self }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name) || self.other_names.iter().any(|known| known.eq_ignore_ascii_case(name))
    }

    pub fn is_optional(&self, parameters: &[&str]) -> bool {
        self.strictness == Strictness::Optional
            || (self.strictness == Strictness::OptionalAlone && parameters.is_empty())
    }

    /// Parses the `parameters`, or returns `None` if they are invalid. The handler gets them in upper case, except for
    /// recorder commands, which name files.
    pub fn read(&self, parameters: &[&str]) -> Option<Action> {
        if self.needs == Needs::Recorder {
            return self.handler.read(parameters);
        }
        let capitals: Vec<_> = parameters.iter().map(|word| word.to_ascii_uppercase()).collect();
        self.handler.read(&capitals.iter().map(String::as_str).collect::<Vec<_>>())
    }
}

/// A command's implementation. The first function parses the parameters, and returns `None` if they are invalid. The
/// second function runs the command.
pub(crate) struct Handler<T>(pub fn(&[&str]) -> Option<T>, pub fn(&mut Call<'_>, T) -> Answer);

/// A command with valid parameters, which has not run yet.
pub(crate) type Action = Box<dyn FnOnce(&mut Call<'_>) -> Answer>;

/// A [`Handler`] of any type of parameters.
pub(crate) trait AnyHandler {
    fn read(&self, parameters: &[&str]) -> Option<Action>;
}

impl<T: 'static> AnyHandler for Handler<T> {
    fn read(&self, parameters: &[&str]) -> Option<Action> {
        let parameters = self.0(parameters)?;
        let run = self.1;
        Some(Box::new(move |call| run(call, parameters)))
    }
}

/// State that a command passes to the same host's next command only.
#[derive(Clone, Copy, Default)]
pub(crate) struct Handover {
    /// The operation prepared by the first of a pair of commands on physical blocks.
    pub prepared: Option<Prepared>,
    /// The time that the command has set.
    pub time: Option<NewTime>,
}

/// The context in which a handler runs one command.
pub(crate) struct Call<'a> {
    pub device: &'a Arc<Device>,
    /// When the command's last byte came in.
    pub arrived: Instant,
    pub previous: Handover,
    pub next: Handover,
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

pub(crate) type Answer = Result<Outcome, Failure>;

pub(crate) fn reply(body: Body) -> Answer {
    Ok(Outcome::Reply(body))
}

pub(crate) fn line(line: String) -> Answer {
    reply(Body::line(line))
}

/// Returns an empty reply if `result` is `Ok`, or else its error.
pub(crate) fn done<T>(result: Result<T, impl Into<Failure>>) -> Answer {
    match result {
        Ok(_) => reply(Body::empty()),
        Err(error) => Err(error.into()),
    }
}
