//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

#[deprecated = "use `rmm_media::replace_file`"]
#[doc(hidden)]
pub fn replace_file(
    path: &std::path::Path,
    mode: u32,
    write: impl FnOnce(&mut std::fs::File) -> std::io::Result<()>,
) -> std::io::Result<()> {
    rmm_media::replace_file(path, mode, write)
}
