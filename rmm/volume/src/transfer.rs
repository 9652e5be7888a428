//! Data transfer files, `.tf10`. The files follow the directory back to back, and start addresses are byte offsets.
//!
//! In the form for random access devices (10.11.5.1.b) the directory starts at byte 0 and has no padding. The standard
//! is silent on links; we write them as byte offsets too.
//!
//! In the form for tape (10.11.5.1.a) the directory is in blocks of 32 KiB from "logical address 1" on, and links are
//! block addresses. We write a block 0 before that, and also read a copy of a tape that has none.

use std::io::{self, Write};

use rmm_media::{BlockSize, Lba, Reader, Storage};

use crate::fields::{self, StoredBlock};
use crate::layout::{ENTRY_LEN, Entry, FIRST_BLOCK, HEADER_LEN, Header, MAGIC, entries_per_block, file_blocks};
use crate::{Catalog, Edition, Fault, MAX_ENTRIES};

/// The most entries that a header's count field can state.
const ENTRIES_PER_HEADER: usize = u16::MAX as usize;

const TAPE_BLOCK: u64 = 32 << 10;

/// Whether `storage` is in the tape form, whatever its name. A volume with blocks of that size differs only in its
/// start addresses, which as bytes would lie within the directory, or as blocks beyond the end.
pub fn is_tape(storage: &dyn Storage) -> bool {
    let starts_at_byte_offset =
        |file: &crate::File| file.start.0 >= 2 * TAPE_BLOCK && file.start.0 >= storage.size() / TAPE_BLOCK;
    let catalog =
        || read(storage).ok().flatten().filter(|it| it.block_size.bytes() == TAPE_BLOCK && !it.files().is_empty());
    header_at(storage, 0).is_ok_and(|it| it.is_none())
        && catalog().is_some_and(|it| it.files().iter().all(starts_at_byte_offset))
}

fn header_at(storage: &dyn Storage, offset: u64) -> io::Result<Option<[u8; HEADER_LEN]>> {
    if storage.size().saturating_sub(offset) < HEADER_LEN as u64 {
        return Ok(None);
    }
    let mut bytes = [0; HEADER_LEN];
    storage.read_at(&mut bytes, offset)?;
    Ok(bytes.starts_with(MAGIC).then_some(bytes))
}

/// Reads the directory of a transfer file in either form. Returns `None` if `storage` has no directory.
pub fn read(storage: &dyn Storage) -> io::Result<Option<Catalog>> {
    read_noting_headers(storage, |_, _| {})
}

/// Lists the fields of a transfer file's directory that break tables 10-6 and 10-7.
#[doc(hidden)]
pub fn field_faults(storage: &dyn Storage) -> io::Result<Vec<String>> {
    let mut blocks = Vec::new();
    let mut edition = Edition::Current;
    read_noting_headers(storage, |offset, its_edition| {
        edition = its_edition;
        if blocks.len() < MAX_ENTRIES {
            blocks.push(StoredBlock { label: format!("the directory at byte {offset}"), offset, length: None });
        }
    })?;
    fields::field_faults(storage, edition, &blocks)
}

/// Like [`read`], and calls `on_header` with the offset of each header.
fn read_noting_headers(storage: &dyn Storage, mut on_header: impl FnMut(u64, Edition)) -> io::Result<Option<Catalog>> {
    let base = if header_at(storage, 0)?.is_some() { 0 } else { TAPE_BLOCK };
    let Some(first) = header_at(storage, base)? else { return Ok(None) };
    let edition = Edition::of(&first);
    let mut header = Header::parse(&first, edition);
    let block_size = BlockSize::new(header.block_size.into()).unwrap_or(BlockSize::MIN);
    let mut catalog = Catalog::empty(header.name, block_size, header.clean);
    let mut from = Lba(base);
    let mut entries = Vec::new();
    // On a tape the first block links back to block 1.
    let has_block_links = base > 0 || (header.reverse == FIRST_BLOCK && block_size.bytes() == TAPE_BLOCK);
    let fault = loop {
        on_header(from.0, edition);
        let start = from.0 + HEADER_LEN as u64;
        let room = ((storage.size() - start) / ENTRY_LEN as u64).min(header.entries.into()) as usize;
        if entries.len() + room > MAX_ENTRIES {
            break Some(Fault::TooLong);
        }
        let mut bytes = vec![0; room * ENTRY_LEN];
        storage.read_at(&mut bytes, start)?;
        entries.extend(Entry::parse_all(&bytes, edition));
        let on_tape = header.forward.0.saturating_sub(1).saturating_mul(TAPE_BLOCK).saturating_add(base);
        let to = if has_block_links { Lba(on_tape) } else { header.forward };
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
        from = to;
        header = Header::parse(&next, edition);
    };
    if let Some(fault) = fault {
        catalog.faults.push(fault);
    }
    // With no FileSize, a file runs up to the next one.
    let mut starts: Vec<_> = entries.iter().filter(|entry| entry.is_file()).map(|entry| entry.start.0).collect();
    starts.sort_unstable();
    for entry in entries.iter_mut().filter(|entry| entry.size.is_none()) {
        let next = starts.get(starts.partition_point(|&start| start <= entry.start.0));
        let gap = next.copied().unwrap_or(storage.size()).saturating_sub(entry.start.0);
        entry.size = Some(gap.min(entry.room(block_size)));
    }
    catalog.add_entries(entries.iter(), |start| start.0, storage.size());
    Ok(Some(catalog))
}

/// Writes the files of `catalog`, which are on `storage`, as a transfer file.
pub fn write(catalog: &Catalog, storage: &dyn Storage, out: &mut impl Write) -> io::Result<()> {
    write_form(catalog, storage, out, false)
}

/// Like [`write()`], but in the form for tape, which fills its last block with zeros.
pub fn write_tape(catalog: &Catalog, storage: &dyn Storage, out: &mut impl Write) -> io::Result<()> {
    write_form(catalog, storage, out, true)
}

fn write_form(catalog: &Catalog, storage: &dyn Storage, out: &mut impl Write, is_tape: bool) -> io::Result<()> {
    let files = catalog.files();
    let alignment = if is_tape { TAPE_BLOCK } else { 1 };
    let block_size = if is_tape { BlockSize::new(TAPE_BLOCK).map_err(io::Error::other)? } else { catalog.block_size };
    let per_header = if is_tape { entries_per_block(block_size) } else { ENTRIES_PER_HEADER };
    let headers = files.len().div_ceil(per_header).max(1);
    let header_address = |n: usize| Lba(if is_tape { n + 1 } else { n * (HEADER_LEN + per_header * ENTRY_LEN) } as u64);
    let mut start = if is_tape {
        (1 + headers as u64) * TAPE_BLOCK
    } else {
        (headers * HEADER_LEN + files.len() * ENTRY_LEN) as u64
    };
    if is_tape {
        out.write_all(&vec![0; TAPE_BLOCK as usize])?;
    }
    let fill = |out: &mut dyn Write, byte: u8, length: u64| {
        out.write_all(&vec![byte; (length.next_multiple_of(alignment) - length) as usize])
    };
    for n in 0..headers {
        let group = files.chunks(per_header).nth(n).unwrap_or_default();
        let header = Header {
            clean: true,
            entries: group.len() as u16,
            block_size: block_size.get(),
            name: catalog.name,
            forward: header_address((n + 1).min(headers - 1)),
            reverse: header_address(n.saturating_sub(1)),
        };
        out.write_all(&header.emit(Edition::Current))?;
        for file in group {
            let entry = Entry {
                name: file.name.field(),
                start: Lba(start),
                blocks: file_blocks(block_size, file.size()),
                size: Some(file.size()),
                times: file.times,
            };
            out.write_all(&entry.emit(Edition::Current))?;
            start += file.size();
        }
        fill(out, 0xFF, (HEADER_LEN + group.len() * ENTRY_LEN) as u64)?;
    }
    for file in files {
        let reader = Reader::new(storage, file.bytes.clone());
        let capacity = file.size().min(1 << 20) as usize;
        io::copy(&mut io::BufReader::with_capacity(capacity, reader), out)?;
    }
    fill(out, 0, start)
}
