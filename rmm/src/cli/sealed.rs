//! The flags of `rmm sanitize` and `rmm verify` that only a sealed module takes.

use clap::Args;

#[derive(Args)]
pub struct SanitizeModule {}

#[derive(Args)]
pub struct VerifyModule {}
