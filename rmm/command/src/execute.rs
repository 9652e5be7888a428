//! What each command does, and the lines of its reply.

use std::sync::Arc;
use std::time::Instant;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use rmm_device::{Device, Health, State, Status};
use rmm_media::BlockId;
use rmm_sanitize::Request;
use rmm_wire::Assignment;

use crate::parse::{COMMANDS, Command, Critical, NewAddress, NewTime, Tmats};
use crate::physical::{self, Prepared};
use crate::reply::{Body, Failure};
use crate::{Reply, Settings, recorder, tmats};

/// The edition of IRIG 106 that we implement.
const EDITION: &str = "17";

/// What the interpreter does next.
pub(crate) enum Outcome {
    Reply(Body),
    /// Take TMATS text up to the line `END`.
    TakeText,
    /// Reply with this many bytes of binary data.
    Binary(usize, Body),
    /// Reply with nothing, and remember the first of a pair of commands.
    Prepared(Prepared),
    /// Take the bytes of a physical block.
    TakeBlock(BlockId),
}

/// `arrived` is when the command's last byte came in.
pub(crate) fn execute(
    device: &Arc<Device>,
    command: Command,
    previous: Option<Prepared>,
    arrived: Instant,
) -> Result<Outcome, Failure> {
    let done = |()| Body::empty();
    Ok(Outcome::Reply(match command {
        Command::Bit => device.self_test().map(drop).map(done)?,
        Command::Critical(request) => critical(device, request)?,
        Command::Date(date) => {
            let now =
                set_clock(device, arrived, date.map(|date| move |now: DateTime| Some(date.to_datetime(now.time()))))?;
            Body::line(format!("DATE {}", now.date()))
        }
        Command::Declassify => device.sanitize(Request::default()).map(drop).map(done)?,
        Command::Dismount => device.dismount().map(done)?,
        Command::Erase => device.erase().map(drop).map(done)?,
        Command::Files => files(device)?.until_sanitize(device),
        Command::Health { in_detail: false } => Body::line(feature_line(device.health())),
        Command::Health { in_detail: true } => bit_lines(device.health()),
        Command::Help => help(device),
        Command::Identify => identify(device),
        Command::Initialize => device.initialize().map(drop).map(done)?,
        Command::Irig106 => Body::line(EDITION.into()),
        Command::Media => media(device)?,
        Command::MediaProtocols => {
            Body::line(format!("PROTOCOLS FTP ISCSI{}", if device.has_ptp() { " PTP" } else { "" }))
        }
        Command::Mount => device.mount().inspect(|()| device.adopt_configuration()).map(done)?,
        Command::Physical(command) => return physical::execute(device, command, previous),
        Command::Reset => device.reset().map(done)?,
        Command::Sanitize => {
            device.sanitize(Request { method: device.sanitize_method(), drive_erase: false }).map(drop).map(done)?
        }
        Command::Setup(slot) => {
            slot.into_iter().try_for_each(|slot| device.select_setup(slot))?;
            Body::line(device.selected_setup().map_or("SETUP NONE".into(), |slot| format!("SETUP {slot}")))
        }
        Command::RmmIp(new) => {
            new.into_iter().try_for_each(|new| set_address(device, new))?;
            Body::line(format!("RMMIP {}", device.static_address()))
        }
        Command::TcpPorts(changes) => {
            changes.into_iter().try_for_each(|changes| device.change_ports(changes))?;
            Body::line(device.ports().map(|port| port.to_string()).join(","))
        }
        Command::TimePtp => {
            device.follow_ptp()?;
            return execute(device, Command::Time(None), None, arrived);
        }
        Command::Status => status(device.status()).status(),
        Command::Time(new) => {
            let now = set_clock(device, arrived, new.map(|new| move |now| with_time(now, new)))?;
            Body::line(format!("TIME {}", irig_time(Some(now))))
        }
        Command::Tmats(Tmats::Write) => return Ok(Outcome::TakeText),
        Command::Tmats(Tmats::Read) => device.tmats().map_or_else(Body::empty, Body::text).until_sanitize(device),
        Command::Tmats(Tmats::Save(slot)) => device.save_setup(slot).map(done)?,
        Command::Tmats(Tmats::Get(slot)) => device.select_setup(slot).map(done)?,
        Command::Tmats(Tmats::Delete(slot)) => device.delete_setup(slot).map(done)?,
        Command::Tmats(Tmats::Version) => {
            let text = device.tmats().ok_or(Failure::CommandFailed)?;
            Body::line(tmats::version(text)?.ok_or(Failure::CommandFailed)?)
        }
        Command::Tmats(Tmats::Checksum) => Body::line(tmats::checksum(device.tmats().ok_or(Failure::CommandFailed)?)?),
    }))
}

/// The reply to `.STATUS`, for a port that has not asked.
pub fn unasked_status(device: &Device, settings: Settings) -> Reply {
    Reply::new(Ok(status(device.peek_status())), settings.prompt())
}

fn status(Status { state, non_critical, critical }: Status) -> Body {
    // In these states table 10-12 gives the two numbers other meanings.
    let (non_critical, critical) = match state {
        State::SanitizeFailed { blocks } => (0, blocks as u64),
        State::SanitizePassed => (0, 0),
        State::Initialized { seconds } => (0, seconds),
        _ => (non_critical, critical.into()),
    };
    let progress = state.progress().map(|progress| format!(" {:02}%", progress.percent()));
    Body::line(format!("S {:02} {non_critical:02} {critical:02}{}", state.code(), progress.unwrap_or_default()))
}

/// The old gateway stays only if the new address can reach it.
fn set_address(device: &Device, NewAddress { address, prefix, gateway }: NewAddress) -> Result<(), Failure> {
    let old = device.static_address();
    let prefix = prefix.unwrap_or(old.prefix());
    let new = if gateway.is_some() {
        Assignment::new(address, prefix, gateway)
    } else {
        Assignment::lenient(address, prefix, old.gateway())
    };
    Ok(device.set_static_address(new.map_err(|_| Failure::InvalidParameter)?)?)
}

fn identify(device: &Device) -> Body {
    let id = device.identity();
    let media_firmware = id.media_firmware.as_ref().map_or("none", |label| label.as_str());
    Body::line(format!("{}, {}, {}, {}, {media_firmware}", id.vendor, id.product, id.serial, id.firmware))
}

fn help(device: &Device) -> Body {
    let line = |name, parameters| format!("{name} {parameters}").trim_end().to_owned();
    let working = COMMANDS.iter().filter(|(name, ..)| device.has_clock() || ![".DATE", ".TIME"].contains(name));
    let of_recorder = recorder::COMMANDS.iter().filter(|_| device.recorder().is_some());
    let mut lines: Vec<_> = working.map(|it| line(it.0, it.1)).chain(of_recorder.map(|it| line(it.0, it.1))).collect();
    lines.sort();
    Body::lines(lines)
}

fn feature_line(word: Health) -> String {
    format!("0 {:08X} RMM", word.0)
}

fn bit_lines(word: Health) -> Body {
    let set = Health::DEFINED.into_iter().filter(move |(bit, _)| word.has(*bit));
    Body::lines(set.map(|(bit, text)| format!("{} {text}", feature_line(bit))))
}

fn critical(device: &Device, request: Option<Critical>) -> Result<Body, Failure> {
    match request {
        Some(Critical::Describe) => return Ok(bit_lines(Health(u32::MAX))),
        Some(Critical::Set(mask)) => device.set_critical_mask(mask)?,
        None => {}
    }
    Ok(Body::line(feature_line(device.critical_mask())))
}

fn media(device: &Arc<Device>) -> Result<Body, Failure> {
    let disk = device.disk()?;
    let free = device.volume()?.map_or(disk.blocks(), |volume| volume.free_blocks);
    Ok(Body::line(format!("MEDIA {} {} {free}", disk.block_size(), disk.blocks().saturating_sub(free))))
}

fn files(device: &Arc<Device>) -> Result<Body, Failure> {
    let Some(volume) = device.volume()? else { return Ok(Body::empty()) };
    Ok(Body::lines((0..volume.catalog.files().len()).map(move |n| {
        let file = &volume.catalog.files()[n];
        let (start, end) = (irig_time(file.times.created()), irig_time(file.times.closed()));
        format!("{} {} {} {} {start} {end}", n + 1, file.name, file.start, file.size())
    })))
}

/// Day 000 stands for a time that is not known.
fn irig_time(time: Option<DateTime>) -> String {
    time.map_or("000-00:00:00.000".into(), |time| time.strftime("%j-%H:%M:%S.%3f").to_string())
}

fn with_time(now: DateTime, new: NewTime) -> Option<DateTime> {
    let date = now.date().with().day_of_year(new.day_of_year.unwrap_or(now.day_of_year())).build();
    Some(date.ok()?.to_datetime(new.time))
}

/// Applies `change`, if there is one, to the time at which the command arrived. Returns the result.
fn set_clock(
    device: &Device,
    arrived: Instant,
    change: Option<impl FnOnce(DateTime) -> Option<DateTime>>,
) -> Result<DateTime, Failure> {
    let now = device.time()?;
    let Some(change) = change else { return Ok(Offset::UTC.to_datetime(now)) };
    let then = now.saturating_sub(arrived.elapsed()).unwrap_or(now);
    let new = change(Offset::UTC.to_datetime(then)).ok_or(Failure::InvalidParameter)?;
    device.set_time(Offset::UTC.to_timestamp(new).map_err(|_| Failure::InvalidParameter)?, arrived)?;
    Ok(new)
}
