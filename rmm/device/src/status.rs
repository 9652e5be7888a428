//! The states and progress that `.STATUS` shows.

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

/// The states of table 10-12 in the 2009 edition.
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
    /// An initialization has ended. This is shown only once.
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
        matches!(self, Self::Record | Self::RecordAndPlay)
    }

    /// The job's progress, if a job is running.
    pub fn progress(mut self) -> Option<Progress> {
        self.progress_mut().copied()
    }

    pub(crate) fn progress_mut(&mut self) -> Option<&mut Progress> {
        match self {
            Self::Bit(progress) | Self::Erase(progress) | Self::Sanitize(progress) | Self::Initialize(progress) => {
                Some(progress)
            }
            _ => None,
        }
    }
}

/// The state and the warning counts that `.STATUS` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub state: State,
    pub non_critical: u32,
    pub critical: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_stops_short_of_a_hundred() {
        assert_eq!(Progress::of(u64::MAX, u64::MAX).percent(), 99);
        assert_eq!(Progress::of(0, 0).percent(), 0);
    }
}
