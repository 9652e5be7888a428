//! Reading the text files that people write, however their editor saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;

const MAX_SIZE: u64 = 16 << 20;

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    toml::from_str(&read(path)?).with_context(|| path.display().to_string())
}

pub fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > MAX_SIZE {
        bail!("{} is larger than {} MiB; is it the right file?", path.display(), MAX_SIZE >> 20);
    }
    decode(&bytes).with_context(|| path.display().to_string())
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    // Our formats begin with an ASCII character, which tells UTF-16 that has no byte order mark.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| is_malformed && line.contains(char::REPLACEMENT_CHARACTER)) {
        Some(line) => Err(anyhow!("line {} is not valid {}; save the file as UTF-8", line + 1, encoding.name())),
        None => Ok(text),
    }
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
