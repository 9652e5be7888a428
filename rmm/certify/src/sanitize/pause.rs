//! Takes the runs that have paused through a power cycle of their media.

use anyhow::anyhow;

use super::Subject;
use super::batch::{MakeDevice, MediumTask};
use crate::power_cycle::{self, AskForCycle, Departing, Returned};

/// Closes the media of the `paused` tasks, and has the user cycle their power. Returns each task's index, with a new
/// task for the medium or the reason why there is none.
pub(super) fn cycle_power(
    paused: Vec<MediumTask>,
    make_device: MakeDevice<'_>,
    ask: AskForCycle<'_>,
) -> anyhow::Result<Vec<(usize, anyhow::Result<MediumTask>)>> {
    if paused.is_empty() {
        return Ok(Vec::new());
    }
    let mut departing = Vec::new();
    let mut closed = Vec::new();
    for MediumTask { index, subject, device, copies, .. } in paused {
        // The count is from when the run paused, which may be before the station was last switched off.
        let count =
            device.media.history().dossier.as_ref().and_then(|run| run.annex.health_after.as_ref()?.power_cycles);
        departing.push(Departing::new(&subject.opened, count)?);
        device.media.remove();
        device.folder.release();
        closed.push((index, subject.name, copies));
    }
    let all_returned = match power_cycle::cycle(&departing, ask) {
        Ok(all_returned) => all_returned,
        Err(error) => departing.iter().map(|_| Err(anyhow!("{error:#}"))).collect(),
    };
    let mut tasks = Vec::new();
    for ((index, name, copies), returned) in closed.into_iter().zip(all_returned) {
        let task = returned.and_then(|Returned { path, state, cycle }| {
            let subject = Subject::reopen(name, &path, state.as_deref())?;
            Ok(MediumTask { power_cycle: Some(cycle), ..MediumTask::new(index, subject, copies, make_device)? })
        });
        tasks.push((index, task));
    }
    Ok(tasks)
}
