//! `rmm audit`.

pub fn run(_: &crate::cli::Audit) -> anyhow::Result<crate::output::Verdict> {
    anyhow::bail!("this build has no audit")
}
