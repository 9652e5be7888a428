//! The system's errors that [`io::ErrorKind`] has no name for.

use std::io;

use rustix::io::Errno;

/// The error of a drive that has no medium in it.
pub fn no_medium() -> io::Error {
    Errno::NOMEDIUM.into()
}

/// The error of a disk that could not read or write a sector.
pub fn input_output() -> io::Error {
    Errno::IO.into()
}

/// Whether it is the error that [`input_output`] makes.
pub fn is_input_output(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::IO)
}

/// Whether the process or the whole system has run out of descriptors. That says nothing about the file to be opened.
pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}
