//! The module's state machine, and the access rules that follow from it. No I/O happens here.

use crate::Refusal;

/// How far a job has come, in 65,536ths, as SCSI reports it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress(pub u16);

impl Progress {
    pub(crate) fn of(done: u64, total: u64) -> Self {
        Self(((u128::from(done) << 16) / u128::from(total.max(1))).min(u16::MAX.into()) as u16)
    }

    pub fn percent(self) -> u32 {
        (u32::from(self.0) * 100) >> 16
    }
}

/// Table 10-12 of the 2009 edition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The last job failed. The media is still served, unless that job was a sanitize.
    Fail,
    Idle,
    Bit(Progress),
    Erase(Progress),
    Sanitize(Progress),
    Record,
    Play,
    RecordAndPlay,
    SanitizeFailed {
        blocks: usize,
    },
    SanitizePassed,
    Initialize(Progress),
    /// Shown once.
    Initialized {
        seconds: u64,
    },
}

impl State {
    pub fn code(self) -> u8 {
        match self {
            Self::Fail => 0,
            Self::Idle => 1,
            Self::Bit(_) => 2,
            Self::Erase(_) => 3,
            Self::Sanitize(_) => 4,
            Self::Record => 5,
            Self::Play => 6,
            Self::RecordAndPlay => 7,
            Self::SanitizeFailed { .. } => 11,
            Self::SanitizePassed => 12,
            Self::Initialize(_) => 13,
            Self::Initialized { .. } => 14,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Fail => "fail",
            Self::Idle => "idle",
            Self::Bit(_) => "built-in test",
            Self::Erase(_) => "erasing",
            Self::Sanitize(_) => "sanitizing",
            Self::Record => "recording",
            Self::Play => "playing",
            Self::RecordAndPlay => "recording and playing",
            Self::SanitizeFailed { .. } => "sanitize failed",
            Self::SanitizePassed => "sanitize passed",
            Self::Initialize(_) => "initializing",
            Self::Initialized { .. } => "initialized",
        }
    }

    pub fn is_recording(self) -> bool {
        self.motion()[Motion::Record as usize]
    }

    /// Whether it is recording, and whether it is playing.
    fn motion(self) -> [bool; 2] {
        [Self::Record, Self::Play].map(|alone| self == alone || self == Self::RecordAndPlay)
    }

    /// `Some` while a job runs.
    pub fn progress(mut self) -> Option<Progress> {
        self.progress_mut().copied()
    }

    fn progress_mut(&mut self) -> Option<&mut Progress> {
        match self {
            Self::Bit(progress) | Self::Erase(progress) | Self::Sanitize(progress) | Self::Initialize(progress) => {
                Some(progress)
            }
            _ => None,
        }
    }
}

/// The two things that a recorder can do at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Motion {
    Record,
    Play,
}

/// Changes whenever what hosts know of the media may have become untrue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    dismounts: u64,
    erasures: u64,
    sanitizes: u64,
}

impl Epoch {
    pub fn erased_since(self, earlier: Self) -> bool {
        self.erasures != earlier.erasures || self.sanitized_since(earlier)
    }

    pub fn sanitized_since(self, earlier: Self) -> bool {
        self.sanitizes != earlier.sanitizes
    }
}

pub(crate) struct Condition {
    pub state: State,
    pub epoch: Epoch,
    /// How many hosts prevent the removal of the media.
    pub removal_locks: usize,
    pub is_shut_down: bool,
    /// From the start of a sanitize until it has passed.
    pub is_sealed: bool,
    /// Nothing has been written since a pass.
    is_unused: bool,
    present: bool,
    mounted: bool,
    read_only: bool,
}

impl Condition {
    pub fn new(read_only: bool) -> Self {
        Self {
            state: State::Idle,
            epoch: Epoch::default(),
            removal_locks: 0,
            is_shut_down: false,
            is_sealed: false,
            is_unused: false,
            present: true,
            mounted: true,
            read_only,
        }
    }

    pub fn may_read(&self) -> Result<(), Refusal> {
        match self.state {
            _ if !self.present => Err(Refusal::NoMedia),
            State::Erase(progress) => Err(Refusal::Erasing(progress)),
            State::Sanitize(progress) => Err(Refusal::Sanitizing(progress)),
            _ if self.is_sealed => Err(Refusal::SanitizeFailed),
            _ if !self.mounted || self.is_shut_down => Err(Refusal::NoMedia),
            _ => Ok(()),
        }
    }

    pub fn may_write(&self) -> Result<(), Refusal> {
        self.may_read()?;
        match (self.read_only, self.state.is_recording()) {
            (true, _) => Err(Refusal::ReadOnly),
            (_, true) => Err(Refusal::Busy),
            _ => Ok(()),
        }
    }

    pub fn begin_motion(&mut self, motion: Motion) -> Result<(), Refusal> {
        if motion == Motion::Record { self.may_write() } else { self.may_read() }?;
        if self.state.progress().is_some() || self.state.motion()[motion as usize] {
            return Err(Refusal::Busy);
        }
        self.set_motion(motion, true);
        Ok(())
    }

    pub fn set_motion(&mut self, motion: Motion, is_on: bool) {
        let mut both = self.state.motion();
        both[motion as usize] = is_on;
        self.state = match both {
            [false, false] => State::Idle,
            [true, false] => State::Record,
            [false, true] => State::Play,
            [true, true] => State::RecordAndPlay,
        };
    }

    /// An unfinished sanitize counts as a job, and so do recording and playing.
    fn no_job(&self) -> Result<(), Refusal> {
        let is_busy = self.is_sealed || self.state.progress().is_some() || self.state.motion().contains(&true);
        if is_busy { Err(Refusal::Busy) } else { Ok(()) }
    }

    pub fn may_sanitize(&self) -> Result<(), Refusal> {
        match self.may_write() {
            Err(Refusal::SanitizeFailed) if self.read_only => Err(Refusal::ReadOnly),
            Err(Refusal::SanitizeFailed) => Ok(()),
            allowed => allowed.and(self.no_job()),
        }
    }

    /// Whether an operator may act on failed blocks.
    pub fn may_review(&self) -> Result<(), Refusal> {
        if matches!(self.state, State::SanitizeFailed { .. }) {
            self.may_sanitize()
        } else {
            Err(Refusal::NotSanitized)
        }
    }

    /// Returns what [`Self::cancel_sanitize`] needs.
    pub fn begin_sanitize(&mut self, progress: Progress) -> Result<(State, bool), Refusal> {
        self.may_sanitize()?;
        self.epoch.sanitizes += 1;
        Ok((
            std::mem::replace(&mut self.state, State::Sanitize(progress)),
            std::mem::replace(&mut self.is_sealed, true),
        ))
    }

    /// For a run that could not be saved, and so has not begun.
    pub fn cancel_sanitize(&mut self, before: (State, bool)) {
        (self.state, self.is_sealed) = before;
    }

    pub fn begin_initialize(&mut self) -> Result<(), Refusal> {
        self.has_media()?;
        self.no_job()?;
        if self.read_only {
            return Err(Refusal::ReadOnly);
        }
        (self.state, self.mounted) = (State::Initialize(Progress::default()), true);
        Ok(())
    }

    pub fn note_erasure(&mut self) {
        self.epoch.erasures += 1;
    }

    /// A pass speaks of what the medium held then. Says whether this is the first write since one.
    pub fn note_write(&mut self) -> bool {
        if self.state == State::SanitizePassed {
            self.state = State::Idle;
        }
        std::mem::take(&mut self.is_unused)
    }

    pub fn end_job(&mut self, state: State) {
        self.state = state;
        self.is_unused |= state == State::SanitizePassed;
        self.is_sealed &= state != State::SanitizePassed;
    }

    pub fn is_present(&self) -> bool {
        self.present
    }

    /// Media that comes back is mounted.
    pub fn set_present(&mut self, present: bool) {
        (self.present, self.mounted) = (present, present);
        self.note_erasure();
    }

    fn has_media(&self) -> Result<(), Refusal> {
        if self.present { Ok(()) } else { Err(Refusal::NoMedia) }
    }

    pub fn set_mounted(&mut self, mounted: bool) -> Result<(), Refusal> {
        self.has_media()?;
        self.no_job()?;
        if self.mounted == mounted {
            return Err(Refusal::AlreadySo);
        }
        if !mounted && self.removal_locks > 0 {
            return Err(Refusal::RemovalPrevented);
        }
        self.mounted = mounted;
        self.epoch.dismounts += u64::from(!mounted);
        Ok(())
    }

    pub fn begin_bit(&mut self) -> Result<(), Refusal> {
        self.no_job()?;
        self.state = State::Bit(Progress::default());
        Ok(())
    }

    pub fn begin_erase(&mut self) -> Result<(), Refusal> {
        self.may_write()?;
        self.no_job()?;
        self.state = State::Erase(Progress::default());
        self.note_erasure();
        Ok(())
    }

    pub fn advance(&mut self, to: Progress) {
        if let Some(progress) = self.state.progress_mut() {
            *progress = to;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_erase_closes_the_media_and_keeps_out_other_jobs() {
        let mut condition = Condition::new(false);
        condition.begin_erase().unwrap();
        condition.advance(Progress::of(1, 2));
        assert_eq!(condition.may_read(), Err(Refusal::Erasing(Progress(0x8000))));
        assert_eq!(condition.begin_bit(), Err(Refusal::Busy));
        assert_eq!(condition.set_mounted(false), Err(Refusal::Busy));
        assert!(condition.epoch.erased_since(Epoch::default()));
    }

    #[test]
    fn only_a_pass_opens_the_media_after_a_sanitize() {
        for end in [State::Fail, State::SanitizeFailed { blocks: 1 }] {
            let mut condition = Condition::new(false);
            condition.begin_sanitize(Progress::default()).unwrap();
            condition.end_job(end);
            assert_eq!(condition.may_read(), Err(Refusal::SanitizeFailed));
            let others = [
                condition.begin_bit(),
                condition.begin_erase(),
                condition.begin_initialize(),
                condition.set_mounted(false),
            ];
            assert!(others.iter().all(Result::is_err));
            condition.begin_sanitize(Progress::default()).unwrap();
            condition.end_job(State::SanitizePassed);
            assert_eq!(condition.may_write(), Ok(()));
        }
    }

    #[test]
    fn a_self_test_leaves_the_media_open() {
        let mut condition = Condition::new(false);
        condition.begin_bit().unwrap();
        assert_eq!(condition.may_write(), Ok(()));
        assert_eq!(condition.begin_erase(), Err(Refusal::Busy));
    }

    #[test]
    fn progress_stops_short_of_a_hundred() {
        assert_eq!(Progress::of(u64::MAX, u64::MAX).percent(), 99);
        assert_eq!(Progress::of(0, 0).percent(), 0);
    }
}
