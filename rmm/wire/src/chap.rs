//! The arithmetic of CHAP, as iSCSI uses it (RFC 7143, 12.1.3).

use md5::{Digest, Md5};

#[derive(Clone)]
pub struct Credentials {
    pub user: String,
    pub secret: String,
}

impl Credentials {
    fn response(&self, identifier: u8, challenge: &[u8]) -> [u8; 16] {
        Md5::new().chain_update([identifier]).chain_update(&self.secret).chain_update(challenge).finalize().into()
    }

    /// For a target: whether `response` is the CHAP_R that its identifier and challenge call for.
    pub fn is_proven_by(&self, response: &str, identifier: u8, challenge: &[u8]) -> bool {
        binary(response).is_some_and(|response| response == self.response(identifier, challenge)[..])
    }

    /// For an initiator: its CHAP_R, from the target's CHAP_I and CHAP_C.
    pub fn answer(&self, identifier: &str, challenge: &str) -> Option<String> {
        Some(format!("0x{}", hex::encode(self.response(identifier.parse().ok()?, &binary(challenge)?))))
    }
}

/// A binary value, in either form of 6.1.
fn binary(text: &str) -> Option<Vec<u8>> {
    use base64::Engine;
    match text.split_at_checked(2)? {
        ("0x" | "0X", digits) => hex::decode(format!("{}{digits}", "0".repeat(digits.len() % 2))).ok(),
        ("0b" | "0B", digits) => base64::engine::general_purpose::STANDARD.decode(digits).ok(),
        _ => None,
    }
}
