//! Telling by its contents whether a medium is the one that an unfinished run was on. Two cards in
//! one reader have the same serial number, and some disks have none.

use rmm_media::Storage;

use crate::{Record, Step};

const SECTOR: u64 = 512;
const SAMPLES: u64 = 64;

impl Record {
    /// Whether the places that the run has covered show only what it writes. `None` if it has
    /// covered none.
    pub fn has_left_traces_on(&self, raw: &dyn Storage) -> Option<bool> {
        let run = &self.run;
        let covered = if run.step == run.request.method.passes()[0] { run.offset } else { run.medium.size };
        let has_begun_completion =
            run.evidence.iter().any(|it| it.step == Step::Completion) || run.step == Step::Completion;
        let directory = run.block_size.bytes()..2 * run.block_size.bytes();
        // A partition table or a directory is the surest sign of use.
        let places =
            [0, directory.start].into_iter().chain((1..SAMPLES).map(|n| covered / SECTOR * n / SAMPLES * SECTOR));
        let is_ours = |sector: &[u8]| {
            let is_uniform = sector.iter().all(|&byte| byte == sector[0]);
            let is_pattern = is_uniform && ([0xFF, 0x55, 0xAA].contains(&sector[0]) || run.request.drive_erase);
            is_pattern || (has_begun_completion && sector.windows(6).any(|word| word == b"Secure"))
        };
        let verdicts = places
            .filter(|&at| at + SECTOR <= covered && self.table.standing(self.geometry.block_at(at)).is_none())
            .filter(|&at| {
                !has_begun_completion || at >= directory.end + self.table.len() as u64 * self.geometry.block_size()
            })
            .filter_map(|at| {
                let mut sector = [0; SECTOR as usize];
                raw.read_direct(&mut sector, at).ok().map(|()| is_ours(&sector))
            });
        verdicts.reduce(|all, one| all && one)
    }
}
