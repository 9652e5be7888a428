//! The standard's rules for a host, as far as a module can check them.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Serialize;

use crate::Part;

#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema, Serialize)]
pub struct Rule {
    #[serde(rename = "rule")]
    pub name: &'static str,
    /// The clause of IRIG 106 Chapter 10, in the 2017 edition unless another is named.
    pub clause: &'static str,
    pub requirement: &'static str,
}

impl Rule {
    /// The subject of a note, and not of a deviation: the standard lets a host erase files that it has not read. So
    /// this is not among [`Self::ALL`].
    #[doc(hidden)]
    pub const ERASED_UNREAD: Self =
        Self { name: "erased-unread", clause: "10.9.7", requirement: "A host may erase files that it has not read" };

    /// The part that a host must have used before the rule can be judged.
    pub(crate) fn part(self) -> Part {
        self.index().map_or(Part::Scsi, |index| Self::PARTS[index])
    }

    pub(crate) fn bit(self) -> u32 {
        const { assert!(Self::ALL.len() <= 32) };
        self.index().map_or(0, |index| 1 << index)
    }

    /// The rule's index in [`Self::ALL`], or `None` for a rule that the caller has defined.
    fn index(self) -> Option<usize> {
        Self::ALL.iter().position(|rule| rule.name == self.name)
    }
}

impl FromStr for Rule {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let wanted = name.trim().replace('_', "-");
        Self::ALL.iter().copied().find(|rule| rule.name.eq_ignore_ascii_case(&wanted)).ok_or_else(|| {
            let known: Vec<_> = Self::ALL.iter().map(|rule| rule.name).collect();
            format!("there is no rule {name:?}; the rules are {}", known.join(", "))
        })
    }
}

macro_rules! rules {
    ($($constant:ident: $part:ident, $name:literal, $clause:literal, $requirement:literal;)*) => {
        impl Rule {
            $(pub const $constant: Self = Self { name: $name, clause: $clause, requirement: $requirement };)*
            pub const ALL: &[Self] = &[$(Self::$constant),*];
            /// The part that each rule of [`Self::ALL`] is about.
            const PARTS: &[Part] = &[$(Part::$part),*];
        }
    };
}

rules! {
    ISCSI_SECURITY_STAGE: Iscsi, "iscsi-security-stage", "10.9.3.3.1.b", "A login skips SecurityNegotiation";
    ISCSI_TARGET_NAME: Iscsi, "iscsi-target-name", "10.9.3.3.1.c", "A login names the module's target";
    ISCSI_DIGEST: Iscsi, "iscsi-digest-required", "10.9.3.3.1.d", "A host does not insist on digests";
    ISCSI_PROTOCOL: Iscsi, "iscsi-protocol", "10.9.3.2.e", "Every PDU follows the iSCSI RFCs";
    SBP2_PROTOCOL: Sbp2, "sbp2-protocol", "10.9.3.1", "Every ORB follows SBP-2";
    SCSI_RELADR: Scsi, "scsi-reladr", "Table 10-5", "RelAdr and linked commands are not used";
    SCSI_COMMAND: Scsi, "scsi-command-beyond-table", "Table 10-5", "A host needs only the table's SCSI commands, and sends no other once it is told version 00h";
    SCSI_OPTION: Scsi, "scsi-option-beyond-table", "Table 10-5", "A host needs only the pages and flags that a target must have";
    SCSI_LUN: Scsi, "scsi-lun", "10.4.3.1", "Commands go to a logical unit that the standard assigns";
    DIRECTORY: Scsi, "directory-overwritten", "10.5.2", "A host leaves the directory in place, or writes another";
    FTP_FORBIDDEN: Ftp, "ftp-forbidden-command", "10.9.3.4", "DELE, MKD, RMD, RNFR and RNTO are not used";
    FTP_TYPE: Ftp, "ftp-not-binary", "10.9.3.4", "Files are transferred after TYPE I";
    FTP_STORE: Ftp, "ftp-store-name", "10.3.8", "Only recorder configuration files are stored";
    FTP_EXTENSION: Ftp, "ftp-extension", "10.9.3.2.e", "A host needs no extension of RFC 959";
    FTP_ANONYMOUS: Ftp, "ftp-anonymous", "10.9.3.4", "A host does not need the anonymous login";
    COMMAND_SYNTAX: Commands, "command-syntax", "10.9.12.15 (2009)", "Dot commands and their parameters are valid";
    COMMAND_BBLIST: Commands, "command-bblist-early", "10.9.12.4 (2009)", ".BBLIST follows the end of a sanitize";
    COMMAND_BBLIST_R: Commands, "command-bblist-r-order", "10.9.12.5 (2009)", ".BBLIST R follows a successful .BBLIST at once";
    COMMAND_BBREAD_D: Commands, "command-bbread-d-order", "10.9.12.7 (2009)", ".BBREAD D follows a successful .BBREAD P at once";
    COMMAND_PBWRITE_D: Commands, "command-pbwrite-d-order", "10.9.12.10 (2009)", ".PBWRITE D follows a successful .PBWRITE P at once";
    COMMAND_OPTIONAL: Commands, "command-optional", "10.9.7", "A host needs only the commands that every RMM has";
    COMMAND_ENDING: Commands, "command-ending", "10.9.14.2.c (2009)", "A command in a SEND has its line ending";
    STREAM_OFFSET: Stream, "stream-offset", "Table 10-4", "A Format 3 datagram in which a packet begins gives its offset";
}
