//! A run on a sealed module: its order of steps, and the evidence that each adds to the report.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use rmm_cartridge::state_home::escaped;
use rmm_certify::filing::{Filed, Filing, report_path};
use rmm_device::ReportStage;
use rmm_ground::{Commands, Patience, Status};
use rmm_jobs::Progress;
use rmm_sanitize::{Action, Participant, Particulars};

use crate::disks::Before;
use crate::{FailedBlock, Module, Report, erase, look};

/// How often a module may go back to its bad-block list after acceptances.
const MAX_REVIEWS: usize = 4;
/// How many physical blocks a module may set aside for its map of bad ones.
const MAP_BLOCKS: u64 = 2;

/// What the user has asked for.
pub struct Order {
    pub particulars: Particulars,
    pub station: Option<PathBuf>,
    pub report: Option<PathBuf>,
    pub power_cycle: bool,
    /// Whether the operator is asked about the blocks that the module cannot erase.
    pub review: bool,
    /// How long the module may neither answer nor advance.
    pub timeout: Duration,
}

/// The person at the station.
pub trait Operator: Progress {
    /// Fails unless the operator confirms that the module is to be erased.
    fn confirm(&self, module: &Module) -> anyhow::Result<()>;

    /// Called when the work begins. Returns the flag that stops it.
    fn begin_work(&self) -> anyhow::Result<&AtomicBool>;

    /// Shows a failed `block` with its `bytes`, and returns whether the operator accepts it.
    fn accepts(&self, block: &FailedBlock, bytes: Option<&[u8]>) -> anyhow::Result<bool>;

    /// Returns once the operator has confirmed a cycle of the module's power.
    fn cycle_power(&self) -> anyhow::Result<()>;
}

pub struct Sanitized {
    pub report: Report,
    pub filed: Filed,
}

struct Run<'a> {
    module: Module,
    order: &'a Order,
    operator: &'a dyn Operator,
    patience: Patience<'a>,
    before: Before,
    report: Report,
}

/// Has `module` erase itself, once the operator has confirmed it, and checks the result. From then on every ending has
/// a signed report.
pub fn sanitize(mut module: Module, order: &Order, operator: &dyn Operator) -> anyhow::Result<Sanitized> {
    module.check_takes_commands()?;
    ensure!(!order.review || order.particulars.operator.is_some(), "--review needs your name; give --operator");
    let name = escaped(&module.identity().serial.unwrap_or_else(|| module.name.clone()));
    let json = order.report.as_deref().map(|path| report_path(path, &name)).transpose()?;
    let filing = Filing::new(order.station.as_deref(), json.as_deref())?;
    operator.confirm(&module)?;
    let patience = Patience { timeout: order.timeout, stop: operator.begin_work()? };
    commands_of(&mut module)?.check_identity(patience).context("nothing was erased")?;

    let mut id = [0; 16];
    getrandom::fill(&mut id).map_err(|error| anyhow!("{error}"))?;
    let began = Participant::now(Action::Began, order.particulars.operator.clone(), None);
    let mut report = Report::opening(hex::encode(id), module.description(), order.particulars.clone(), began);
    report.said.identity = module.identity();
    filing.file_report(&report, &report.run_id, report.pages(), ReportStage::Provisional)?;

    let mut run = Run { module, order, operator, patience, before: Before::default(), report };
    let result = run.take_steps();
    let Run { mut report, mut module, .. } = run;
    report.interruption = result.err().map(|error| format!("{error:#}"));
    report.said.reconnections = commands_of(&mut module)?.reconnections;
    report.conclude();
    let filed = filing.file_report(&report, &report.run_id, report.pages(), ReportStage::Final)?;
    Ok(Sanitized { report, filed })
}

fn commands_of(module: &mut Module) -> anyhow::Result<&mut Commands> {
    module.commands.as_mut().context("the module takes no dot commands")
}

impl Run<'_> {
    fn take_steps(&mut self) -> anyhow::Result<()> {
        let patience = self.patience;
        if commands_of(&mut self.module)?.status(patience)?.state == Status::SANITIZING {
            self.operator.note("The module is sanitizing already, and is followed.");
        } else {
            self.prepare()?;
            self.report.said.command = Some(erase::send(commands_of(&mut self.module)?, patience)?.into());
        }
        if !self.follow_to_the_end()? {
            return Ok(());
        }
        if self.order.power_cycle {
            self.report.power_cycle = Some(look::cycle_power(&mut self.module, || self.operator.cycle_power())?);
        }
        self.operator.note("Reading all that the module shows.");
        self.report.seen.read(&self.module, &self.before, patience, self.operator)?;
        self.report.judgement.judge_contents(&self.report.seen);
        commands_of(&mut self.module)?.check_identity(patience)?;
        self.judge_disks()
    }

    /// Notes what the disks hold, and plants the markers.
    fn prepare(&mut self) -> anyhow::Result<()> {
        let Some(address) = &self.module.disk_address else { return Ok(()) };
        for facts in &self.module.disks {
            if let Err(error) = self.before.prepare(address, facts, &self.report.run_id, self.patience) {
                // A module that has failed its last sanitize shows its size, and refuses every read.
                let state = commands_of(&mut self.module)?.status(self.patience)?.state;
                return if matches!(state, 0 | Status::BAD_BLOCKS_FOUND) { Ok(()) } else { Err(error) };
            }
        }
        let seen = &mut self.report.seen;
        seen.size_before = Some(self.report.medium.size).filter(|&size| size > 0);
        seen.had_data_before = self.before.had_data;
        seen.markers_planted = self.before.markers_planted;
        Ok(())
    }

    /// Follows the erase, and the reviews that it needs. Returns whether the module has come to show its media.
    fn follow_to_the_end(&mut self) -> anyhow::Result<bool> {
        for _ in 0..MAX_REVIEWS {
            let commands = commands_of(&mut self.module)?;
            let status = erase::follow(commands, self.patience, self.operator)?;
            let text = self.report.said.status.insert(status.text);
            let judgement = &mut self.report.judgement;
            match status.state {
                Status::SANITIZED => return Ok(true),
                Status::BAD_BLOCKS_FOUND => {}
                Status::IDLE => {
                    judgement
                        .doubts
                        .push(format!("The module has ended in {text}, and never said that it is sanitized."));
                    return Ok(true);
                }
                _ => {
                    judgement.problems.push(format!("The module has ended in {text}, which is no finished sanitize."));
                    return Ok(false);
                }
            }
            let failed = erase::list_failed(commands, self.patience)?;
            // The standard does not say which state follows the last acceptance.
            if failed.is_empty() && !self.report.said.failed_blocks.is_empty() {
                return Ok(true);
            }
            if failed.is_empty() || !self.review(&failed)? {
                break;
            }
        }
        let problem = "The module says that it could not erase some blocks, which may still hold data.";
        self.report.judgement.problems.push(problem.into());
        Ok(false)
    }

    /// Reads each of the `failed` blocks, and accepts those that the operator does. Returns whether that is all.
    fn review(&mut self, failed: &[rmm_media::BlockId]) -> anyhow::Result<bool> {
        let mut are_all_accepted = true;
        for &id in failed {
            let commands = commands_of(&mut self.module)?;
            let (mut block, bytes) = erase::read_failed(commands, id, &self.before.old_sectors, self.patience)?;
            let has_recording = block.contents.as_ref().is_some_and(|it| it.traces_of_recordings > 0);
            if has_recording {
                self.report.judgement.problems.push(format!("Block {id} holds traces of a recording."));
            } else if self.order.review && self.operator.accepts(&block, bytes.as_deref())? {
                erase::accept(commands, id, self.patience)?;
                block.is_accepted = true;
                let person = Participant::now(Action::Accepted, self.order.particulars.operator.clone(), None);
                self.report.participants.push(Participant { blocks: vec![id], ..person });
            }
            are_all_accepted &= block.is_accepted;
            self.report.said.failed_blocks.retain(|it| it.id != id);
            self.report.said.failed_blocks.push(block);
        }
        Ok(are_all_accepted)
    }

    /// Adds doubts unless the disks that were read are the erased module's, and all that it had.
    fn judge_disks(&mut self) -> anyhow::Result<()> {
        let block_size = erase::physical_block_size(commands_of(&mut self.module)?, self.patience);
        let Report { seen, said, judgement, medium, .. } = &mut self.report;
        if seen.files.is_some() {
            return Ok(());
        }
        let serials_before: Vec<_> = self.module.disks.iter().map(|it| &it.serial).collect();
        if !serials_before.is_empty() && !seen.disks.iter().map(|it| &it.serial).eq(serials_before) {
            judgement.problems.push("The disks after the erase are not the ones from before it.".into());
        }
        let has_modules_serial =
            said.identity.serial.is_some() && seen.disks.iter().any(|it| it.serial == said.identity.serial);
        if seen.markers_planted == 0 && !seen.had_data_before && !has_modules_serial {
            judgement.doubts.push(
                "Nothing shows that the disk that was read is this module's: it took no marker, showed no data before, and has another serial number.".into(),
            );
        }
        let accepted = said.failed_blocks.len() as u64;
        let explained = if accepted == 0 { 0 } else { (accepted + MAP_BLOCKS).saturating_mul(block_size.unwrap_or(0)) };
        let lost = medium.size.saturating_sub(seen.size());
        if lost > explained {
            judgement
                .doubts
                .push(format!("The module shows {lost} bytes fewer than before, which no host can read any more."));
        }
        if medium.size == 0 {
            medium.size = seen.size();
        }
        Ok(())
    }
}
