//! The arguments of `rmm audit`.

use clap::Args;

#[derive(Args)]
pub struct Audit {}
