//! A medium in memory.

use std::io;

use parking_lot::Mutex;

use crate::Storage;
use crate::storage::checked_range;

pub struct Memory(Mutex<Vec<u8>>);

impl Memory {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Mutex::new(bytes))
    }

    pub fn zeroed(size: usize) -> Self {
        Self::new(vec![0; size])
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.0.lock().clone()
    }
}

impl Storage for Memory {
    fn size(&self) -> u64 {
        self.0.lock().len() as u64
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let range = checked_range(self, offset, buf.len())?;
        buf.copy_from_slice(&self.0.lock()[range.start as usize..range.end as usize]);
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = checked_range(self, offset, data.len())?;
        self.0.lock()[range.start as usize..range.end as usize].copy_from_slice(data);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
