//! `rmm sanitize` and `rmm verify` for a sealed module.

use crate::cli;
use crate::output::Verdict;

pub fn names_a_module(_: &std::path::Path) -> bool {
    false
}

pub fn sanitize(_: cli::Sanitize) -> anyhow::Result<Verdict> {
    anyhow::bail!("this build sanitizes no sealed module")
}

pub fn verify(_: &cli::Verify) -> anyhow::Result<Verdict> {
    anyhow::bail!("this build verifies no sealed module")
}
