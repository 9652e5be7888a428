//! ATA commands, wrapped in SCSI's ATA PASS-THROUGH. Linux unwraps them for a SATA port, and a USB
//! bridge does for its drive.
//!
//! The password-based SECURITY ERASE UNIT is left out: a power cut during it leaves the drive locked.

use std::{fs, io};

use super::Data;
use super::{
    CommandPort, Drive, EraseCommand, EraseStatus, HiddenAreaState, Interface, QUERY_TIMEOUT, StartResult,
    hex_identifier, le_number,
};
use crate::disk::printable;

const SECTOR: usize = 512;
/// Where the ATA Information page holds the kernel's copy of IDENTIFY DEVICE.
const IDENTIFY_OFFSET_IN_PAGE: usize = 60;
/// The bit of the identity's word 59 that announces each erase command.
const SANITIZE_BITS: [(u32, EraseCommand); 3] =
    [(15, EraseCommand::AtaBlockErase), (14, EraseCommand::AtaOverwrite), (13, EraseCommand::AtaCryptoScramble)];

#[derive(Clone, Copy, Default)]
struct Command {
    code: u8,
    features: u16,
    count: u16,
    lba: u64,
    /// Whether the command uses the 48-bit registers.
    is_extended: bool,
}

impl Command {
    const IDENTIFY: Self = Self { code: 0xEC, features: 0, count: 1, lba: 0, is_extended: false };
    const DCO_IDENTIFY: Self = Self { code: 0xB1, features: 0xC2, ..Self::IDENTIFY };
    const DCO_RESTORE: Self = Self { features: 0xC0, count: 0, ..Self::DCO_IDENTIFY };

    fn extended(code: u8, features: u16, count: u16, lba: u64) -> Self {
        Self { code, features, count, lba, is_extended: true }
    }

    fn sanitize(features: u16, count: u16, key: u64) -> Self {
        Self::extended(0xB4, features, count, key)
    }

    /// Builds the ATA PASS-THROUGH command block. A command without data asks for the registers, which come back as
    /// sense data.
    fn cdb(self, reads: bool, uses_12_byte_cdb: bool) -> Vec<u8> {
        let (protocol, flags) = if reads { (4 << 1, 0x0E) } else { (3 << 1, 0x20) };
        let [f1, f0] = self.features.to_be_bytes();
        let [c1, c0] = self.count.to_be_bytes();
        let [l0, l1, l2, l3, l4, l5, ..] = self.lba.to_le_bytes();
        // We set the obsolete bits where hdparm does, since drives have been tested with its commands.
        let device = if (self.code, self.features) == (0x78, 1) { 0xE0 } else { 0x40 };
        match (uses_12_byte_cdb, self.is_extended) {
            (true, false) => vec![0xA1, protocol, flags, f0, c0, l0, l1, l2, device | l3, self.code, 0, 0],
            (false, false) => vec![0x85, protocol, flags, 0, f0, 0, c0, 0, l0, 0, l1, 0, l2, device | l3, self.code, 0],
            (_, true) => vec![0x85, protocol | 1, flags, f1, f0, c1, c0, l3, l0, l4, l1, l5, l2, device, self.code, 0],
        }
    }
}

/// A drive's answer to a command that moves no data.
struct Registers {
    is_error: bool,
    count: u16,
    lba: u64,
}

impl Registers {
    /// Parses the registers from sense data. Only the ATA Status Return descriptor has every byte; the fixed format
    /// lacks the high bytes.
    fn parse(sense: &[u8]) -> Option<Self> {
        const ABORTED_COMMAND: u8 = 0x0B;
        if matches!(sense, [0x70 | 0xF0, _, key, ..] if key & 0x0F == ABORTED_COMMAND) {
            return Some(Self { is_error: true, count: 0, lba: 0 });
        }
        let [0x72, _, _, _, _, _, _, _, 0x09, 0x0C, flags, _, c1, c0, l3, l0, l4, l1, l5, l2, device, status, ..] =
            *sense
        else {
            return None;
        };
        let high = if flags & 1 == 1 { [l3, l4, l5] } else { [device & 0x0F, 0, 0] };
        let lba = le_number(&[[l0, l1, l2], high].concat()) as u64;
        Some(Self { is_error: status & 0x21 != 0, count: u16::from_be_bytes([c1, c0]), lba })
    }
}

pub(super) struct Ata<'a> {
    port: &'a CommandPort<'a>,
    /// Whether the bridge takes only the 12-byte command.
    uses_12_byte_cdb: bool,
    identity: [u8; SECTOR],
}

impl<'a> Ata<'a> {
    /// Identifies the ATA drive behind `port`, if there is one.
    pub fn identify(port: &'a CommandPort<'a>) -> Option<Self> {
        Self::read_identity(port, false)
            .or_else(|| Self::read_identity(port, true))
            .or_else(|| Self::kernel_identity(port))
    }

    fn read_identity(port: &'a CommandPort<'a>, uses_12_byte_cdb: bool) -> Option<Self> {
        let mut ata = Self { port, uses_12_byte_cdb, identity: [0; SECTOR] };
        ata.identity = ata.read(Command::IDENTIFY)?;
        ata.is_plausible().then_some(ata)
    }

    /// Takes the kernel's copy of the identity, which needs no privileges.
    fn kernel_identity(port: &'a CommandPort<'a>) -> Option<Self> {
        let page = fs::read(port.node.join("device/vpd_pg89")).ok()?;
        let ata =
            Self { port, uses_12_byte_cdb: false, identity: *page.get(IDENTIFY_OFFSET_IN_PAGE..)?.first_chunk()? };
        ata.is_plausible().then_some(ata)
    }

    /// Whether the identity looks real. Some bridges say GOOD to a command that they do not know.
    fn is_plausible(&self) -> bool {
        let sum = self.identity.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
        !self.bit(0, 15)
            && self.sectors() > 0
            && self.text(27..47).is_some()
            && (self.identity[510] != 0xA5 || sum == 0)
    }

    fn read(&self, command: Command) -> Option<[u8; SECTOR]> {
        let mut data = [0; SECTOR];
        let sense =
            self.port.scsi(&command.cdb(true, self.uses_12_byte_cdb), Data::In(&mut data), QUERY_TIMEOUT).ok()?;
        sense.is_none_or(|sense| Registers::parse(&sense).is_some_and(|it| !it.is_error)).then_some(data)
    }

    /// Sends a command that moves no data, and returns the registers if the bridge gives them back.
    fn send(&self, command: Command) -> io::Result<Option<Registers>> {
        let sense = self.port.scsi(&command.cdb(false, self.uses_12_byte_cdb), Data::None, QUERY_TIMEOUT)?;
        Ok(sense.as_deref().and_then(Registers::parse))
    }

    fn send_checked(&self, command: Command) -> Option<Registers> {
        self.send(command).ok().flatten().filter(|registers| !registers.is_error)
    }

    fn words(&self, words: std::ops::Range<usize>) -> u64 {
        le_number(&self.identity[2 * words.start..2 * words.end]) as u64
    }

    /// Whether a bit of the identity is set. A word of all ones has not been filled in, and has no bit set.
    fn bit(&self, word: usize, bit: u32) -> bool {
        let word = self.words(word..word + 1);
        word != 0xFFFF && word >> bit & 1 == 1
    }

    /// The bytes of `words` with each word's high byte first, which is the order of text and identifiers.
    fn swapped_bytes(&self, words: std::ops::Range<usize>) -> Vec<u8> {
        words.flat_map(|word| [self.identity[2 * word + 1], self.identity[2 * word]]).collect()
    }

    fn text(&self, words: std::ops::Range<usize>) -> Option<String> {
        printable(&self.swapped_bytes(words))
    }

    fn has_48_bit_addresses(&self) -> bool {
        self.bit(83, 10)
    }

    /// Whether the drive supports the accessible maximum address, which takes the place of the HPA in ACS-3.
    fn has_accessible_maximum(&self) -> bool {
        self.bit(119, 8)
    }

    fn sectors(&self) -> u64 {
        if self.has_48_bit_addresses() { self.words(100..103) } else { self.words(60..62) }
    }

    fn sectors_to_bytes(&self, sectors: u64) -> u64 {
        let has_long_sectors = self.words(106..107) & 0xD000 == 0x5000;
        sectors.saturating_mul(if has_long_sectors { 2 * self.words(117..119) } else { SECTOR as u64 })
    }

    /// The drive's sectors, counting those in an HPA but not those in a DCO.
    fn native_sectors(&self) -> Option<u64> {
        let command = match (self.has_accessible_maximum(), self.has_48_bit_addresses()) {
            (true, _) => Command::extended(0x78, 0, 0, 0),
            (false, true) => Command::extended(0x27, 0, 0, 0),
            (false, false) => Command { code: 0xF8, ..Command::default() },
        };
        let can_hide = self.has_accessible_maximum() || self.bit(82, 10);
        let reported_sectors = self.send_checked(command).map(|registers| registers.lba + 1);
        // A bridge that drops the registers' high bytes gives less than the drive shows.
        match reported_sectors {
            Some(native) if native >= self.sectors() => Some(native),
            _ if can_hide => None,
            _ => Some(self.sectors()),
        }
    }

    /// The capacity that the device configuration overlay hides beyond the `native` sectors.
    fn dco(&self, native: Option<u64>) -> HiddenAreaState {
        if !self.bit(83, 11) {
            return HiddenAreaState::Absent;
        }
        let real = self.read(Command::DCO_IDENTIFY).map(|data| le_number(&data[6..12]) as u64 + 1);
        let hidden = real.zip(native).and_then(|(real, native)| real.checked_sub(native));
        hidden.map_or(HiddenAreaState::Unknown, |sectors| HiddenAreaState::of(self.sectors_to_bytes(sectors)))
    }

    pub fn describe(&self, drive: &mut Drive) {
        drive.interface = Interface::Ata;
        drive.unallocated = HiddenAreaState::Impossible;
        drive.serial = self.text(10..20);
        drive.firmware = self.text(23..27);
        drive.model = self.text(27..47);
        drive.unique_id = if self.bit(87, 8) { hex_identifier("naa.", &self.swapped_bytes(108..112)) } else { None };
        let native = self.native_sectors();
        // We compare with the kernel's size, since a bridge may keep sectors back too.
        drive.hpa = match self.sectors_to_bytes(native.unwrap_or(self.sectors())).checked_sub(self.port.size) {
            Some(0) if native.is_none() => HiddenAreaState::Unknown,
            hidden => hidden.map_or(HiddenAreaState::Unknown, HiddenAreaState::of),
        };
        drive.dco = self.dco(native);
        let offered = SANITIZE_BITS.into_iter().filter(|(bit, _)| self.bit(59, 12) && self.bit(59, *bit));
        drive.erase_commands = offered.map(|(_, command)| command).collect();
        drive.no_erase_reason = if drive.erase_commands.is_empty() {
            Some("the drive has no ATA SANITIZE, and rmm leaves out the password-based erase".into())
        } else {
            match self.send(Command::sanitize(0, 0, 0)) {
                Ok(Some(status)) if status.count & 0x2000 == 0 => None,
                Ok(Some(_)) => Some("the drive's ATA SANITIZE is frozen until its power is cycled".into()),
                _ => Some("the drive's bridge does not pass on the status of ATA SANITIZE".into()),
            }
        };
        if drive.no_erase_reason.is_some() {
            drive.erase_commands.clear();
        }
    }

    /// Starts an erase. Each such command has a key in its address, so that none is sent by accident.
    pub fn start_erase(&self, command: EraseCommand) -> StartResult {
        /// The flag without which [`Self::exit_failure_mode`] would not work.
        const FAILURE_MODE: u16 = 0x10;
        let command = match command {
            EraseCommand::AtaBlockErase => Command::sanitize(0x12, FAILURE_MODE, u32::from_be_bytes(*b"BkEr").into()),
            EraseCommand::AtaCryptoScramble => {
                Command::sanitize(0x11, FAILURE_MODE, u32::from_be_bytes(*b"Cryp").into())
            }
            // One pass of zeros.
            _ => Command::sanitize(0x14, FAILURE_MODE | 1, u64::from(u16::from_be_bytes(*b"OW")) << 32),
        };
        let is_accepted = self.send(command)?.is_some_and(|registers| !registers.is_error);
        Ok(if is_accepted { Ok(()) } else { Err("it was aborted".into()) })
    }

    /// Clears a failed sanitize, after which the drive refuses reads and writes.
    pub fn exit_failure_mode(&self) -> io::Result<()> {
        self.send(Command::sanitize(0, 1, 0)).map(drop)
    }

    pub fn erase_status(&self) -> io::Result<EraseStatus> {
        Ok(match self.send(Command::sanitize(0, 0, 0))?.ok_or_else(|| io::Error::other("no status came back"))? {
            Registers { is_error: false, count, lba } if count & 0x4000 != 0 => EraseStatus::InProgress(lba as u16),
            Registers { is_error: false, count, .. } if count & 0x8000 != 0 => EraseStatus::Done,
            _ => EraseStatus::Failed,
        })
    }

    /// Removes the HPA and then the DCO, since a drive refuses to drop its DCO while it has an HPA.
    pub fn unhide(&self) -> io::Result<()> {
        let refused =
            |what| io::Error::other(format!("the drive refuses to remove its {what}; cycle its power, and try again"));
        // The native size must be read just before the command that sets the maximum.
        let native = self.native_sectors().ok_or_else(|| io::Error::other("the drive does not tell its real size"))?;
        if native > self.sectors() {
            // A count of 1 makes the new maximum outlast a power cycle.
            let command = match (self.has_accessible_maximum(), self.has_48_bit_addresses()) {
                (true, _) => Command::extended(0x78, 1, 1, native - 1),
                (false, true) => Command::extended(0x37, 0, 1, native - 1),
                (false, false) => Command { code: 0xF9, count: 1, lba: native - 1, ..Command::default() },
            };
            self.send_checked(command).ok_or_else(|| refused("HPA"))?;
        }
        if matches!(self.dco(Some(native)), HiddenAreaState::Present(_)) {
            self.send_checked(Command::DCO_RESTORE).ok_or_else(|| refused("DCO"))?;
        }
        Ok(())
    }
}
