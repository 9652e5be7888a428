//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

use std::sync::Arc;

use rmm_device::Device;
use rmm_journal::Journal;
use rmm_media::{Bay, Faulty};
use rmm_net::Shaper;

use crate::Injector;
use crate::injector::Subject;

#[deprecated = "a `Device` has its own layers"]
#[doc(hidden)]
#[derive(Clone)]
pub struct Parts {
    pub device: Arc<Device>,
    pub bay: Arc<Bay>,
    pub faulty: Arc<Faulty>,
}

fn subject(Parts { device, faulty, .. }: Parts, journal: Arc<Journal>) -> Subject {
    device.set_journal(journal);
    Subject { device, faulty }
}

impl Injector {
    #[deprecated = "use `Injector::for_device`"]
    #[doc(hidden)]
    pub fn new(parts: Parts, journal: Arc<Journal>) -> Arc<Self> {
        Self::for_subject(subject(parts, journal), Arc::default())
    }

    #[deprecated = "use `unless_pulled`"]
    #[doc(hidden)]
    pub fn follow(&self, poll: impl FnOnce() -> Option<Parts>) {
        self.change_subject(|| poll().map(|parts| subject(parts, self.journal.clone())));
    }

    #[deprecated = "keep the journal that the device was given"]
    #[doc(hidden)]
    pub fn journal(&self) -> &Arc<Journal> {
        &self.journal
    }

    #[deprecated = "keep the shaper that the injector was given"]
    #[doc(hidden)]
    pub fn shaper(&self) -> &Arc<Shaper> {
        &self.shaper
    }

    #[deprecated = "keep the device that the injector was given"]
    #[doc(hidden)]
    pub fn device(&self) -> Arc<Device> {
        self.subject.lock().device.clone()
    }
}
