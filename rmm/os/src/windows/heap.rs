//! Returns freed heap memory to the system, which the heap of Windows does by itself.

pub fn keep_trimmed() -> std::io::Result<()> {
    Ok(())
}

pub fn trim() {}
