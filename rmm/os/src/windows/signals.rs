//! The events by which the user or the system asks the process to stop: Ctrl-C, Ctrl-Break and a closed console.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::Notify;
use windows_sys::Win32::Foundation::STATUS_CONTROL_C_EXIT;
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, SetConsoleCtrlHandler};
use windows_sys::core::BOOL;

use super::win32::check;

type Catcher = Box<dyn Fn() + Send + Sync>;

static CATCHERS: Mutex<Vec<Catcher>> = Mutex::new(Vec::new());

fn catch(catcher: impl Fn() + Send + Sync + 'static) -> io::Result<()> {
    let mut catchers = CATCHERS.lock().unwrap_or_else(PoisonError::into_inner);
    if catchers.is_empty() {
        // SAFETY: the handler is a plain function, which lasts as long as the process.
        check(unsafe { SetConsoleCtrlHandler(Some(handle_event), 1) })?;
    }
    catchers.push(Box::new(catcher));
    Ok(())
}

/// Windows runs this on a new thread for each event.
extern "system" fn handle_event(event: u32) -> BOOL {
    for catcher in &*CATCHERS.lock().unwrap_or_else(PoisonError::into_inner) {
        catcher();
    }
    // After any other event, the process is killed when this returns, or else after five seconds. So it waits for the
    // program's own end.
    while ![CTRL_C_EVENT, CTRL_BREAK_EVENT].contains(&event) {
        std::thread::park();
    }
    1
}

pub struct StopSignals(Arc<Notify>);

impl StopSignals {
    /// A closed console is caught too, since no process outlives it.
    pub fn catch() -> io::Result<Self> {
        let requests = Arc::new(Notify::new());
        let sender = requests.clone();
        catch(move || sender.notify_one())?;
        Ok(Self(requests))
    }

    pub fn catch_with_hang_up() -> io::Result<Self> {
        Self::catch()
    }

    pub async fn recv(&mut self) {
        self.0.notified().await;
    }
}

pub fn stop_flag() -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    let shared_flag = flag.clone();
    catch(move || shared_flag.store(true, SeqCst))?;
    Ok(flag)
}

pub(crate) fn before_interruption<T>(prepare: impl Fn() -> T + Send + Sync + 'static) -> io::Result<()> {
    catch(move || {
        let _kept = prepare();
        std::process::exit(STATUS_CONTROL_C_EXIT);
    })
}
