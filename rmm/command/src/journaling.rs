//! Logs commands in the journal.

use rmm_journal::{Host, Part, Rule, Try, Work};

use crate::definition::{Capability, Command};
use crate::reply::Failure;

/// Returns as much of `line` as is safe to log. A line that is not a command may be a password or data.
pub(crate) fn loggable_text(line: &[u8], command: Option<&Command>, has_parsed: bool) -> String {
    if command.is_some_and(|command| command.needs == Capability::Recorder) {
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

pub(crate) fn log_result(host: &Host, log_text: &str, failure: Option<Failure>) {
    host.uses(Part::Commands);
    host.did(log_text, failure.map_or("ok".into(), |failure| failure.to_string()));
}

/// Logs which rule for hosts a command has kept or broken. `is_optional_for_rmm` means that an RMM need not have the
/// command. A `failure` comes with the rule that the command's handler names.
pub(crate) fn log_conformance(
    host: &Host,
    log_text: &str,
    command: Option<&Command>,
    is_optional_for_rmm: bool,
    failure: Option<(Failure, Option<Rule>)>,
) {
    match (command, failure) {
        (_, None) => {
            // 10.9.6.1 makes the clock optional too.
            if is_optional_for_rmm || command.is_some_and(|it| it.needs == Capability::Clock) {
                host.tries(Rule::COMMAND_OPTIONAL, log_text, Try::Granted);
            }
            host.note_work(Work::COMMAND);
        }
        // The rules apply to the host of an RMM, not to a recorder's commands.
        (Some(Command { needs: Capability::Recorder, .. }), _) => {}
        (None, _) | (_, Some((Failure::InvalidParameter, _))) => host.deviates(Rule::COMMAND_SYNTAX, log_text),
        // A host sends `.DISMOUNT` as it leaves, so no further work is expected after a refusal.
        (Some(Command { name: ".DISMOUNT", .. }), Some((Failure::InvalidCommand, _))) => {
            host.tries(Rule::COMMAND_OPTIONAL, log_text, Try::Spared);
        }
        (_, Some((Failure::InvalidCommand, _)))
        | (Some(Command { needs: Capability::Clock, .. }), Some((Failure::InvalidMode, _))) => {
            host.tries(
                Rule::COMMAND_OPTIONAL,
                log_text,
                Try::Refused(Work::COMMAND.or(Work::LISTING).or(Work::TRANSFER)),
            );
        }
        (_, Some((_, Some(rule)))) => host.deviates(rule, log_text),
        (_, Some((_, None))) => {}
    }
}
