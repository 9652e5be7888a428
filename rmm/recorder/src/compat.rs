//! Deprecated aliases of released names that have moved. This workspace does not use them.
#![allow(deprecated)]

use std::sync::Arc;

use rmm_device::Device;

use crate::{Recorder, Settings};

#[deprecated = "use `rmm_device::recorder::Channels`"]
#[doc(hidden)]
pub type Channels = rmm_device::recorder::Channels;

#[deprecated = "use `rmm_device::recorder::Destination`"]
#[doc(hidden)]
pub type Destination = rmm_device::recorder::Destination;

#[deprecated = "use `rmm_device::recorder::Lamp`"]
#[doc(hidden)]
pub type Lamp = rmm_device::recorder::Lamp;

#[deprecated = "use `rmm_device::recorder::Lamps`"]
#[doc(hidden)]
pub type Lamps = rmm_device::recorder::Lamps;

#[deprecated = "use `rmm_device::recorder::Reception`"]
#[doc(hidden)]
pub type Reception = rmm_device::recorder::Reception;

#[deprecated = "use `rmm_device::recorder::Speed`"]
#[doc(hidden)]
pub type Speed = rmm_device::recorder::Speed;

#[deprecated = "use `rmm_device::recorder::Stop`"]
#[doc(hidden)]
pub type Stop = rmm_device::recorder::Stop;

#[deprecated = "use `rmm_device::recorder::SwitchChange`"]
#[doc(hidden)]
pub type Change = rmm_device::recorder::SwitchChange;

#[deprecated = "use `rmm_device::recorder::Outlet`"]
#[doc(hidden)]
pub type Listed = rmm_device::recorder::Outlet;

#[deprecated = "use `rmm_device::recorder::Replay`"]
#[doc(hidden)]
pub type Show = rmm_device::recorder::Replay;

#[deprecated = "use `rmm_device::recorder::OpenRecording`"]
#[doc(hidden)]
pub type Take = rmm_device::recorder::OpenRecording;

#[deprecated = "use `rmm_device::recorder::Switches<T>`"]
#[doc(hidden)]
pub type Switches<T = bool> = rmm_device::recorder::Switches<T>;

#[deprecated = "use `rmm_device::recorder::TCP_PORT`"]
#[doc(hidden)]
pub const TCP_PORT: u16 = rmm_device::recorder::TCP_PORT;

impl Recorder {
    #[deprecated = "use `Recorder::new` and `Device::with_recorder`"]
    #[doc(hidden)]
    pub fn attach(device: Arc<Device>, settings: Settings) -> Arc<Self> {
        let recorder = Self::new(&device, settings);
        device.set_recorder(Arc::<Self>::downgrade(&recorder));
        device.set_recorder_control(Arc::<Self>::downgrade(&recorder));
        recorder
    }

    #[deprecated = "use `Device::recorder_control`"]
    #[doc(hidden)]
    pub fn of(device: &Device) -> Option<Arc<Self>> {
        device.recorder()?.downcast().ok()
    }

    #[deprecated = "use `open_recording`"]
    #[doc(hidden)]
    pub fn take(&self) -> Option<Take> {
        self.open_recording()
    }

    #[deprecated = "use `replay`"]
    #[doc(hidden)]
    pub fn show(&self) -> Option<Show> {
        self.replay()
    }
}
