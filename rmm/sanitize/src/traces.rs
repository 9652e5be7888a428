//! Telling by its contents whether a medium is the one that an unfinished run was on. Two cards in
//! one reader have the same serial number, and some disks have none.

use rmm_media::Storage;

use crate::completion::Completion;
use crate::{Record, Step};

const SECTOR: u64 = 512;
const SAMPLES: u64 = 64;
/// Wherever its block size puts it, a directory begins within this.
const HEAD: u64 = (1 << 20) + SECTOR;

impl Record {
    /// Whether the places that the run has covered show only what it writes. One that has saved no
    /// progress is looked for where it begins. `None` if no such place can be read.
    pub fn has_left_traces_on(&self, raw: &dyn Storage) -> Option<bool> {
        let run = &self.run;
        let passes = run.request.method.passes();
        let covered = match run.offset {
            _ if run.step != passes[0] => run.medium.size,
            0 => HEAD.min(run.medium.size),
            offset => offset,
        };
        let has_begun_completion =
            run.evidence.iter().any(|it| it.step == Step::Completion) || run.step == Step::Completion;
        // What a drive's own erase leaves is up to the drive.
        let has_driven = run.request.drive_erase && (has_begun_completion || run.step == Step::DriveErase);
        let volume = Completion { block_size: run.block_size, size: self.usable_size(), has_directory: true };
        let directory = self.extents().first().map(|good| good.raw.start + run.block_size.bytes());
        // A partition table or a directory is the surest sign of use.
        let heads = std::iter::successors(Some(SECTOR), |at| Some(at * 2)).take_while(|&at| at < HEAD);
        let places = heads.chain(directory).chain((0..SAMPLES).map(|n| covered / SECTOR * n / SAMPLES * SECTOR));
        let is_ours = |sector: &[u8]| {
            let is_uniform = sector.iter().all(|&byte| byte == sector[0]);
            let is_written = passes.iter().any(|pass| pass.pattern().unwrap_or(0xFF) == sector[0]);
            let is_pattern = is_uniform && (is_written || has_driven);
            is_pattern || (has_begun_completion && volume.may_hold(sector))
        };
        let verdicts = places
            .filter(|&at| at + SECTOR <= covered && self.table.standing(self.geometry.block_at(at)).is_none())
            .filter_map(|at| {
                let mut sector = [0; SECTOR as usize];
                raw.read_direct(&mut sector, at).ok().map(|()| is_ours(&sector))
            });
        verdicts.reduce(|all, one| all && one)
    }
}
