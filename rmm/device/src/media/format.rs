//! Making a new volume on the whole of a disk, whatever that held.

use std::io;
use std::sync::Arc;

use rmm_media::{BlockSize, Storage};
use rmm_volume::{MARGIN, Volume, VolumeName};

use super::jobs::Granted;
use super::ownership::Ownership;
use crate::{Epoch, Error, Health, Job, Media, State};

impl Media {
    /// For the medium of `epoch`. Unlike [`Self::erase`], it takes a disk with partitions as a whole. Never waits.
    pub fn make_volume(self: &Arc<Self>, name: VolumeName, epoch: Epoch) -> Result<Job, Error> {
        let begin = |owner: &mut Ownership| owner.is_unchanged(epoch).and_then(|()| owner.begin_erase());
        let ((), granted) = self.begin_job(begin)?;
        self.spawn("format", Health::OPERATIONAL_FAILURE, granted, move |media, Granted { layers, epoch }| {
            let _claim = media.take_over();
            let whole = media.history().mapped(layers.raw);
            {
                let mut current = media.current.lock();
                current.owner.is_unchanged(epoch)?;
                current.layers.mapped = whole.clone();
            }
            let storage = &media.shared(&*whole);
            let block_size = media.block_size();
            // A station would mount what is left of a file system, and write over the recordings.
            let zeros = vec![0; MARGIN.min(whole.size()) as usize];
            for offset in [0, whole.size() - zeros.len() as u64] {
                let mut found = vec![1; zeros.len()];
                storage.write_at(&zeros, offset)?;
                storage.sync()?;
                whole.read_direct(&mut found, offset)?;
                confirm(found == zeros)?;
            }
            rmm_volume::format(storage, block_size, name)?;
            media.erase_volume(&*whole, None)?;
            let is_new = |it: Volume| it.catalog.name == name && it.catalog.files().is_empty();
            confirm(read_uncached(&*whole, block_size)?.is_some_and(is_new))?;
            Ok(State::Idle)
        })
    }
}

/// The directory as the medium has it, whatever the kernel's cache says.
pub(super) fn read_uncached(storage: &dyn Storage, block_size: BlockSize) -> io::Result<Option<Volume>> {
    Volume::read(&Uncached(storage), block_size)
}

pub(super) fn confirm(is_as_written: bool) -> io::Result<()> {
    if is_as_written { Ok(()) } else { Err(io::Error::other("the medium has not kept what was written to it")) }
}

struct Uncached<'a>(&'a dyn Storage);

impl Storage for Uncached<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_direct(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_direct(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}
