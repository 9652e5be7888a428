//! The files of a signed record.

use std::io;
use std::path::{Path, PathBuf};

use rmm_sanitize::pages::Pages;
use rmm_sanitize::{Custody, DocumentHashes, PublicKey, SigningKey, file_digest};
use serde::Serialize;

use crate::ReportFiles;

/// A signed record, with its certificates if it is a run's report.
#[doc(hidden)]
pub struct SignedRecord {
    /// The text of the JSON file.
    pub json: String,
    pub key: PublicKey,
    /// Where the station keeps the JSON file, or `None` if its folder cannot be written.
    pub kept_at: Option<PathBuf>,
    signature: [u8; 64],
    certificates: Option<Certificates>,
}

struct Certificates {
    html: String,
    pdf: Vec<u8>,
    pdf_signature: [u8; 64],
}

#[derive(Serialize)]
struct WithCustody<'a, T> {
    #[serde(flatten)]
    document: &'a T,
    #[serde(flatten)]
    custody: Custody,
}

impl SignedRecord {
    /// Lays `pages` out, and signs `document` together with `custody` and the digests of those pages.
    pub(super) fn sign(
        key: &SigningKey,
        document: &impl Serialize,
        pages: Option<Pages>,
        mut custody: Custody,
    ) -> io::Result<Self> {
        let mut certificates = None;
        if let Some(mut pages) = pages {
            pages.add_signature_section(key.public_key(), custody.chain.as_ref());
            let html = pages.html();
            let pdf = pages.pdf()?;
            custody.documents = Some(DocumentHashes { pdf: file_digest(&pdf), html: file_digest(html.as_bytes()) });
            certificates = Some(Certificates { html, pdf_signature: key.detached(&pdf), pdf });
        }
        let (json, _) = key.seal(&WithCustody { document, custody })?;
        Ok(Self { signature: key.detached(json.as_bytes()), json, key: key.public_key(), kept_at: None, certificates })
    }

    /// The path and the contents of each of the record's files, if its JSON file is at `json`. That file comes last, so
    /// whoever writes them in this order leaves no record without its other files.
    pub fn files_at(&self, json: &Path) -> Vec<(PathBuf, &[u8])> {
        let paths = ReportFiles::beside(json.to_owned());
        let mut files: Vec<(PathBuf, &[u8])> = Vec::new();
        if let Some(Certificates { html, pdf, pdf_signature }) = &self.certificates {
            files.push((paths.certificate.clone(), html.as_bytes()));
            files.push((paths.pdf(), pdf));
            files.push((ReportFiles::signature_of(&paths.pdf()), pdf_signature));
        }
        files.push((ReportFiles::signature_of(json), &self.signature));
        files.push((paths.json, self.json.as_bytes()));
        files
    }
}
