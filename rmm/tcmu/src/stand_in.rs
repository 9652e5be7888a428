//! A fake kernel backed by plain memory, for tests and for the fuzzer.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rmm_scsi::{Lun, Sessions};
use tokio::runtime::Handle;

pub use crate::fcoe::announced_port;
use crate::ring::{KernelSide, Ring};
use crate::unit::Unit;

pub(crate) struct FakeKernel<F> {
    pub bytes: Vec<u8>,
    /// Plays the kernel's part when answers are delivered.
    pub on_delivery: F,
}

/// Serves a mapping that holds `bytes`, until the ring is idle or broken, for at most `max_steps` steps.
pub fn serve(
    bytes: Vec<u8>,
    on_delivery: impl FnMut(&mut [u8]),
    (lun, sessions): (Lun, Arc<Sessions>),
    runtime: Handle,
    max_steps: usize,
) -> io::Result<()> {
    let mut unit = Unit::new(Ring::open(FakeKernel { bytes, on_delivery })?, lun, sessions, runtime, Arc::default());
    for _ in 0..max_steps {
        if !unit.serve_once(Instant::now())? {
            break;
        }
    }
    Ok(())
}

impl<F: FnMut(&mut [u8])> KernelSide for FakeKernel<F> {
    fn size(&self) -> usize {
        self.bytes.len()
    }

    fn bytes(&mut self, range: Range<usize>) -> Option<&mut [u8]> {
        self.bytes.get_mut(range)
    }

    fn load(&self, at: usize) -> Option<u32> {
        self.bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
    }

    fn store(&mut self, at: usize, value: u32) -> Option<()> {
        *self.bytes.get_mut(at..)?.first_chunk_mut()? = value.to_ne_bytes();
        Some(())
    }

    fn wait(&mut self, _: Duration) -> io::Result<()> {
        Ok(())
    }

    fn deliver(&mut self) -> io::Result<()> {
        (self.on_delivery)(&mut self.bytes);
        Ok(())
    }

    fn free(&mut self, _: u16) -> io::Result<()> {
        Ok(())
    }

    fn wipe(&mut self, range: Range<usize>) -> io::Result<()> {
        self.bytes(range).unwrap_or_default().fill(0);
        Ok(())
    }

    fn block(&mut self, _: bool) -> io::Result<()> {
        Ok(())
    }
}
