//! The public keys that a user trusts.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use rmm_device::StateFolder;
use rmm_sanitize::PublicKey;

use crate::signed;

/// A key that may have signed the report.
pub struct TrustedKey {
    pub key: PublicKey,
    /// The key's name in messages. The contents of a user's file are never shown, since they may be the secret key.
    pub name: String,
}

/// Reads the user's public key. `text` is its hexadecimal digits, or the path of a file with the digits or the PEM
/// form.
pub fn read_given_key(text: &str) -> anyhow::Result<TrustedKey> {
    if text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        let key = text.parse().map_err(|cause| anyhow!("--public-key: {cause}"))?;
        return Ok(TrustedKey { key, name: text.into() });
    }
    ensure!(!text.ends_with("signing-key.json"), "{text} is the secret key; give the .pem file that stands beside it");
    let file = String::from_utf8_lossy(&signed::read(Path::new(text))?).replace('\0', "");
    let digits = || file.split(|c: char| !c.is_ascii_hexdigit()).find_map(|word| word.parse().ok());
    let key = PublicKey::from_pem(&file).or_else(digits);
    let key = key.with_context(|| {
        format!("{text} has no public key: that is an Ed25519 key in PEM, or 64 hexadecimal digits")
    })?;
    Ok(TrustedKey { key, name: format!("the one in {text}") })
}

/// The key that was `given`, or else the module's and the station's keys from the `state` folder.
pub fn trusted_keys(given: Option<&str>, state: Option<&Path>) -> anyhow::Result<Vec<TrustedKey>> {
    if let Some(text) = given {
        return Ok(vec![read_given_key(text)?]);
    }
    let Some(state) = state else { return Ok(Vec::new()) };
    let mut keys = Vec::new();
    if let Some(key) = StateFolder::read_public_key(state)? {
        keys.push(TrustedKey { key, name: key.to_string() });
    }
    if let Some(key) = StateFolder::read_station_key(state) {
        keys.push(TrustedKey { key, name: key.to_string() });
    }
    Ok(keys)
}
