//! The commands on physical blocks (10.9.12 of the 2009 edition). Some come in pairs, where the second command must
//! directly follow the first.

use std::io::Cursor;

use rmm_device::Acceptance;
use rmm_journal::Rule;
use rmm_media::BlockId;

use crate::definition::{CommandContext, HandlerResult, Outcome, empty_reply, reply};
use crate::reply::{Body, Failure};
use crate::words::hexadecimal;

const BYTES_PER_LINE: usize = 32;

/// The operation that the first command of a pair has prepared for the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PreparedOperation {
    List,
    Read(BlockId),
    Write(BlockId),
}

/// Whether a command is the first or the second of its pair.
pub(super) enum PairStep<T> {
    First(T),
    Second,
}

pub(super) fn block(word: &str) -> Option<BlockId> {
    hexadecimal(word).map(BlockId)
}

fn prepare(call: &mut CommandContext<'_>, first: PreparedOperation) -> HandlerResult {
    call.next.prepared = Some(first);
    reply(Body::empty())
}

fn refuse_out_of_sequence(call: &mut CommandContext<'_>, rule: Rule) -> HandlerResult {
    call.rule = Some(rule);
    Err(Failure::InvalidMode)
}

pub(super) fn read_bblist(words: &[&str]) -> Option<PairStep<()>> {
    match words {
        [] => Some(PairStep::First(())),
        ["R"] => Some(PairStep::Second),
        _ => None,
    }
}

pub(super) fn bblist(call: &mut CommandContext<'_>, step: PairStep<()>) -> HandlerResult {
    let failed = call.device.media.failed_blocks();
    match (step, call.previous.prepared) {
        (PairStep::First(()), _) if failed.is_ok() => prepare(call, PreparedOperation::List),
        (PairStep::First(()), _) => refuse_out_of_sequence(call, Rule::COMMAND_BBLIST),
        (PairStep::Second, Some(PreparedOperation::List)) => {
            reply(Body::lines(failed?.into_iter().map(|block| block.to_string())))
        }
        (PairStep::Second, _) => refuse_out_of_sequence(call, Rule::COMMAND_BBLIST_R),
    }
}

pub(super) enum BlockRead {
    Text(BlockId),
    Binary(PairStep<BlockId>),
}

/// Reads the parameters of `.BBREAD`. A lone `D` is the keyword, so block 13 must be written `0D`.
pub(super) fn read_bbread(words: &[&str]) -> Option<BlockRead> {
    match words {
        [id] if *id != "D" => block(id).map(BlockRead::Text),
        _ => read_pbwrite(words).map(BlockRead::Binary),
    }
}

pub(super) fn bbread(call: &mut CommandContext<'_>, request: BlockRead) -> HandlerResult {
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
        (BlockRead::Binary(PairStep::First(block)), _) => {
            media.accessible_range(block, false)?;
            prepare(call, PreparedOperation::Read(block))
        }
        (BlockRead::Binary(PairStep::Second), Some(PreparedOperation::Read(block))) => {
            // Over Telnet the reply carries no length, so a short last block is padded.
            let mut data = media.read_block(block)?;
            data.resize(media.geometry().block_size() as usize, 0xFF);
            Ok(Outcome::Binary(data.len(), Body::text(Cursor::new(data)).until_sanitize(media, epoch).binary()))
        }
        (BlockRead::Binary(PairStep::Second), _) => refuse_out_of_sequence(call, Rule::COMMAND_BBREAD_D),
    }
}

pub(super) fn read_pbwrite(words: &[&str]) -> Option<PairStep<BlockId>> {
    match words {
        ["P", id] => block(id).map(PairStep::First),
        ["D"] => Some(PairStep::Second),
        _ => None,
    }
}

pub(super) fn pbwrite(call: &mut CommandContext<'_>, step: PairStep<BlockId>) -> HandlerResult {
    match (step, call.previous.prepared) {
        (PairStep::First(block), _) => {
            call.device.media.accessible_range(block, true)?;
            prepare(call, PreparedOperation::Write(block))
        }
        (PairStep::Second, Some(PreparedOperation::Write(block))) => Ok(Outcome::TakeBlock(block)),
        (PairStep::Second, _) => refuse_out_of_sequence(call, Rule::COMMAND_PBWRITE_D),
    }
}

pub(super) fn bbsecure(call: &mut CommandContext<'_>, block: BlockId) -> HandlerResult {
    let acceptance = Acceptance { name: None, host: call.host.clone(), blocks: vec![(block, None)] };
    empty_reply(call.device.media.accept_blocks(&acceptance))
}
