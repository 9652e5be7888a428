//! Names that were released and have since moved. They keep working, and this project does not use them.
#![allow(deprecated)]

use std::sync::Arc;

use rmm_device::Device;
use rmm_journal::Journal;
use rmm_media::{Bay, Faulty};
use rmm_net::Shaper;

use crate::injector::TargetModule;
use crate::{Error, Injector, Script, Step};

#[deprecated = "a `Device` has its own layers"]
#[doc(hidden)]
#[derive(Clone)]
pub struct Parts {
    pub device: Arc<Device>,
    pub bay: Arc<Bay>,
    pub faulty: Arc<Faulty>,
}

fn target(Parts { device, faulty, .. }: Parts, journal: Arc<Journal>) -> TargetModule {
    device.set_journal(journal);
    TargetModule { device, faulty }
}

impl Step {
    #[deprecated = "use `entries`"]
    #[doc(hidden)]
    pub fn keys(&self) -> Vec<(String, serde_json::Value)> {
        self.entries()
    }
}

impl Injector {
    #[deprecated = "use `Injector::for_device`"]
    #[doc(hidden)]
    pub fn new(parts: Parts, journal: Arc<Journal>) -> Arc<Self> {
        Self::for_target(target(parts, journal), Arc::default())
    }

    #[deprecated = "use `apply_step`"]
    #[doc(hidden)]
    pub fn take(&self, step: Step) -> Result<(), Error> {
        self.apply_step(step)
    }

    #[deprecated = "use `play_script`"]
    #[doc(hidden)]
    pub fn perform(self: &Arc<Self>, script: Script) -> Result<(), Error> {
        self.play_script(script)
    }

    #[deprecated = "use `unless_pulled`"]
    #[doc(hidden)]
    pub fn follow(&self, poll: impl FnOnce() -> Option<Parts>) {
        self.change_target(|| poll().map(|parts| target(parts, self.journal.clone())));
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
        self.target.lock().device.clone()
    }
}
