//! The status codes in an SBP-2 status block.

/// Values of `sbp_status` for a request that was completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// Success, with no additional information.
    Fine = 0,
    RequestTypeNotSupported = 1,
    AccessDenied = 4,
    UnitNotSupported = 5,
    ResourcesUnavailable = 8,
    LoginNotRecognized = 10,
    DummyCompleted = 11,
    Aborted = 12,
}
