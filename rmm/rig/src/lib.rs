//! A module in memory, for the tests of the SCSI core and its transports.
#![allow(clippy::unwrap_used, reason = "only tests use it")]

use std::io;
use std::sync::Arc;

use parking_lot::{RwLock, RwLockWriteGuard};
use rmm_device::{Device, DeviceConfig, Options, StateFolder};
use rmm_media::{Backing, BlockSize, Memory, Storage};
use rmm_scsi::{CurrentTarget, Sessions, Target};
use tempfile::TempDir;
use tokio::runtime::Runtime;

/// A medium in memory whose writes can be blocked.
struct BlockableDisk {
    memory: Memory,
    /// Writes wait while this is locked for writing.
    stall: RwLock<()>,
}

impl Storage for BlockableDisk {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.memory.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        drop(self.stall.read());
        self.memory.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Backing for BlockableDisk {}

/// A started module with its SCSI target. The serial number is 42, and the medium has 512 blocks of 512 bytes, with an
/// empty volume. A session's first command gets no unit attention.
pub struct Rig {
    pub device: Arc<Device>,
    pub target: Arc<CurrentTarget>,
    pub runtime: Runtime,
    disk: Arc<BlockableDisk>,
    _state: TempDir,
}

impl Default for Rig {
    fn default() -> Self {
        let disk = Arc::new(BlockableDisk { memory: Memory::zeroed(256 << 10), stall: RwLock::default() });
        let state = TempDir::new().unwrap();
        rmm_volume::format(&*disk, BlockSize::MIN, Default::default()).unwrap();
        let options = Options { serial: Some("42".parse().unwrap()), ..Options::default() };
        let folder = StateFolder::open(state.path(), false).unwrap();
        let config = DeviceConfig { options, ..Default::default() };
        let device = Arc::new(Device::new(disk.clone(), folder, config).unwrap());
        device.media.start();
        let target = Target::new(device.clone(), Default::default());
        target.set_login_attention(false);
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap();
        Self { device, target: CurrentTarget::new(target, Arc::default()), runtime, disk, _state: state }
    }
}

impl Rig {
    pub fn sessions(&self) -> Sessions {
        Sessions::new(self.target.clone(), "test", "a host".into())
    }

    /// Blocks every write, and so any job, until the guard is dropped.
    pub fn stall(&self) -> RwLockWriteGuard<'_, ()> {
        self.disk.stall.write()
    }
}
