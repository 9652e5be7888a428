//! How soon a thread runs once it is woken.

/// Windows favours a thread that a socket has woken by itself.
pub fn wake_promptly() -> std::io::Result<()> {
    Ok(())
}
