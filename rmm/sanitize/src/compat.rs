//! Names that were released and have since moved. They keep working, and nothing of ours uses them.

// A trait has no alias, so the compiler cannot warn of this one.
#[deprecated = "use `RunOwner`"]
#[doc(hidden)]
pub use crate::RunOwner as Journal;
