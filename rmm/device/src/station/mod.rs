//! A station: a signing key, and the chain of all the records that it has signed.

mod chain;
mod head;
mod signed_record;

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use rmm_media::{make_folder, replace_file};
use rmm_sanitize::{Signer, SigningKey};

use crate::StateError;
use crate::records::{KeyFile, SIGNING_KEY_FILE, STATION_PEM_FILE, read_pem, read_unless_lost};
use crate::state::{FORMAT, read_json};
pub use chain::ReportStage;
pub use signed_record::SignedRecord;

const STATION_SIGNING_KEY_FILE: &str = "station-signing-key.json";

/// A key that signs for many media, and the folder that keeps it.
#[derive(Clone)]
pub struct Station {
    pub folder: PathBuf,
    pub key: SigningKey,
}

impl Station {
    /// Opens the station's `folder`, and creates the folder and the key if they are missing.
    pub fn open(folder: &Path) -> Result<Self, StateError> {
        let to_state_error = |cause| StateError::Io { path: folder.into(), cause };
        make_folder(folder).map_err(to_state_error)?;
        // Two commands must not each make a key.
        let _lock = rmm_os::lock::wait_for_folder(folder).map_err(to_state_error)?;
        let key = match read_unless_lost::<KeyFile<SigningKey>>(folder, STATION_SIGNING_KEY_FILE, STATION_PEM_FILE)? {
            Some(file) => file.ed25519,
            None => {
                let key = SigningKey::generate().map_err(to_state_error)?;
                let write = |file: &mut File| {
                    writeln!(file, "{}", serde_json::to_string(&KeyFile { format: FORMAT, ed25519: &key })?)
                };
                replace_file(&folder.join(STATION_SIGNING_KEY_FILE), 0o600, write).map_err(to_state_error)?;
                key
            }
        };
        if read_pem(&folder.join(STATION_PEM_FILE)) != Some(key.public_key()) {
            let pem = key.public_key().pem();
            replace_file(&folder.join(STATION_PEM_FILE), 0o644, |file| file.write_all(pem.as_bytes()))
                .map_err(to_state_error)?;
        }
        Ok(Self { folder: folder.into(), key })
    }

    /// The station in `folder`, if it has a key that we may read. Makes nothing.
    pub(crate) fn existing(folder: &Path) -> Option<Self> {
        Self::with_key_file(folder, STATION_SIGNING_KEY_FILE)
    }

    /// The key of the module in the state `folder`, if it has one that we may read.
    pub fn of_module(folder: &Path) -> Option<Self> {
        Self::with_key_file(folder, SIGNING_KEY_FILE)
    }

    fn with_key_file(folder: &Path, name: &str) -> Option<Self> {
        let file = read_json::<KeyFile<SigningKey>>(&folder.join(name)).ok()??;
        Some(Self { folder: folder.into(), key: file.ed25519 })
    }

    /// How a run remembers this station.
    pub(crate) fn as_signer(&self) -> Signer {
        let folder = self.folder.canonicalize().ok().filter(|path| path.to_str().is_some());
        Signer { folder, key: self.key.public_key() }
    }
}
