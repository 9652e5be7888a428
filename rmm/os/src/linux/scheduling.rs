//! How soon a thread runs once it is woken. No safe wrapper covers `sched_setattr`.
#![allow(unsafe_code)]

use std::io;

/// The shortest time slice that Linux grants.
const SLICE_NANOSECONDS: u64 = 100_000;

/// Asks that the calling thread, which works only briefly, need not wait for busy threads to end their time slices. It
/// gets no larger share of the processor by that, and needs no privilege. Linux heeds this from 6.12 on.
pub fn wake_promptly() -> io::Result<()> {
    // SAFETY: all zeros is a valid `sched_attr`.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel writes no more than the size that it is given.
    if unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size_of_val(&attributes), 0) } != 0 {
        return Err(io::Error::last_os_error());
    }
    if attributes.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(());
    }
    attributes.sched_runtime = SLICE_NANOSECONDS;
    // The threads that it starts do long work, and keep the usual slice.
    attributes.sched_flags = libc::SCHED_FLAG_RESET_ON_FORK as u64;
    // SAFETY: the kernel only reads `attributes`, whose `size` it has filled in itself.
    match unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
