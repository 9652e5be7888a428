//! Whole volumes in memory, damaged on purpose. Offsets are those of tables 10-6 and 10-7.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use jiff::civil::{datetime, time};
use proptest::prelude::*;
use rmm_media::{BlockSize, Lba, Memory, Storage};

use crate::*;

const BLOCK_SIZE: BlockSize = BlockSize::MIN;
type Files = Vec<(String, Vec<u8>)>;

fn times() -> Times {
    let created = datetime(2004, 9, 2, 21, 30, 27, 310_000_000);
    Times::new(TimeType::TimePacket, created, time(21, 45, 15, 50_000_000))
}

fn files(numbers: std::ops::RangeInclusive<u8>) -> Files {
    numbers.map(|n| (n.to_string(), vec![n; 700])).collect()
}

fn add(storage: &dyn Storage, size: BlockSize, files: &Files) -> Result<(), Error> {
    let mut editor = Editor::open(storage, size)?;
    for (name, data) in files {
        let bytes = editor.add(&name.parse().unwrap(), data.len() as u64, times())?;
        editor.write(bytes, &data[..])?;
    }
    Ok(editor.commit()?)
}

/// Builds a volume that holds `files`. With 512-byte blocks, files 1 to 4 are at blocks 2, 4, 6 and 8, file 5 at 10,
/// then directory block 12; files 6 to 9 at 13, 15, 17 and 19, then directory block 21.
fn volume(size: BlockSize, files: &Files) -> Memory {
    let storage = Memory::zeroed(128 * size.get() as usize);
    format(&storage, size, "FLIGHT 042".parse().unwrap()).unwrap();
    add(&storage, size, files).unwrap();
    storage
}

fn contents(storage: &Memory, catalog: &Catalog) -> Files {
    let image = storage.to_vec();
    let data = |file: &File| image[file.bytes.start as usize..file.bytes.end as usize].to_vec();
    catalog.files().iter().map(|file| (file.name.to_string(), data(file))).collect()
}

fn read(storage: &Memory) -> (Files, Vec<Fault>) {
    let size = find_block_size(storage, BLOCK_SIZE).unwrap();
    let catalog = Volume::read(storage, size).unwrap().unwrap().catalog;
    (contents(storage, &catalog), catalog.faults)
}

fn patch(storage: &Memory, offset: u64, value: u64) {
    storage.write_at(&value.to_be_bytes(), offset).unwrap();
}

fn repaired(storage: &Memory) -> Files {
    assert_ne!(repair(storage, BLOCK_SIZE).unwrap(), []);
    let (files, faults) = read(storage);
    assert_eq!(faults, []);
    files
}

#[test]
fn the_directory_block_has_the_bytes_of_the_tables() {
    let expected = [
        &b"FORTYtwo\x0F\xFF\0\x01\0\0\x02\0FLIGHT 042"[..],
        &[0; 22],
        b"\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x01",
        b"1",
        &[0; 55],
        b"\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\x02\xBC",
        b"0209200421302731\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF21451505",
        &[0xFF; 336],
    ];
    assert_eq!(volume(BLOCK_SIZE, &files(1..=1)).to_vec()[512..1024], expected.concat());
}

#[test]
fn every_block_size_is_found_from_the_magic() {
    for size in BlockSize::all().filter(|size| size.get() <= 65536) {
        assert_eq!(read(&volume(size, &files(1..=20))), (files(1..=20), vec![]));
    }
    assert_eq!(find_block_size(&Memory::zeroed(8192), BLOCK_SIZE), None);
}

#[test]
fn a_first_edition_volume_is_changed_in_its_own_byte_order() {
    let header = [&b"FORTYtwo\x01\xFF\0\0\xFF\xFF\xFF\xFF"[..], &[0; 32], b"\x01\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0"];
    let storage = Memory::zeroed(65536);
    storage.write_at(&header.concat(), 512).unwrap();
    add(&storage, BLOCK_SIZE, &files(1..=9)).unwrap();
    assert_eq!(read(&storage), (files(1..=9), vec![]));
    assert_eq!(storage.to_vec()[520..528], *b"\x01\xFF\x04\0\xFF\xFF\xFF\xFF");
}

#[test]
fn a_full_volume_and_a_second_name_are_refused_and_change_nothing() {
    let storage = volume(BLOCK_SIZE, &files(1..=2));
    let before = storage.to_vec();
    let large = vec![("large".into(), vec![0; 62_465])];
    assert!(matches!(add(&storage, BLOCK_SIZE, &large), Err(Error::Full { needed: 62_976, largest: 62_464 })));
    assert!(matches!(add(&storage, BLOCK_SIZE, &files(2..=2)), Err(Error::Exists(_))));
    assert_eq!(storage.to_vec(), before);
    add(&storage, BLOCK_SIZE, &vec![("fits".into(), vec![0; 62_464])]).unwrap();
}

#[test]
fn a_deleted_entry_stays_counted_and_frees_its_blocks() {
    let storage = volume(BLOCK_SIZE, &files(1..=2));
    let mut editor = Editor::open(&storage, BLOCK_SIZE).unwrap();
    assert!(editor.delete(&"1".parse().unwrap()));
    editor.commit().unwrap();
    add(&storage, BLOCK_SIZE, &files(3..=3)).unwrap();
    assert_eq!(read(&storage), (files(2..=3), vec![]));
    let image = storage.to_vec();
    assert_eq!((image[512 + 11], image[1024]), (3, 3));
    assert_eq!(image[512 + 64 + 64..][..8], [0; 8]);
}

#[test]
fn entries_go_in_order_and_fill_a_block_before_the_next() {
    let image = volume(BLOCK_SIZE, &files(1..=9)).to_vec();
    let names = |block: usize| {
        let block = &image[block * 512..];
        (0..usize::from(block[11])).map(|n| block[64 + 112 * n]).collect::<Vec<_>>()
    };
    assert_eq!(names(1), b"1234");
    assert_eq!(names(12), b"5678");
    assert_eq!(names(21), b"9");
    // The Shutdown flag, and the low bytes of the forward and the reverse link.
    let fields = |block: usize| [9, 55, 63].map(|at| image[block * 512 + at]);
    assert_eq!(fields(1), [0xFF, 12, 1]);
    assert_eq!(fields(12), [0xFF, 21, 1]);
    assert_eq!(fields(21), [0xFF, 21, 12]);
}

#[test]
fn a_later_block_keeps_its_own_volume_name() {
    let storage = volume(BLOCK_SIZE, &files(1..=5));
    storage.write_at(b"SORTIE 2\0\0", 12 * 512 + 16).unwrap();
    add(&storage, BLOCK_SIZE, &files(6..=6)).unwrap();
    assert_eq!(storage.to_vec()[12 * 512 + 16..][..10], *b"SORTIE 2\0\0");
}

#[test]
fn entries_that_share_blocks_are_a_fault() {
    let storage = volume(BLOCK_SIZE, &files(1..=2));
    patch(&storage, 512 + 64 + 112 + 56, 3);
    assert!(matches!(read(&storage).1[..], [Fault::Overlap { .. }]));
}

#[test]
fn a_broken_link_hides_files_until_repair_finds_their_blocks() {
    let from = Lba(1);
    let second = Lba(12);
    let cases = [
        (512 + 48, 1 << 40, 4, Fault::LinkOutside { from, to: Lba(1 << 40) }),
        (512 + 48, 0, 4, Fault::LinkOutside { from, to: Lba(0) }),
        (512 + 48, 100, 4, Fault::NoMagic { from, to: Lba(100) }),
        (12 * 512 + 48, 1, 8, Fault::Loop { from: second, to: from }),
        (12 * 512 + 56, 7, 11, Fault::ReverseLink { block: second, found: Lba(7), expected: from }),
    ];
    for (offset, link, intact, fault) in cases {
        let storage = volume(BLOCK_SIZE, &files(1..=11));
        patch(&storage, offset, link);
        assert_eq!(read(&storage), (files(1..=intact), vec![fault]));
        assert!(matches!(add(&storage, BLOCK_SIZE, &files(20..=20)), Err(Error::Damaged(_))));
        assert_eq!(repaired(&storage), files(1..=11));
    }
}

#[test]
fn a_link_that_skips_a_block_loses_no_file() {
    let storage = volume(BLOCK_SIZE, &files(1..=11));
    patch(&storage, 512 + 48, 21);
    assert!(read(&storage).1.iter().any(Fault::may_hide_data));
    assert_eq!(repaired(&storage), [files(1..=4), files(9..=11), files(5..=8)].concat());
}

#[test]
fn a_second_fault_does_not_hide_lost_blocks() {
    // A block count in the first block, one in a lost block, and the volume's name.
    for (offset, value) in [(512 + 64 + 3 * 112 + 64, 100), (12 * 512 + 64 + 64, 100), (512 + 16, 1)] {
        let storage = volume(BLOCK_SIZE, &files(1..=11));
        patch(&storage, 512 + 48, 1 << 40);
        patch(&storage, offset, value);
        assert_eq!(repaired(&storage), files(1..=11), "offset {offset}");
    }
}

#[test]
fn a_block_size_field_that_is_too_small_is_mended() {
    for count in [3, 40] {
        let storage = volume(BlockSize::new(4096).unwrap(), &files(1..=count));
        storage.write_at(&512u32.to_be_bytes(), 4096 + 12).unwrap();
        assert_eq!(repaired(&storage), files(1..=count));
    }
}

#[test]
fn a_destroyed_block_loses_only_its_own_entries() {
    let storage = volume(BLOCK_SIZE, &files(1..=11));
    storage.write_at(&[0; 512], 12 * 512).unwrap();
    assert_eq!(repaired(&storage), [files(1..=4), files(9..=11)].concat());

    let storage = volume(BLOCK_SIZE, &files(1..=11));
    storage.write_at(&[0; 512], 512).unwrap();
    assert_eq!(repaired(&storage), files(5..=11));

    let storage = volume(BLOCK_SIZE, &files(1..=3));
    storage.write_at(b"f", 512).unwrap();
    assert_eq!(repaired(&storage), files(1..=3));
}

#[test]
fn repair_leaves_a_foreign_disk_that_holds_an_image_alone() {
    let disk = [vec![7; 3 << 20], volume(BLOCK_SIZE, &files(1..=11)).to_vec()].concat();
    let storage = Memory::new(disk.clone());
    assert!(matches!(repair(&storage, BLOCK_SIZE), Err(Error::NoDirectory)));
    assert_eq!(storage.to_vec(), disk);
}

#[test]
fn repair_does_not_bring_erased_files_back() {
    let keep = ConfigurationFile::SetupRmm.name();
    let kept = vec![(keep.to_string(), vec![9; 10])];
    let storage = volume(BLOCK_SIZE, &[files(1..=11), kept.clone()].concat());
    Erasure::run(&storage, BLOCK_SIZE, Some(&keep)).unwrap();
    assert_eq!(read(&storage), (kept.clone(), vec![]));
    patch(&storage, 512 + 48, 100);
    assert_eq!(repaired(&storage), kept);
}

#[test]
fn repair_keeps_the_data_of_entries_with_wrong_fields() {
    const SECOND_ENTRY: u64 = 512 + 64 + 112;
    let with_second_file = |second: Vec<u8>| [files(1..=1), vec![("2".into(), second)], files(3..=3)].concat();
    let cases = [
        (56, 1 << 40, [files(1..=1), files(3..=3)].concat()),
        (56, 2, with_second_file(vec![1; 700])),
        (64, 1, files(1..=3)),
        (64, 5, files(1..=3)),
        (64, 1 << 60, files(1..=3)),
        (72, 1 << 30, with_second_file([vec![2; 700], vec![0; 324]].concat())),
    ];
    for (field, value, expected) in cases {
        let storage = volume(BLOCK_SIZE, &files(1..=3));
        patch(&storage, SECOND_ENTRY + field, value);
        assert_ne!(read(&storage).1, [], "field {field} = {value}");
        assert_eq!(repaired(&storage), expected, "field {field} = {value}");
    }
}

/// Storage that accepts a given number of writes, and fails all later writes.
struct PowerCut(Memory, AtomicUsize);

impl Storage for PowerCut {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let left = self.1.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1));
        left.map_err(|_| io::Error::other("no power"))?;
        self.0.write_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn power_fails_after_any_write_of_an_add() {
    let mut not_dismounted_count = 0;
    for writes in 0.. {
        let storage = PowerCut(volume(BLOCK_SIZE, &files(1..=6)), AtomicUsize::new(writes));
        let result = add(&storage, BLOCK_SIZE, &files(7..=14));
        let (found, faults) = read(&storage.0);
        assert!(found == files(1..=6) || found == files(1..=14), "after {writes} writes");
        if !faults.is_empty() {
            assert_eq!(faults, [Fault::NotDismounted]);
            assert_eq!(repaired(&storage.0), found);
            not_dismounted_count += 1;
        }
        if result.is_ok() {
            break;
        }
    }
    assert!(not_dismounted_count > 0);
}

#[test]
fn a_transfer_file_has_its_data_right_after_its_last_entry() {
    let storage = volume(BLOCK_SIZE, &files(1..=5));
    let mut out = Vec::new();
    transfer::write(&Volume::read(&storage, BLOCK_SIZE).unwrap().unwrap().catalog, &storage, &mut out).unwrap();
    assert_eq!(out[..12], *b"FORTYtwo\x0F\xFF\0\x05");
    assert_eq!(out[64 + 56..][..8], 624u64.to_be_bytes());
    assert_eq!(out[624..], files(1..=5).into_iter().flat_map(|(_, data)| data).collect::<Vec<_>>());

    let whole = Memory::new(out.clone());
    let catalog = transfer::read(&whole).unwrap().unwrap();
    assert_eq!((contents(&whole, &catalog), catalog.faults), (files(1..=5), vec![]));
    out.pop();
    let faults = transfer::read(&Memory::new(out)).unwrap().unwrap().faults;
    assert_eq!(faults, [Fault::PastEnd { name: "5".into() }]);
}

#[test]
fn a_transfer_file_chains_its_directory_past_65535_files() {
    let many: Files = (0..66_000u32).map(|n| (n.to_string(), n.to_be_bytes().to_vec())).collect();
    let storage = Memory::zeroed(44 << 20);
    format(&storage, BLOCK_SIZE, VolumeName::default()).unwrap();
    add(&storage, BLOCK_SIZE, &many).unwrap();
    let mut out = Vec::new();
    transfer::write(&Volume::read(&storage, BLOCK_SIZE).unwrap().unwrap().catalog, &storage, &mut out).unwrap();
    let file = Memory::new(out);
    assert!(contents(&file, &transfer::read(&file).unwrap().unwrap()) == many);
}

proptest! {
    #[test]
    fn any_damage_is_read_and_repaired(
        damage in prop::collection::vec((prop::sample::select(&[1u64, 12, 21]), 8u64..512, any::<u8>()), 1..12),
    ) {
        let storage = volume(BLOCK_SIZE, &files(1..=11));
        for (block, at, byte) in damage {
            storage.write_at(&[byte], block * 512 + at).unwrap();
        }
        let (before, _) = read(&storage);
        repair(&storage, BLOCK_SIZE).unwrap();
        let (after, faults) = read(&storage);
        let needs_room = |fault: &Fault| matches!(fault, Fault::Overlap { .. } | Fault::OverlapsDirectory { .. });
        prop_assert!(faults.iter().all(needs_room), "{faults:?}");
        for (_, data) in before.iter().filter(|(_, data)| files(1..=11).iter().any(|file| file.1 == *data)) {
            prop_assert!(after.iter().any(|(_, kept)| kept.starts_with(data)));
        }
    }
}
