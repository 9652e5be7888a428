//! Sense data (SPC-4, 4.5).

use rmm_device::{Dialect, Error, Progress, Refusal};

const NOT_READY: u8 = 0x02;
const MEDIUM_ERROR: u8 = 0x03;
const ILLEGAL_REQUEST: u8 = 0x05;
const UNIT_ATTENTION: u8 = 0x06;
const DATA_PROTECT: u8 = 0x07;
const ABORTED_COMMAND: u8 = 0x0B;
const MISCOMPARE: u8 = 0x0E;
/// The end of the sense data in the dialect `scsi-vendor-sense`. In the descriptor format it is a vendor's descriptor.
const VENDOR_BYTES: [u8; 3] = [0x80, 1, 0x5A];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    key: u8,
    /// The additional sense code and its qualifier.
    code: [u8; 2],
    information: Option<u64>,
    specific: Option<[u8; 3]>,
}

impl Sense {
    /// INVALID FIELD IN COMMAND INFORMATION UNIT, for a transport that cannot otherwise report a buffer that is too
    /// small.
    pub const BUFFER_TOO_SMALL: Self = Self::new(ILLEGAL_REQUEST, 0x0E, 0x03);
    /// DATA PHASE ERROR. It stands in for an injected disconnection on a link that we cannot drop.
    pub const LINK_DROPPED: Self = Self::aborted(0x4B, 0x00);
    pub(crate) const NONE: Self = Self::new(0x00, 0x00, 0x00);
    pub(crate) const UNRECOVERED_READ_ERROR: Self = Self::new(MEDIUM_ERROR, 0x11, 0x00);
    pub(crate) const WRITE_ERROR: Self = Self::new(MEDIUM_ERROR, 0x0C, 0x00);
    pub(crate) const FORMAT_FAILED: Self = Self::new(MEDIUM_ERROR, 0x31, 0x01);
    pub(crate) const SANITIZE_FAILED: Self = Self::new(MEDIUM_ERROR, 0x31, 0x03);
    pub(crate) const PARAMETER_LIST_LENGTH: Self = Self::new(ILLEGAL_REQUEST, 0x1A, 0x00);
    pub(crate) const INVALID_OPERATION: Self = Self::new(ILLEGAL_REQUEST, 0x20, 0x00);
    pub(crate) const OUT_OF_RANGE: Self = Self::new(ILLEGAL_REQUEST, 0x21, 0x00);
    pub(crate) const NO_SUCH_UNIT: Self = Self::new(ILLEGAL_REQUEST, 0x25, 0x00);
    pub(crate) const INVALID_PARAMETER: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x00);
    pub(crate) const COMMAND_SEQUENCE: Self = Self::new(ILLEGAL_REQUEST, 0x2C, 0x00);
    pub(crate) const SAVING_NOT_SUPPORTED: Self = Self::new(ILLEGAL_REQUEST, 0x39, 0x00);
    pub(crate) const MEDIUM_CHANGED: Self = Self::new(UNIT_ATTENTION, 0x28, 0x00);
    pub(crate) const POWER_ON_OR_RESET: Self = Self::new(UNIT_ATTENTION, 0x29, 0x00);
    pub(crate) const UNIT_RESET: Self = Self::new(UNIT_ATTENTION, 0x29, 0x03);
    pub(crate) const MODE_CHANGED: Self = Self::new(UNIT_ATTENTION, 0x2A, 0x01);
    pub(crate) const MISCOMPARE: Self = Self::new(MISCOMPARE, 0x1D, 0x00);

    const fn new(key: u8, code: u8, qualifier: u8) -> Self {
        Self { key, code: [code, qualifier], information: None, specific: None }
    }

    /// ABORTED COMMAND, for a command that its transport could not deliver whole.
    pub const fn aborted(code: u8, qualifier: u8) -> Self {
        Self::new(ABORTED_COMMAND, code, qualifier)
    }

    /// INVALID FIELD IN CDB, with a pointer to the byte.
    pub(crate) fn invalid_field(byte: usize) -> Self {
        Self { specific: Some([0xC0, 0, byte as u8]), ..Self::new(ILLEGAL_REQUEST, 0x24, 0x00) }
    }

    /// Sets the INFORMATION field, to the address of the failed block or the offset of a miscompare.
    pub(crate) fn with_information(self, information: u64) -> Self {
        Self { information: Some(information), ..self }
    }

    fn in_progress(qualifier: u8, progress: Progress) -> Self {
        let [high, low] = progress.0.to_be_bytes();
        Self { specific: Some([0x80, high, low]), ..Self::new(NOT_READY, 0x04, qualifier) }
    }

    /// Returns the refusal's own sense if `error` is a refusal, and `self` otherwise.
    pub(crate) fn or_refusal_sense(self, error: &Error) -> Self {
        if let Error::Refused(refusal) = error { (*refusal).into() } else { self }
    }

    /// Whether the sense key is NOT READY or MEDIUM ERROR.
    pub(crate) fn is_media_problem(self) -> bool {
        matches!(self.key, NOT_READY | MEDIUM_ERROR)
    }

    pub fn fixed_format(&self) -> [u8; 18] {
        let mut data = [0; 18];
        data[0] = 0x70;
        data[2] = self.key;
        data[7] = 10;
        if let Some(information) = self.information.and_then(|value| u32::try_from(value).ok()) {
            data[0] |= 0x80;
            data[3..7].copy_from_slice(&information.to_be_bytes());
        }
        data[12..14].copy_from_slice(&self.code);
        data[15..].copy_from_slice(&self.specific.unwrap_or_default());
        data
    }

    pub(crate) fn descriptor_format(&self) -> Vec<u8> {
        let mut data = vec![0x72, self.key, self.code[0], self.code[1], 0, 0, 0, 0];
        if let Some(information) = self.information {
            data.extend([0x00, 10, 0x80, 0]);
            data.extend(information.to_be_bytes());
        }
        if let Some([first, second, third]) = self.specific {
            data.extend([0x02, 6, 0, 0, first, second, third, 0]);
        }
        data[7] = data.len() as u8 - 8;
        data
    }

    /// The sense data that go with a CHECK CONDITION, in the dialects that are on.
    #[doc(hidden)]
    pub fn in_dialects(&self, has_dialect: impl Fn(Dialect) -> bool) -> Vec<u8> {
        // These two tell a host that D_SENSE may have changed, so they have the fixed format anyway (SPC-4, 4.5.1).
        let is_always_fixed = self.key == UNIT_ATTENTION && (self.code[0] == 0x29 || *self == Self::MODE_CHANGED);
        let mut data = if has_dialect(Dialect::ScsiDescriptorSense) && !is_always_fixed {
            self.descriptor_format()
        } else {
            self.fixed_format().into()
        };
        if has_dialect(Dialect::ScsiVendorSense) {
            data.extend(VENDOR_BYTES);
            data[7] += VENDOR_BYTES.len() as u8;
        }
        data
    }
}

impl From<Refusal> for Sense {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoMedia => Self::new(NOT_READY, 0x3A, 0x00),
            Refusal::Erasing(progress) => Self::in_progress(0x04, progress),
            Refusal::Sanitizing(progress) => Self::in_progress(0x1B, progress),
            Refusal::SanitizeFailed => Self::SANITIZE_FAILED,
            Refusal::ReadOnly => Self::new(DATA_PROTECT, 0x27, 0x00),
            // This is not a unit attention, because hosts answer those by silently trying again.
            Refusal::Changed => Self::aborted(0x28, 0x00),
            Refusal::Busy => Self::new(NOT_READY, 0x04, 0x07),
            Refusal::RemovalPrevented => Self::new(ILLEGAL_REQUEST, 0x53, 0x02),
            Refusal::AlreadySo | Refusal::NoClock | Refusal::NotSanitized => Self::COMMAND_SEQUENCE,
        }
    }
}
