//! Names that were released and have since moved. They keep working, and nothing in this project uses them.
#![allow(deprecated)]

use std::any::Any;
use std::fs::File;
use std::io;
use std::num::NonZeroU16;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;
use rmm_journal::Journal;
use rmm_media::{
    Backing, BlockId, BlockSize, Description, DriveErase, FaultPlan, Faulty, Geometry, NoSuchBlock, Pages, Storage,
};
use rmm_sanitize::{Method, Record, Request, Work};
use rmm_volume::{ConfigurationFile, Name, Volume};
use rmm_wire::Assignment;

use crate::recorder::RecorderControl;
use crate::{
    Device, DeviceConfig, Disk, Download, Epoch, Error, Health, Job, Label, Media, MediaOptions, OpenError, Options,
    Ports, Recording, Refusal, RemovalLock, ReportFiles, Running, Settings, Slot, Spool, StateError, StateFolder, Text,
    Token, Writer,
};

#[deprecated = "use `rmm_media::replace_file`"]
#[doc(hidden)]
pub fn replace_file(path: &Path, mode: u32, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    rmm_media::replace_file(path, mode, write)
}

#[deprecated = "use `rmm_media::Backing` and `MediaOptions`"]
#[doc(hidden)]
pub struct Cartridge {
    pub storage: Arc<dyn Storage>,
    pub block_size: BlockSize,
    pub geometry: Geometry,
    pub read_only: bool,
    pub simulated_faults: bool,
    pub firmware: Option<Label<32>>,
    pub describe: Box<dyn Fn() -> io::Result<Description> + Send + Sync>,
}

struct CartridgeBacking(Cartridge);

macro_rules! forward_storage {
    ($($name:ident($($parameter:ident: $kind:ty),*) -> $result:ty;)*) => {
        impl Storage for CartridgeBacking {
            $(fn $name(&self, $($parameter: $kind),*) -> $result {
                self.0.storage.$name($($parameter),*)
            })*
        }
    };
}

forward_storage! {
    size() -> u64;
    read_at(buf: &mut [u8], offset: u64) -> io::Result<()>;
    write_at(data: &[u8], offset: u64) -> io::Result<()>;
    sync() -> io::Result<()>;
    discard(range: Range<u64>) -> io::Result<()>;
    read_cached(buf: &mut [u8], offset: u64) -> bool;
    read_direct(buf: &mut [u8], offset: u64) -> io::Result<()>;
    write_direct(data: &[u8], offset: u64) -> io::Result<()>;
    erase(ones: &[u8], offset: u64) -> io::Result<()>;
    erase_by_drive() -> io::Result<DriveErase>;
    pages(range: Range<u64>) -> Option<Pages>;
}

impl Backing for CartridgeBacking {
    fn describe(&self) -> io::Result<Description> {
        (self.0.describe)()
    }

    fn firmware(&self) -> Option<&str> {
        self.0.firmware.as_ref().map(Label::as_str)
    }
}

/// State that a device holds only for the deprecated methods.
#[derive(Default)]
pub(crate) struct Released {
    backing: OnceLock<Arc<dyn Backing>>,
    untyped_recorder: Mutex<Option<Weak<dyn Any + Send + Sync>>>,
    recorder: Mutex<Option<Weak<dyn RecorderControl>>>,
}

impl Released {
    pub fn recorder(&self) -> Option<Arc<dyn RecorderControl>> {
        self.recorder.lock().as_ref()?.upgrade()
    }
}

impl Device {
    #[deprecated = "use `Device::new`"]
    #[doc(hidden)]
    pub fn open(cartridge: Cartridge, state: StateFolder, options: Options) -> Result<Arc<Self>, OpenError> {
        let Cartridge { block_size, geometry, read_only, simulated_faults: has_fault_plan, .. } = cartridge;
        let media = MediaOptions { block_size, geometry, read_only, has_fault_plan, protects_directory: false };
        let backing: Arc<dyn Backing> = Arc::new(CartridgeBacking(cartridge));
        let device = Self::new(backing.clone(), state, DeviceConfig { options, media, ..DeviceConfig::default() })?;
        device.released.backing.get_or_init(|| backing);
        device.media.start_untouched();
        Ok(Arc::new(device))
    }

    #[deprecated = "use `media.insert` and `media.remove`"]
    #[doc(hidden)]
    pub fn set_present(&self, is_present: bool) {
        if !is_present {
            if let Some(backing) = self.media.remove() {
                self.released.backing.get_or_init(|| backing);
            }
        } else if let Some(backing) = self.released.backing.get() {
            self.media.connect(backing.clone());
            self.media.start_untouched();
        }
    }

    #[deprecated = "give it in `DeviceConfig`"]
    #[doc(hidden)]
    pub fn set_strict(&self, is_strict: bool) {
        self.settings.profile.lock().is_strict = is_strict;
    }

    #[deprecated = "give it in `DeviceConfig`"]
    #[doc(hidden)]
    pub fn set_default_address(&self, address: Assignment) {
        self.settings.profile.lock().default_address = address;
    }

    #[deprecated = "give it in `DeviceConfig`"]
    #[doc(hidden)]
    pub fn set_journal(&self, journal: Arc<Journal>) {
        *self.media.parts.journal.lock() = journal;
    }

    #[deprecated = "use `with_recorder`"]
    #[doc(hidden)]
    pub fn set_recorder(&self, recorder: Weak<dyn Any + Send + Sync>) {
        *self.released.untyped_recorder.lock() = Some(recorder);
        self.settings.profile.lock().is_recorder = true;
    }

    /// Sets the device's recorder. Only the recorder crate's own `compat.rs` calls this.
    #[deprecated = "use `with_recorder`"]
    #[doc(hidden)]
    pub fn set_recorder_control(&self, recorder: Weak<dyn RecorderControl>) {
        *self.released.recorder.lock() = Some(recorder);
    }

    #[deprecated = "use `media.history`"]
    #[doc(hidden)]
    pub fn sanitize_record(&self) -> Option<Arc<Record>> {
        self.media.history().dossier.as_ref().map(|dossier| Arc::new(dossier.record.clone()))
    }

    #[deprecated = "use `media.sanitize_activity`"]
    #[doc(hidden)]
    pub fn sanitize_work(&self) -> Option<Work> {
        self.media.sanitize_activity().map(|activity| activity.work)
    }

    #[deprecated = "use `recorder_control`"]
    #[doc(hidden)]
    pub fn recorder(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.released.untyped_recorder.lock().as_ref()?.upgrade()
    }

    #[deprecated = "`media.start` and `media.insert` do it"]
    #[doc(hidden)]
    pub fn recover_recording(self: &Arc<Self>) -> Result<(), Error> {
        self.media.close_unfinished_now()
    }

    #[deprecated = "`media.start` and `media.insert` do it"]
    #[doc(hidden)]
    pub fn resume_sanitize_or_log(self: &Arc<Self>) {
        self.media.resume_sanitize_or_log();
    }

    #[deprecated = "use `Disk::store_configuration`"]
    #[doc(hidden)]
    pub fn store_configuration(self: &Arc<Self>, file: ConfigurationFile, contents: Text) -> Result<bool, Error> {
        self.media.disk()?.store_configuration(file, contents)
    }
}

impl Media {
    #[deprecated = "use `accessible_range`"]
    #[doc(hidden)]
    pub fn reach_block(&self, block: BlockId, to_write: bool) -> Result<Range<u64>, Error> {
        self.accessible_range(block, to_write)
    }

    #[deprecated = "use `check_removable`"]
    #[doc(hidden)]
    pub fn may_leave(&self) -> Result<(), Refusal> {
        self.check_removable()
    }
}

impl Settings {
    #[deprecated = "use `attach_bay_folder`"]
    #[doc(hidden)]
    pub fn stand_in(&self, bay: Arc<StateFolder>) -> Result<(), Error> {
        self.attach_bay_folder(bay)
    }
}

macro_rules! forward_to_parts {
    ($($name:ident($this:ty $(, $parameter:ident: $kind:ty)*) -> $result:ty = $part:ident.$new:ident;)*) => {
        impl Device {
            $(#[deprecated = concat!("use `", stringify!($part), ".", stringify!($new), "`")]
            #[doc(hidden)]
            pub fn $name(self: $this $(, $parameter: $kind)*) -> $result {
                self.$part.$new($($parameter),*)
            })*
        }
    };
}

forward_to_parts! {
    is_strict(&Self) -> bool = settings.is_strict;
    static_address(&Self) -> Assignment = settings.static_address;
    set_static_address(&Self, address: Assignment) -> Result<(), Error> = settings.set_static_address;
    saved_ports(&Self) -> Ports<Option<u16>> = settings.saved_ports;
    ports(&Self) -> Ports = settings.ports;
    set_ports_in_use(&Self, ports: Ports) -> () = settings.set_ports_in_use;
    change_ports(&Self, changes: Ports<Option<NonZeroU16>>) -> Result<(), Error> = settings.change_ports;
    critical_mask(&Self) -> Health = health.critical_mask;
    set_critical_mask(&Self, mask: Health) -> Result<(), Error> = health.set_critical_mask;
    has_clock(&Self) -> bool = clock.is_on;
    has_ptp(&Self) -> bool = clock.has_ptp;
    time(&Self) -> Result<Timestamp, Error> = clock.now;
    best_time(&Self) -> Timestamp = clock.best_time;
    set_time(&Self, time: Timestamp, at: Instant) -> Result<(), Error> = clock.set;
    follow_ptp(&Self) -> Result<(), Error> = clock.follow_ptp;
    set_clock_drift(&Self, ppm: f64) -> () = clock.set_drift;
    tmats(&Self) -> Option<Text> = setups.text;
    set_tmats(&Self, text: Text) -> Result<(), Error> = setups.set_text;
    selected_setup(&Self) -> Option<Slot> = setups.selected;
    select_setup(&Self, slot: Slot) -> Result<(), Error> = setups.select;
    spool(&Self) -> Result<Spool, Error> = uploads.begin;
    token(&Self) -> Result<Token, StateError> = folder.token;
    report_names(&Self) -> io::Result<Vec<String>> = folder.report_names;
    read_report(&Self, name: &str) -> io::Result<Option<Vec<u8>>> = folder.read_report;
    release_state(&Self) -> () = folder.release;
    block_size(&Self) -> BlockSize = media.block_size;
    is_read_only(&Self) -> bool = media.is_read_only;
    capacity(&Self) -> u64 = media.capacity;
    mount(&Self) -> Result<(), Error> = media.mount;
    dismount(&Self) -> Result<(), Error> = media.dismount;
    prevent_removal(&Arc<Self>) -> RemovalLock = media.prevent_removal;
    shut_down(&Self) -> io::Result<()> = media.shut_down;
    disk(&Arc<Self>) -> Result<Disk, Refusal> = media.disk;
    writer(&Self) -> Writer = media.writer;
    epoch(&Self) -> Epoch = media.epoch;
    volume(&Arc<Self>) -> Result<Option<Arc<Volume>>, Error> = media.volume;
    download(&Arc<Self>, name: &str) -> Result<Download, Error> = media.download;
    adopt_configuration(&Arc<Self>) -> () = media.adopt_configuration;
    save_setup(&Arc<Self>, slot: Slot) -> Result<(), Error> = media.save_setup;
    delete_setup(&Arc<Self>, slot: Slot) -> Result<(), Error> = media.delete_setup;
    erase(&Arc<Self>) -> Result<Job, Error> = media.erase;
    format(&Arc<Self>) -> Result<Job, Error> = media.format;
    self_test(&Arc<Self>) -> Result<Job, Error> = media.self_test;
    initialize(&Arc<Self>) -> Result<Job, Error> = media.initialize;
    geometry(&Self) -> Geometry = media.geometry;
    physical_blocks(&Self) -> u64 = media.physical_blocks;
    failed_blocks(&Self) -> Result<Vec<BlockId>, Refusal> = media.failed_blocks;
    reach_block(&Self, block: BlockId, to_write: bool) -> Result<Range<u64>, Error> = media.accessible_range;
    read_block(&Self, block: BlockId) -> Result<Vec<u8>, Error> = media.read_block;
    write_block(&Self, block: BlockId, data: &[u8]) -> Result<(), Error> = media.write_block;
    begin_playing(&Arc<Self>) -> Result<Running, Refusal> = media.begin_playing;
    begin_recording(&Arc<Self>, name: Option<Name>) -> Result<Recording, Error> = media.begin_recording;
    sanitize_method(&Self) -> Method = media.sanitize_method;
    sanitize(&Arc<Self>, request: Request) -> Result<Job, Error> = media.sanitize;
    resume_sanitize(&Arc<Self>) -> Result<Option<Job>, Error> = media.resume_sanitize;
    accept_block(&Arc<Self>, block: BlockId) -> Result<(), Error> = media.accept_block;
    report_files(&Self, record: &Record) -> ReportFiles = media.report_files;
    change_media_faults(&Self, faulty: &Faulty, plan: &FaultPlan) -> Result<(), NoSuchBlock> = media.set_faults;
}
