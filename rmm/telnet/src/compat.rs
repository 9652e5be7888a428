//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

#[deprecated = "use `rmm_wire::telnet`"]
#[doc(hidden)]
pub mod codec {
    pub use rmm_wire::telnet::*;
}
