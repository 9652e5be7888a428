//! The operational keys (RFC 7143, 13).

use std::ops::RangeInclusive;

use rmm_journal::{Part, Rule, Strictness};
use rmm_wire::iscsi::{DEFAULT_SEGMENT, Digests};

/// Our MaxRecvDataSegmentLength.
pub(crate) const TARGET_MAX_SEGMENT: u32 = 256 << 10;
const TARGET_MAX_BURST: u32 = 1 << 20;
/// The largest FirstBurstLength that we accept. Each queued command may bring this much unsolicited data, so it bounds
/// a connection's memory.
const TARGET_FIRST_BURST: u32 = 128 << 10;
const VALID_LENGTHS: RangeInclusive<u32> = 512..=0xFF_FFFF;

/// A session's negotiated parameters. The defaults are the RFC's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Parameters {
    pub digests: Digests,
    pub initial_r2t: bool,
    pub immediate_data: bool,
    /// The host's MaxRecvDataSegmentLength.
    pub host_max_segment: u32,
    /// Our MaxRecvDataSegmentLength. It is the default until we have declared another.
    pub target_max_segment: u32,
    pub max_burst: u32,
    pub first_burst: u32,
    /// How strict the target is. A strict target agrees to nothing beyond the defaults, which are all that 10.9.3.3.1
    /// demands.
    pub strictness: Strictness,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            initial_r2t: true,
            immediate_data: true,
            host_max_segment: DEFAULT_SEGMENT,
            target_max_segment: DEFAULT_SEGMENT,
            max_burst: 256 << 10,
            first_burst: 64 << 10,
            strictness: Strictness::default(),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// No answer is sent, because the key was a declaration.
    Nothing,
    Value(String),
    Reject,
    NotUnderstood,
}

impl Answer {
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Nothing => None,
            Self::Value(value) => Some(value),
            Self::Reject => Some("Reject"),
            Self::NotUnderstood => Some("NotUnderstood"),
        }
    }
}

impl Parameters {
    /// Negotiates one key from the host's offer, and returns our answer. A rejected value leaves the default in force.
    pub fn negotiate(&mut self, key: &str, offer: &str) -> Answer {
        let capped = |range, limit: u32| parse_number(offer, range).map(|offered| offered.min(limit));
        let as_text = |value: Option<u32>| value.map(|value| value.to_string());
        let is_strict = self.strictness.has(Part::Iscsi);
        let (max_burst, first_burst) = if is_strict {
            (Self::default().max_burst, Self::default().first_burst)
        } else {
            (TARGET_MAX_BURST, TARGET_FIRST_BURST)
        };
        let digests: &[_] = if self.strictness.enforces(Rule::ISCSI_DIGEST) { &["None"] } else { &["None", "CRC32C"] };
        let value = match key {
            "HeaderDigest" => set_digest(&mut self.digests.header, offer, digests),
            "DataDigest" => set_digest(&mut self.digests.data, offer, digests),
            "InitialR2T" if is_strict => parse_boolean(offer).map(|_| "Yes".into()),
            "InitialR2T" => set_boolean(&mut self.initial_r2t, offer),
            "ImmediateData" => set_boolean(&mut self.immediate_data, offer),
            "MaxBurstLength" => set_length(&mut self.max_burst, offer, max_burst),
            "FirstBurstLength" => set_length(&mut self.first_burst, offer, first_burst.min(self.max_burst)),
            "MaxConnections" | "MaxOutstandingR2T" => as_text(capped(1..=65535, 1)),
            "DefaultTime2Wait" => as_text(parse_number(offer, 0..=3600)),
            "DefaultTime2Retain" => as_text(capped(0..=3600, 0)),
            "ErrorRecoveryLevel" => as_text(capped(0..=2, 0)),
            "iSCSIProtocolLevel" => as_text(capped(0..=31, 1)),
            "DataPDUInOrder" | "DataSequenceInOrder" => parse_boolean(offer).map(|_| "Yes".into()),
            "TaskReporting" => choose(offer, &["RFC3720"]),
            // Markers are obsolete (13.25). Older hosts expect "No", which is allowed.
            "IFMarker" | "OFMarker" | "RDMAExtensions" => parse_boolean(offer).map(|_| "No".into()),
            "IFMarkInt" | "OFMarkInt" | "SendTargets" | "TargetAddress" | "TargetAlias" | "TargetPortalGroupTag" => {
                None
            }
            "InitiatorAlias" => return Answer::Nothing,
            "MaxRecvDataSegmentLength" => match parse_number(offer, VALID_LENGTHS) {
                Some(length) => {
                    self.host_max_segment = length;
                    return Answer::Nothing;
                }
                None => None,
            },
            _ => return Answer::NotUnderstood,
        };
        self.first_burst = self.first_burst.min(self.max_burst);
        value.map_or(Answer::Reject, Answer::Value)
    }
}

/// Turns a digest on or off, by the host's first choice among `supported`. Returns the answer, or `None` to reject.
fn set_digest(is_on: &mut bool, offer: &str, supported: &[&str]) -> Option<String> {
    let choice = choose(offer, supported)?;
    *is_on = choice != "None";
    Some(choice)
}

/// Accepts the host's Yes or No. Returns the answer, or `None` to reject.
fn set_boolean(field: &mut bool, offer: &str) -> Option<String> {
    *field = parse_boolean(offer)?;
    Some(offer.to_owned())
}

/// Accepts the host's length, up to `limit`. Returns the answer, or `None` to reject.
fn set_length(field: &mut u32, offer: &str, limit: u32) -> Option<String> {
    *field = parse_number(offer, VALID_LENGTHS)?.min(limit);
    Some(field.to_string())
}

fn parse_number(text: &str, range: RangeInclusive<u32>) -> Option<u32> {
    let value = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => text.parse(),
    };
    value.ok().filter(|value| range.contains(value))
}

fn parse_boolean(text: &str) -> Option<bool> {
    match text {
        "Yes" => Some(true),
        "No" => Some(false),
        _ => None,
    }
}

/// The first of the host's values that is in `supported`.
pub(crate) fn choose(offer: &str, supported: &[&str]) -> Option<String> {
    offer.split(',').find(|value| supported.contains(value)).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_has_its_result_function() {
        let cases = [
            ("HeaderDigest", "MD5,CRC32C,None", "CRC32C"),
            ("DataDigest", "MD5", "Reject"),
            ("MaxConnections", "8", "1"),
            ("InitialR2T", "No", "No"),
            ("ImmediateData", "yes", "Reject"),
            ("MaxBurstLength", "0x1000", "4096"),
            ("FirstBurstLength", "65536", "4096"),
            ("MaxRecvDataSegmentLength", "511", "Reject"),
            ("DefaultTime2Wait", "5", "5"),
            ("DefaultTime2Retain", "20", "0"),
            ("MaxOutstandingR2T", "0", "Reject"),
            ("DataPDUInOrder", "No", "Yes"),
            ("DataSequenceInOrder", "No", "Yes"),
            ("ErrorRecoveryLevel", "2", "0"),
            ("TaskReporting", "FastAbort,RFC3720", "RFC3720"),
            ("OFMarker", "Yes", "No"),
            ("OFMarkInt", "1~65535", "Reject"),
            ("X-com.example.key", "1", "NotUnderstood"),
        ];
        let mut parameters = Parameters::default();
        for (key, offer, expected) in cases {
            assert_eq!(parameters.negotiate(key, offer).text(), Some(expected), "{key}");
        }
        let expected = Parameters {
            digests: Digests { header: true, data: false },
            initial_r2t: false,
            immediate_data: true,
            host_max_segment: 8192,
            target_max_segment: 8192,
            max_burst: 4096,
            first_burst: 4096,
            strictness: Strictness::default(),
        };
        assert_eq!(parameters, expected);
    }
}
