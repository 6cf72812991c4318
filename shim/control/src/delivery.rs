//! Waiting for a relay to deliver what programs have written, before it ends.

use std::ops::AddAssign;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// The wait for closed connections ends when none has moved a byte for this long,
const STALL_LIMIT: Duration = Duration::from_secs(10);
/// and for an exiting program's other connections after this long in any case.
const SENDING_LIMIT: Duration = Duration::from_secs(10);
/// A relay that is told to stop serves open connections until they have been quiet for this
/// long, as their programs may have been told too, and be writing their last bytes.
const QUIET_LIMIT: Duration = Duration::from_secs(5);
/// It serves busy ones for this long,
const OPEN_LIMIT: Duration = Duration::from_secs(30);
/// and closed ones for this long. systemd kills a service after 90 s.
const STOP_LIMIT: Duration = Duration::from_secs(80);

/// What some connections have yet to deliver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backlog {
    /// Connections that have a local program.
    pub open: u32,
    /// Those with bytes that the peer has not acknowledged.
    pub sending: u32,
    /// Connections whose writer has closed, with bytes or the end of file still on the way.
    pub closed: u32,
    /// A sum that changes whenever one of them moves a byte.
    pub progress: u64,
}

impl AddAssign for Backlog {
    fn add_assign(&mut self, other: Self) {
        self.open += other.open;
        self.sending += other.sending;
        self.closed += other.closed;
        self.progress = self.progress.wrapping_add(other.progress);
    }
}

/// Decides from successive backlogs when a wait is over.
#[derive(Clone, Copy, Debug)]
pub struct Drain {
    started: Instant,
    progress: u64,
    progressed: Instant,
}

impl Drain {
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            progress: 0,
            progressed: now,
        }
    }

    /// The time since the wait began, and since a byte last moved.
    fn times(&mut self, backlog: Backlog, now: Instant) -> (Duration, Duration) {
        if backlog.progress != self.progress {
            (self.progress, self.progressed) = (backlog.progress, now);
        }
        (now - self.started, now - self.progressed)
    }

    /// Whether a program may exit, although that may kill its relay.
    pub fn may_exit(&mut self, backlog: Backlog, now: Instant) -> bool {
        let (waited, stalled) = self.times(backlog, now);
        (backlog.closed == 0 || stalled >= STALL_LIMIT)
            && (backlog.sending == 0 || waited >= SENDING_LIMIT)
    }

    /// Whether a relay that has been told to stop may do so.
    pub fn may_stop(&mut self, backlog: Backlog, now: Instant) -> bool {
        let (waited, stalled) = self.times(backlog, now);
        (backlog.closed == 0 || stalled >= STALL_LIMIT || waited >= STOP_LIMIT)
            && (backlog.open == 0 || stalled >= QUIET_LIMIT || waited >= OPEN_LIMIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds until `is_over`, if bytes move for the first `busy` of them.
    fn wait(
        is_over: fn(&mut Drain, Backlog, Instant) -> bool,
        [open, sending, closed]: [u32; 3],
        busy: u64,
    ) -> Option<u64> {
        let start = Instant::now();
        let mut drain = Drain::new(start);
        (0..1000).find(|&second| {
            let backlog = Backlog {
                open,
                sending,
                closed,
                progress: second.min(busy),
            };
            is_over(&mut drain, backlog, start + Duration::from_secs(second))
        })
    }

    #[test]
    fn a_program_waits_for_closed_connections_while_they_move() {
        assert_eq!(wait(Drain::may_exit, [1, 0, 0], 0), Some(0));
        assert_eq!(wait(Drain::may_exit, [1, 1, 1], 200), Some(210));
        assert_eq!(wait(Drain::may_exit, [1, 1, 0], u64::MAX), Some(10));
    }

    #[test]
    fn a_relay_always_stops() {
        assert_eq!(wait(Drain::may_stop, [0, 0, 0], 0), Some(0));
        assert_eq!(wait(Drain::may_stop, [1, 0, 0], 0), Some(5));
        assert_eq!(wait(Drain::may_stop, [1, 1, 0], u64::MAX), Some(30));
        assert_eq!(wait(Drain::may_stop, [1, 1, 1], 40), Some(50));
        assert_eq!(wait(Drain::may_stop, [1, 1, 1], u64::MAX), Some(80));
    }
}
