// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What is measured: the RTT and its noise band, the bytes delivered and lost, and whether the
//! network was the limit. It judges none of it.

use super::super::config::Config;
use super::super::diag::Limit;
use super::super::num::{n, ratio, Num, MILLION, ONE, ZERO};
use super::input::Ack;
use super::rule::rule;
use super::sample::{Estimate, Round, Sample, ROUND_PACKETS};
use super::tally::{Tally, MAX_RTT_US};

/// The smoothed RTT moves this far towards each epoch's sample.
const SMOOTHING: Num = ratio(1, 2);
/// The average RTT covers this part of the flight.
const AVERAGE_FLIGHT_PART: u64 = 8;
/// A sample counts as at most this many smoothed RTTs, so one stalled ACK does not collapse the
/// rate.
const MAX_RISE: u64 = 3;
/// Each round forgets this part of the noise band.
const NOISE_DECAY_PART: u64 = 8;
/// A dip pulls the smoothed RTT down with it, so a rise of this part of it takes it back.
const REBOUND: u64 = 3;
/// The noise band is this many times the deepest dip, since a few rounds show only a part of it.
const BAND_DIPS: Num = ratio(3, 2);
/// It is at most this part of the base RTT. What swings further is a queue of many short flows.
const MAX_NOISE_PART: u64 = 2;
/// The first epoch shows at most this part of the RTT as noise.
const FIRST_NOISE_PART: u64 = 4;
/// A flow is network-limited with the first part of its window in flight, and fills it with the
/// second.
const LIMITING_FLIGHT: Num = ratio(1, 2);
const FILLING_FLIGHT: Num = ratio(3, 4);

/// A zero `rtt_us` means that there has been no sample.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Path {
    pub(super) tally: Tally,
    pub(super) base_us: Num,
    pub(super) rtt_us: Num,
    pub(super) average_us: Num,
    pub(super) noise_us: Num,
    /// How far below the smoothed RTT the last epoch was.
    pub(super) dip_us: Num,
    pub(super) round_start_us: u32,
    pub(super) round: Round,
    /// Whether the flow has filled its window in this round, and in the last.
    pub(super) is_full: bool,
    pub(super) was_full: bool,
    /// Whether an epoch has ended since the handshake.
    pub(super) has_carried_data: bool,
}

impl Path {
    pub(super) fn new(now_us: u32, rtt_us: u32) -> Self {
        let mut path = Self::default();
        path.start_rtt(n(rtt_us.clamp(1, MAX_RTT_US)));
        path.restart(now_us);
        path
    }

    /// Forgets every RTT but this one.
    pub(super) fn start_rtt(&mut self, rtt_us: Num) {
        (self.base_us, self.rtt_us, self.average_us) = (rtt_us, rtt_us, rtt_us);
    }

    /// Leaves the time before `now_us` out of the measurements, as the sender was idle.
    pub(super) fn restart(&mut self, now_us: u32) {
        self.tally.take_epoch(now_us);
        (self.round_start_us, self.round) = (now_us, Round::default());
    }

    pub(super) fn is_known(&self) -> bool {
        self.rtt_us != ZERO
    }

    #[inline]
    pub(super) fn estimate(&self) -> Estimate {
        let is_app_limited = self.tally.is_app_limited();
        Estimate {
            base_us: self.base_us,
            rtt_us: self.rtt_us.within(Num(1), n(MAX_RTT_US)),
            average_us: self.average_us,
            noise_us: rule("noise band", self.noise_us, ZERO),
            batch: self.tally.batch(),
            flight: self.tally.flight(),
            is_app_limited,
            sends_messages: is_app_limited && !self.is_full && !self.was_full,
        }
    }

    /// The round so far.
    pub(super) fn round(&self) -> Round {
        let mut round = self.round;
        if self.tally.was_held_back() {
            round.expected = ZERO;
        }
        round
    }

    /// Takes in the epoch that `ack` ends. The smoothed RTT of a flow that `holds_back` does not
    /// fall, so that its pacing rate does not rise as the queue shrinks.
    pub(super) fn end_epoch(
        &mut self,
        config: &Config,
        ack: &Ack,
        window: Num,
        holds_back: bool,
    ) -> Sample {
        let epoch = self.tally.take_epoch(ack.now_us);
        self.round.acked = self.round.acked + epoch.acked;
        if let Some(sample_us) = epoch.rtt_us {
            let weight = (epoch.acked * AVERAGE_FLIGHT_PART).over(self.tally.flight());
            self.average_us = self
                .average_us
                .towards(sample_us, rule("average", weight.min(ONE), ONE));
        }
        let may_move = |sample_us: &Num| !holds_back || *sample_us > self.rtt_us + self.noise_us;
        if let Some(sample_us) = epoch.rtt_us.filter(may_move) {
            let dip_us = self.rtt_us - sample_us;
            self.on_rtt(config, sample_us, window);
            self.dip_us = dip_us;
        }
        Sample {
            path: self.estimate(),
            epoch,
            flight_before: n(ack.in_flight_bytes),
            flight_after: n(ack.in_flight_bytes) - n(ack.acked_bytes),
        }
    }

    fn on_rtt(&mut self, config: &Config, sample_us: Num, window: Num) {
        // The smoothed RTT falls with the base RTT, or the difference would look like a queue.
        let rtt_us = self.rtt_us - (self.base_us.min(self.rtt_us) - sample_us);
        // Noise is a dip below the average that the next epoch takes back. A queue that empties
        // stays low for longer. The first few packets have built no queue, so their rise is noise.
        let rise_us = sample_us - rtt_us;
        let stray_us = match self.has_carried_data {
            true => self.dip_us.min(rise_us * REBOUND).times(BAND_DIPS),
            false => rule("first noise", rise_us.min(rtt_us / FIRST_NOISE_PART), ZERO),
        };
        self.noise_us = self
            .noise_us
            .max(stray_us.min(self.base_us / MAX_NOISE_PART));
        self.has_carried_data = true;
        // A tiny window has samples several RTTs apart. Pacing by such old ones makes the queue
        // oscillate, so they raise the RTT slowly.
        let weight = match sample_us > rtt_us {
            true => window.over(config.mss() * ROUND_PACKETS).min(ONE),
            false => ONE,
        };
        self.rtt_us = rtt_us.towards(sample_us.min(rtt_us * MAX_RISE), weight.times(SMOOTHING));
        self.base_us = self.base_us.min(sample_us);
    }

    /// Takes in that the path has become longer by `step_us`.
    pub(super) fn lengthen(&mut self, step_us: Num) {
        (self.rtt_us, self.average_us) = (self.rtt_us + step_us, self.average_us + step_us);
    }

    pub(super) fn on_loss(&mut self, bytes: Num) {
        self.round.lost = self.round.lost + bytes;
    }

    /// A queue overflows faster than the smoothed RTT rises, so the RTT takes this sample.
    pub(super) fn on_overflow(&mut self, ack: &Ack) {
        self.rtt_us = self.rtt_us.max(n(ack.rtt_us.unwrap_or(0).min(MAX_RTT_US)));
    }

    /// A round ends after `length_us`, or later if it holds too few packets to judge by.
    pub(super) fn is_round_over(&self, config: &Config, now_us: u32, length_us: Num) -> bool {
        let round = self.round();
        n(now_us.wrapping_sub(self.round_start_us)) >= length_us
            && round.acked.max(round.expected) >= config.mss() * ROUND_PACKETS
    }

    /// The bytes per second that this round has delivered.
    pub(super) fn delivery_rate(&self, now_us: u32) -> Num {
        self.round.acked * MILLION / n(now_us.wrapping_sub(self.round_start_us)).max(self.rtt_us)
    }

    pub(super) fn start_round(&mut self, ack: &Ack, window: Num) {
        // A paced flight is acknowledged over one RTT. This ACK's own bytes are not part of it.
        let flight = n(ack.in_flight_bytes) - n(ack.acked_bytes);
        let is_limited = ack.limit == Limit::Network && flight >= window.times(LIMITING_FLIGHT);
        self.round_start_us = ack.now_us;
        self.round = Round {
            expected: if is_limited { flight.min(window) } else { ZERO },
            ..Round::default()
        };
        self.was_full = self.is_full;
        self.is_full = is_limited && flight >= window.times(FILLING_FLIGHT);
        self.noise_us = self.noise_us - self.noise_us / NOISE_DECAY_PART;
        self.tally.start_round(n(ack.in_flight_bytes));
    }
}
