//! An edit to a system file, which can be reverted even after the user has changed other parts of the file.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
pub(super) struct Edit {
    pub path: PathBuf,
    /// The whole lines that are replaced. `None` for a new file.
    pub before: Option<String>,
    pub after: String,
}

fn indented(text: &str) -> String {
    text.lines().map(|line| format!("\n        {line}")).collect()
}

/// Replaces the first run of whole lines that equals `old` with `new`. Returns `None` if there is no such run.
fn replace_lines(text: &str, old: &str, new: &str) -> Option<String> {
    let terminated = if text.ends_with('\n') || text.is_empty() { text.to_owned() } else { format!("{text}\n") };
    let start = format!("\n{terminated}").find(&format!("\n{old}"))?;
    Some(format!("{}{new}{}", &terminated[..start], &terminated[start + old.len()..]))
}

impl Edit {
    /// Creates an edit that replaces the whole contents of the file at `path` with `text`.
    pub(super) fn whole_file(path: &str, text: String) -> anyhow::Result<Self> {
        let mut edit = Self { path: path.into(), before: None, after: text };
        edit.before = edit.read()?.map(|old| old.lines().map(|line| format!("{line}\n")).collect());
        Ok(edit)
    }

    /// Creates an edit that puts `text` at the start of the file at `path`.
    pub(super) fn before_first_line(path: &str, text: String) -> anyhow::Result<Self> {
        let mut edit = Self { path: path.into(), before: None, after: text };
        edit.before = edit.read()?.map(|old| old.lines().take(1).map(|line| format!("{line}\n")).collect());
        edit.after += edit.before.as_deref().unwrap_or_default();
        Ok(edit)
    }

    pub(super) fn describe_apply(&self) -> String {
        let path = self.path.display();
        let after = indented(&self.after);
        match &self.before {
            None => format!("make {path}:{after}"),
            Some(before) => format!("in {path}, replace{}\n    with{after}", indented(before)),
        }
    }

    pub(super) fn describe_revert(&self) -> String {
        format!("{} {}", if self.before.is_some() { "restore the lines of" } else { "remove" }, self.path.display())
    }

    fn read(&self) -> anyhow::Result<Option<String>> {
        match fs::read_to_string(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).with_context(|| format!("cannot read {}", self.path.display())),
        }
    }

    fn write(&self, text: &str) -> anyhow::Result<()> {
        let path = self.path.canonicalize().unwrap_or(self.path.clone());
        let context = || format!("cannot write {}", path.display());
        if let Some(folder) = path.parent() {
            rmm_media::make_folder(folder).with_context(context)?;
        }
        // Other users' programs read a new file, whatever root's umask is.
        let mode = fs::metadata(&path).map_or(fs::Permissions::from_mode(0o644), |old| old.permissions());
        let write = |file: &mut fs::File| {
            file.set_permissions(mode)?;
            file.write_all(text.as_bytes())
        };
        rmm_media::replace_file(&path, 0o600, write).with_context(context)
    }

    pub(super) fn apply(&self) -> anyhow::Result<()> {
        let text = match (self.read()?, &self.before) {
            (None, None) => Some(self.after.clone()),
            (Some(text), Some(before)) => replace_lines(&text, before, &self.after),
            _ => None,
        };
        self.write(&text.with_context(|| format!("{} has changed meanwhile", self.path.display()))?)
    }

    /// Reverts the edit. This is harmless if the edit was never applied.
    pub(super) fn revert(&self) -> anyhow::Result<()> {
        let Some(text) = self.read()? else { return Ok(()) };
        let Some(before) = &self.before else {
            ensure!(
                text == self.after,
                "{} has been changed since the set-up, so remove it yourself",
                self.path.display()
            );
            return fs::remove_file(&self.path).with_context(|| format!("cannot remove {}", self.path.display()));
        };
        // If the edited lines are gone, the user has already dealt with them.
        if let Some(restored) = replace_lines(&text, &self.after, before) {
            self.write(&restored)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_is_taken_back_around_the_users_own_and_never_over_them() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("interfaces");
        let edit = Edit { path: path.clone(), before: Some("auto eth0\n".into()), after: "#x auto eth0\n".into() };
        fs::write(&path, "# auto eth0\nauto eth0").unwrap();
        edit.revert().unwrap();
        edit.apply().unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "# auto eth0\n#x auto eth0\n");
        fs::write(&path, "mine\n#x auto eth0\n").unwrap();
        edit.revert().unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "mine\nauto eth0\n");

        fs::write(&path, "mine\n").unwrap();
        assert!(edit.revert().is_ok() && edit.apply().is_err());
        let edit = Edit { path: path.clone(), before: None, after: "ours\n".into() };
        assert!(edit.revert().unwrap_err().to_string().contains("remove it yourself") && edit.apply().is_err());
        assert_eq!(fs::read_to_string(&path).unwrap(), "mine\n");
    }
}
