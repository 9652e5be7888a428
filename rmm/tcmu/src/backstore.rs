//! A backstore of target_core_user: one ring, and its folder in configfs.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rmm_configfs::{self as configfs, explained};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::claim::backstores;
use crate::ring::KernelSide;
use crate::uio::Mapping;
use crate::unit::KERNEL_TIMEOUT;

/// The size to which the data area may grow on demand. It also bounds one command's data.
const DATA_AREA_MIB: u32 = 32;
/// The backstore's options. The kernel needs a size, but shows it to no host. We answer no message on netlink.
const CONTROL_OPTIONS: &str =
    "dev_size=512,dev_config=rmm/,nl_reply_supported=-1,cmd_ring_size_mb=1,data_pages_per_blk=16";

pub(crate) struct Backstore {
    pub folder: PathBuf,
    device: File,
    mapping: Mapping,
}

impl Backstore {
    pub fn make(name: &str) -> io::Result<Self> {
        let folder = configfs::make(backstores().join(name))?;
        let set = |attribute, value: u64| configfs::set(folder.join(attribute), value);
        configfs::set(folder.join("control"), format_args!("{CONTROL_OPTIONS},max_data_area_mb={DATA_AREA_MIB}"))?;
        set("enable", 1)?;
        set("attrib/cmd_time_out", KERNEL_TIMEOUT.as_secs())?;
        set("attrib/tmr_notification", 1)?;
        // Reservations come to the core, where they hold for every transport.
        set("attrib/pgr_support", 0)?;
        set("attrib/alua_support", 0)?;

        let has_our_name =
            |path: &Path| configfs::get(path.join("name")).is_some_and(|it| it.contains(&format!("/{name}/")));
        let found = configfs::list("/sys/class/uio").into_iter().find(|(_, path)| has_our_name(path));
        let size = |path: PathBuf| usize::from_str_radix(configfs::get(path)?.strip_prefix("0x")?, 16).ok();
        let found =
            found.and_then(|(uio, path)| Some((Path::new("/dev").join(uio), size(path.join("maps/map0/size"))?)));
        let (path, size) =
            found.ok_or_else(|| io::Error::other(format!("the kernel has made no UIO device for {name}")))?;
        let opened = OpenOptions::new().read(true).write(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(&path);
        let device = explained(opened, "open", &path)?;
        Ok(Self { mapping: explained(Mapping::new(&device, size), "map", &path)?, device, folder })
    }
}

/// Fails the commands that wait in a backstore that nobody serves any more. A backstore that was never enabled has no
/// commands and rejects this, which is ignored.
pub(crate) fn fail_commands(folder: &Path) {
    const WITHOUT_RETRY: u8 = 2;
    // A ring that is blocked says BUSY, and Linux then tries again for minutes.
    configfs::set(folder.join("action/block_dev"), 0).ok();
    configfs::set(folder.join("action/reset_ring"), WITHOUT_RETRY).ok();
}

/// Runs `work` while repeatedly failing the commands of the backstores in `folders`. Removing a LUN waits for its
/// commands, and hosts keep sending more until the LUN has gone.
pub(crate) fn run_while_failing_commands(
    folders: &[PathBuf],
    work: impl FnOnce() -> io::Result<()> + Send,
) -> io::Result<()> {
    std::thread::scope(|scope| {
        let worker = std::thread::Builder::new().spawn_scoped(scope, work)?;
        while !worker.is_finished() {
            for folder in folders {
                fail_commands(folder);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        worker.join().unwrap_or_else(|_| Err(io::Error::other("the thread that takes a port down has failed")))
    })
}

impl KernelSide for Backstore {
    fn size(&self) -> usize {
        self.mapping.size()
    }

    fn bytes(&mut self, range: Range<usize>) -> Option<&mut [u8]> {
        self.mapping.bytes(range)
    }

    fn load(&self, at: usize) -> Option<u32> {
        self.mapping.load(at)
    }

    fn store(&mut self, at: usize, value: u32) -> Option<()> {
        self.mapping.store(at, value)
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        match poll(&mut [PollFd::new(&self.device, PollFlags::IN)], Timespec::try_from(timeout).ok().as_ref()) {
            Ok(0) | Err(Errno::INTR) => Ok(()),
            Ok(_) => self.device.read_exact(&mut [0; 4]),
            Err(error) => Err(error.into()),
        }
    }

    fn deliver(&mut self) -> io::Result<()> {
        self.device.write_all(&[0; 4])
    }

    fn free(&mut self, id: u16) -> io::Result<()> {
        configfs::set(self.folder.join("action/free_kept_buf"), id)
    }

    /// Zeroes through a system call. On a page that the kernel has dropped, that fails, where a plain store would
    /// kill the process.
    fn wipe(&mut self, range: Range<usize>) -> io::Result<()> {
        let zeros = File::open("/dev/zero")?;
        for page in self.mapping.bytes(range).unwrap_or_default().chunks_mut(4096) {
            match (&zeros).read_exact(page) {
                Err(error) if Errno::from_io_error(&error) != Some(Errno::FAULT) => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn block(&mut self, is_blocked: bool) -> io::Result<()> {
        configfs::set(self.folder.join("action/block_dev"), u8::from(is_blocked))
    }
}
