//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

#[deprecated = "use `UserAgent`"]
#[doc(hidden)]
pub type Asker<'a> = crate::user::UserAgent<'a>;
