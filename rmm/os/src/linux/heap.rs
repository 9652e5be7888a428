//! Returns freed heap memory to the system. glibc keeps the most that each of its arenas has ever held, so a module
//! that runs for months would come to hold the sum of their peaks. Only the first arena can be trimmed in full, so the
//! process is limited to one arena.
#![allow(unsafe_code, reason = "mallopt and malloc_trim have no safe wrapper")]

/// Starts the thread that gives memory back. Other C libraries than glibc need none.
pub fn keep_trimmed() -> std::io::Result<()> {
    #[cfg(target_env = "gnu")]
    {
        const INTERVAL: std::time::Duration = std::time::Duration::from_secs(5);
        // SAFETY: it takes no pointer, and bears only on arenas that are yet to be made.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
        std::thread::Builder::new().name("trim".into()).spawn(|| {
            loop {
                std::thread::sleep(INTERVAL);
                trim();
            }
        })?;
    }
    Ok(())
}

/// Gives the memory that is free now back.
pub fn trim() {
    // SAFETY: it takes no pointer, locks each arena, and releases only pages that are free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
