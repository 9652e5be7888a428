//! Watches media while the user cycles their power, finds them again, and says how each cycle is known.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use rmm_cartridge::OpenedMedium;
use rmm_media::{Access, Backing, Candidate};
use rmm_sanitize::{MediumIdentity, PowerCycle};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a medium may take to come back after the user's confirmation.
const RETURN_TIMEOUT: Duration = Duration::from_secs(30);
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);

/// Asks the user to cycle the power of the media at these paths, and returns once the user has confirmed that.
pub type AskForCycle<'a> = &'a dyn Fn(&[&Path]) -> anyhow::Result<()>;

/// What is known of a medium before its power is cycled.
pub(crate) struct Departing {
    path: PathBuf,
    state: Option<PathBuf>,
    identity: MediumIdentity,
    /// The drive's count of power cycles, if it gives one.
    count: Option<u64>,
}

/// A medium that is back after its power cycle.
pub(crate) struct Returned {
    /// Its path, which may have changed.
    pub path: PathBuf,
    pub state: Option<PathBuf>,
    pub cycle: PowerCycle,
}

impl Departing {
    /// Notes `opened`, which the caller must then close. Only a rise above `count` is evidence of a cycle.
    pub fn new(opened: &OpenedMedium, count: Option<u64>) -> anyhow::Result<Self> {
        Ok(Self { path: opened.path.clone(), state: opened.state.clone(), identity: opened.identity()?, count })
    }

    /// Finds the medium again. `was_away` says whether it was seen to be gone.
    fn find(&self, was_away: bool) -> anyhow::Result<Returned> {
        let deadline = Instant::now() + RETURN_TIMEOUT;
        let opened = loop {
            if let Some(opened) = self.search() {
                break opened;
            }
            // An image does not come back by itself, and another medium in its place will not leave.
            let may_yet_come = self.identity.description.serial.is_some() || !is_present(&self.path);
            if !may_yet_come || Instant::now() >= deadline {
                bail!("the medium is not back, or does not show what it showed before the power cycle");
            }
            std::thread::sleep(SEARCH_INTERVAL);
        };
        let cycle = match (self.count, power_cycle_count(&opened)) {
            (Some(before), Some(after)) => {
                ensure!(
                    after > before,
                    "the drive has counted no power cycle; cut its power, and not only its data cable"
                );
                PowerCycle::DriveCount { before, after }
            }
            _ if was_away => PowerCycle::Reconnection,
            _ => PowerCycle::OperatorsWord,
        };
        Ok(Returned { path: opened.path, state: self.state.clone(), cycle })
    }

    /// Looks under the medium's old path, and then for the one disk that has its serial number.
    fn search(&self) -> Option<OpenedMedium> {
        if let Some(opened) = self.open_if_same(&self.path) {
            return Some(opened);
        }
        let description = &self.identity.description;
        description.serial.as_ref()?;
        let mut disks = Candidate::all().ok()?;
        disks.retain(|disk| disk.size == description.size);
        let mut matching: Vec<_> = disks.iter().filter_map(|disk| self.open_if_same(&disk.path)).collect();
        if matching.len() == 1 { matching.pop() } else { None }
    }

    fn open_if_same(&self, path: &Path) -> Option<OpenedMedium> {
        let opened = OpenedMedium::open(path, Access::Inspect, self.state.as_deref()).ok()?;
        let identity = opened.identity().ok().filter(|it| it.is_same(&self.identity))?;
        let waiting_run = opened.history.dossier.as_ref().filter(|run| run.waits_for_power_cycle());
        let is_runs_medium = waiting_run.is_none_or(|run| run.is_at_work_on(&*opened.medium, &identity) == Some(true));
        is_runs_medium.then_some(opened)
    }
}

pub(crate) fn power_cycle_count(opened: &OpenedMedium) -> Option<u64> {
    opened.medium.health()?.power_cycles
}

/// Has the user cycle the power of all `media`, and finds each again. Fails if the user does not confirm.
pub(crate) fn cycle(media: &[Departing], ask: AskForCycle<'_>) -> anyhow::Result<Vec<anyhow::Result<Returned>>> {
    let paths: Vec<_> = media.iter().map(|it| it.path.as_path()).collect();
    let were_away = watch_while(paths.len(), |index| is_present(paths[index]), || ask(&paths))?;
    Ok(media.iter().zip(were_away).map(|(medium, was_away)| medium.find(was_away)).collect())
}

/// Watches `count` things until `wait` returns. Says for each whether it was there at first, and was then seen gone.
pub fn watch_while(
    count: usize,
    is_present: impl Fn(usize) -> bool + Sync,
    wait: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<Vec<bool>> {
    let were_present: Vec<_> = (0..count).map(&is_present).collect();
    let mut were_away = vec![false; count];
    let (waiting, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let ended = ended;
            while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                for (index, was_away) in were_away.iter_mut().enumerate() {
                    *was_away = *was_away || (were_present[index] && !is_present(index));
                }
            }
        });
        let result = wait();
        drop(waiting);
        result
    })?;
    Ok(were_away)
}

/// Whether there is a medium at `path`. An empty reader has a device of no size.
fn is_present(path: &Path) -> bool {
    File::open(path).and_then(|mut file| file.seek(SeekFrom::End(0))).is_ok_and(|size| size > 0)
}
