//! When a block's parity is sent.
//!
//! Parity saves the round trip of a resend, and delays whatever waits behind it. So the adaptive
//! schedule spends it by the block's place in the transfer:
//!
//! | block | parity |
//! |---|---|
//! | in a message, or in the last round trip of a long transfer | all of it, once the sender has no data left |
//! | the first round trip after a pause, and resent data | as much as the loss rate calls for follows the data at once, because more data may keep the sender busy |
//! | inside a long transfer | none: a resend arrives before the transfer ends |

use std::collections::VecDeque;

use super::{codec::Code, stripe::Stripe};
use crate::Micros;

/// A block gets immediate parity until the chance that it cannot be repaired is below this.
const TOLERATED_FAILURE: f64 = 0.01;

/// What the schedule needs to know about the path.
#[derive(Clone, Copy)]
pub(crate) struct Outlook {
    pub now: Micros,
    pub rtt: Micros,
    /// The share of datagrams that are lost.
    pub loss_rate: f64,
}

pub(super) struct Schedule {
    code: Code,
    is_adaptive: bool,
    /// When the sender last began to send after it had had to wait for data or credit.
    busy_since: Option<Micros>,
    /// Stripes with unsent parity, oldest first, each with the time when its data left.
    deferred: VecDeque<(Micros, Stripe)>,
}

impl Schedule {
    pub fn new(code: Code, is_adaptive: bool) -> Self {
        Self {
            code,
            is_adaptive,
            busy_since: None,
            deferred: VecDeque::new(),
        }
    }

    /// The parity shards that directly follow a new block of this many data shards.
    pub fn immediate(&mut self, outlook: Outlook, data_shards: usize, is_resend: bool) -> usize {
        self.busy_since.get_or_insert(outlook.now);
        if !self.is_adaptive {
            return self.code.parity;
        }
        if !is_resend && self.is_in_long_transfer(outlook) {
            return 0;
        }
        (0..self.code.parity)
            .find(|&parity| failure(data_shards, parity, outlook.loss_rate) < TOLERATED_FAILURE)
            .unwrap_or(self.code.parity)
    }

    /// Whether new blocks get no parity, because the sender has been busy for a round trip.
    pub fn is_in_long_transfer(&self, outlook: Outlook) -> bool {
        self.is_adaptive && (self.busy_since).is_some_and(|since| outlook.now > since + outlook.rtt)
    }

    pub fn on_sender_waiting(&mut self) {
        self.busy_since = None;
    }

    pub fn defer(&mut self, now: Micros, stripe: Stripe) {
        self.deferred.push_back((now, stripe));
    }

    /// After a round trip, ACKs tell what to resend, which is cheaper than parity.
    pub fn expire(&mut self, outlook: Outlook) {
        let is_old = |(sent, _): &(Micros, Stripe)| sent + outlook.rtt <= outlook.now;
        while self.deferred.front().is_some_and(is_old) {
            self.deferred.pop_front();
        }
    }

    pub fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// The oldest deferred parity for blocks from the offset `acked` on.
    pub fn resume(&mut self, acked: u64) -> Option<Stripe> {
        std::iter::from_fn(|| self.deferred.pop_front())
            .find_map(|(_, stripe)| stripe.resume(acked))
    }

    /// Frees what an idle stream does not need.
    pub fn trim(&mut self) {
        self.deferred = VecDeque::new();
    }
}

/// The chance that a block loses more shards than it has parity, if losses are independent.
fn failure(data: usize, parity: usize, loss_rate: f64) -> f64 {
    let (shards, loss_rate) = (data + parity, loss_rate.min(0.5));
    let mut chance = (1.0 - loss_rate).powi(shards as i32);
    let mut repairable = chance;
    for lost in 0..parity {
        chance *= (shards - lost) as f64 / (lost + 1) as f64 * loss_rate / (1.0 - loss_rate);
        repairable += chance;
    }
    1.0 - repairable
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODE: Code = Code { data: 8, parity: 2 };

    fn outlook(now: Micros, loss_rate: f64) -> Outlook {
        Outlook {
            now,
            rtt: 1000,
            loss_rate,
        }
    }

    #[test]
    fn immediate_parity_follows_the_loss_rate() {
        let parity = |loss| Schedule::new(CODE, true).immediate(outlook(0, loss), 8, false);
        assert_eq!([0.0, 0.001, 0.01, 0.03, 1.0].map(parity), [0, 0, 1, 2, 2]);
    }

    #[test]
    fn inside_a_long_transfer_only_resends_and_fixed_blocks_have_parity() {
        for (is_adaptive, expected) in [(true, [0, 1]), (false, [2, 2])] {
            let mut schedule = Schedule::new(CODE, is_adaptive);
            schedule.immediate(outlook(0, 0.03), 8, false);
            let parity = [(8, false), (1, true)].map(|(shards, is_resend)| {
                schedule.immediate(outlook(2000, 0.03), shards, is_resend)
            });
            assert_eq!(parity, expected);
        }
    }
}
