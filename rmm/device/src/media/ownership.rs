//! The media's current owner and state, and the access rules that follow from them. No I/O happens here.

use crate::{Progress, Refusal, State};

/// A version of the media. It changes whenever a host's knowledge of the media may have become stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    dismounts: u64,
    erasures: u64,
    sanitizes: u64,
    /// Each of these counts among the `erasures` too.
    insertions: u64,
}

impl Epoch {
    pub fn erased_since(self, earlier: Self) -> bool {
        self.erasures != earlier.erasures || self.sanitized_since(earlier)
    }

    pub fn sanitized_since(self, earlier: Self) -> bool {
        self.sanitizes != earlier.sanitizes
    }

    #[doc(hidden)]
    pub fn inserted_since(self, earlier: Self) -> bool {
        self.insertions != earlier.insertions
    }

    /// Whether an erase, a change of media or a sanitize came between this epoch and `other`.
    pub(super) fn is_older_than(self, other: Self) -> bool {
        self.erasures < other.erasures || self.sanitizes < other.sanitizes
    }

    pub(super) fn ticket(self, nonce: u64) -> String {
        format!("{nonce:016x}-{}", self.dismounts + self.erasures + self.sanitizes)
    }
}

/// The states that [`super::Media`] explains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Absent(Absence),
    Open,
    Recording,
    /// The media is closed for the job that is running, or, if there is no job, until a sanitize has passed.
    Closed,
}

/// Why hosts are told that there is no media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Absence {
    Removed,
    Dismounted,
    /// The media is in, and its recovery has not begun.
    Inserted,
    Recovering,
}

#[derive(Clone)]
pub(super) struct Ownership {
    phase: Phase,
    epoch: Epoch,
    /// The job that is running, with its progress. A built-in test leaves the media open, and any job may outlast a
    /// removal by a moment.
    job: Option<State>,
    /// The progress that the job has shown before its work began. The work's own progress fills the rest.
    progress_before_work: Progress,
    /// How the last job ended.
    result: State,
    is_playing: bool,
    /// Whether a sanitize has started and has not yet passed. This stays true while the media is out.
    is_sealed: bool,
    /// Whether nothing has been written since a sanitize passed.
    is_unused: bool,
    /// Whether the latest sanitize's pass still holds. Unlike `result`, it outlasts jobs that only read.
    holds_pass: bool,
    is_read_only: bool,
    pub is_shut_down: bool,
    /// How many hosts prevent the removal of the media.
    pub removal_locks: usize,
}

impl Ownership {
    /// The ownership of media that has just been inserted. `result` is that of the last process's sanitize.
    pub fn new(is_read_only: bool, result: State) -> Self {
        Self {
            phase: Phase::Absent(Absence::Inserted),
            epoch: Epoch::default(),
            job: None,
            progress_before_work: Progress::default(),
            result,
            is_playing: false,
            is_sealed: matches!(result, State::Fail | State::SanitizeFailed { .. }),
            is_unused: result == State::SanitizePassed,
            holds_pass: result == State::SanitizePassed,
            is_read_only,
            is_shut_down: false,
            removal_locks: 0,
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn is_present(&self) -> bool {
        self.phase != Phase::Absent(Absence::Removed)
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    pub fn has_job(&self) -> bool {
        self.job.is_some()
    }

    pub fn state(&self) -> State {
        match (self.job, self.phase, self.is_playing) {
            (Some(job), ..) => job,
            (_, Phase::Recording, true) => State::RecordAndPlay,
            (_, Phase::Recording, false) => State::Record,
            (.., true) => State::Play,
            // A pass applies to one medium, and that medium is removed or has not been checked yet.
            (_, Phase::Absent(why), _) if why != Absence::Dismounted && self.has_passed() => State::Idle,
            _ => self.result,
        }
    }

    /// The state for a host, to which the end of an initialization is shown only once.
    pub fn take_state(&mut self) -> State {
        let state = self.state();
        if matches!(state, State::Initialized { .. }) {
            self.result = State::Idle;
        }
        state
    }

    fn has_passed(&self) -> bool {
        self.result == State::SanitizePassed
    }

    pub fn holds_pass(&self) -> bool {
        self.holds_pass
    }

    /// Whether the pass holds, and the medium that is in has been found to be the one that has passed.
    pub fn is_sanitized(&self) -> bool {
        self.holds_pass && matches!(self.phase, Phase::Open | Phase::Absent(Absence::Dismounted))
    }

    // Access rules.

    pub fn may_read(&self) -> Result<(), Refusal> {
        match (self.phase, self.job) {
            (Phase::Absent(_), _) => Err(Refusal::NoMedia),
            (Phase::Closed, Some(State::Erase(progress))) => Err(Refusal::Erasing(progress)),
            (Phase::Closed, Some(State::Sanitize(progress))) => Err(Refusal::Sanitizing(progress)),
            (Phase::Closed, Some(_)) => Err(Refusal::Busy),
            (Phase::Closed, None) => Err(Refusal::SanitizeFailed),
            _ if self.is_shut_down => Err(Refusal::NoMedia),
            (Phase::Open | Phase::Recording, _) => Ok(()),
        }
    }

    pub fn may_write(&self) -> Result<(), Refusal> {
        self.may_read()?;
        self.check_writable()?;
        if self.phase == Phase::Recording { Err(Refusal::Busy) } else { Ok(()) }
    }

    pub fn may_sanitize(&self) -> Result<(), Refusal> {
        match self.may_write() {
            Err(Refusal::SanitizeFailed) if self.is_shut_down => Err(Refusal::NoMedia),
            Err(Refusal::SanitizeFailed) => self.check_writable(),
            Err(refusal) => Err(refusal),
            Ok(()) => self.check_idle(),
        }
    }

    /// Whether an operator may act on failed blocks.
    pub fn may_review(&self) -> Result<(), Refusal> {
        match self.state() {
            State::SanitizeFailed { .. } => self.may_sanitize(),
            _ => Err(Refusal::NotSanitized),
        }
    }

    /// Passes if the media is still at `epoch`.
    pub fn check_epoch(&self, epoch: Epoch) -> Result<(), Refusal> {
        if self.epoch == epoch { Ok(()) } else { Err(Refusal::Changed) }
    }

    fn check_writable(&self) -> Result<(), Refusal> {
        if self.is_read_only { Err(Refusal::ReadOnly) } else { Ok(()) }
    }

    /// Passes if no job has the media. An unfinished sanitize counts as a job, and so do recording and playing.
    fn check_idle(&self) -> Result<(), Refusal> {
        if self.is_sealed || self.is_busy() || self.is_shut_down { Err(Refusal::Busy) } else { Ok(()) }
    }

    fn is_busy(&self) -> bool {
        self.has_job() || self.is_playing || self.phase == Phase::Recording
    }

    /// Passes if a removal would interrupt no work. Media that waits for a sanitize to pass may be removed too.
    pub fn check_removable(&self) -> Result<(), Refusal> {
        if self.is_busy() {
            Err(Refusal::Busy)
        } else if self.removal_locks > 0 {
            Err(Refusal::RemovalPrevented)
        } else {
            Ok(())
        }
    }

    // Arrival and removal.

    pub fn insert(&mut self) {
        self.phase = Phase::Absent(Absence::Inserted);
        self.epoch.erasures += 1;
        self.epoch.insertions += 1;
    }

    pub fn remove(&mut self) {
        self.phase = Phase::Absent(Absence::Removed);
        self.epoch.erasures += 1;
    }

    /// Says whether the media is mounted, or fails if a host may not mount or dismount it now.
    fn is_mounted(&self) -> Result<bool, Refusal> {
        match self.phase {
            Phase::Absent(Absence::Removed) => Err(Refusal::NoMedia),
            Phase::Absent(Absence::Inserted | Absence::Recovering) => Err(Refusal::Busy),
            phase => {
                self.check_idle()?;
                Ok(phase == Phase::Open)
            }
        }
    }

    /// Begins to mount the media, which must then be recovered like newly inserted media.
    pub fn mount(&mut self) -> Result<Epoch, Refusal> {
        if self.is_mounted()? {
            return Err(Refusal::AlreadySo);
        }
        self.phase = Phase::Absent(Absence::Recovering);
        Ok(self.epoch)
    }

    pub fn dismount(&mut self) -> Result<Epoch, Refusal> {
        if !self.is_mounted()? {
            return Err(Refusal::AlreadySo);
        }
        if self.removal_locks > 0 {
            return Err(Refusal::RemovalPrevented);
        }
        self.phase = Phase::Absent(Absence::Dismounted);
        self.epoch.dismounts += 1;
        Ok(self.epoch)
    }

    /// Begins a recovery, unless no media waits for one, or a job from before its removal has yet to end.
    pub fn begin_recovery(&mut self) -> Option<Epoch> {
        let is_due = self.phase == Phase::Absent(Absence::Inserted) && !self.has_job() && !self.is_shut_down;
        if !is_due {
            return None;
        }
        self.phase = Phase::Absent(Absence::Recovering);
        Some(self.epoch)
    }

    /// Ends a recovery, and opens the media unless it is sealed. Fails if the media was removed meanwhile.
    pub fn end_recovery(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        self.check_epoch(epoch)?;
        self.open_unless_sealed();
        Ok(())
    }

    fn open_unless_sealed(&mut self) {
        self.phase = if self.is_sealed { Phase::Closed } else { Phase::Open };
    }

    // Recording and playing.

    pub fn begin_recording(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        self.check_epoch(epoch)?;
        self.may_write()?;
        if self.has_job() {
            return Err(Refusal::Busy);
        }
        self.phase = Phase::Recording;
        self.result = State::Idle;
        Ok(())
    }

    /// Ends the recording that began at `epoch`. Does nothing if a removal has ended that recording, so that a later
    /// recording continues.
    pub fn end_recording(&mut self, epoch: Epoch) {
        if self.epoch == epoch && self.phase == Phase::Recording {
            self.phase = Phase::Open;
        }
    }

    pub fn begin_playing(&mut self) -> Result<(), Refusal> {
        self.may_read()?;
        if self.has_job() || self.is_playing {
            return Err(Refusal::Busy);
        }
        self.is_playing = true;
        self.result = State::Idle;
        Ok(())
    }

    pub fn end_playing(&mut self) {
        self.is_playing = false;
    }

    // Jobs.

    pub fn begin_bit(&mut self) -> Result<(), Refusal> {
        self.check_idle()?;
        self.job = Some(State::Bit(Progress::default()));
        Ok(())
    }

    pub fn begin_erase(&mut self) -> Result<(), Refusal> {
        self.may_write()?;
        self.check_idle()?;
        self.job = Some(State::Erase(Progress::default()));
        self.close_to_erase(self.epoch)
    }

    /// Begins an initialization. Gives the epoch if that mounts the media, which then has to be recovered.
    pub fn begin_initialize(&mut self) -> Result<Option<Epoch>, Refusal> {
        self.is_mounted()?;
        self.check_writable()?;
        let mounted = self.mount().ok();
        self.job = Some(State::Initialize(Progress::default()));
        Ok(mounted)
    }

    /// Closes the media for the job that is running, until that ends.
    pub fn close_to_erase(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        self.check_epoch(epoch)?;
        self.phase = Phase::Closed;
        self.epoch.erasures += 1;
        Ok(())
    }

    pub fn begin_sanitize(&mut self, epoch: Epoch, progress: Progress) -> Result<(), Refusal> {
        self.may_sanitize()?;
        self.check_epoch(epoch)?;
        self.phase = Phase::Closed;
        self.job = Some(State::Sanitize(progress));
        self.epoch.sanitizes += 1;
        Ok(())
    }

    /// Seals the media, so that only a pass opens it. Call this once the sanitize's run is saved.
    pub fn seal(&mut self) {
        self.is_sealed = true;
        self.holds_pass = false;
        self.result = State::Fail;
    }

    pub fn set_progress(&mut self, to: Progress) {
        if let Some(progress) = self.job.as_mut().and_then(State::progress_mut) {
            let start = self.progress_before_work.0;
            *progress = Progress(start + ((u32::from(to.0) * (0x1_0000 - u32::from(start))) >> 16) as u16);
        }
    }

    /// Shows the progress of a simulated wait, which comes before the job's work.
    pub fn set_progress_before_work(&mut self, to: Progress) {
        if let Some(progress) = self.job.as_mut().and_then(State::progress_mut) {
            progress.0 = progress.0.max(to.0);
            self.progress_before_work = *progress;
        }
    }

    /// Ends the job. With no `result`, the previous job's result is kept.
    pub fn end_job(&mut self, result: Option<State>) {
        self.job = None;
        self.progress_before_work = Progress::default();
        if let Some(result) = result {
            self.set_result(result);
        }
        if self.phase == Phase::Closed {
            self.open_unless_sealed();
        }
    }

    pub fn set_result(&mut self, result: State) {
        self.result = result;
        self.is_unused |= self.has_passed();
        self.holds_pass |= self.has_passed();
        self.is_sealed &= !self.has_passed();
    }

    /// Sets the sanitize `result` from the history of a newly arrived medium.
    pub fn adopt_result(&mut self, result: State) {
        let fresh = Self::new(self.is_read_only, result);
        self.result = result;
        self.is_sealed = fresh.is_sealed;
        self.is_unused = fresh.is_unused;
        self.holds_pass = fresh.holds_pass;
    }

    pub fn withdraw_pass(&mut self) {
        self.holds_pass = false;
        if self.has_passed() {
            self.result = State::Idle;
        }
    }

    /// Withdraws a pass, which holds only until the medium is written. Says whether this is the first write since a
    /// pass.
    pub fn note_write(&mut self) -> bool {
        self.withdraw_pass();
        std::mem::take(&mut self.is_unused)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner_of_open_media() -> Ownership {
        let mut owner = Ownership::new(false, State::Idle);
        let epoch = owner.begin_recovery().unwrap();
        owner.end_recovery(epoch).unwrap();
        owner
    }

    #[test]
    fn an_erase_closes_the_media_and_keeps_out_other_jobs() {
        let mut owner = owner_of_open_media();
        owner.begin_erase().unwrap();
        owner.set_progress(Progress::of(1, 2));
        assert_eq!(owner.may_read(), Err(Refusal::Erasing(Progress(0x8000))));
        assert_eq!(owner.begin_bit(), Err(Refusal::Busy));
        assert_eq!(owner.dismount(), Err(Refusal::Busy));
        assert!(owner.epoch.erased_since(Epoch::default()));
    }

    #[test]
    fn only_a_pass_opens_the_media_after_a_sanitize() {
        for end in [State::Fail, State::SanitizeFailed { blocks: 1 }] {
            let mut owner = owner_of_open_media();
            owner.begin_sanitize(owner.epoch, Progress::default()).unwrap();
            owner.seal();
            owner.end_job(Some(end));
            owner.remove();
            owner.insert();
            let epoch = owner.begin_recovery().unwrap();
            owner.end_recovery(epoch).unwrap();
            assert_eq!(owner.may_read(), Err(Refusal::SanitizeFailed));
            assert!(owner.begin_bit().is_err());
            assert!(owner.begin_erase().is_err());
            assert!(owner.begin_initialize().is_err());
            assert!(owner.dismount().is_err());
            owner.begin_sanitize(owner.epoch, Progress::default()).unwrap();
            owner.seal();
            owner.end_job(Some(State::SanitizePassed));
            assert_eq!(owner.may_write(), Ok(()));
        }
    }

    #[test]
    fn a_pass_outlasts_what_only_reads() {
        let mut owner = owner_of_open_media();
        owner.set_result(State::SanitizePassed);
        owner.begin_bit().unwrap();
        owner.end_job(Some(State::Idle));
        owner.begin_playing().unwrap();
        owner.end_playing();
        assert_eq!((owner.state(), owner.is_sanitized()), (State::Idle, true));
        owner.remove();
        assert!(!owner.is_sanitized() && owner.holds_pass());
        assert!(owner.note_write() && !owner.holds_pass());
    }

    #[test]
    fn a_self_test_leaves_the_media_open() {
        let mut owner = owner_of_open_media();
        owner.begin_bit().unwrap();
        assert_eq!(owner.may_write(), Ok(()));
        assert_eq!(owner.begin_erase(), Err(Refusal::Busy));
    }

    #[test]
    fn media_that_is_back_before_its_job_has_ended_waits_for_that() {
        let mut owner = owner_of_open_media();
        owner.begin_erase().unwrap();
        owner.remove();
        owner.insert();
        assert_eq!((owner.begin_recovery(), owner.may_read()), (None, Err(Refusal::NoMedia)));
        owner.end_job(Some(State::Fail));
        assert_eq!(owner.may_read(), Err(Refusal::NoMedia));
        assert!(owner.begin_recovery().is_some());
    }

    #[test]
    fn a_removal_ends_a_recovery_and_a_recording_for_good() {
        let mut owner = owner_of_open_media();
        let first = owner.epoch;
        owner.begin_recording(first).unwrap();
        owner.remove();
        owner.insert();
        let stale_epoch = owner.begin_recovery().unwrap();
        owner.remove();
        owner.insert();
        assert_eq!(owner.end_recovery(stale_epoch), Err(Refusal::Changed));
        let last = owner.begin_recovery().unwrap();
        owner.end_recovery(last).unwrap();
        owner.begin_recording(last).unwrap();
        owner.end_recording(first);
        assert_eq!(owner.state(), State::Record);
    }
}
