//! Data transfer files, `.tf10`, in the form for random access devices (10.11.5.1.b).
//!
//! The directory starts at byte 0 and has no padding, the files follow it back to back, and start
//! addresses are byte offsets. The standard is silent on links; ours are byte offsets too.

use std::io::{self, Write};

use rmm_media::{BlockSize, Lba, Reader, Storage};

use crate::layout::{ENTRY_LEN, Entry, FIRST_BLOCK, HEADER_LEN, Header, MAGIC, file_blocks};
use crate::{Catalog, Edition, Fault, MAX_ENTRIES};

/// The count field's limit.
const ENTRIES_PER_HEADER: usize = u16::MAX as usize;

fn header_at(storage: &dyn Storage, offset: u64) -> io::Result<Option<[u8; HEADER_LEN]>> {
    if storage.size().saturating_sub(offset) < HEADER_LEN as u64 {
        return Ok(None);
    }
    let mut bytes = [0; HEADER_LEN];
    storage.read_at(&mut bytes, offset)?;
    Ok(bytes.starts_with(MAGIC).then_some(bytes))
}

/// `None` if `storage` does not begin with a directory.
pub fn read(storage: &dyn Storage) -> io::Result<Option<Catalog>> {
    let Some(first) = header_at(storage, 0)? else { return Ok(None) };
    let edition = Edition::of(&first);
    let mut header = Header::parse(&first, edition);
    let block_size = BlockSize::new(header.block_size.into()).unwrap_or(BlockSize::MIN);
    let mut catalog = Catalog::empty(header.name, block_size, header.clean);
    let (mut from, mut entries) = (Lba(0), Vec::new());
    let fault = loop {
        let start = from.0 + HEADER_LEN as u64;
        let room = ((storage.size() - start) / ENTRY_LEN as u64).min(header.entries.into()) as usize;
        if entries.len() + room > MAX_ENTRIES {
            break Some(Fault::TooLong);
        }
        let mut bytes = vec![0; room * ENTRY_LEN];
        storage.read_at(&mut bytes, start)?;
        entries.extend(Entry::parse_all(&bytes, edition));
        let to = header.forward;
        if room < header.entries.into() {
            break Some(Fault::Unreadable { block: from, cause: "the file ends within it".into() });
        }
        // Other writers may keep a volume's links, where a lone block points to block 1.
        if to == from || (from, to) == (Lba(0), FIRST_BLOCK) {
            break None;
        }
        if to < from {
            break Some(Fault::Loop { from, to });
        }
        let Some(next) = header_at(storage, to.0)? else { break Some(Fault::NoMagic { from, to }) };
        (from, header) = (to, Header::parse(&next, edition));
    };
    catalog.faults.extend(fault);
    // With no FileSize, a file runs up to the next one.
    let mut starts: Vec<_> = entries.iter().filter(|entry| entry.is_file()).map(|entry| entry.start.0).collect();
    starts.sort_unstable();
    for entry in entries.iter_mut().filter(|entry| entry.size.is_none()) {
        let next = starts.get(starts.partition_point(|&start| start <= entry.start.0));
        let gap = next.copied().unwrap_or(storage.size()).saturating_sub(entry.start.0);
        entry.size = Some(gap.min(entry.room(block_size)));
    }
    catalog.fill(entries.iter(), |start| start.0, storage.size());
    Ok(Some(catalog))
}

/// Writes the files of `catalog`, which are on `storage`, as a transfer file.
pub fn write(catalog: &Catalog, storage: &dyn Storage, out: &mut impl Write) -> io::Result<()> {
    let files = catalog.files();
    let headers = files.len().div_ceil(ENTRIES_PER_HEADER).max(1);
    let position = |n: usize| Lba((n * (HEADER_LEN + ENTRIES_PER_HEADER * ENTRY_LEN)) as u64);
    let mut start = (headers * HEADER_LEN + files.len() * ENTRY_LEN) as u64;
    for n in 0..headers {
        let group = files.chunks(ENTRIES_PER_HEADER).nth(n).unwrap_or_default();
        let header = Header {
            clean: true,
            entries: group.len() as u16,
            block_size: catalog.block_size.get(),
            name: catalog.name,
            forward: position((n + 1).min(headers - 1)),
            reverse: position(n.saturating_sub(1)),
        };
        out.write_all(&header.emit(Edition::Current))?;
        for file in group {
            let entry = Entry {
                name: file.name.field(),
                start: Lba(start),
                blocks: file_blocks(catalog.block_size, file.size()),
                size: Some(file.size()),
                times: file.times,
            };
            out.write_all(&entry.emit(Edition::Current))?;
            start += file.size();
        }
    }
    for file in files {
        io::copy(&mut Reader::new(storage, file.bytes.clone()), out)?;
    }
    Ok(())
}
