//! `.STATUS`, `.HEALTH`, `.CRITICAL` and `.BIT`.

use rmm_device::recorder::{ChannelHealth, Order};
use rmm_device::{Device, Health, State, Status};

use crate::definition::{CommandContext, HandlerResult, empty_reply, line, reply};
use crate::reply::{Body, Failure, printable};
use crate::words::{hexadecimal, number, optional, zero};
use crate::{Reply, Settings};

pub(super) fn status(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    if call.host.is_judged() && call.device.simulated().take_busy_state() {
        // BUSY in table 10-12 of the 2009 edition. The module is never in this state by itself.
        call.host.note("the reply shows state 09, as a simulated fault");
        return reply(Body::line("S 09 00 00".into()).status());
    }
    reply(status_line(call.device.status()).status())
}

/// Builds a `.STATUS` reply for a port to send without having received the command.
pub fn unasked_status(device: &Device, settings: Settings) -> Reply {
    Reply::new(Ok(status_line(device.peek_status())), settings.prompt())
}

fn status_line(Status { state, non_critical, critical }: Status) -> Body {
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

/// A component with a health word. Feature 0 is the module, and a recorder's other features are its channels.
struct Feature {
    number: u16,
    name: String,
    /// The health word, or `None` for a channel that is disabled.
    word: Option<Health>,
    critical_mask: Health,
    bits: Vec<(Health, &'static str)>,
}

impl Feature {
    fn all(device: &Device) -> Result<Vec<Self>, Failure> {
        let channels = match device.recorder_control() {
            Some(recorder) => recorder.channels()?,
            None => Vec::new(),
        };
        let mut features = vec![Self::module(device)];
        for ChannelHealth { id, name, word, critical_mask } in channels {
            features.push(Self {
                number: id,
                name: printable(&name),
                word,
                critical_mask,
                bits: ChannelHealth::DEFINED.into(),
            });
        }
        Ok(features)
    }

    fn module(device: &Device) -> Self {
        let word = Some(device.health());
        let critical_mask = device.health.critical_mask();
        Self { number: 0, name: "RMM".into(), word, critical_mask, bits: device.health_bits().collect() }
    }

    fn numbered(device: &Device, number: u16) -> Result<Self, Failure> {
        if number == 0 {
            return Ok(Self::module(device));
        }
        Self::all(device)?.into_iter().find(|it| it.number == number).ok_or(Failure::InvalidParameter)
    }

    fn line(&self, word: Option<Health>) -> String {
        format!("{} {} {}", self.number, word.map_or("--------".into(), |it| format!("{:08X}", it.0)), self.name)
    }

    fn bit_lines(&self, word: Health) -> Body {
        let set = self.bits.iter().filter(|(bit, _)| word.has(*bit));
        Body::lines(set.map(|(bit, text)| format!("{} {text}", self.line(Some(*bit)))).collect::<Vec<_>>())
    }
}

/// Lists every feature with its `word`. The channels' names come from a setup record, so a sanitize ends the reply.
fn list_features(device: &Device, word: fn(&Feature) -> Option<Health>) -> HandlerResult {
    let epoch = device.media.epoch();
    let features = Feature::all(device)?;
    let has_channels = features.len() > 1;
    let lines = Body::lines(features.into_iter().map(move |it| it.line(word(&it))));
    reply(if has_channels { lines.until_sanitize(&device.media, epoch) } else { lines })
}

pub(super) fn read_health(words: &[&str]) -> Option<Option<u16>> {
    match words {
        [feature, drive] => {
            zero(drive)?;
            number(feature).map(Some)
        }
        _ => optional(words, number),
    }
}

pub(super) fn health(call: &mut CommandContext<'_>, feature: Option<u16>) -> HandlerResult {
    let Some(number) = feature else { return list_features(call.device, |it| it.word) };
    let feature = Feature::numbered(call.device, number)?;
    reply(feature.bit_lines(feature.word.unwrap_or_default()))
}

pub(super) enum Critical {
    Show,
    Describe(u16),
    Set(u16, Health),
}

pub(super) fn read_critical(words: &[&str]) -> Option<Critical> {
    match words {
        [] => Some(Critical::Show),
        [n] => number(n).map(Critical::Describe),
        [n, mask] => Some(Critical::Set(number(n)?, Health(hexadecimal(mask)?.try_into().ok()?))),
        _ => None,
    }
}

pub(super) fn critical(call: &mut CommandContext<'_>, request: Critical) -> HandlerResult {
    let (feature, mask) = match request {
        Critical::Show => return list_features(call.device, |it| Some(it.critical_mask)),
        Critical::Describe(number) => {
            return reply(Feature::numbered(call.device, number)?.bit_lines(Health(u32::MAX)));
        }
        Critical::Set(number, mask) => (Feature::numbered(call.device, number)?, mask),
    };
    if feature.number > 0
        && let Some(recorder) = call.device.recorder_control()
    {
        if feature.word.is_none() {
            return Err(Failure::InvalidMode);
        }
        recorder.execute(Order::Critical(feature.number, mask))?;
    } else {
        call.device.health.set_critical_mask(mask)?;
    }
    line(feature.line(Some(mask)))
}

pub(super) fn bit(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    empty_reply(call.device.media.self_test())
}
