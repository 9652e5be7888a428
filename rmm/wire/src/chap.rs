//! Computes and verifies CHAP responses, as iSCSI uses them (RFC 7143, 12.1.3).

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

    /// Verifies an initiator's CHAP_R `response` to the target's `identifier` and `challenge`.
    pub fn is_proven_by(&self, response: &str, identifier: u8, challenge: &[u8]) -> bool {
        decode_binary(response).is_some_and(|response| response == self.response(identifier, challenge)[..])
    }

    /// Computes an initiator's CHAP_R from the target's CHAP_I and CHAP_C. Returns `None` if either is malformed.
    pub fn answer(&self, identifier: &str, challenge: &str) -> Option<String> {
        Some(format!("0x{}", hex::encode(self.response(identifier.parse().ok()?, &decode_binary(challenge)?))))
    }
}

/// Decodes a binary value in hexadecimal or base64 form (6.1).
fn decode_binary(text: &str) -> Option<Vec<u8>> {
    use base64::Engine;
    match text.split_at_checked(2)? {
        ("0x" | "0X", digits) => hex::decode(format!("{}{digits}", "0".repeat(digits.len() % 2))).ok(),
        ("0b" | "0B", digits) => base64::engine::general_purpose::STANDARD.decode(digits).ok(),
        _ => None,
    }
}
