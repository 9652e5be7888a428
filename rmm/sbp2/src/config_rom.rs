//! The configuration ROM (IEEE 1212), by which a host finds the target.

use crc::{CRC_16_XMODEM, Crc};
use rmm_device::Identity;
use rmm_wire::sbp2::bus::REGISTERS;
use rmm_wire::sbp2::orb;
use rmm_wire::sbp2::rom::{SBP_2, key};
use sha2::{Digest, Sha256};

/// The committee that defines SBP-2 and SCSI.
const NCITS: u32 = 0x00_609E;
const SCSI: u32 = 0x01_04D8;
const MODEL: u32 = 0x0C_4010;
/// The longest that a login waits for its host to reconnect, in seconds less one.
pub(crate) const MAX_RECONNECT_HOLD: u16 = 7;

enum Entry {
    Value(u8, u32),
    /// A leaf or a directory, with all the blocks that it points to.
    Block(u8, Vec<u32>),
}

fn bytes(quadlets: &[u32]) -> Vec<u8> {
    quadlets.iter().flat_map(|quadlet| quadlet.to_be_bytes()).collect()
}

fn block_with_header(body: &[u32]) -> Vec<u32> {
    [&[(body.len() as u32) << 16 | u32::from(Crc::<u16>::new(&CRC_16_XMODEM).checksum(&bytes(body)))], body].concat()
}

fn directory(entries: &[Entry]) -> Vec<u32> {
    let mut child_blocks = Vec::new();
    let mut body = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        match entry {
            Entry::Value(key, value) => body.push(u32::from(*key) << 24 | value),
            Entry::Block(key, quadlets) => {
                let distance = entries.len() - index + child_blocks.len();
                body.push(u32::from(*key) << 24 | distance as u32);
                child_blocks.extend(quadlets);
            }
        }
    }
    [block_with_header(&body), child_blocks].concat()
}

/// A textual leaf. Its first two quadlets are zero, which means minimal ASCII.
fn text_leaf(text: &str) -> Entry {
    let quadlet = |part: &[u8]| u32::from_be_bytes(std::array::from_fn(|n| part.get(n).copied().unwrap_or(0)));
    let mut body = vec![0, 0];
    body.extend(text.as_bytes().chunks(4).map(quadlet));
    Entry::Block(key::TEXT, block_with_header(&body))
}

/// Our EUI-64, derived from the serial number. It is locally administered, since we have no company ID.
fn eui_64(identity: &Identity) -> [u32; 2] {
    let digest = Sha256::digest(identity.serial.as_str());
    [
        u32::from_be_bytes([0x02, digest[1], digest[2], digest[3]]),
        u32::from_be_bytes(std::array::from_fn(|n| digest[4 + n])),
    ]
}

/// The unit directory, with its leaves. On a real bus, the kernel builds the rest of the ROM around this.
pub(crate) fn unit_directory(identity: &Identity, management_agent: u64) -> Vec<u32> {
    const ORDERED: u32 = 1 << 22;
    const PROCESSOR: u32 = 3 << 16;
    const HALF_SECONDS_FOR_MANAGEMENT: u32 = 20;
    directory(&[
        Entry::Value(key::SPECIFIER, NCITS),
        Entry::Value(key::VERSION, SBP_2),
        Entry::Value(key::COMMAND_SET_SPECIFIER, NCITS),
        Entry::Value(key::COMMAND_SET, SCSI),
        Entry::Value(key::COMMAND_SET_REVISION, 0),
        Entry::Value(key::FIRMWARE_REVISION, 1),
        Entry::Value(key::MANAGEMENT_AGENT, ((management_agent - REGISTERS) / 4) as u32),
        Entry::Value(key::UNIT_CHARACTERISTICS, HALF_SECONDS_FOR_MANAGEMENT << 8 | (orb::LENGTH / 4) as u32),
        Entry::Value(key::RECONNECT_TIMEOUT, MAX_RECONNECT_HOLD.into()),
        Entry::Value(key::LOGICAL_UNIT, ORDERED),
        Entry::Value(key::LOGICAL_UNIT, ORDERED | PROCESSOR | 1),
        Entry::Value(key::MODEL, MODEL),
        text_leaf(identity.product.as_str()),
        Entry::Block(key::UNIT_UNIQUE_ID, block_with_header(&eui_64(identity))),
    ])
}

/// The whole ROM, of 1,024 bytes.
pub(crate) fn full_rom(identity: &Identity, management_agent: u64) -> Vec<u8> {
    /// No isochronous role; payloads of 4096 bytes; the ROM takes block reads; S800.
    const CAPABILITIES: u32 = 0x00FF_B223;
    let [high, low] = eui_64(identity);
    let mut bus_information = block_with_header(&[u32::from_be_bytes(*b"1394"), CAPABILITIES, high, low]);
    bus_information[0] |= 4 << 24;
    let root = directory(&[
        Entry::Value(key::VENDOR, high >> 8),
        text_leaf(identity.vendor.as_str()),
        Entry::Value(key::MODEL, MODEL),
        text_leaf(identity.product.as_str()),
        Entry::Value(key::NODE_CAPABILITIES, 0x00_83C0),
        Entry::Block(key::UNIT, unit_directory(identity, management_agent)),
    ]);
    let mut rom = bytes(&[bus_information, root].concat());
    rom.resize(1024, 0);
    rom
}
