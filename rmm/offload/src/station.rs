//! Runs an order on all of its modules, side by side.

use std::fs::File;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use parking_lot::Mutex;
use rmm_ground::{Identity, Link};
use rmm_jobs::Progress;
use rmm_jobs::copy_out::Listing;

use crate::filing::Filing;
use crate::{Log, Order, cartridge, control};

/// The most modules that are read at once. The others wait their turn, which bounds the memory.
const MAX_AT_ONCE: usize = 16;

pub struct DownloadStation {
    pub order: Order,
    pub(crate) filing: Filing,
    /// Keeps the folders of finished cartridges locked, so that a twin in the same run gets a folder of its own.
    pub(crate) folder_locks: Mutex<Vec<File>>,
}

/// What the operator is shown of a cartridge before agreeing to its erase.
pub struct Preview {
    pub identity: Identity,
    pub listing: Listing,
}

impl DownloadStation {
    /// Checks the order, and opens the station that signs. No module is asked yet.
    pub fn open(order: Order, progress: &dyn Progress) -> anyhow::Result<Self> {
        order.check(progress)?;
        Ok(Self { filing: Filing::open(&order)?, order, folder_locks: Mutex::default() })
    }

    /// Lists each module's cartridge. `progress` has one entry for each module.
    pub fn preview(&self, progress: &[impl Progress + Sync]) -> Vec<anyhow::Result<Preview>> {
        self.side_by_side(|index| {
            let address = &self.order.modules[index];
            let mut link = Link::new(address.clone(), self.order.wire, self.order.retries, &progress[index]);
            let listing = link.list()?;
            Ok(Preview { identity: control::identify(address, &mut link).0, listing })
        })
    }

    /// Downloads each module. With `previews`, only a cartridge that is still as its preview has it can be erased.
    /// An error means that nothing of that module was copied.
    pub fn run(
        &self,
        previews: Option<&[anyhow::Result<Preview>]>,
        progress: &[impl Progress + Sync],
    ) -> Vec<anyhow::Result<Log>> {
        self.side_by_side(|index| {
            let is_agreed_to = |listing: &Listing| match previews {
                Some(previews) => previews[index].as_ref().is_ok_and(|preview| preview.listing == *listing),
                None => true,
            };
            let result = cartridge::download(self, &self.order.modules[index], is_agreed_to, &progress[index]);
            progress[index].end();
            result
        })
    }

    /// Runs `work` on the index of each module, and returns the results in the modules' order.
    fn side_by_side<T: Send>(&self, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
        let count = self.order.modules.len();
        let next = AtomicUsize::new(0);
        let take_turns = || {
            let mut results = Vec::new();
            while let index = next.fetch_add(1, Relaxed)
                && index < count
            {
                results.push((index, work(index)));
            }
            results
        };
        let mut results = thread::scope(|scope| {
            // Where no thread can be started, this one does all the work.
            let start = |_| thread::Builder::new().spawn_scoped(scope, take_turns).ok();
            let helpers: Vec<_> = (1..count.min(MAX_AT_ONCE)).filter_map(start).collect();
            let mut results = take_turns();
            for helper in helpers {
                results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            results
        });
        results.sort_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }
}
