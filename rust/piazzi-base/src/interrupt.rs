//! Lets whoever starts a long computation stop it, as the Python bindings do on Ctrl-C.

use crate::error::Result;
use std::cell::Cell;
use std::time::{Duration, Instant};

/// The check may have to wait for a lock, so it runs only this often.
const PERIOD: Duration = Duration::from_millis(25);

type Check = fn() -> Result<()>;

thread_local! {
    /// This thread's check, and when it last ran.
    static WATCHER: Cell<Option<(Check, Instant)>> = const { Cell::new(None) };
}

/// Runs `task`, in which [`poll`] calls `check` on this thread.
pub fn watched<T>(check: Check, task: impl FnOnce() -> T) -> T {
    struct Restore(Option<(Check, Instant)>);
    impl Drop for Restore {
        fn drop(&mut self) {
            WATCHER.set(self.0);
        }
    }
    let _restore = Restore(WATCHER.replace(Some((check, Instant::now()))));
    task()
}

/// An error if the computation should stop. Long loops call it.
pub fn poll() -> Result<()> {
    match WATCHER.get() {
        Some((check, last)) if last.elapsed() >= PERIOD => {
            WATCHER.set(Some((check, Instant::now())));
            check()
        }
        _ => Ok(()),
    }
}
