//! A new module in memory for each input, so that a failure repeats.

use std::sync::Arc;

use rmm_device::{Cartridge, Device, Options, StateFolder};
use rmm_media::{BlockSize, Description, Memory};
use rmm_net::{Admission, Network};
use rmm_volume::{Editor, Name, TimeType, Times};
use tempfile::TempDir;
use tokio::runtime::Runtime;

const SIZE: usize = 64 << 10;

pub(crate) struct Module {
    pub device: Arc<Device>,
    pub runtime: Runtime,
    pub network: Network,
    pub folder: TempDir,
}

impl Module {
    /// With the file `1`.
    pub fn new() -> Self {
        let (storage, block_size) = (Arc::new(Memory::zeroed(SIZE)), BlockSize::MIN);
        rmm_volume::format(&*storage, block_size, Default::default()).unwrap();
        let mut editor = Editor::open(&*storage, block_size).unwrap();
        editor.add(&Name::numbered(1), 2000, Times::unknown(TimeType::System)).unwrap();
        editor.commit().unwrap();
        let cartridge = Cartridge {
            storage,
            block_size,
            geometry: Default::default(),
            read_only: false,
            simulated_faults: false,
            firmware: None,
            describe: Box::new(|| Ok(Description { size: SIZE as u64, ..Description::default() })),
        };
        // Syncs cost nothing there.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let options = Options { serial: Some("1".to_owned().try_into().unwrap()), ..Options::default() };
        let device = Device::open(cartridge, StateFolder::open(folder.path(), false).unwrap(), options).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { device, runtime, network: Network::bound([127, 0, 0, 1].into()), folder }
    }

    pub fn scsi(&self) -> Arc<rmm_scsi::Target> {
        rmm_scsi::Target::new(self.device.clone(), Default::default())
    }
}

impl Drop for Module {
    /// A job would write to the folder while that is removed.
    fn drop(&mut self) {
        while self.device.peek_status().state.progress().is_some() {
            std::thread::yield_now();
        }
    }
}

pub(crate) fn admission() -> Admission {
    Admission { max_connections: 4, allow: None, lifetime: Arc::new(Default::default) }
}
