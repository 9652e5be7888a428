//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

#[deprecated = "use `rmm_wire::chap::Credentials`"]
#[doc(hidden)]
pub type Credentials = rmm_wire::chap::Credentials;

#[deprecated = "use `rmm_wire::iscsi`"]
#[doc(hidden)]
pub mod pdu {
    pub use rmm_wire::iscsi::*;
}
