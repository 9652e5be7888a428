//! Changes that other programs may make to a medium while it is open.

/// The medium's current state, as the operating system reports it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Condition {
    /// Describes another user of the medium, which may write its own cache back to the medium: "in use by /dev/loop3".
    pub other_user: Option<String>,
    /// A value that changes with every write, whoever makes it. `None` where the system keeps no such value.
    pub write_stamp: Option<u128>,
    /// Whether the path that the medium was opened by now leads to another file, or to none.
    pub has_lost_its_name: bool,
}
