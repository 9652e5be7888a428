//! `.SETUP` and `.TMATS`.

use rmm_device::Slot;

use crate::attributes;
use crate::definition::{Answer, Call, Outcome, done, line, reply};
use crate::reply::{Body, Failure};
use crate::words::{number, optional};

pub(super) fn slot(word: &str) -> Option<Slot> {
    number::<u8>(word)?.try_into().ok()
}

pub(super) fn setup(call: &mut Call<'_>, slot: Option<Slot>) -> Answer {
    let setups = &call.device.setups;
    slot.into_iter().try_for_each(|slot| setups.select(slot))?;
    line(setups.selected().map_or("SETUP NONE".into(), |slot| format!("SETUP {slot}")))
}

pub(super) enum Tmats {
    Write,
    Read,
    Save(Slot),
    Get(Slot),
    Delete(Slot),
    Version,
    Checksum,
}

pub(super) fn read_tmats(words: &[&str]) -> Option<Tmats> {
    Some(match words {
        ["WRITE"] => Tmats::Write,
        ["READ"] => Tmats::Read,
        ["SAVE", rest @ ..] => Tmats::Save(optional(rest, slot)?.unwrap_or_default()),
        ["GET", rest @ ..] => Tmats::Get(optional(rest, slot)?.unwrap_or_default()),
        ["DELETE", n] => Tmats::Delete(slot(n)?),
        ["VERSION"] => Tmats::Version,
        ["CHECKSUM"] => Tmats::Checksum,
        _ => return None,
    })
}

pub(super) fn tmats(call: &mut Call<'_>, request: Tmats) -> Answer {
    let (media, setups) = (&call.device.media, &call.device.setups);
    let (epoch, text) = (media.epoch(), || setups.text().ok_or(Failure::CommandFailed));
    match request {
        Tmats::Write => Ok(Outcome::TakeText),
        Tmats::Read => reply(setups.text().map_or_else(Body::empty, Body::text).until_sanitize(media, epoch)),
        Tmats::Save(slot) => done(media.save_setup(slot)),
        Tmats::Get(slot) => done(setups.select(slot)),
        Tmats::Delete(slot) => done(media.delete_setup(slot)),
        Tmats::Version => line(attributes::version(text()?)?.ok_or(Failure::CommandFailed)?),
        Tmats::Checksum => line(attributes::checksum(text()?)?),
    }
}
