//! The commands on physical blocks (10.9.12 of the 2009 edition). Some come in pairs, whose second
//! must follow the first at once.

use std::io::Cursor;

use rmm_journal::Rule;
use rmm_media::BlockId;

use crate::definition::{Answer, Call, Outcome, done, reply};
use crate::reply::{Body, Failure};
use crate::words::hexadecimal;

const BYTES_PER_LINE: usize = 32;

/// The first of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Prepared {
    List,
    Read(BlockId),
    Write(BlockId),
}

/// Which of a pair a command is.
pub(super) enum Half<T> {
    First(T),
    Second,
}

pub(super) fn block(word: &str) -> Option<BlockId> {
    hexadecimal(word).map(BlockId)
}

fn prepared(call: &mut Call<'_>, first: Prepared) -> Answer {
    call.next.prepared = Some(first);
    reply(Body::empty())
}

fn out_of_turn(call: &mut Call<'_>, rule: Rule) -> Answer {
    call.rule = Some(rule);
    Err(Failure::InvalidMode)
}

pub(super) fn read_bblist(words: &[&str]) -> Option<Half<()>> {
    match words {
        [] => Some(Half::First(())),
        ["R"] => Some(Half::Second),
        _ => None,
    }
}

pub(super) fn bblist(call: &mut Call<'_>, half: Half<()>) -> Answer {
    let failed = call.device.media.failed_blocks();
    match (half, call.previous.prepared) {
        (Half::First(()), _) if failed.is_ok() => prepared(call, Prepared::List),
        (Half::First(()), _) => out_of_turn(call, Rule::COMMAND_BBLIST),
        (Half::Second, Some(Prepared::List)) => reply(Body::lines(failed?.into_iter().map(|block| block.to_string()))),
        (Half::Second, _) => out_of_turn(call, Rule::COMMAND_BBLIST_R),
    }
}

pub(super) enum BlockRead {
    Text(BlockId),
    Binary(Half<BlockId>),
}

/// A lone `D` is the keyword. Block 13 is `0D`.
pub(super) fn read_bbread(words: &[&str]) -> Option<BlockRead> {
    match words {
        [id] if *id != "D" => block(id).map(BlockRead::Text),
        _ => read_pbwrite(words).map(BlockRead::Binary),
    }
}

pub(super) fn bbread(call: &mut Call<'_>, request: BlockRead) -> Answer {
    let media = &call.device.media;
    let epoch = call.device.media.epoch();
    match (request, call.previous.prepared) {
        (BlockRead::Text(block), _) => {
            let data = media.read_block(block)?;
            let length = data.len();
            let line = move |start: usize| {
                let bytes: Vec<_> =
                    data[start..].iter().take(BYTES_PER_LINE).map(|byte| format!("{byte:02X}")).collect();
                bytes.join(" ")
            };
            reply(Body::lines((0..length).step_by(BYTES_PER_LINE).map(line)).until_sanitize(media, epoch))
        }
        (BlockRead::Binary(Half::First(block)), _) => {
            media.reach_block(block, false)?;
            prepared(call, Prepared::Read(block))
        }
        (BlockRead::Binary(Half::Second), Some(Prepared::Read(block))) => {
            // Over Telnet nothing else tells the length, so a short last block is filled up.
            let mut data = media.read_block(block)?;
            data.resize(media.geometry().block_size() as usize, 0xFF);
            Ok(Outcome::Binary(data.len(), Body::text(Cursor::new(data)).until_sanitize(media, epoch).binary()))
        }
        (BlockRead::Binary(Half::Second), _) => out_of_turn(call, Rule::COMMAND_BBREAD_D),
    }
}

pub(super) fn read_pbwrite(words: &[&str]) -> Option<Half<BlockId>> {
    match words {
        ["P", id] => block(id).map(Half::First),
        ["D"] => Some(Half::Second),
        _ => None,
    }
}

pub(super) fn pbwrite(call: &mut Call<'_>, half: Half<BlockId>) -> Answer {
    match (half, call.previous.prepared) {
        (Half::First(block), _) => {
            call.device.media.reach_block(block, true)?;
            prepared(call, Prepared::Write(block))
        }
        (Half::Second, Some(Prepared::Write(block))) => Ok(Outcome::TakeBlock(block)),
        (Half::Second, _) => out_of_turn(call, Rule::COMMAND_PBWRITE_D),
    }
}

pub(super) fn bbsecure(call: &mut Call<'_>, block: BlockId) -> Answer {
    done(call.device.media.accept_block(block))
}
