//! The fields that tie a signed record to the station's record before it, and to its own certificates.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The fields that a station adds to a document when it signs it. Records of older versions have none of them.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct Custody {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub chain: Option<ChainLink>,
    /// The digests of the certificates. Only a run's report has certificates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub documents: Option<DocumentHashes>,
    /// Whether this report only stands in for the run's next one. Such a report is not in the chain.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
}

/// A record's place among all the records that its key has signed.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct ChainLink {
    /// The first record has the number 1.
    pub number: u64,
    /// The SHA-256 digest of the JSON file of the record before, or `None` for the first.
    pub previous: Option<String>,
    /// The number at which the records of this one's folder begin. Records that were put into no folder count for the
    /// next folder.
    pub filed_since: u64,
    /// The IDs of the other runs that have begun since the record before, for this folder or for none. So a run that
    /// was killed is in the chain too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub opened: Vec<String>,
}

/// The SHA-256 digests of a report's certificates.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct DocumentHashes {
    pub pdf: String,
    pub html: String,
}

/// The SHA-256 digest of a `file`, as records give it.
#[doc(hidden)]
pub fn file_digest(file: &[u8]) -> String {
    hex::encode(Sha256::digest(file))
}
