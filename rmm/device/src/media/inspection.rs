//! Lets a verification read every physical block of the inserted medium.

use std::sync::Arc;

use rmm_media::Storage;
use rmm_sanitize::{MediumIdentity, Verdict};

use crate::{Error, Media, Refusal, ReportFiles, Station};

/// The inserted medium, whose latest sanitize has passed.
#[doc(hidden)]
pub struct SanitizedMedium {
    /// Every physical block. Reads fail once the medium has been removed.
    pub raw: Arc<dyn Storage>,
    pub identity: MediumIdentity,
    /// The report of the run that has passed.
    pub report: ReportFiles,
    /// The station that signs for this module.
    pub station: Station,
    /// The media's ticket when the medium was handed out. Any write, erase or removal changes it.
    pub ticket: String,
}

impl Media {
    /// Hands the medium out for reading. Fails unless it is open to hosts, and the state folder has its pass.
    #[doc(hidden)]
    pub fn sanitized_medium(&self) -> Result<SanitizedMedium, Error> {
        let ticket = self.ticket();
        let layers = {
            let current = self.current.lock();
            current.owner.may_read()?;
            current.layers.clone()
        };
        let history = self.history();
        let dossier =
            history.dossier.as_ref().filter(|it| it.verdict() == Verdict::Pass).ok_or(Refusal::NotSanitized)?;
        Ok(SanitizedMedium {
            identity: MediumIdentity::of(&*layers.connector.medium()?)?,
            raw: layers.raw,
            report: self.report_files(&dossier.record),
            station: self.parts.folder.signing_station(dossier.signer.as_ref())?,
            ticket,
        })
    }
}
