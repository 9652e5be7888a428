//! Names that were released and have since moved. They keep working, and nothing of ours uses them.

#[deprecated = "use `WalkInput`"]
#[doc(hidden)]
pub use crate::WalkInput as Source;
