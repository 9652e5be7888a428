//! Names that were released and have since moved. They keep working, and this project no longer uses them.

#[deprecated = "use `TimeSource`"]
#[doc(hidden)]
pub type Source = crate::TimeSource;
