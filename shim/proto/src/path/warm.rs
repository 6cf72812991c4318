//! When a connection starts from what is known about its peer, and when it adds to that.
//!
//! | the connection is about to send, and | it starts at |
//! |---|---|
//! | the peer is unknown | the controller's first flight |
//! | it is new, or has been idle for half a second | the rate that the peer's latest sender had |
//! | it has sent more recently | its own rate |
//!
//! Connections that start together divide the rate between them.

use super::peer::{Measurement, Peer};
use crate::Micros;

/// After this long without sending, a connection's own rate may be older than its peer's.
const STALE_US: Micros = 500_000;
/// A measured rate holds in full for this long, which covers the pause between two steps of a
/// training job. The time beyond it counts as idle time, for which the controller lowers the rate.
const FRESH_US: Micros = 2_000_000;
/// Measurements are published no more often than this, as that takes a lock.
const PUBLISH_INTERVAL_US: Micros = 10_000;

/// How to start the controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Start {
    pub bytes_per_second: u64,
    /// The path's limit has not been found, so the rate goes on doubling.
    pub is_searching: bool,
    pub idle_time: Micros,
}

/// A start that no ACK has confirmed yet.
struct Pending {
    start: Start,
    /// The number of senders that could each have the whole rate of `start`.
    room_for: u64,
    /// The number of senders when the controller was last started.
    senders: u64,
}

pub(crate) struct WarmStart {
    peer: Peer,
    /// The rate of a first flight to an unknown peer.
    cold_rate: u64,
    pending: Option<Pending>,
    has_been_acked: bool,
    /// The connection has tested its rate since it last sent with nothing in flight.
    is_measuring: bool,
    next_publication: Micros,
}

impl WarmStart {
    pub fn new(peer: Peer) -> Self {
        Self {
            peer,
            cold_rate: 0,
            pending: None,
            has_been_acked: false,
            is_measuring: false,
            next_publication: 0,
        }
    }

    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Notes whether this connection is in a long transfer. If so, returns how many to the peer are.
    pub fn count_bulk(&mut self, is_bulk: bool) -> u64 {
        self.peer.set_bulk(is_bulk);
        if is_bulk { self.peer.bulk_senders() } else { 0 }
    }

    pub fn set_cold_rate(&mut self, bytes_per_second: u64) {
        self.cold_rate = bytes_per_second;
    }

    /// The connection is about to send after `idle_time` with nothing in flight. Returns the peer's
    /// measurement if the connection is going to start from it.
    pub fn on_restart(
        &mut self,
        now: Micros,
        idle_time: Micros,
        base_rtt: Micros,
    ) -> Option<Measurement> {
        self.peer.set_sending(true);
        self.is_measuring = false;
        if self.has_been_acked && idle_time < STALE_US {
            return None;
        }
        let cold = Start {
            bytes_per_second: self.cold_rate,
            is_searching: true,
            idle_time: 0,
        };
        let known = self.peer.recall(now, base_rtt);
        let (start, room_for) = match known {
            None if self.has_been_acked => return None,
            None => (cold, 1),
            // The measured rate was one sender's small share, and other senders have left since.
            Some((_, known))
                if known.senders > self.peer.senders()
                    && known.bytes_per_second < self.cold_rate =>
            {
                (cold, 1)
            }
            Some((age, known)) => {
                let warm = Start {
                    bytes_per_second: known.bytes_per_second,
                    is_searching: known.is_searching,
                    idle_time: age.saturating_sub(FRESH_US),
                };
                (warm, known.senders)
            }
        };
        self.pending = Some(Pending {
            start,
            room_for,
            senders: 0,
        });
        known.map(|(_, known)| known)
    }

    /// Returns a new start each time that more connections have begun to send before this one's
    /// first ACK. So the one that happened to be first does not keep the whole rate.
    pub fn poll_start(&mut self) -> Option<Start> {
        let pending = self.pending.as_mut()?;
        let senders = self.peer.senders().max(pending.room_for);
        if senders <= pending.senders {
            return None;
        }
        pending.senders = senders;
        let total = (pending.start.bytes_per_second).saturating_mul(pending.room_for);
        Some(Start {
            bytes_per_second: total / senders,
            ..pending.start
        })
    }

    /// Enough is in flight for the ACKs to show whether the path carries the rate.
    pub fn on_rate_tested(&mut self) {
        self.is_measuring = true;
    }

    /// An ACK has acknowledged shards, and `is_last` if none remain in flight.
    pub fn on_ack(&mut self, now: Micros, is_last: bool, own: impl FnOnce(&Peer) -> Measurement) {
        (self.pending, self.has_been_acked) = (None, true);
        if self.is_measuring && (is_last || now >= self.next_publication) {
            self.peer.publish(now, own(&self.peer));
            self.next_publication = now + PUBLISH_INTERVAL_US;
        }
    }

    /// The connection has nothing in flight and nothing to send.
    pub fn on_idle(&mut self) {
        self.peer.set_sending(false);
    }
}

#[cfg(test)]
mod tests {
    use std::{net::Ipv4Addr, time::Instant};

    use super::*;
    use crate::PathCache;

    const RTT: Micros = 20_000;
    const COLD_RATE: u64 = 1000;

    /// The rates of `count` new connections that start together, after a measurement if any.
    fn first_rates(known: Option<(u64, u64)>, count: usize) -> Vec<u64> {
        let (cache, origin) = (PathCache::default(), Instant::now());
        let peer = || cache.peer(Ipv4Addr::LOCALHOST.into(), origin);
        if let Some((bytes_per_second, senders)) = known {
            let measurement = Measurement {
                bytes_per_second,
                senders,
                is_searching: false,
                base_rtt: RTT,
                mtu: 1500,
                loss_rate: 0.0,
            };
            peer().publish(0, measurement);
        }
        let mut all: Vec<_> = (0..count).map(|_| WarmStart::new(peer())).collect();
        for each in &mut all {
            each.set_cold_rate(COLD_RATE);
            each.on_restart(0, 0, RTT);
        }
        let rate = |each: &mut WarmStart| each.poll_start().unwrap().bytes_per_second;
        all.iter_mut().map(rate).collect()
    }

    #[test]
    fn connections_that_start_together_share_one_rate() {
        assert_eq!(first_rates(None, 4), [COLD_RATE / 4; 4]);
        assert_eq!(first_rates(Some((8000, 1)), 4), [2000; 4]);
        assert_eq!(first_rates(Some((8000, 2)), 4), [4000; 4]);
    }

    #[test]
    fn a_lone_connection_starts_at_no_more_than_one_sender_had_and_no_less_than_cold() {
        assert_eq!(first_rates(Some((8000, 20)), 1), [8000]);
        assert_eq!(first_rates(Some((10, 20)), 1), [COLD_RATE]);
    }
}
