//! The signals by which the user or the system asks the process to stop.
//!
//! Once a signal is caught, it no longer ends the process, even after the catcher is dropped. But for [`stop_flag`], the
//! public functions must be called inside a tokio runtime that has I/O enabled.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::Poll;

use signal_hook::iterator::Signals;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Receives the requests to stop.
pub struct StopSignals(Vec<Signal>);

impl StopSignals {
    /// Catches Ctrl-C and the system's request to terminate.
    pub fn catch() -> io::Result<Self> {
        Ok(Self(vec![signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    /// Like `catch`, but also catches SIGHUP from a closed terminal, unless the process was started with SIGHUP
    /// ignored, as by `nohup`.
    pub fn catch_with_hang_up() -> io::Result<Self> {
        let mut signals = Self::catch()?;
        if !is_ignored(libc::SIGHUP) {
            signals.0.push(signal(SignalKind::hangup())?);
        }
        Ok(signals)
    }

    /// Waits for the next request. If the future is dropped, no request is lost.
    pub async fn recv(&mut self) {
        poll_fn(|context| {
            let was_received = self.0.iter_mut().any(|signal| signal.poll_recv(context).is_ready());
            if was_received { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

/// Catches the signals that [`StopSignals::catch_with_hang_up`] does, and returns a flag that they set.
pub fn stop_flag() -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        if !is_ignored(signal) {
            signal_hook::flag::register(signal, flag.clone())?;
        }
    }
    Ok(flag)
}

/// Has the signals that [`stop_flag`] catches run `prepare` before they end the process. Its result is kept to the end.
pub(crate) fn before_interruption<T>(prepare: impl Fn() -> T + Send + Sync + 'static) -> io::Result<()> {
    let wanted = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP].into_iter().filter(|&signal| !is_ignored(signal));
    let mut signals = Signals::new(wanted)?;
    std::thread::Builder::new().name("interrupt".into()).spawn(move || {
        let Some(signal) = signals.forever().next() else { return };
        let _kept = prepare();
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    })?;
    Ok(())
}

/// Keeps the process running when its terminal closes.
pub fn survive_hang_up() -> io::Result<()> {
    signal(SignalKind::hangup()).map(drop)
}

/// Whether the process ignores `signal`, as it does when started by `nohup`.
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let Some(mask) = status.lines().find_map(|line| line.strip_prefix("SigIgn:")) else { return false };
    u64::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask >> (signal - 1) & 1 == 1)
}

/// Keeps the process running when the system asks it to terminate.
pub fn survive_termination() -> io::Result<()> {
    signal(SignalKind::terminate()).map(drop)
}
