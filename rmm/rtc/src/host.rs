//! Whether the host's own clock has been set from anything. No safe wrapper covers `adjtimex`.
#![allow(unsafe_code)]

/// A board with no hardware clock starts from the time of its last shutdown, until a time server is found.
pub fn is_host_time_known() -> bool {
    let set_it = |clock: std::fs::DirEntry| std::fs::read(clock.path().join("hctosys")).is_ok_and(|it| it == b"1\n");
    is_synchronized() || std::fs::read_dir("/sys/class/rtc").into_iter().flatten().flatten().any(set_it)
}

fn is_synchronized() -> bool {
    /// The kernel's bound on its error, in microseconds, when nothing keeps it in step. Not every time service
    /// clears the kernel's flag, but each lowers this.
    const UNKNOWN: i64 = 16_000_000;
    // SAFETY: all zeros is a valid `timex`, and with its `modes` 0 the call only fills it in.
    let (result, state) = unsafe {
        let mut state: libc::timex = std::mem::zeroed();
        (libc::adjtimex(&raw mut state), state)
    };
    result >= 0 && (state.maxerror as i128) < UNKNOWN.into()
}
