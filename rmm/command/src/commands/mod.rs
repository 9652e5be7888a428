//! The table of dot commands. Parsing, `.HELP`, `--strict` and the transcript all read it, so a new
//! command is one row here, and its handler in one of the files beside this.

mod clock;
mod health;
mod media;
mod module;
mod physical;
mod recorder;
mod replay;
mod setups;

use crate::definition::Capability::{Clock, Nothing, Recorder};
use crate::definition::Requirement::{Optional, OptionalWithoutParameters, Required};
use crate::definition::{Command, Handler, row};
use crate::words::{no_parameters, optional, zero};
pub(crate) use clock::NewTime;
pub use health::unasked_status;
pub(crate) use physical::PreparedOperation;

/// Every dot command. A row has these columns:
///
/// 1. The command's name.
/// 2. Its parameters as `.HELP` shows them, with a line for each form.
/// 3. Whether the standard requires the command. A strict module has no others.
/// 4. The capability that the command needs: a clock, a recorder or nothing.
/// 5. Its handler: one function that reads the parameters, and one that acts on them.
#[rustfmt::skip]
pub(crate) const COMMANDS: &[Command] = &[
    row(".ASSIGN", "[destination-id [source-id]]", Required, Recorder, &Handler(replay::read_assign, replay::assign)),
    row(".BBLIST", "[R]", Required, Nothing, &Handler(physical::read_bblist, physical::bblist)),
    row(".BBREAD", "{id|P id|D}", Required, Nothing, &Handler(physical::read_bbread, physical::bbread)),
    row(".BBSECURE", "id", Required, Nothing, &Handler(|it| optional(it, physical::block)?, physical::bbsecure)),
    row(".BIT", "", Required, Nothing, &Handler(no_parameters, health::bit)),
    row(".CRITICAL", "[n [mask]]", Required, Nothing, &Handler(health::read_critical, health::critical)),
    row(".DATE", "[yyyy-mm-dd]", Required, Clock, &Handler(|it| optional(it, clock::read_date), clock::date)),
    row(".DECLASSIFY", "", Required, Nothing, &Handler(no_parameters, media::declassify)),
    row(".DISMOUNT", "", Optional, Nothing, &Handler(no_parameters, media::dismount)),
    row(".DUB", "[location] [speed|FULL]", Required, Recorder, &Handler(replay::read_play, replay::play)),
    row(".ERASE", "", Required, Nothing, &Handler(no_parameters, media::erase)),
    row(".ERASE_IF", "ticket", Optional, Nothing, &Handler(media::read_ticket, media::erase_if)),
    row(".EVENT", "[text]", Required, Recorder, &Handler(recorder::read_event, recorder::event)),
    row(".FILES", "[drive]", Optional, Nothing, &Handler(|it| optional(it, zero).map(drop), media::files)),
    row(".FIND", "[location [BLOCKS|TIME]]", Required, Recorder, &Handler(replay::read_location, replay::find)),
    row(".HEALTH", "[n [drive]]", Required, Nothing, &Handler(health::read_health, health::health)),
    row(".HELP", "", Optional, Nothing, &Handler(no_parameters, module::help)),
    row(".IDENTIFY", "", Required, Nothing, &Handler(no_parameters, module::identify)),
    row(".INITIALIZE", "", Required, Nothing, &Handler(no_parameters, media::initialize)),
    row(".IRIG", "106", Required, Nothing, &Handler(|it| (it == ["106"]).then_some(()), module::edition)),
    row(".IRIG106", "", Required, Nothing, &Handler(no_parameters, module::edition)).with_aliases(&[".IRIG-106", ".RCC-106"]),
    row(".LOOP", "", Required, Recorder, &Handler(recorder::read_loop, recorder::execute)),
    row(".MEDIA", "[P|E]", OptionalWithoutParameters, Nothing, &Handler(media::read_media, media::media)),
    row(".MOUNT", "", Optional, Nothing, &Handler(no_parameters, media::mount)),
    row(".PAUSE", "", Required, Recorder, &Handler(no_parameters, recorder::pause)),
    row(".PBWRITE", "{P id|D}", Required, Nothing, &Handler(physical::read_pbwrite, physical::pbwrite)),
    row(".PLAY", "[location] [speed|FULL]", Required, Recorder, &Handler(replay::read_play, replay::play)),
    row(".PUBLISH", "[START ip port [FORMAT n] ALL|ids|STOP ALL|ids]", Required, Recorder, &Handler(recorder::read_publish, recorder::publish)),
    row(".PUBLISH_FILE", "{START ip port file [FULL|REALTIME|speed X] [FORMAT n] [ids]|STOP}", Required, Recorder, &Handler(recorder::read_publish_file, recorder::execute)),
    row(".PUBLISH_TCP", "[START [[ip] port] [ids]|STOP]", Required, Recorder, &Handler(recorder::read_publish_tcp, recorder::publish_tcp)),
    row(".RECORD", "[name]\nname stream [drive]", Required, Recorder, &Handler(recorder::read_record, recorder::execute)),
    row(".REPLAY", "[endpoint [BLOCKS|TIME]]", Required, Recorder, &Handler(replay::read_location, replay::shuttle)),
    row(".RESET", "", Optional, Nothing, &Handler(no_parameters, module::reset)),
    row(".RESUME", "", Required, Recorder, &Handler(no_parameters, recorder::resume)),
    row(".RMMIP", "[address[/prefix] [gateway]]", Required, Nothing, &Handler(module::read_rmmip, module::rmmip)),
    row(".SANITIZE", "", Required, Nothing, &Handler(no_parameters, media::sanitize)),
    row(".SETUP", "[n]", Optional, Nothing, &Handler(|it| optional(it, setups::slot), setups::setup)),
    row(".SHUTTLE", "[endpoint [BLOCKS|TIME]]", Required, Recorder, &Handler(replay::read_location, replay::shuttle)),
    row(".STATUS", "", Required, Nothing, &Handler(no_parameters, health::status)),
    row(".STOP", "[RECORD|PLAY] [stream [drive]]", Required, Recorder, &Handler(recorder::read_stop, recorder::execute)),
    row(".STREAM", "[BYTES]", Required, Recorder, &Handler(recorder::read_stream, recorder::stream)),
    row(".TCPPORTS", "[telnet,ftp,iscsi]", Required, Nothing, &Handler(module::read_tcpports, module::tcpports)),
    row(".TICKET", "", Optional, Nothing, &Handler(no_parameters, media::ticket)),
    row(".TIME", "[ddd-hh:mm:ss.mmm|PTP]", Required, Clock, &Handler(clock::read_time, clock::time)),
    row(".TMATS", "{WRITE|READ [n]|SAVE [n]|GET [n]|DELETE {n|ALL}|VERSION [n]|CHECKSUM [n]}", Required, Nothing, &Handler(setups::read_tmats, setups::tmats)),
];

/// The command that has this `name`, in upper or lower case.
pub(crate) fn find(name: &str) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| command.is_named(name))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Whether the command in `line` accepts its parameters, or `None` if the line names no command.
    fn has_good_parameters(line: &str) -> Option<bool> {
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        Some(find(words[0])?.parse(&words[1..]).is_some())
    }

    #[test]
    fn bad_parameters_are_told_from_bad_commands() {
        let bad = [
            ".TIME 24",
            ".TIME 0-",
            ".TIME 367-",
            ".TIME -1",
            ".TIME 1:2:3:4",
            ".TIME 17.5",
            ".TIME +1",
            ".TIME 1:",
            ".DATE 2001-02-29",
            ".DATE 31-12-2002",
            ".STATUS 1",
            ".HEALTH 0 1",
            ".FILES 1",
            ".IRIG",
            ".STOP RECORD 0 1",
            ".EVENT a*b",
            ".FIND noon TIME",
            ".ASSIGN 0 1",
            ".CRITICAL 0 100000000",
            ".CRITICAL 0 G",
            ".SETUP 16",
            ".TMATS",
            ".TMATS DELETE",
        ];
        for line in bad {
            assert_eq!(has_good_parameters(line), Some(false), "{line}");
        }
        for line in ["STATUS", ".", ".STATUSX", "\u{FFFD}"] {
            assert_eq!(has_good_parameters(line), None);
        }
        assert_eq!(has_good_parameters("  .rcc-106  "), Some(true));
    }

    proptest! {
        #[test]
        fn a_known_name_is_never_an_invalid_command(n in 0..COMMANDS.len(), rest in "[-0-9:. A-Fxé]{0,24}") {
            let line = format!("{} {rest}", COMMANDS[n].name);
            prop_assert!(has_good_parameters(&line).is_some());
        }
    }
}
