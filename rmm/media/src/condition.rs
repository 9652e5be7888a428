//! What may happen to a medium behind the back of whoever has it open.

/// A medium as the system sees it now.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Condition {
    /// What else has the medium, and may write its own cache back to it: "in use by /dev/loop3".
    pub other_user: Option<String>,
    /// A value that changes with every write, whoever makes it. `None` where the system keeps no such thing.
    pub write_stamp: Option<u128>,
    /// Whether the name that it was opened under leads to another file now, or to none.
    pub has_lost_its_name: bool,
}
