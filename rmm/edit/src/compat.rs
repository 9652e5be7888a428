//! Deprecated aliases of released names that have changed. This workspace does not use them.
#![allow(deprecated)]

#[deprecated = "use `StreamPreamble`"]
#[doc(hidden)]
pub type Background = crate::StreamPreamble;
