//! The bad-block table (Appendix 10-A). Its entries that failed step h are the failed-erase table.

use std::collections::BTreeMap;

use jiff::Timestamp;
use rmm_media::BlockId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Step;

/// The most bad blocks in a table, which bounds memory use and report size. A medium with more must be destroyed.
pub const MAX_BAD_BLOCKS: usize = 16_384;

/// How a block was found to be bad.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Circumstance {
    EraseFailure,
    WriteFailure,
    ReadFailure,
    DataError,
}

/// A bad block's erase status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum EraseStatus {
    /// The block waits for step h.
    Unsecured,
    /// The block failed step h, and may still hold user data.
    Failed,
    /// The block passed both loops of step h.
    Secured,
    /// The block failed step h, and an operator accepted it with `.BBSECURE`.
    Accepted,
}

impl EraseStatus {
    /// The "secure erased" flag of Appendix 10-B.
    pub fn is_secure(self) -> bool {
        matches!(self, Self::Secured | Self::Accepted)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema, Serialize)]
pub struct BadBlock {
    pub circumstance: Circumstance,
    pub found_in_step: Step,
    pub found_in_run: u32,
    pub standing: EraseStatus,
    /// Pages that still had unexpected ones after the write-zeros loop, or could not be checked.
    pub pages_with_ones: u32,
    /// Pages that still had unexpected zeros after the write-ones loop, or could not be checked.
    pub pages_with_zeros: u32,
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub accepted_at: Option<Timestamp>,
}

impl BadBlock {
    pub(crate) fn found(circumstance: Circumstance, found_in_step: Step, found_in_run: u32) -> Self {
        Self {
            circumstance,
            found_in_step,
            found_in_run,
            standing: EraseStatus::Unsecured,
            pages_with_ones: 0,
            pages_with_zeros: 0,
            accepted_at: None,
        }
    }

    pub(crate) fn unsecure(&mut self) {
        self.standing = EraseStatus::Unsecured;
        self.accepted_at = None;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Table {
    pub(crate) entries: BTreeMap<BlockId, BadBlock>,
    /// The good blocks that are set aside for the table's copy on the medium, in ascending order.
    #[serde(skip)]
    pub(crate) label_blocks: Vec<BlockId>,
}

impl Table {
    /// Makes every block wait for step h again.
    pub(crate) fn unsecure_all(&mut self) {
        for entry in self.entries.values_mut() {
            entry.unsecure();
        }
    }

    /// The bad blocks, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = (BlockId, &BadBlock)> + Clone {
        self.entries.iter().map(|(&id, entry)| (id, entry))
    }

    pub fn ids(&self) -> impl Iterator<Item = BlockId> {
        self.entries.keys().copied()
    }

    /// Every block that hosts do not see, in ascending order: the bad blocks and the label's blocks.
    pub fn mapped_out(&self) -> Vec<BlockId> {
        let mut blocks: Vec<_> = self.ids().chain(self.label_blocks.iter().copied()).collect();
        blocks.sort_unstable();
        blocks.dedup();
        blocks
    }

    pub fn label_blocks(&self) -> &[BlockId] {
        &self.label_blocks
    }

    /// The erase status of `block`, or `None` if the block is not bad.
    pub fn standing(&self, block: BlockId) -> Option<EraseStatus> {
        self.entries.get(&block).map(|entry| entry.standing)
    }

    /// The bad blocks that have the erase status `standing`.
    pub fn with_standing(&self, standing: EraseStatus) -> impl Iterator<Item = BlockId> {
        self.iter().filter(move |(_, entry)| entry.standing == standing).map(|(id, _)| id)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

impl FromIterator<(BlockId, BadBlock)> for Table {
    fn from_iter<I: IntoIterator<Item = (BlockId, BadBlock)>>(entries: I) -> Self {
        Self { entries: entries.into_iter().collect(), label_blocks: Vec::new() }
    }
}
