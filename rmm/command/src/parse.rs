//! From a line to a command with typed parameters.

use std::net::Ipv4Addr;
use std::num::NonZeroU16;

use jiff::civil::{Date, Time};
use rmm_device::{Health, Ports, Slot};
use rmm_media::BlockId;

use crate::physical::{Physical, Prepared};
use crate::reply::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Bit,
    Critical(Option<Critical>),
    Date(Option<Date>),
    Declassify,
    Dismount,
    Erase,
    Files,
    Health { in_detail: bool },
    Help,
    Identify,
    Initialize,
    Irig106,
    Media,
    MediaProtocols,
    Mount,
    Physical(Physical),
    Reset,
    RmmIp(Option<NewAddress>),
    Sanitize,
    Setup(Option<Slot>),
    Status,
    TcpPorts(Option<Ports<Option<NonZeroU16>>>),
    Time(Option<NewTime>),
    TimePtp,
    Tmats(Tmats),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Critical {
    Describe,
    Set(Health),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tmats {
    Write,
    Read,
    Save(Slot),
    Get(Slot),
    Delete(Slot),
    Version,
    Checksum,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NewTime {
    pub day_of_year: Option<i16>,
    pub time: Time,
}

/// What is left out stays as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NewAddress {
    pub address: Ipv4Addr,
    pub prefix: Option<u8>,
    pub gateway: Option<Ipv4Addr>,
}

type Parser = fn(&[&str]) -> Option<Command>;

/// Every command: its name, its parameters as `.HELP` shows them, and how they are read.
#[rustfmt::skip]
pub(crate) const COMMANDS: &[(&str, &str, Parser)] = &[
    (".BBLIST", "[R]", bblist),
    (".BBREAD", "{id|P id|D}", bbread),
    (".BBSECURE", "id", |words| optional(words, block)?.map(|id| Command::Physical(Physical::Secure(id)))),
    (".BIT", "", |words| bare(words, Command::Bit)),
    (".CRITICAL", "[n [mask]]", critical),
    (".DATE", "[yyyy-mm-dd]", |words| optional(words, date).map(Command::Date)),
    (".DECLASSIFY", "", |words| bare(words, Command::Declassify)),
    (".DISMOUNT", "", |words| bare(words, Command::Dismount)),
    (".ERASE", "", |words| bare(words, Command::Erase)),
    (".FILES", "", |words| bare(words, Command::Files)),
    (".HEALTH", "[n]", |words| optional(words, feature).map(|n| Command::Health { in_detail: n.is_some() })),
    (".HELP", "", |words| bare(words, Command::Help)),
    (".IDENTIFY", "", |words| bare(words, Command::Identify)),
    (".INITIALIZE", "", |words| bare(words, Command::Initialize)),
    (".IRIG106", "", |words| bare(words, Command::Irig106)),
    (".MEDIA", "[P|E]", media),
    (".MOUNT", "", |words| bare(words, Command::Mount)),
    (".PBWRITE", "{P id|D}", pbwrite),
    (".RESET", "", |words| bare(words, Command::Reset)),
    (".RMMIP", "[address[/prefix] [gateway]]", rmmip),
    (".SANITIZE", "", |words| bare(words, Command::Sanitize)),
    (".SETUP", "[n]", |words| optional(words, slot).map(Command::Setup)),
    (".STATUS", "", |words| bare(words, Command::Status)),
    (".TCPPORTS", "[telnet,ftp,iscsi]", tcpports),
    (".TIME", "[ddd-hh:mm:ss.mmm|PTP]", |words| if words == ["PTP"] { Some(Command::TimePtp) } else { optional(words, time).map(Command::Time) }),
    (".TMATS", "{WRITE|READ|SAVE [n]|GET [n]|DELETE n|VERSION|CHECKSUM}", tmats),
];

/// `None` for a blank line.
pub(crate) fn parse(line: &[u8]) -> Option<Result<Command, Failure>> {
    let line = String::from_utf8_lossy(line).to_ascii_uppercase();
    let words: Vec<&str> = line.split_ascii_whitespace().collect();
    let (&name, parameters) = words.split_first()?;
    let name = if [".IRIG-106", ".RCC-106"].contains(&name) { ".IRIG106" } else { name };
    Some(match COMMANDS.iter().find(|(known, ..)| *known == name) {
        Some((_, _, parser)) => parser(parameters).ok_or(Failure::InvalidParameter),
        None => Err(Failure::InvalidCommand),
    })
}

fn bare(words: &[&str], command: Command) -> Option<Command> {
    words.is_empty().then_some(command)
}

fn optional<T>(words: &[&str], read: fn(&str) -> Option<T>) -> Option<Option<T>> {
    match words {
        [] => Some(None),
        [word] => read(word).map(Some),
        _ => None,
    }
}

/// Digits only: no sign and no space.
pub(crate) fn number<T: std::str::FromStr>(word: &str) -> Option<T> {
    word.bytes().all(|byte| byte.is_ascii_digit()).then(|| word.parse().ok())?
}

fn hexadecimal(word: &str) -> Option<u64> {
    let digits = word.strip_prefix("0X").unwrap_or(word);
    digits.bytes().all(|byte| byte.is_ascii_hexdigit()).then(|| u64::from_str_radix(digits, 16).ok())?
}

/// An RMM has one feature, number 0.
fn feature(word: &str) -> Option<()> {
    (number::<u32>(word)? == 0).then_some(())
}

fn slot(word: &str) -> Option<Slot> {
    number::<u8>(word)?.try_into().ok()
}

fn critical(words: &[&str]) -> Option<Command> {
    let request = match words {
        [] => None,
        [n] => feature(n).map(|()| Some(Critical::Describe))?,
        [n, mask] => feature(n).and(Some(Some(Critical::Set(Health(hexadecimal(mask)?.try_into().ok()?)))))?,
        _ => return None,
    };
    Some(Command::Critical(request))
}

fn media(words: &[&str]) -> Option<Command> {
    match words {
        [] => Some(Command::Media),
        ["P"] => Some(Command::Physical(Physical::Geometry)),
        ["E"] => Some(Command::MediaProtocols),
        _ => None,
    }
}

fn block(word: &str) -> Option<BlockId> {
    hexadecimal(word).map(BlockId)
}

fn bblist(words: &[&str]) -> Option<Command> {
    Some(Command::Physical(match words {
        [] => Physical::Prepare(Prepared::List),
        ["R"] => Physical::ListFailed,
        _ => return None,
    }))
}

/// A lone `D` is the keyword. Block 13 is `0D`.
fn bbread(words: &[&str]) -> Option<Command> {
    Some(Command::Physical(match words {
        ["D"] => Physical::ReadBinary,
        ["P", id] => Physical::Prepare(Prepared::Read(block(id)?)),
        [id] => Physical::ReadText(block(id)?),
        _ => return None,
    }))
}

fn pbwrite(words: &[&str]) -> Option<Command> {
    Some(Command::Physical(match words {
        ["D"] => Physical::WriteBinary,
        ["P", id] => Physical::Prepare(Prepared::Write(block(id)?)),
        _ => return None,
    }))
}

fn rmmip(words: &[&str]) -> Option<Command> {
    let [network, rest @ ..] = words else { return Some(Command::RmmIp(None)) };
    let parts: Vec<_> = network.split('/').collect();
    let (prefix, gateway) = (optional(&parts[1..], number)?, optional(rest, |word| word.parse().ok())?);
    Some(Command::RmmIp(Some(NewAddress { address: parts[0].parse().ok()?, prefix, gateway })))
}

fn tcpports(words: &[&str]) -> Option<Command> {
    let (list, mut ports) = (words.join(" "), [None; 3]);
    for (n, field) in list.split(',').map(str::trim).enumerate() {
        *ports.get_mut(n)? = if field.is_empty() { None } else { Some(number(field)?) };
    }
    Some(Command::TcpPorts((!words.is_empty()).then_some(ports)))
}

fn tmats(words: &[&str]) -> Option<Command> {
    Some(Command::Tmats(match words {
        ["WRITE"] => Tmats::Write,
        ["READ"] => Tmats::Read,
        ["SAVE", rest @ ..] => Tmats::Save(optional(rest, slot)?.unwrap_or_default()),
        ["GET", rest @ ..] => Tmats::Get(optional(rest, slot)?.unwrap_or_default()),
        ["DELETE", n] => Tmats::Delete(slot(n)?),
        ["VERSION"] => Tmats::Version,
        ["CHECKSUM"] => Tmats::Checksum,
        _ => return None,
    }))
}

/// The years are those within which the clock's offset fits the state folder.
fn date(word: &str) -> Option<Date> {
    let [year, month, day] = word.split('-').collect::<Vec<_>>()[..] else { return None };
    Date::new(number(year).filter(|year| (1970..2200).contains(year))?, number(month)?, number(day)?).ok()
}

fn time(word: &str) -> Option<NewTime> {
    let (day_of_year, clock) = match word.split_once('-') {
        Some((day, clock)) => (Some(number(day).filter(|day| (1..=366).contains(day))?), clock),
        None => (None, word),
    };
    let (clock, fraction) = clock.split_once('.').map_or((clock, None), |(a, b)| (a, Some(b)));
    let parts: Vec<i8> = match clock {
        "" => Vec::new(),
        _ => clock.split(':').map(number).collect::<Option<_>>()?,
    };
    let nanoseconds = match (parts.len(), fraction) {
        (0..=3, None) => 0,
        (3, Some(digits)) if digits.len() <= 9 => number(&format!("{digits:0<9}"))?,
        _ => return None,
    };
    let part = |n: usize| parts.get(n).copied().unwrap_or(0);
    Some(NewTime { day_of_year, time: Time::new(part(0), part(1), part(2), nanoseconds).ok()? })
}

#[cfg(test)]
mod tests {
    use jiff::civil;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn omitted_parts_of_a_time_are_zero() {
        let cases = [
            ("123-", Some(123), civil::time(0, 0, 0, 0)),
            ("17", None, civil::time(17, 0, 0, 0)),
            ("17:30", None, civil::time(17, 30, 0, 0)),
            ("17:0:05", None, civil::time(17, 0, 5, 0)),
            ("001-17:30:05.2", Some(1), civil::time(17, 30, 5, 200_000_000)),
        ];
        for (text, day_of_year, expected) in cases {
            assert_eq!(time(text), Some(NewTime { day_of_year, time: expected }), "{text}");
        }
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
            ".HEALTH 1",
            ".CRITICAL 0 100000000",
            ".CRITICAL 0 G",
            ".SETUP 16",
            ".TMATS",
            ".TMATS DELETE",
        ];
        for line in bad {
            assert_eq!(parse(line.as_bytes()), Some(Err(Failure::InvalidParameter)), "{line}");
        }
        for line in [&b"STATUS"[..], b".", b".STATUSX", b"\xFF"] {
            assert_eq!(parse(line), Some(Err(Failure::InvalidCommand)));
        }
        assert_eq!(parse(b" \t "), None);
        assert_eq!(parse(b"  .rcc-106  "), Some(Ok(Command::Irig106)));
    }

    proptest! {
        #[test]
        fn a_known_name_is_never_an_invalid_command(n in 0..COMMANDS.len(), rest in "[-0-9:. A-Fxé]{0,24}") {
            let line = format!("{} {rest}", COMMANDS[n].0);
            prop_assert_ne!(parse(line.as_bytes()), Some(Err(Failure::InvalidCommand)));
        }
    }
}
