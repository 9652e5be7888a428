//! Whole runs on small media in memory. The results are checked by inspecting the bytes.

mod caches;
mod errno;
mod history;
mod hostile;
mod most_used;
mod property;
mod reports;
mod steps;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rmm_media::*;

use crate::verify::{Expectation, Findings, Plan, verify};
use crate::*;
use hostile::HostileDrive;

const BLOCK: usize = 2048;
/// Forty blocks, and a short one that ends in mid-sector.
const SIZE: usize = 40 * BLOCK + 700;

fn geometry() -> Geometry {
    Layout { block_size: BLOCK as u32, page_size: 512, blocks_per_chip: 4, chips_per_board: 2 }.try_into().unwrap()
}

fn medium_with_secrets() -> Arc<Memory> {
    Arc::new(Memory::new(HostileDrive::new(SIZE, Default::default()).state().cells.clone()))
}

fn fault(id: u64, fault: FaultKind, clears_after: Option<u64>) -> BlockFault {
    BlockFault { id: BlockId(id), fault, clears_after }
}

fn faulty(inner: Arc<dyn Storage>, block: Vec<BlockFault>) -> Faulty {
    Faulty::new(inner, geometry(), &FaultPlan { block }).unwrap()
}

fn identity() -> MediumIdentity {
    MediumIdentity { description: Description { size: SIZE as u64, ..Description::default() }, drive: None }
}

fn begin(previous: Option<&RunState>, request: Request) -> RunState {
    let number = previous.map_or(1, |it| it.record.run.number + 1);
    let table = previous.map(RunState::lasting_table).unwrap_or_default();
    let mut run_state = RunState::begin(number, request, identity(), geometry(), BlockSize::MIN, &table);
    if let Some(previous) = previous {
        run_state.remember_acceptances(previous);
        run_state.remember_faults(previous);
    }
    run_state
}

fn new_run() -> RunState {
    begin(None, Request::default())
}

/// A run owner that keeps the last saved run state, as a state folder does. Its pauses advance only simulated time.
struct SavingOwner<'a> {
    run_state: RunState,
    drive: Option<&'a HostileDrive>,
}

impl<'a> SavingOwner<'a> {
    fn on(drive: &'a HostileDrive, run_state: &RunState) -> Self {
        Self { run_state: run_state.clone(), drive: Some(drive) }
    }
}

impl RunOwner for SavingOwner<'_> {
    fn save(&mut self, run_state: &RunState) -> io::Result<()> {
        self.run_state = serde_json::from_str(&serde_json::to_string(run_state)?)?;
        Ok(())
    }

    fn progress(&mut self, activity: Activity) -> bool {
        activity.work.done <= activity.work.total
    }

    fn pause(&mut self, time: Duration) {
        if let Some(drive) = self.drive {
            drive.state().advance_time(time);
        }
    }
}

fn run(medium: &dyn Storage, mut run_state: RunState) -> RunState {
    let mut owner = SavingOwner { run_state: run_state.clone(), drive: None };
    start_or_resume(medium, &mut run_state, &mut owner).unwrap();
    run_state
}

/// Runs until the verdict is a pass, accepting every failed block as an operator may.
fn run_to_the_end(medium: &dyn Storage, mut run_state: RunState) -> RunState {
    for _ in 0..3 {
        for block in run_state.record.failed().collect::<Vec<_>>() {
            assert!(run_state.record.accept(block));
        }
        run_state = run(medium, run_state);
    }
    assert_eq!(run_state.verdict(), Verdict::Pass);
    run_state
}

/// Verifies that `medium` holds the completion volume, with the blocks of `table` mapped out.
fn verify_completion(medium: &dyn Storage, table: &Table) -> Findings {
    let plan =
        Plan { expectation: Expectation::Completion(BlockSize::MIN), geometry: geometry(), table, sampling: None };
    verify(medium, &plan, drop)
}
