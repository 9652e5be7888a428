//! Telling whether a file's data have reached its disk.

use std::fs::File;

/// Windows does not tell.
pub fn has_unwritten_data(_file: &File) -> Option<bool> {
    None
}
