//! What a row of the command table is made of, and what a handler is given and gives back.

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

/// What a module must have for `.HELP` to list the command.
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
    pub const fn also(self, other_names: &'static [&'static str]) -> Self {
        Self { other_names, ..self }
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name) || self.other_names.iter().any(|known| known.eq_ignore_ascii_case(name))
    }

    pub fn is_optional(&self, parameters: &[&str]) -> bool {
        self.strictness == Strictness::Optional
            || (self.strictness == Strictness::OptionalAlone && parameters.is_empty())
    }

    /// Reads the `parameters`, or gives `None` if they are bad. The handler gets them in capitals, except for a
    /// recorder's commands, which name files.
    pub fn read(&self, parameters: &[&str]) -> Option<Action> {
        if self.needs == Needs::Recorder {
            return self.handler.read(parameters);
        }
        let capitals: Vec<_> = parameters.iter().map(|word| word.to_ascii_uppercase()).collect();
        self.handler.read(&capitals.iter().map(String::as_str).collect::<Vec<_>>())
    }
}

/// The first function reads the parameters, and gives `None` for bad ones. The second acts on them.
pub(crate) struct Handler<T>(pub fn(&[&str]) -> Option<T>, pub fn(&mut Call<'_>, T) -> Answer);

/// A command with good parameters, which has not run yet.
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

/// What a command leaves for the next one of the same host, and for no later one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Handover {
    /// The first of a pair of commands on physical blocks.
    pub prepared: Option<Prepared>,
    /// The time that the command has set.
    pub time: Option<NewTime>,
}

/// One command's run.
pub(crate) struct Call<'a> {
    pub device: &'a Arc<Device>,
    /// When the command's last byte came in.
    pub arrived: Instant,
    pub previous: Handover,
    pub next: Handover,
    /// The rule that the host has broken, if the command fails.
    pub rule: Option<Rule>,
}

/// What the interpreter does next.
pub(crate) enum Outcome {
    Reply(Body),
    /// Reply with this many bytes of binary data.
    Binary(usize, Body),
    /// Take TMATS text up to the line `END`.
    TakeText,
    /// Take the bytes of a physical block.
    TakeBlock(BlockId),
}

pub(crate) type Answer = Result<Outcome, Failure>;

pub(crate) fn reply(body: Body) -> Answer {
    Ok(Outcome::Reply(body))
}

pub(crate) fn line(line: String) -> Answer {
    reply(Body::line(line))
}

/// An empty reply, or the error.
pub(crate) fn done<T>(result: Result<T, impl Into<Failure>>) -> Answer {
    match result {
        Ok(_) => reply(Body::empty()),
        Err(error) => Err(error.into()),
    }
}
