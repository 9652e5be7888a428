//! The `[physical]` table, whose sizes may have units.

use rmm_faults::Bytes;
use rmm_media::{Geometry, Layout};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PhysicalTable {
    block_size: Option<Bytes>,
    page_size: Option<Bytes>,
    blocks_per_chip: Option<u32>,
    chips_per_board: Option<u8>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "PhysicalTable")]
pub struct PhysicalGeometry(pub Geometry);

impl TryFrom<PhysicalTable> for PhysicalGeometry {
    type Error = &'static str;

    fn try_from(table: PhysicalTable) -> Result<Self, Self::Error> {
        let defaults = Layout::default();
        let size = |written: Option<Bytes>| written.map(|Bytes(size)| size.try_into().unwrap_or(u32::MAX));
        let layout = Layout {
            block_size: size(table.block_size).unwrap_or(defaults.block_size),
            page_size: size(table.page_size).unwrap_or(defaults.page_size),
            blocks_per_chip: table.blocks_per_chip.unwrap_or(defaults.blocks_per_chip),
            chips_per_board: table.chips_per_board.unwrap_or(defaults.chips_per_board),
        };
        layout.try_into().map(Self)
    }
}
