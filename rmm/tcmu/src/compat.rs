//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

#[deprecated = "use `FabricAddress`"]
#[doc(hidden)]
pub type Place = crate::FabricAddress;
