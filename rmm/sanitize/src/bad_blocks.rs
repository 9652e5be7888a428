//! Step h: the write-zeros and write-ones loops on one bad block.

use std::ops::Range;

use rmm_media::{AlignedBuffer, Storage, chunks};

use crate::Halt;
use crate::sweep::succeeded;

const TRIES: u32 = 16;

/// The pages that were still wrong after the last try.
pub(crate) struct Leftover {
    pub pages_with_ones: u32,
    pub pages_with_zeros: u32,
}

/// A page counts as clean only when the chip reported success and the read-back agrees. `tick` is
/// called before each try, since a failing drive may take many seconds over one.
pub(crate) fn scrub(
    raw: &dyn Storage,
    block: Range<u64>,
    page_size: u64,
    mut tick: impl FnMut() -> Result<(), Halt>,
) -> Result<Leftover, Halt> {
    let pages = || chunks(block.clone(), page_size);
    let reads_as = |page: &Range<u64>, byte: u8| {
        let mut found = AlignedBuffer::filled(!byte, (page.end - page.start) as usize);
        Ok::<_, Halt>(succeeded(raw.read_direct(&mut found, page.start))? && found.iter().all(|&found| found == byte))
    };
    let sync = || raw.sync().map_err(Halt::Medium);

    // A page that fails does not end the loop: the others should lose their data all the same.
    let zeros = AlignedBuffer::filled(0x00, page_size as usize);
    let mut pages_with_ones = 0;
    'pages: for page in pages() {
        for _ in 0..TRIES {
            tick()?;
            if succeeded(raw.write_direct(&zeros[..(page.end - page.start) as usize], page.start))? {
                sync()?;
                if reads_as(&page, 0x00)? {
                    continue 'pages;
                }
            }
        }
        pages_with_ones += 1;
    }

    let ones = AlignedBuffer::filled(0xFF, (block.end - block.start) as usize);
    let mut pages_with_zeros = pages().count() as u32;
    for _ in 0..TRIES {
        tick()?;
        if succeeded(raw.erase(&ones, block.start))? {
            sync()?;
            pages_with_zeros =
                pages().map(|page| reads_as(&page, 0xFF).map(|clean| u32::from(!clean))).sum::<Result<_, _>>()?;
            if pages_with_zeros == 0 {
                break;
            }
        }
    }
    Ok(Leftover { pages_with_ones, pages_with_zeros })
}
