//! A new module in memory for each input, so that a failure repeats.

use std::sync::Arc;

use rmm_device::{Device, DeviceConfig, Options, Profile, StateFolder};
use rmm_media::{BlockSize, Memory};
use rmm_net::{Admission, Network};
use rmm_recorder::Recorder;
use rmm_volume::{Editor, Name, TimeType, Times};
use tempfile::TempDir;
use tokio::runtime::Runtime;

const MEDIA_SIZE: usize = 64 << 10;

pub(crate) struct Module {
    pub device: Arc<Device>,
    pub recorder: Option<Arc<Recorder>>,
    pub runtime: Runtime,
    pub network: Network,
    pub folder: TempDir,
}

impl Module {
    /// Makes a module that is not a recorder, and whose volume has the file `1`.
    pub fn new() -> Self {
        Self::with_profile(false)
    }

    pub fn with_profile(is_recorder: bool) -> Self {
        let storage = Arc::new(Memory::zeroed(MEDIA_SIZE));
        let block_size = BlockSize::MIN;
        rmm_volume::format(&*storage, block_size, Default::default()).unwrap();
        let mut editor = Editor::open(&*storage, block_size).unwrap();
        editor.add(&Name::numbered(1), 2000, Times::unknown(TimeType::System)).unwrap();
        editor.commit().unwrap();
        // The state folder goes in memory if it can, where syncs cost nothing.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let options = Options { serial: Some("1".to_owned().try_into().unwrap()), ..Options::default() };
        let config =
            DeviceConfig { options, profile: Profile { is_recorder, ..Profile::default() }, ..DeviceConfig::default() };
        let mut device = Device::new(storage, StateFolder::open(folder.path(), false).unwrap(), config).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let network = Network::bound([127, 0, 0, 1].into());
        let recorder = if is_recorder {
            let _runtime_guard = runtime.enter();
            let settings = rmm_recorder::Settings {
                network: network.clone(),
                admission: admission(),
                format: Default::default(),
                on_discrete: Box::new(|| ()),
            };
            let recorder = Recorder::new(&device, settings);
            device = device.with_recorder(recorder.clone());
            Some(recorder)
        } else {
            None
        };
        let device = Arc::new(device);
        device.media.start();
        Self { device, recorder, runtime, network, folder }
    }

    pub fn scsi(&self) -> Arc<rmm_scsi::Target> {
        rmm_scsi::Target::new(self.device.clone(), Default::default())
    }
}

impl Drop for Module {
    /// Waits for a running job, which would otherwise write to the folder while that is removed.
    fn drop(&mut self) {
        while self.device.peek_status().state.progress().is_some() {
            std::thread::yield_now();
        }
    }
}

pub(crate) fn admission() -> Admission {
    Admission { max_connections: 4, allow: None, lifetime: Arc::new(Default::default) }
}
