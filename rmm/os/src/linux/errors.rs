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

/// Whether `error` is the error that [`input_output`] makes.
pub fn is_input_output(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::IO)
}

/// Whether the process or the whole system has run out of descriptors. That says nothing about the file to be opened.
pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// Whether a transfer that has failed with `error` may succeed if it is tried again.
pub fn is_transient(error: &io::Error) -> bool {
    const MEDIUM_ERRORS: [Errno; 5] = [Errno::IO, Errno::NODATA, Errno::ILSEQ, Errno::REMOTEIO, Errno::BADMSG];
    const TRANSPORT_ERRORS: [Errno; 5] = [Errno::AGAIN, Errno::BUSY, Errno::NOLINK, Errno::COMM, Errno::PROTO];
    error.kind() == io::ErrorKind::TimedOut
        || Errno::from_io_error(error)
            .is_some_and(|errno| MEDIUM_ERRORS.contains(&errno) || TRANSPORT_ERRORS.contains(&errno))
}

/// Whether a drive has refused a transfer as write-protected, forbidden or invalid.
pub fn is_refusal(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::ROFS | Errno::PERM | Errno::INVAL))
}

/// Whether the file or the device does not support the call that gave `error`.
pub fn is_not_supported(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP))
}

/// Whether a blocking socket's call has failed only since its time limit has passed.
pub fn is_socket_timeout(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

/// Whether a file cannot be opened since another program keeps it for itself.
pub fn is_held_by_another(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ResourceBusy
}

/// The error of a process that has run out of descriptors.
pub fn out_of_descriptors() -> io::Error {
    Errno::MFILE.into()
}
