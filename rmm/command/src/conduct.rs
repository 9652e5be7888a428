//! What the journal is told of a command.

use rmm_journal::{Host, Rule};

use crate::definition::{Command, Needs};
use crate::reply::Failure;

/// `line` as far as it is safe to keep. One that is no command may be a password, or data.
pub(crate) fn shown(line: &[u8], command: Option<&Command>, has_parsed: bool) -> String {
    if command.is_some_and(|command| command.needs == Needs::Recorder) {
        return String::from_utf8_lossy(line).trim().chars().take(200).collect();
    }
    let is_name = |word: &str| {
        word.strip_prefix('.').is_some_and(|name| {
            name.len() <= 16 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        })
    };
    let text = str::from_utf8(line).unwrap_or_default().trim();
    match text.split_ascii_whitespace().next().unwrap_or_default() {
        _ if has_parsed => text.to_owned(),
        // Only `.TMATS` takes free text, which a host may have put on the same line.
        word if word.eq_ignore_ascii_case(".TMATS") => format!("{word} (with bad parameters)"),
        _ if command.is_some() => text.chars().take(60).collect(),
        word if is_name(word) => word.to_owned(),
        _ => "(a line that is no command)".into(),
    }
}

pub(crate) fn did(host: &Host, what: &str, failure: Option<Failure>) {
    host.did(what, failure.map_or("ok".into(), |failure| failure.to_string()));
}

/// The rule that a host has broken with a command that failed. `own` is the one that its handler names.
pub(crate) fn broken_rule(command: Option<&Command>, failure: Failure, own: Option<Rule>) -> Option<Rule> {
    match (command, failure) {
        // The rules are those for the host of an RMM.
        (Some(Command { needs: Needs::Recorder, .. }), _) => None,
        (None, _) | (_, Failure::InvalidParameter) => Some(Rule::COMMAND_SYNTAX),
        (_, Failure::InvalidCommand) => Some(Rule::COMMAND_OPTIONAL),
        _ => own,
    }
}
