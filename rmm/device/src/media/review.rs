//! The review of failed blocks: what an operator has been shown, and who has accepted which block.

use std::io;
use std::sync::Arc;

use rmm_journal::Host;
use rmm_media::{BlockId, salvage};
use rmm_sanitize::{Action, Contents, EraseStatus, Participant, RunState, Verdict};

use super::history::state_after_run;
use super::ownership::Ownership;
use super::sanitize::{Asker, TargetMedium};
use crate::{Error, Job, Media, Refusal, ReportStage};

/// A statement that some failed blocks hold nothing of value.
#[doc(hidden)]
pub struct Acceptance {
    /// Who makes the statement. `.BBSECURE` has no name.
    pub name: Option<String>,
    pub host: Host,
    /// Each block, with the SHA-256 digest of the bytes that were reviewed, if the person gives it.
    pub blocks: Vec<(BlockId, Option<String>)>,
}

impl Media {
    /// `.BBSECURE`: takes a block off the failed-erase table. After the last failed block, the run resumes.
    pub fn accept_block(self: &Arc<Self>, block: BlockId) -> Result<(), Error> {
        self.accept_blocks(&Acceptance { name: None, host: Host::default(), blocks: vec![(block, None)] })?;
        Ok(())
    }

    /// Accepts all the blocks, or none of them. If no failed block is left, the run resumes, and its job is returned.
    /// An acceptance by name is refused unless the run's own key can sign it.
    #[doc(hidden)]
    pub fn accept_blocks(self: &Arc<Self>, acceptance: &Acceptance) -> Result<Option<Job>, Error> {
        self.with_sanitize_lock(|| self.accept_failed_blocks(acceptance))
    }

    fn accept_failed_blocks(self: &Arc<Self>, acceptance: &Acceptance) -> Result<Option<Job>, Error> {
        let target = self.identify_target(Ownership::may_review)?;
        let mut dossier = self.history().dossier.clone().ok_or(Refusal::NotSanitized)?;
        if target.is_medium_of(&dossier) == Some(false) {
            return Err(Error::OtherMedium);
        }
        if let Some(obstacle) = dossier.annex.obstacles.first() {
            return Err(refusal(format!("no acceptance can make this run pass. {obstacle}")));
        }
        target.check()?;
        if acceptance.name.is_some() {
            self.check_signer(&dossier)?;
        }
        let mut participant = Participant::now(Action::Accepted, acceptance.name.clone(), acceptance.host.address());
        for (block, sha256) in &acceptance.blocks {
            self.accept_one(&mut dossier, &target, *block, sha256.as_deref())?;
            participant.blocks.push(*block);
        }
        participant.blocks.sort();
        for block in &participant.blocks {
            tracing::warn!("block {block} is accepted as secure by hand, though it could not be erased");
        }
        dossier.note_participant(participant);
        if dossier.verdict() != Verdict::Fail {
            let target = target.unrequested(&dossier, Asker::Reviewer);
            return self.continue_run(dossier, target).map(Some);
        }
        self.save_dossier(&dossier)?;
        self.current.lock().owner.set_result(state_after_run(&dossier));
        // A host sends `.BBSECURE` once for each of up to thousands of blocks, and each report lists them all.
        let stage = if acceptance.name.is_some() { ReportStage::Final } else { ReportStage::Provisional };
        self.write_report(&dossier, stage)?;
        Ok(None)
    }

    fn accept_one(
        &self,
        dossier: &mut RunState,
        target: &TargetMedium,
        block: BlockId,
        reviewed_sha256: Option<&str>,
    ) -> Result<(), Error> {
        // A run of format 1 has not noted what its failed blocks held.
        if dossier.contents(block).is_none() && dossier.record.table.standing(block) == Some(EraseStatus::Failed) {
            let span = dossier.record.geometry.span(block, self.raw_size);
            let (bytes, _) = salvage(&*target.layers.raw, span);
            dossier.show(block, Contents::of(&bytes));
        }
        if !dossier.record.accept(block) {
            return Err(Error::NoSuchBlock);
        }
        if let Some(reviewed) = reviewed_sha256
            && dossier.contents(block).is_none_or(|shown| !shown.sha256.eq_ignore_ascii_case(reviewed))
        {
            return Err(refusal(format!("block {block} last showed other bytes than were reviewed; read it again")));
        }
        Ok(())
    }

    /// Fails if the run was signed by a station whose key cannot be read now.
    fn check_signer(&self, dossier: &RunState) -> Result<(), Error> {
        let Some(signer) = &dossier.signer else { return Ok(()) };
        if self.parts.folder.station_of(signer).is_some() {
            return Ok(());
        }
        let place = signer.folder.as_ref().map(|it| format!(" in {}", it.display())).unwrap_or_default();
        Err(refusal(format!(
            "the run is signed with the station key {}, which cannot be read{place}; name that station's folder",
            signer.key
        )))
    }

    /// Notes that an operator has been shown these `bytes` as the contents of `block`. If the block has failed, a later
    /// acceptance applies to those contents. The caller holds `sanitize_lock`.
    pub(super) fn note_shown(&self, block: BlockId, bytes: &[u8]) -> Result<(), Error> {
        let history = self.history();
        let is_under_review =
            history.table.standing(block) == Some(EraseStatus::Failed) && self.parts.folder.is_writable();
        if !is_under_review {
            return Ok(());
        }
        let Some(mut dossier) = history.dossier.clone() else { return Ok(()) };
        if dossier.show(block, Contents::of(bytes)) { self.save_dossier(&dossier) } else { Ok(()) }
    }
}

/// An acceptance that the run's state does not allow.
fn refusal(cause: String) -> Error {
    io::Error::new(io::ErrorKind::InvalidInput, cause).into()
}
