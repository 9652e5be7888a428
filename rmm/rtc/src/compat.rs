//! Names that were released and have since moved. They keep working, and nothing of ours uses them.

#[deprecated = "use `TimeSource`"]
#[doc(hidden)]
pub type Source = crate::TimeSource;
