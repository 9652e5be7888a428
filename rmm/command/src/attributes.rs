//! Reading attributes from TMATS text (`code:value;`), however long it is.

use std::io::{self, BufRead, BufReader, Read};

use sha2::{Digest, Sha256};

/// Items are read in pieces of this many bytes. The codes that this module looks for fit in the first piece.
const PIECE_SIZE: u64 = 4096;

/// Calls `visit` with each piece of the text, and the code of the item that it belongs to. White
/// space before an item comes as a piece with no code.
fn for_each_piece(text: impl Read, mut visit: impl FnMut(&[u8], &[u8])) -> io::Result<()> {
    let mut text = BufReader::new(text);
    let mut piece = Vec::new();
    let mut code = None::<Vec<u8>>;
    while text.by_ref().take(PIECE_SIZE).read_until(b';', &mut piece)? > 0 {
        let mut item = &piece[..];
        if code.is_none() {
            item = piece.trim_ascii_start();
            visit(b"", &piece[..piece.len() - item.len()]);
            if !item.is_empty() {
                code = item.split(|&byte| byte == b':').next().map(<[u8]>::to_ascii_uppercase);
            }
        }
        visit(code.as_deref().unwrap_or_default().trim_ascii_end(), item);
        if piece.ends_with(b";") {
            code = None;
        }
        piece.clear();
    }
    Ok(())
}

/// The value of `G\106`, the edition of IRIG 106 that the text follows.
pub(crate) fn version(text: impl Read) -> io::Result<Option<String>> {
    let mut found = None;
    for_each_piece(text, |code, item| {
        if code == b"G\\106" && found.is_none() {
            let value = item.split(|byte| b":;".contains(byte)).nth(1).unwrap_or_default();
            let is_plain = |byte: &&u8| byte.is_ascii_graphic() && **byte != b'*';
            found = Some(value.iter().filter(is_plain).map(|&byte| char::from(byte)).collect());
        }
    })?;
    Ok(found)
}

/// The text's checksum: `2-`, which stands for SHA-256, and then the digest of the text less its `G\SHA` item.
pub(crate) fn checksum(text: impl Read) -> io::Result<String> {
    let mut digest = Sha256::new();
    for_each_piece(text, |code, item| {
        if code != b"G\\SHA" {
            digest.update(item);
        }
    })?;
    Ok(format!("2-{}", hex::encode(digest.finalize())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_leaves_out_only_the_checksum_item() {
        // The digest of "abc", from FIPS 180-2.
        let abc = "2-ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(checksum(&b"G\\SHA:2-00;abc"[..]).unwrap(), abc);
        let long = format!("G\\COM:{};\r\n", "x".repeat(10_000));
        let with = format!("{long}G\\SHA:{};\r\nG\\106:07;", "0".repeat(5000));
        let digest = Sha256::digest(format!("{long}\r\nG\\106:07;"));
        assert_eq!(checksum(with.as_bytes()).unwrap(), format!("2-{}", hex::encode(digest)));
    }

    #[test]
    fn the_version_is_not_taken_from_a_comment() {
        let text = b"G\\COM:see G\\106:03;\r\ng\\106: 17;\r\n";
        assert_eq!(version(&text[..]).unwrap().as_deref(), Some("17"));
        assert_eq!(version(&b"G\\PN:x;"[..]).unwrap(), None);
    }
}
