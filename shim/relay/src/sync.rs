//! Locking and short waits.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// A panic ends the process, so a poisoned lock is never seen.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits up to about `limit` for a segment between two local sockets to take effect. Loopback
/// delivers within the sending call, unless packet steering hands the work to another core.
pub fn await_loopback(limit: Duration, mut has_arrived: impl FnMut() -> bool) -> bool {
    let mut pause = Duration::from_micros(100);
    while !has_arrived() {
        if pause > limit {
            return false;
        }
        std::thread::sleep(pause);
        pause *= 2;
    }
    true
}
