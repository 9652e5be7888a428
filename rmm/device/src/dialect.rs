//! The lawful ways in which another maker's module may differ from ours.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A way to speak a protocol that its standard allows, and that the module does not use unless it is asked to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Dialect {
    /// The greeting and the replies 200, 226 and 230 have several lines (RFC 959, 4.2).
    FtpMultiline,
    /// The reply 227 has other words, and no parentheses (RFC 1123, 4.1.2.6).
    FtpBarePasv,
    /// A transfer begins with a 125 or a 150 that gives no size, and ends with 250 (RFC 959, 5.4).
    FtpOtherCodes,
    /// LIST has the form of MS-DOS. RFC 959 (4.1.3) leaves its form open.
    FtpDosList,
    /// A transfer that fails closes its data connection in the normal way, so that only the reply tells of the failure.
    FtpOrderlyClose,
    /// The module begins by negotiating options, and puts a NOP before each reply (RFC 854).
    TelnetOptions,
    /// A ping that asks for an answer comes before the data of every fourth READ (RFC 7143, 11.19).
    IscsiPings,
    /// GOOD comes in a SCSI Response, and never in the last Data-In (RFC 7143, 11.7).
    IscsiSeparateStatus,
    /// A Data-In has at most 512 bytes, and a sequence of them at most 4,096 (RFC 7143, 11.7).
    IscsiSmallSegments,
    /// A READ that is repeated after the unit attention for a change of media succeeds.
    ScsiSingleAttention,
    /// Over iSCSI the disk is LUN 32, and there is no LUN 0 (10.4.3.1).
    #[serde(rename = "scsi-lun-32")]
    ScsiLun32,
    /// The root has only a folder that is named after the volume, and the files are in that folder.
    FtpVolumeFolder,
    /// The command window has room for one command, and closes for a moment after every fourth (RFC 7143, 4.2.2.1).
    IscsiClosingWindow,
    /// The first Login Response of the operational stage has no Transit bit (RFC 7143, 11.13.1).
    IscsiLongerLogin,
    /// StatSN begins just below 2^32, and so wraps within a few commands (RFC 7143, 11.13.4).
    IscsiHighStatSn,
    /// Over iSCSI, sense data have the descriptor format, and the control mode page has D_SENSE (SPC-4, 4.5.2).
    ScsiDescriptorSense,
    /// Over iSCSI, sense data end in three vendor's bytes, so that their data segment needs padding (SPC-4, 4.5).
    ScsiVendorSense,
}

impl Dialect {
    pub(crate) const fn bit(self) -> u32 {
        1 << self as u32
    }
}
