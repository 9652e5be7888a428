//! Signed reports.
//!
//! The signature is the last value in the JSON file, and covers every byte of that file with its own
//! 128 digits taken as zeros. So no canonical form is needed, and no edit at all goes unnoticed.
//! A second, detached signature covers the file as it stands, which `openssl` can check by itself.

use std::str::FromStr;
use std::{fmt, io};

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{Signature, Signer, VerifyingKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{FORMAT, FullReport};

const SIGNATURE_DIGITS: usize = 128;
/// The text that follows the signature's digits.
const FILE_ENDING: &str = "\"\n  }\n}\n";
/// The bytes that precede an Ed25519 key in a SubjectPublicKeyInfo (RFC 8410).
const KEY_INFO_PREFIX: [u8; 12] = [0x30, 0x2A, 0x30, 0x05, 0x06, 0x03, 0x2B, 0x65, 0x70, 0x03, 0x21, 0x00];
const PEM_BEGIN: &str = "-----BEGIN PUBLIC KEY-----";
const PEM_END: &str = "-----END PUBLIC KEY-----";

#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error("it is not a signed report: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("it has format {0}, and this version of rmm reads up to {FORMAT}")]
    TooNew(u32),
    #[error("its signature does not match: the file has been changed since it was signed")]
    Changed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    pub fn pem(self) -> String {
        let digits = BASE64_STANDARD.encode([&KEY_INFO_PREFIX[..], self.0.as_bytes()].concat());
        format!("{PEM_BEGIN}\n{digits}\n{PEM_END}\n")
    }

    /// The first key in `text`.
    pub fn from_pem(text: &str) -> Option<Self> {
        let digits: String = text.split_once(PEM_BEGIN)?.1.split_once(PEM_END)?.0.split_whitespace().collect();
        let info = BASE64_STANDARD.decode(digits).ok()?;
        VerifyingKey::from_bytes(info.strip_prefix(&KEY_INFO_PREFIX)?.try_into().ok()?).ok().map(Self)
    }

    /// Whether `signature` is what [`SigningKey::detached`] gives for `file` with this key's secret half.
    pub fn has_signed(self, file: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature).is_ok_and(|signature| self.0.verify_strict(file, &signature).is_ok())
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(digits: &str) -> Result<Self, Self::Err> {
        let bytes = hex::FromHex::from_hex(digits.trim()).map_err(|_| "a public key is 64 hexadecimal digits")?;
        VerifyingKey::from_bytes(&bytes).map(Self).map_err(|_| "that is no Ed25519 public key")
    }
}

impl TryFrom<String> for PublicKey {
    type Error = &'static str;

    fn try_from(digits: String) -> Result<Self, Self::Error> {
        digits.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        key.to_string()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0.as_bytes()))
    }
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl TryFrom<String> for SigningKey {
    type Error = hex::FromHexError;

    fn try_from(digits: String) -> Result<Self, Self::Error> {
        hex::FromHex::from_hex(digits).map(|seed| Self(ed25519_dalek::SigningKey::from_bytes(&seed)))
    }
}

impl From<SigningKey> for String {
    fn from(key: SigningKey) -> Self {
        hex::encode(key.0.to_bytes())
    }
}

#[derive(Deserialize, Serialize)]
struct EmbeddedSignature {
    algorithm: String,
    public_key: PublicKey,
    value: String,
}

impl EmbeddedSignature {
    /// Whether this signature, which was read from `file`, ends that file and is valid for it.
    fn matches(&self, file: &[u8]) -> bool {
        let Ok(bytes) = hex::FromHex::from_hex(&self.value) else { return false };
        let signature = Signature::from_bytes(&bytes);
        let Some(front) = file.strip_suffix(FILE_ENDING.as_bytes()) else { return false };
        let Some(front) = front.strip_suffix(self.value.as_bytes()) else { return false };
        let signed = [front, &[b'0'; SIGNATURE_DIGITS], FILE_ENDING.as_bytes()].concat();
        // Digits in upper case would give the same signature, and yet be an edit.
        hex::encode(signature.to_bytes()) == self.value && self.public_key.0.verify_strict(&signed, &signature).is_ok()
    }
}

impl SigningKey {
    pub fn generate() -> io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self(ed25519_dalek::SigningKey::from_bytes(&seed)))
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    pub fn detached(&self, file: &[u8]) -> [u8; 64] {
        self.0.sign(file).to_bytes()
    }

    /// Signs a report or another `document`. Returns the text of its JSON file, and the signature in that text.
    pub fn seal(&self, document: &impl Serialize) -> io::Result<(String, String)> {
        #[derive(Serialize)]
        struct Signed<'a, T> {
            #[serde(flatten)]
            document: &'a T,
            signature: EmbeddedSignature,
        }
        let signature = EmbeddedSignature {
            algorithm: "Ed25519".into(),
            public_key: self.public_key(),
            value: "0".repeat(SIGNATURE_DIGITS),
        };
        let mut text = serde_json::to_string_pretty(&Signed { document, signature })? + "\n";
        let value = hex::encode(self.0.sign(text.as_bytes()).to_bytes());
        let end = text.len() - FILE_ENDING.len();
        text.replace_range(end - SIGNATURE_DIGITS..end, &value);
        Ok((text, value))
    }
}

impl FullReport {
    /// Reads a report's file, and returns the key that signed it. Anyone can sign with a key of
    /// their own, so that key must still be compared with one that is trusted.
    pub fn from_signed(file: &[u8]) -> Result<(Self, PublicKey), ReportError> {
        read_signed(file)
    }
}

/// Reads any signed record's file as a `T`, and returns the key that signed it. That key may be anyone's.
#[doc(hidden)]
pub fn read_signed<T: DeserializeOwned>(file: &[u8]) -> Result<(T, PublicKey), ReportError> {
    #[derive(Deserialize)]
    struct Envelope {
        format: u32,
        signature: EmbeddedSignature,
    }
    let Envelope { format, signature } = serde_json::from_slice(file)?;
    if !signature.matches(file) {
        return Err(ReportError::Changed);
    }
    if format > FORMAT {
        return Err(ReportError::TooNew(format));
    }
    Ok((serde_json::from_slice(file)?, signature.public_key))
}
