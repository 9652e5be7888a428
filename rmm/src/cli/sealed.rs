//! The flags of `rmm sanitize` and `rmm verify` that only a sealed module takes.

use clap::Args;

#[derive(Args)]
pub struct SanitizeModule {
    /// For a module: show each block that it cannot erase, and ask whether you accept it
    #[arg(long)]
    pub review: bool,
    /// For a module: give up once it has neither answered nor advanced for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    pub timeout: u64,
}

#[derive(Args)]
pub struct VerifyModule {
    /// For a module: give up once it has not answered for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    pub timeout: u64,
}
