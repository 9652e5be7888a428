//! The jobs that the command line and the module share: format, add, copy out, and placing a new file.

mod destinations_as_root;
mod format;
mod one_table;
mod sources;
