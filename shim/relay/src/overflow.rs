//! Callers that were admitted before their server's accept queue filled up.
//!
//! They take each place that the server frees, so the queue never shows room. In TCP it does, since
//! such callers back off, and a caller that repeats its SYN then gets in. A caller that has waited
//! as long therefore gets in here, while the server is accepting.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// TCP first repeats a SYN after this long, and a deferred caller repeats its hello as often.
const RETRY: Duration = Duration::from_secs(1);
/// Beyond this many, a slow server holds back every new caller.
const MOST_WAITING: usize = 128;

#[derive(Default)]
struct Waiting {
    count: usize,
    last_entered: Option<Instant>,
}

/// By the address of the listening port.
#[derive(Default)]
pub struct Overflow(HashMap<SocketAddr, Waiting>);

impl Overflow {
    pub fn join(&mut self, port: SocketAddr) {
        self.0.entry(port).or_default().count += 1;
    }

    /// A caller leaves. If it is for the accept queue, this is when it `entered`.
    pub fn leave(&mut self, port: SocketAddr, entered: Option<Instant>) {
        if let Some(waiting @ Waiting { count: 2.., .. }) = self.0.remove(&port) {
            let rest = Waiting {
                count: waiting.count - 1,
                last_entered: entered.or(waiting.last_entered),
            };
            self.0.insert(port, rest);
        }
    }

    /// Whether a new caller gets in, or `None` if nobody waits and the accept queue decides.
    pub fn admits(&self, port: SocketAddr, has_waited: bool, now: Instant) -> Option<bool> {
        let waiting = self.0.get(&port)?;
        let is_accepting = waiting.last_entered.is_some_and(|at| now <= at + RETRY);
        Some(has_waited && is_accepting && waiting.count < MOST_WAITING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_that_has_waited_gets_in_only_while_the_server_accepts() {
        let (port, now) = (SocketAddr::from(([10, 0, 0, 1], 80)), Instant::now());
        let mut overflow = Overflow::default();
        (0..3).for_each(|_| overflow.join(port));
        overflow.leave(port, None);
        assert_eq!(overflow.admits(port, true, now), Some(false));
        overflow.leave(port, Some(now));
        assert_eq!(overflow.admits(port, true, now), Some(true));
        assert_eq!(overflow.admits(port, false, now), Some(false));
        assert_eq!(overflow.admits(port, true, now + 2 * RETRY), Some(false));
        (0..MOST_WAITING).for_each(|_| overflow.join(port));
        assert_eq!(overflow.admits(port, true, now), Some(false));
        (0..=MOST_WAITING).for_each(|_| overflow.leave(port, Some(now)));
        assert_eq!(overflow.admits(port, false, now), None);
    }
}
