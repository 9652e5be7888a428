//! A thread for Telnet alone, so that a station's `.STATUS` does not queue behind the other hosts' downloads.

use std::sync::OnceLock;

use tokio::runtime::{Builder, Handle, Runtime};

/// It serves all modules of the process, and lasts as long as that.
static RUNTIME: OnceLock<Runtime> = OnceLock::new();

/// Starts the thread. The library does not call this, since its modules must leave no thread behind.
pub fn start() -> std::io::Result<()> {
    if RUNTIME.get().is_none() {
        let runtime = Builder::new_multi_thread().worker_threads(1).thread_name("telnet").enable_all().build()?;
        runtime.spawn(async {
            if let Err(error) = rmm_os::scheduling::wake_promptly() {
                tracing::debug!("Telnet's thread keeps the usual time slice: {error}");
            }
        });
        RUNTIME.get_or_init(|| runtime);
    }
    Ok(())
}

/// The runtime on which Telnet is to be served.
pub fn runtime() -> Handle {
    RUNTIME.get().map_or_else(Handle::current, |runtime| runtime.handle().clone())
}
