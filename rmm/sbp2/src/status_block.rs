//! Status blocks.

use rmm_scsi::Failure;
use rmm_wire::sbp2::bus::Rcode;
use rmm_wire::sbp2::status::Code;

/// The object that a failed transaction was accessing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FailedObject {
    Orb = 0,
    DataBuffer = 1,
    PageTable = 2,
    Other = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Complete(Code),
    Scsi(Failure),
    TransportFailure(FailedObject, Rcode),
    /// An invalid request, with the reason. Linux treats every other `sbp_status` of a command as success, so every
    /// error in a command's fields is reported this way.
    IllegalRequest(&'static str),
}

impl From<Code> for Status {
    fn from(code: Code) -> Self {
        Self::Complete(code)
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        Self::Scsi(failure)
    }
}

impl Status {
    pub const GOOD: Self = Self::Complete(Code::Fine);

    /// Whether a command that ends with this status stops its fetch agent, and with it the commands behind it.
    pub fn is_fatal(self) -> bool {
        !matches!(self, Self::Complete(Code::Fine | Code::DummyCompleted | Code::Aborted))
    }

    /// The status block for the ORB at `orb`. `is_last` is whether its `next_ORB` was null.
    pub fn emit(self, orb: u64, is_last: bool, is_dead: bool) -> Vec<u8> {
        let (response, code, rest) = match self {
            Self::Complete(code) => (0, code as u8, Vec::new()),
            Self::Scsi(failure) => (0, 0, scsi_status(failure)),
            Self::TransportFailure(object, rcode) => (1, (object as u8) << 6 | serial_bus_error(rcode), Vec::new()),
            Self::IllegalRequest(_) => (2, 0xFF, Vec::new()),
        };
        let first = u8::from(is_last) << 6 | response << 4 | u8::from(is_dead) << 3 | (1 + rest.len() / 4) as u8;
        [&[first, code], &orb.to_be_bytes()[2..], &rest].concat()
    }
}

fn serial_bus_error(rcode: Rcode) -> u8 {
    match rcode {
        Rcode::CONFLICT | Rcode::DATA | Rcode::TYPE | Rcode::ADDRESS => 8 + rcode.0,
        Rcode::TIMED_OUT => 2,
        Rcode::BUSY => 4,
        _ => 0,
    }
}

/// The fields of fixed-format sense data, in SBP-2's own order.
fn scsi_status(failure: Failure) -> Vec<u8> {
    let Failure::CheckCondition(sense) = failure else { return vec![failure.status(), 0, 0, 0] };
    let sense = sense.fixed_format();
    [&[failure.status(), sense[0] & 0x80 | sense[2] & 0x0F], &sense[12..14], &sense[3..7], &sense[8..12], &sense[14..]]
        .concat()
}
