//! Deprecated aliases of released names that have moved. This workspace does not use them.

#[deprecated = "use `WalkInput`"]
#[doc(hidden)]
pub use crate::WalkInput as Source;
