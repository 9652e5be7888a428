//! The names that Windows gives a meaning of its own.

use std::io;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, glob_with};

/// Whether Windows takes `name` for a device, as it does with any extension and in either case.
fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or_default().trim_end_matches(' ').to_ascii_uppercase();
    let port = stem.strip_prefix("COM").or(stem.strip_prefix("LPT"));
    ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"].contains(&&*stem)
        || port.is_some_and(|digit| digit.chars().count() == 1 && "0123456789¹²³".contains(digit))
}

/// A device's name gets an underscore in front. So does the end of a name get one after a period or a space, which
/// Windows would drop.
pub fn allowed(name: &str) -> String {
    let front = if is_device(name) { "_" } else { "" };
    let end = if name.ends_with(['.', ' ']) { "_" } else { "" };
    format!("{front}{name}{end}")
}

/// Such a file might also be a device, get another name, or be a hidden stream of another file.
pub fn check(path: &Path) -> io::Result<()> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    if allowed(&name) == name && !name.contains([':', '*', '?', '"', '<', '>', '|']) && !super::block::is_disk_at(path)
    {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::InvalidFilename, "Windows does not let a file have that name"))
}

/// No shell of Windows does that. A pattern that fits nothing stays, so that the error names it.
pub fn expand_wildcards(paths: &mut Vec<PathBuf>) {
    *paths = paths.drain(..).flat_map(|path| matches(&path).unwrap_or(vec![path])).collect();
}

fn matches(path: &Path) -> Option<Vec<PathBuf>> {
    let pattern = path.to_str()?;
    if !pattern.trim_start_matches(r"\\?\").contains(['*', '?']) || pattern.contains("://") {
        return None;
    }
    // Brackets are plain characters here, and `**` is no more than `*`.
    let mut pattern = pattern.replace('[', "[[]");
    while pattern.contains("**") {
        pattern = pattern.replace("**", "*");
    }
    let options =
        MatchOptions { case_sensitive: false, require_literal_separator: true, require_literal_leading_dot: true };
    let found: Vec<_> = glob_with(&pattern, options).ok()?.collect::<Result<_, _>>().ok()?;
    (!found.is_empty()).then_some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_names_that_windows_keeps_are_changed() {
        for (name, expected) in [("CON", "_CON"), ("nul.ch10", "_nul.ch10"), ("Com1 .a.", "_Com1 .a._"), ("a.", "a._")]
        {
            assert_eq!(allowed(name), expected);
            assert!(check(Path::new(name)).is_err() && check(Path::new(expected)).is_ok(), "{name}");
        }
        for name in ["CONTROL", "com10", "lpt", "a.con", "a b"] {
            assert_eq!(allowed(name), name);
        }
        assert!(check(Path::new("flight-12:30.ch10")).is_err());
    }

    #[test]
    fn wildcards_stand_for_files_in_either_case() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = scratch.path().join("day [1]");
        std::fs::create_dir(&folder).unwrap();
        for name in ["b.CH10", "a.ch10", ".hidden.ch10", "notes.txt"] {
            std::fs::write(folder.join(name), "").unwrap();
        }
        let mut paths = vec![folder.join("*.ch10"), folder.join("?.c10"), "ftp://host/*".into()];
        expand_wildcards(&mut paths);
        assert_eq!(paths, [folder.join("a.ch10"), folder.join("b.CH10"), folder.join("?.c10"), "ftp://host/*".into()]);
    }
}
