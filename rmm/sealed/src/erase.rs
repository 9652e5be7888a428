//! The module's own sanitize, and the host's side of its bad-block procedure (10.9.12 of the 2009 edition).

use anyhow::{Context, bail, ensure};
use rmm_ground::{Commands, Error, Patience, Status, Waiting, error_code, note_each_tenth, text_of};
use rmm_jobs::Progress;
use rmm_media::BlockId;
use rmm_sanitize::file_digest;
use serde::{Deserialize, Serialize};

use crate::contents::{Contents, OldSectors};

/// The most blocks that are read and shown. A module with more is beyond a review.
const MAX_FAILED_BLOCKS: usize = 1024;
/// The reply of a module that does not know a command.
const INVALID_COMMAND: u8 = 0;

/// A block that the module says it could not erase.
#[derive(Clone, Deserialize, Serialize)]
pub struct FailedBlock {
    pub id: BlockId,
    /// The digest of the bytes that `.BBREAD` gave, or `None` if it gave none.
    pub sha256: Option<String>,
    pub contents: Option<Contents>,
    pub is_accepted: bool,
}

/// Sends `.SANITIZE`, or `.DECLASSIFY` to a module that does not know that. Returns the command that was taken.
pub(crate) fn send(commands: &mut Commands, patience: Patience<'_>) -> anyhow::Result<&'static str> {
    for command in [".SANITIZE", ".DECLASSIFY"] {
        let reply = match commands.ask_once(command) {
            // The command may have arrived before the connection broke.
            Err(Error::Link(_) | Error::Unreachable(_)) if commands.status(patience)?.state == Status::SANITIZING => {
                return Ok(command);
            }
            Err(Error::Link(_) | Error::Unreachable(_)) => commands.ask_once(command)?,
            reply => reply?,
        };
        match error_code(&reply) {
            None => return Ok(command),
            Some(INVALID_COMMAND) => {}
            Some(_) => bail!("the module refuses {command} with {}", text_of(&reply)),
        }
    }
    bail!("the module knows neither .SANITIZE nor .DECLASSIFY")
}

/// Asks for the module's state until its work has ended, and returns the last one.
pub(crate) fn follow(
    commands: &mut Commands,
    patience: Patience<'_>,
    progress: &dyn Progress,
) -> anyhow::Result<Status> {
    let waiting = Waiting { for_progress: patience.timeout, ..Waiting::AFTER_COMMAND };
    commands.follow(waiting, patience, note_each_tenth(progress))
}

/// The identifiers of the blocks that the module lists as unsecured.
pub(crate) fn list_failed(commands: &mut Commands, patience: Patience<'_>) -> anyhow::Result<Vec<BlockId>> {
    let reply = commands.query(&[".BBLIST", ".BBLIST R"], patience)?;
    let mut blocks = Vec::new();
    for word in String::from_utf8_lossy(&reply).split_ascii_whitespace() {
        ensure!(blocks.len() < MAX_FAILED_BLOCKS, "the module lists over {MAX_FAILED_BLOCKS} failed blocks");
        let id = u64::from_str_radix(word, 16).ok();
        blocks.push(BlockId(id.with_context(|| format!("{:?} in .BBLIST R is no block", text_of(word.as_bytes())))?));
    }
    Ok(blocks)
}

/// Reads a failed block. Returns its description, and its bytes if the module gives them.
pub(crate) fn read_failed(
    commands: &mut Commands,
    id: BlockId,
    old: &OldSectors,
    patience: Patience<'_>,
) -> anyhow::Result<(FailedBlock, Option<Vec<u8>>)> {
    let bytes = commands.query(&[&format!(".BBREAD P {id}"), ".BBREAD D"], patience).ok();
    patience.check_not_stopped()?;
    let count = |bytes: &[u8]| {
        let mut contents = Contents::default();
        contents.count(bytes, 0, old);
        contents
    };
    let found = bytes.as_deref();
    Ok((FailedBlock { id, sha256: found.map(file_digest), contents: found.map(count), is_accepted: false }, bytes))
}

/// Sends `.BBSECURE`. It is not sent again if the connection breaks, since the module may be another by then.
pub(crate) fn accept(commands: &mut Commands, id: BlockId, patience: Patience<'_>) -> anyhow::Result<()> {
    // The connection may have timed out while the operator looked at the block.
    commands.check_identity(patience)?;
    let reply = commands.ask_once(&format!(".BBSECURE {id}"))?;
    ensure!(error_code(&reply).is_none(), "the module refuses .BBSECURE {id} with {}", text_of(&reply));
    Ok(())
}

/// The size of a physical block, if `.MEDIA P` gives it.
pub(crate) fn physical_block_size(commands: &mut Commands, patience: Patience<'_>) -> Option<u64> {
    text_of(&commands.query(&[".MEDIA P"], patience).ok()?).split(' ').find_map(|word| word.parse().ok())
}
