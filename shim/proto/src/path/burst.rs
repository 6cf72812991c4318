//! The pace of messages whose bursts overflow some of their paths.
//!
//! A message leaves several times faster than window / RTT. Where hashing has put more than
//! its share of subflows on one link, such bursts overflow that link while the others have
//! room. The window is not at fault, and a cut would spread every later message over a whole
//! round trip. So the bursts slow down, and the controller is told only once they no longer can.

use crate::Micros;

/// What a round with such losses leaves of the rate, in tenths. The step is long, as another
/// overflow costs a message a round trip, and a slower burst only a part of one.
const KEPT_TENTHS: u64 = 6;
/// The part that a round without them adds.
const REGAINED_PART: u64 = 32;

#[derive(Default)]
pub(crate) struct BurstLimit {
    /// In bytes per second.
    ceiling: Option<u64>,
    pub slowed_at: Micros,
    next_rise: Micros,
}

/// The controller's rates, in bytes per second.
#[derive(Clone, Copy)]
pub(crate) struct Rates {
    /// The window in each round trip.
    pub steady: u64,
    /// What it would pace at now.
    pub burst: u64,
}

impl BurstLimit {
    pub fn pace(&self, rates: Rates) -> u64 {
        let ceiling = self.ceiling.unwrap_or(u64::MAX);
        ceiling.max(rates.steady).min(rates.burst)
    }

    /// Answers a loss on an overloaded path, unless the bursts cannot get slower.
    pub fn slow_down(&mut self, now: Micros, rtt: Micros, rates: Rates) {
        let rate = self.pace(rates) / 10 * KEPT_TENTHS;
        if rate > rates.steady {
            (self.ceiling, self.slowed_at, self.next_rise) = (Some(rate), now, now + 2 * rtt);
        }
    }

    pub fn on_ack(&mut self, now: Micros, rtt: Micros, burst: u64) {
        if now >= self.next_rise {
            self.next_rise = now + rtt;
            self.ceiling = (self.ceiling.map(|rate| rate + rate / REGAINED_PART + 1))
                .filter(|&rate| rate < burst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Micros = 20_000;
    const RATES: Rates = Rates {
        steady: 300_000,
        burst: 1_000_000,
    };

    #[test]
    fn losses_are_left_to_the_controller_once_bursts_cannot_get_slower() {
        let mut limit = BurstLimit::default();
        let answers = [1, 2, 3].map(|round| {
            limit.slow_down(round * RTT, RTT, RATES);
            (limit.pace(RATES), limit.slowed_at)
        });
        assert_eq!(
            answers,
            [(600_000, RTT), (360_000, 2 * RTT), (360_000, 2 * RTT)]
        );
    }

    #[test]
    fn the_rate_returns_by_rounds_however_many_acks_they_have() {
        let mut limit = BurstLimit::default();
        limit.slow_down(0, RTT, RATES);
        let restored = (0..100 * RTT).step_by(100).find(|&now| {
            limit.on_ack(now, RTT, RATES.burst);
            limit.pace(RATES) == RATES.burst
        });
        assert_eq!(restored, Some(18 * RTT));
    }
}
