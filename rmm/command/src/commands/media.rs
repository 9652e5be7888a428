//! The commands on the media as a whole.

use rmm_sanitize::Request;

use super::clock::irig_time;
use crate::definition::{CommandContext, HandlerResult, empty_reply, line, reply};
use crate::reply::Body;

/// The most bytes that a host can count on in one SEND or RECEIVE.
const MAX_TRANSFER: u64 = 1 << 20;

pub(super) fn mount(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    empty_reply(call.device.media.mount())
}

pub(super) fn dismount(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    empty_reply(call.device.media.dismount())
}

pub(super) fn erase(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    empty_reply(call.device.media.erase_for(call.host))
}

pub(super) fn ticket(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    let media = &call.device.media;
    // The ticket of an empty bay would still be good when a cartridge has come.
    let ticket = media.ticket();
    media.disk()?;
    line(format!("TICKET {}", ticket.to_ascii_uppercase()))
}

pub(super) fn read_ticket(words: &[&str]) -> Option<String> {
    match words {
        [ticket] => Some((*ticket).to_owned()),
        _ => None,
    }
}

pub(super) fn erase_if(call: &mut CommandContext<'_>, ticket: String) -> HandlerResult {
    empty_reply(call.device.media.erase_if_unchanged(&ticket, call.host))
}

pub(super) fn initialize(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    empty_reply(call.device.media.initialize())
}

pub(super) fn declassify(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    empty_reply(call.device.media.sanitize_for(Request::default(), call.host))
}

pub(super) fn sanitize(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    let media = &call.device.media;
    empty_reply(media.sanitize_for(Request { method: media.sanitize_method(), drive_erase: false }, call.host))
}

pub(super) fn files(call: &mut CommandContext<'_>, (): ()) -> HandlerResult {
    let media = &call.device.media;
    let epoch = call.device.media.epoch();
    let Some(volume) = media.volume()? else { return reply(Body::empty()) };
    let lines = (0..volume.catalog.files().len()).map(move |n| {
        let file = &volume.catalog.files()[n];
        let start = irig_time(file.times.created());
        let end = irig_time(file.times.closed());
        format!("{} {} {} {} {start} {end}", n + 1, file.name, file.start, file.size())
    });
    reply(Body::lines(lines).until_sanitize(media, epoch))
}

pub(super) enum MediaQuery {
    Space,
    Physical,
    Protocols,
}

pub(super) fn read_media(words: &[&str]) -> Option<MediaQuery> {
    match words {
        [] => Some(MediaQuery::Space),
        ["P"] => Some(MediaQuery::Physical),
        ["E"] => Some(MediaQuery::Protocols),
        _ => None,
    }
}

pub(super) fn media(call: &mut CommandContext<'_>, query: MediaQuery) -> HandlerResult {
    let media = &call.device.media;
    line(match query {
        MediaQuery::Space => {
            let disk = media.disk()?;
            let free = disk.volume()?.map_or(disk.blocks(), |volume| volume.free_blocks);
            format!("MEDIA {} {} {free}", disk.block_size(), disk.blocks().saturating_sub(free))
        }
        MediaQuery::Physical => {
            let size = media.geometry().block_size();
            let page = media.geometry().page_size();
            format!("PHYSICAL {size} {} {} {page} 0", media.physical_blocks(), size.min(MAX_TRANSFER))
        }
        MediaQuery::Protocols => {
            format!("PROTOCOLS FTP ISCSI{}", if call.device.clock.has_ptp() { " PTP" } else { "" })
        }
    })
}
