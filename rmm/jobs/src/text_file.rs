//! Reads the user's text files in the encodings that editors save, and replaces such files safely.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use serde::de::DeserializeOwned;

pub(crate) const MAX_SIZE: u64 = 16 << 20;

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    toml::from_str(&read(path)?).with_context(|| path.display().to_string())
}

pub fn read(path: &Path) -> anyhow::Result<String> {
    decode(&read_bytes(path, MAX_SIZE)?).with_context(|| path.display().to_string())
}

/// Decodes text that another program wrote. Text that is not Unicode is taken for Windows-1252.
pub fn decode_any(bytes: &[u8]) -> anyhow::Result<String> {
    let is_unicode = Encoding::for_bom(bytes).is_some() || bytes.contains(&0);
    match decode(bytes) {
        Err(_) if !is_unicode => {
            let (text, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
            decode(text.as_bytes())
        }
        decoded => decoded,
    }
}

/// Reads a text file that is in UTF-8, UTF-16 or Windows-1252.
pub fn read_any(path: &Path) -> anyhow::Result<String> {
    decode_any(&read_bytes(path, MAX_SIZE)?).with_context(|| path.display().to_string())
}

pub fn read_bytes(path: &Path, limit: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > limit {
        bail!("{} is larger than {} MiB; is it the right file?", path.display(), limit >> 20);
    }
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    // Our formats begin with an ASCII character, which tells UTF-16 that has no byte order mark.
    let (encoding, bom_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if is_malformed && let Some(line) = text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER)) {
        bail!("line {} is not valid {}; save the file as UTF-8", line + 1, encoding.name());
    }
    Ok(text)
}

/// Fails if `path` exists and holds anything but text. A mistake on the command line must not overwrite an image or a
/// recording with text.
pub(crate) fn refuse_binary(path: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    if path.is_file() || rmm_os::block::is_disk_at(path) {
        File::open(path)?.take(4096).read_to_end(&mut start)?;
    }
    let is_text = !start.contains(&0) && str::from_utf8(&start).err().is_none_or(|error| error.error_len().is_none());
    if is_text { Ok(()) } else { Err(io::Error::other("it exists, and holds something other than text")) }
}

/// Fails if `path` is a device, a link, a folder, or a file that holds anything but text.
pub(crate) fn check_replaceable(path: &Path) -> io::Result<()> {
    if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("something other than a file has that name"));
    }
    refuse_binary(path)
}

/// Replaces a text file that a flag names, but never a device or a link. `description` names the file in an error.
pub fn replace(path: &Path, description: &str, write: impl FnOnce(&mut File) -> io::Result<()>) -> anyhow::Result<()> {
    let context = || format!("cannot write the {description} {}", path.display());
    check_replaceable(path).with_context(context)?;
    rmm_media::replace_file(path, 0o644, write).with_context(context)
}

/// Checks, without writing it, that [`replace`] could make the file at `path`.
pub fn check_can_replace(path: &Path) -> io::Result<()> {
    check_replaceable(path)?;
    rmm_media::NewFile::beside(path)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_from_windows_read_the_same() {
        let forms: [&[u8]; 4] = [
            b"\xEF\xBB\xBFa=\xC3\xA9\r\n",
            b"\xFF\xFEa\0=\0\xE9\0\r\0\n\0",
            b"\xFE\xFF\0a\0=\0\xE9\0\n",
            b"a\0=\0\xE9\0\n\0",
        ];
        for bytes in forms {
            assert_eq!(decode(bytes).unwrap(), "a=é\n");
        }
        assert!(decode(b"a=1\nb=\xE9\n").unwrap_err().to_string().starts_with("line 2 is not valid UTF-8"));
    }
}
