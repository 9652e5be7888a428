//! Overlapping a transfer with other work.

/// The fewest bytes for which a second thread is started. Fewer take less time to process than starting a thread.
const MIN_BYTES_FOR_THREAD: usize = 256 << 10;

/// Runs `main` here, and `helper` beside it if there are enough `bytes` to work on.
#[doc(hidden)]
pub fn run_in_parallel<A, B: Send>(
    bytes: usize,
    main: impl FnOnce() -> A,
    mut helper: impl FnMut() -> B + Send,
) -> (A, B) {
    let (first, second) = std::thread::scope(|scope| {
        if bytes < MIN_BYTES_FOR_THREAD {
            return (main(), None);
        }
        let thread = std::thread::Builder::new().spawn_scoped(scope, &mut helper);
        let first = main();
        let Ok(thread) = thread else { return (first, None) };
        (first, Some(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
    });
    (first, second.unwrap_or_else(helper))
}
