//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

#[deprecated = "use `rmm_wire::FTP_LOGIN`"]
#[doc(hidden)]
pub const STANDARD_LOGIN: (&str, &str) = rmm_wire::FTP_LOGIN;
