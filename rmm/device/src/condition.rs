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
    /// The last job failed. The media is still served.
    Fail,
    Idle,
    Bit(Progress),
    Erase(Progress),
}

impl State {
    pub fn code(self) -> u8 {
        match self {
            Self::Fail => 0,
            Self::Idle => 1,
            Self::Bit(_) => 2,
            Self::Erase(_) => 3,
        }
    }

    /// `Some` while a job runs.
    pub fn progress(self) -> Option<Progress> {
        match self {
            Self::Bit(progress) | Self::Erase(progress) => Some(progress),
            Self::Fail | Self::Idle => None,
        }
    }
}

/// Changes whenever what hosts know of the media may have become untrue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    dismounts: u64,
    erasures: u64,
}

impl Epoch {
    pub fn erased_since(self, earlier: Self) -> bool {
        self.erasures != earlier.erasures
    }
}

pub(crate) struct Condition {
    pub state: State,
    pub epoch: Epoch,
    /// How many hosts prevent the removal of the media.
    pub removal_locks: usize,
    pub is_shut_down: bool,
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
            mounted: true,
            read_only,
        }
    }

    pub fn may_read(&self) -> Result<(), Refusal> {
        match self.state {
            State::Erase(progress) => Err(Refusal::Erasing(progress)),
            _ if !self.mounted || self.is_shut_down => Err(Refusal::NoMedia),
            _ => Ok(()),
        }
    }

    pub fn may_write(&self) -> Result<(), Refusal> {
        self.may_read()?;
        if self.read_only { Err(Refusal::ReadOnly) } else { Ok(()) }
    }

    fn no_job(&self) -> Result<(), Refusal> {
        self.state.progress().map_or(Ok(()), |_| Err(Refusal::Busy))
    }

    pub fn set_mounted(&mut self, mounted: bool) -> Result<(), Refusal> {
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
        self.epoch.erasures += 1;
        Ok(())
    }

    pub fn advance(&mut self, to: Progress) {
        if let State::Bit(progress) | State::Erase(progress) = &mut self.state {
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
