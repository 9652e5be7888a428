//! What the journal is told of a command, and which commands a strict module has.

use rmm_journal::{Host, Rule};

use crate::parse::{COMMANDS, Command};
use crate::physical::{Physical, Prepared};
use crate::reply::Failure;

/// Chapter 10 names these for no RMM.
pub(crate) fn is_optional(command: Command) -> bool {
    use Command::{Dismount, Files, Help, Media, Mount, Reset, Setup};
    matches!(command, Dismount | Files | Help | Media | Mount | Reset | Setup(_))
}

/// `line` as far as it is safe to keep. One that is no command may be a password, or data.
pub(crate) fn shown(line: &[u8], has_parsed: bool) -> String {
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
        word if COMMANDS.iter().any(|(name, ..)| name.eq_ignore_ascii_case(word)) => text.chars().take(60).collect(),
        word if is_name(word) => word.to_owned(),
        _ => "(a line that is no command)".into(),
    }
}

/// For a command of the recorder profile.
pub(crate) fn record_order(host: &Host, line: &[u8], failure: Option<Failure>) {
    let line: String = String::from_utf8_lossy(line).trim().chars().take(200).collect();
    did(host, &line, failure);
}

pub(crate) fn did(host: &Host, what: &str, failure: Option<Failure>) {
    host.did(what, failure.map_or("ok".into(), |failure| failure.to_string()));
}

/// `command` is `None` if the line did not parse.
pub(crate) fn record(
    host: &Host,
    line: &str,
    command: Option<Command>,
    previous: Option<Prepared>,
    failure: Option<Failure>,
) {
    did(host, line, failure);
    let broken = match (command, previous, failure) {
        (_, _, None) => return,
        (None, ..) | (.., Some(Failure::InvalidParameter)) => Rule::COMMAND_SYNTAX,
        (Some(_), _, Some(Failure::InvalidCommand)) => Rule::COMMAND_OPTIONAL,
        (Some(Command::Physical(physical)), ..) => match (physical, previous) {
            (Physical::ListFailed, Some(Prepared::List)) | (Physical::ReadBinary, Some(Prepared::Read(_))) => return,
            (Physical::ListFailed, _) => Rule::COMMAND_BBLIST_R,
            (Physical::ReadBinary, _) => Rule::COMMAND_BBREAD_D,
            (Physical::WriteBinary, _) => Rule::COMMAND_PBWRITE_D,
            (Physical::Prepare(Prepared::List), _) => Rule::COMMAND_BBLIST,
            _ => return,
        },
        _ => return,
    };
    host.deviates(broken, line);
}
