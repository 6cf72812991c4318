//! How many long transfers to one peer take turns.
//!
//! A thousand connections that each had a few datagrams in flight would make a system call for each
//! datagram, and would overflow the peer's socket. So two rules make them act more like one:
//!
//! - Each sends in *turns*: it sends at once what all of them send in 100 µs, and then nothing for a
//!   while. Turns are longer on a host that is too busy to serve its timers in time.
//! - Together they keep no more in flight than the line can use. A connection whose turn exceeds its
//!   share of that waits afterwards. For example, a turn of four times the share that was
//!   acknowledged after 2 ms is followed by a wait of 6 ms.
//!
//! Neither rule raises a connection's mean rate above what its controller allows.

use crate::{MAX_TRANSMIT_LEN, Micros};

/// The connections together may have twice the line's BDP in flight, and this much more. It covers
/// a few milliseconds in which a busy host does not read its socket.
const HOST_BYTES: u64 = 4 << 20;
/// A turn holds what all the connections send in this time, or in half the host noise.
const TURN_US: Micros = 100;
/// It holds no more than its own connection's pacer sends in this time, than two full batches, or
/// than this many shares, which keeps the wait after it to as many round trips.
const LONGEST_TURN_US: Micros = 250_000;
const MAX_TURN_BYTES: u64 = 2 * MAX_TRANSMIT_LEN as u64;
const MAX_SHARES: u64 = 32;
/// A turn that was slow to be acknowledged, as in an outage, causes no longer wait than this.
const LONGEST_WAIT_US: Micros = 1_000_000;

#[derive(Default)]
pub(super) struct Turns {
    /// The connections that are in a long transfer to the peer, or 0 if this one is not.
    senders: u64,
    line_bdp: u64,
    host_noise: Micros,
    /// When the sender last began with nothing in flight, and the most that it has had since.
    flight: (Micros, u64),
    /// What the current turn may still send.
    bytes_left: u64,
    next_turn: Micros,
}

impl Turns {
    pub fn update(&mut self, senders: u64, line_bdp: u64, host_noise: Micros) {
        (self.senders, self.line_bdp, self.host_noise) = (senders, line_bdp, host_noise);
    }

    /// The bytes of one turn at this pacing rate. A lone connection takes no turns.
    pub fn turn_bytes(&self, bytes_per_second: u64) -> u64 {
        let each = TURN_US.max(self.host_noise / 2);
        let time = (each * self.senders.saturating_sub(1)).min(LONGEST_TURN_US);
        (bytes_per_second.saturating_mul(time) / 1_000_000)
            .min(self.share().saturating_mul(MAX_SHARES))
            .min(MAX_TURN_BYTES)
    }

    /// The bytes that this connection may have in flight on average.
    pub fn share(&self) -> u64 {
        match self.senders {
            0 | 1 => u64::MAX,
            senders => ((HOST_BYTES + 2 * self.line_bdp) / senders).max(1),
        }
    }

    /// A batch of `bytes` has left, with `in_flight` before it.
    pub fn on_sent(&mut self, now: Micros, in_flight: u64, bytes: u64, bytes_per_second: u64) {
        if in_flight == 0 {
            (self.flight, self.bytes_left) = ((now, 0), self.turn_bytes(bytes_per_second));
        }
        self.flight.1 = self.flight.1.max(in_flight + bytes);
        self.bytes_left = self.bytes_left.saturating_sub(bytes);
    }

    /// Whether the turn has room for another batch, which neither the window nor the pacer delays.
    pub fn is_under_way(&self) -> bool {
        self.bytes_left >= MAX_TRANSMIT_LEN as u64 / 2
    }

    /// Nothing is in flight any more.
    pub fn on_drained(&mut self, now: Micros) {
        let ((started, peak), share) = (self.flight, self.share());
        let wait = (now - started).saturating_mul(peak.saturating_sub(share)) / share;
        (self.next_turn, self.bytes_left) = (now + wait.min(LONGEST_WAIT_US), 0);
    }

    /// When the next batch may leave, if not now.
    pub fn delay(&self, now: Micros) -> Option<Micros> {
        Some(self.next_turn).filter(|&turn| turn > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait_after_a_turn(senders: u64) -> Option<Micros> {
        let mut turns = Turns::default();
        turns.update(senders, 0, 0);
        turns.on_sent(1000, 0, 64 << 10, 1 << 20);
        turns.on_drained(3000);
        turns.delay(3000).map(|turn| turn - 3000)
    }

    #[test]
    fn only_a_turn_beyond_the_share_is_followed_by_a_wait() {
        let waits = [1, 64, 256, 1 << 20].map(wait_after_a_turn);
        assert_eq!(waits, [None, None, Some(6000), Some(LONGEST_WAIT_US)]);
    }
}
