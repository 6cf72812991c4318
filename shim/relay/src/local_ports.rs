//! The source ports of the relay's connections to servers on this host.
//!
//! A TCP server needs no ephemeral port, but its relay needs one for each connection, and for
//! 60 s of TIME-WAIT after it. Linux lets a socket that is bound to a port by number replace a
//! TIME-WAIT entry at once. So the relay goes round a set of ports that grows only with the
//! connections that are open together, and leaves half of the ephemeral range to others.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// Servers that share a port by `SO_REUSEPORT` are chosen by the caller's port, so the set has
/// at least this many, or an eighth of the range.
const LEAST_SET_LEN: usize = 1024;
/// For one connection, this many ports of the set are tried before a new one,
const REUSE_ATTEMPTS: usize = 4;
/// and this many ports in all before one outside the ephemeral range.
const INSIDE_ATTEMPTS: usize = 128;
pub const MAX_ATTEMPTS: usize = 2 * INSIDE_ATTEMPTS;
const TIME_WAIT: Duration = Duration::from_secs(60);
const RANGE_LIFETIME: Duration = Duration::from_secs(1);
/// Linux's default `ip_local_port_range`.
pub const DEFAULT_RANGE: RangeInclusive<u16> = 32_768..=60_999;

#[derive(Default)]
pub struct LocalPorts {
    /// The set, in the order in which it is tried.
    order: VecDeque<u16>,
    last_used: HashMap<u16, Instant>,
    range: Option<(RangeInclusive<u16>, Instant)>,
}

impl LocalPorts {
    /// The port to bind at the `attempt`th try, with `open` connections. 0 lets the kernel choose.
    pub fn candidate(&mut self, attempt: usize, open: usize, now: Instant) -> u16 {
        let range = self.ephemeral_range(now);
        while attempt < REUSE_ATTEMPTS
            && self.order.len() > LEAST_SET_LEN.min(range.len() / 8)
            && let Some(port) = self.order.pop_front()
        {
            if self
                .last_used
                .get(&port)
                .is_some_and(|&at| now < at + TIME_WAIT)
            {
                self.order.push_back(port);
                return port;
            }
            self.last_used.remove(&port);
        }
        let leaves_half = self.order.len().max(open) < range.len() / 2;
        // Few services have a port above the range, so those come first.
        let above = range.end().saturating_add(1)..u16::MAX;
        let below = 1024..*range.start();
        let outside = match (above.is_empty(), below.is_empty()) {
            (false, _) if attempt % 16 != 15 => above,
            (_, false) => below,
            _ => above,
        };
        // Should the ports outside be used up, the last attempts go inside again.
        if outside.is_empty() || leaves_half == (attempt < INSIDE_ATTEMPTS) {
            0
        } else {
            fastrand::u16(outside)
        }
    }

    pub fn on_used(&mut self, port: u16, now: Instant) {
        if self.last_used.insert(port, now).is_none() {
            self.order.push_back(port);
        }
    }

    fn ephemeral_range(&mut self, now: Instant) -> RangeInclusive<u16> {
        self.range.take_if(|(_, read)| now > *read + RANGE_LIFETIME);
        let read = || {
            let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
            let mut ends = text.split_whitespace().map(str::parse);
            Some(ends.next()?.ok()?..=ends.next()?.ok()?)
        };
        let known = self
            .range
            .get_or_insert_with(|| (read().unwrap_or(DEFAULT_RANGE), now));
        known.0.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ports_in(range: RangeInclusive<u16>, now: Instant) -> LocalPorts {
        LocalPorts {
            range: Some((range, now)),
            ..LocalPorts::default()
        }
    }

    #[test]
    fn short_connections_go_round_an_eighth_of_the_range() {
        let now = Instant::now();
        let (mut ports, mut kernel) = (ports_in(40_000..=40_799, now), 40_000..);
        for _ in 0..10_000 {
            let port = match ports.candidate(0, 1, now) {
                0 => kernel.next().unwrap(),
                port => port,
            };
            ports.on_used(port, now);
        }
        assert_eq!(ports.order.len(), 101);
    }

    #[test]
    fn half_of_the_range_is_left_to_others_if_there_are_ports_outside_it() {
        let now = Instant::now();
        let mut ports = ports_in(40_000..=40_799, now);
        assert_eq!(ports.candidate(0, 399, now), 0);
        assert!(ports.candidate(0, 400, now) > 40_799);
        assert_eq!(ports_in(1024..=65_535, now).candidate(0, 60_000, now), 0);
    }
}
