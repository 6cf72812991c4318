// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What is measured: the base RTT, the queueing delay, ACK batching, the bytes delivered and
//! lost, and whether the network was the limit. Nothing else judges whether there is a queue.

use super::super::flags::Flags;
use super::*;

/// Longer samples are cut to this, which bounds every product with an RTT.
const MAX_RTT_US: u32 = 8_000_000;

/// An epoch outlasts its period until it holds a sixteenth of the window, within these bounds
/// in packets. With fewer, its least RTT and its marked fraction are mostly noise.
const EPOCH_PACKETS: (u64, u64) = (4, 16);
/// A round holds at least this many packets, for the same reason.
pub(super) const ROUND_PACKETS: u64 = 8;

/// A queue that has stood for this long, or for 12 RTTs, is drained to see whose it is.
const DRAIN_PERIOD_US: Num = Num(1 << 18);

const BATCH_UNIT_BYTES: u64 = 512;
/// An ACK after this long, which is TCP's least timeout, ends an outage and is no sign of batching.
const OUTAGE_US: Num = Num(200_000);

/// At the last ACK the application had nothing more to send.
pub(super) const APP_LIMITED: u8 = 1 << 0;
/// The last drain did not find the base RTT again.
const DRAIN_FAILED: u8 = 1 << 1;
/// Two drains in a row have failed, and two in a row have not succeeded since.
const CONTESTED: u8 = 1 << 2;
/// The flow has filled its window in this round, and in the last.
pub(super) const FULL: u8 = 1 << 3;
const WAS_FULL: u8 = 1 << 4;
/// Since the last search began, a queue or a policer has shown the path's limit.
pub(super) const LIMIT_KNOWN: u8 = 1 << 5;

/// What has been acknowledged since `start_us`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Epoch {
    start_us: u32,
    pub(super) acked_bytes: u32,
    pub(super) marked_bytes: u32,
    /// Zero means no sample.
    min_rtt_us: u32,
}

impl Epoch {
    pub(super) fn elapsed_us(&self, now_us: u32) -> Num {
        n(now_us.wrapping_sub(self.start_us))
    }
}

/// What has been delivered and lost since `start_us`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Round {
    start_us: u32,
    /// What was in flight at the start, or zero if the network was not the limit.
    pub(super) expected_bytes: u32,
    pub(super) acked_bytes: u32,
    pub(super) lost_bytes: u32,
}

impl Round {
    /// Exempts this round from Quick Adapt.
    pub(super) fn expect_nothing(&mut self) {
        self.expected_bytes = 0;
    }

    /// The lost part of its bytes, as a fraction of [`ONE`].
    pub(super) fn loss(&self) -> Num {
        n(self.lost_bytes).over(n(self.lost_bytes) + n(self.acked_bytes))
    }
}

/// The estimates. A zero `base_us` means that there has been no sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Path {
    base_us: u32,
    /// Follows each epoch's least sample, which delayed and batched ACKs do not inflate.
    current_us: u32,
    /// The least sample since the last drain began.
    floor_us: u32,
    /// The time since the queue was last at its lowest.
    standing_us: u32,
    /// The most that has lately been acknowledged at once, beyond what the pacing rate explains,
    /// in units of [`BATCH_UNIT_BYTES`].
    batch: u16,
    /// The most that has been in flight in this round.
    flight_bytes: u32,
    epoch: Epoch,
    pub(super) round: Round,
    pub(super) flags: Flags,
}

/// Lowers a minimum for which zero means none.
fn lower(min_us: &mut u32, sample_us: u32) {
    if *min_us == 0 || sample_us < *min_us {
        *min_us = sample_us;
    }
}

impl Path {
    pub(super) fn new(now_us: u32, rtt_us: u32) -> Self {
        let (mut path, rtt_us) = (Self::default(), rtt_us.clamp(1, MAX_RTT_US));
        (path.base_us, path.current_us, path.floor_us) = (rtt_us, rtt_us, rtt_us);
        path.restart(now_us);
        path
    }

    /// Leaves the time before `now_us` out of the measurements, as the sender was idle.
    pub(super) fn restart(&mut self, now_us: u32) {
        (self.epoch, self.round) = Default::default();
        (self.epoch.start_us, self.round.start_us) = (now_us, now_us);
    }

    pub(super) fn is_known(&self) -> bool {
        self.base_us != 0
    }

    pub(super) fn base_us(&self) -> Num {
        n(self.base_us)
    }

    pub(super) fn rtt_us(&self) -> Num {
        n(self.current_us.clamp(1, MAX_RTT_US))
    }

    /// The queueing delay.
    pub(super) fn delay_us(&self) -> Num {
        self.rtt_us() - self.base_us()
    }

    /// The part of the window that is not queued, as a fraction of [`ONE`].
    pub(super) fn unqueued(&self) -> Num {
        self.base_us().over(self.rtt_us()).min(ONE)
    }

    /// The least delay that is a queue, and not the jitter of hosts and links.
    fn noise_us(&self, config: &Config) -> Num {
        let jitter_us = (config.epoch_us() / 4).max(self.base_us() / 128);
        jitter_us.max(config.packet_time_us(2))
    }

    pub(super) fn has_queue(&self, config: &Config) -> bool {
        self.rtt_us().max(n(self.epoch.min_rtt_us)) > self.base_us() + self.noise_us(config)
    }

    /// A queue is standing if it has not been seen empty for a round trip. Jitter and the flow's
    /// own batches delay many samples, but not all of them.
    pub(super) fn has_standing_queue(&self, config: &Config) -> bool {
        self.has_queue(config) && (self.standing_us >= self.base_us || self.is_contested())
    }

    pub(super) fn batch_bytes(&self) -> Num {
        rule("ack batches", n(self.batch) * BATCH_UNIT_BYTES, ZERO)
    }

    pub(super) fn flight_bytes(&self) -> Num {
        n(self.flight_bytes)
    }

    pub(super) fn is_app_limited(&self) -> bool {
        self.flags.has(APP_LIMITED)
    }

    /// A sender of messages is app-limited now, and has not filled its window for two rounds.
    pub(super) fn sends_messages(&self) -> bool {
        self.is_app_limited() && !self.flags.has(FULL | WAS_FULL)
    }

    /// A queue overflows faster than the RTT estimate rises, so the estimate takes this sample.
    pub(super) fn on_overflow(&mut self, ack: &Ack) {
        self.current_us = self.current_us.max(ack.rtt_us.unwrap_or(0));
    }

    /// A path is contested if flows that ignore delay keep its queue filled. A route that has
    /// become longer looks the same until the next drain.
    pub(super) fn is_contested(&self) -> bool {
        self.flags.has(CONTESTED)
    }

    /// Counts an ACK of a flow that is paced at `window` per RTT.
    #[inline]
    pub(super) fn on_ack(&mut self, ack: &Ack, window: Num) {
        let epoch = &mut self.epoch;
        if let Some(sample_us) = ack.rtt_us {
            lower(&mut epoch.min_rtt_us, sample_us.clamp(1, MAX_RTT_US));
        }
        epoch.acked_bytes = epoch.acked_bytes.saturating_add(ack.acked_bytes);
        epoch.marked_bytes = epoch.marked_bytes.saturating_add(ack.marked_bytes);
        let elapsed_us = epoch.elapsed_us(ack.now_us);
        let paced = window * elapsed_us / n(self.current_us);
        let batch = (n(epoch.acked_bytes) - paced).max(n(ack.acked_bytes)) / BATCH_UNIT_BYTES;
        self.batch = self.batch.max((batch * n(elapsed_us < OUTAGE_US)).u16());
        self.flight_bytes = self.flight_bytes.max(n(ack.in_flight_bytes).u32());
        self.round.lost_bytes = self.round.lost_bytes.saturating_add(ack.lost_bytes);
        self.flags.set(APP_LIMITED, ack.limit == Limit::Application);
        if ack.limit != Limit::Network {
            self.round.expect_nothing();
        }
    }

    #[inline]
    pub(super) fn ends_epoch(&self, ack: &Ack, period_us: u32, mss: u32, window: Num) -> bool {
        let (fewest, most) = (n(mss) * EPOCH_PACKETS.0, n(mss) * EPOCH_PACKETS.1);
        self.epoch.elapsed_us(ack.now_us) >= n(period_us)
            && ack.acked_bytes != 0
            && n(self.epoch.acked_bytes) + n(ack.acked_bytes) >= (window / 16).within(fewest, most)
    }

    /// Takes the epoch into the estimates, and returns it.
    pub(super) fn end_epoch(
        &mut self,
        config: &Config,
        ack: &Ack,
        window: Num,
        drains: bool,
    ) -> Epoch {
        let epoch = core::mem::take(&mut self.epoch);
        self.epoch.start_us = ack.now_us;
        self.round.acked_bytes = self.round.acked_bytes.saturating_add(epoch.acked_bytes);
        if epoch.min_rtt_us == 0 {
            return epoch;
        }
        let (sample, noise) = (n(epoch.min_rtt_us), self.noise_us(config));
        // All flows at a port see its queue lowest at the same time. Each times its next drain from
        // then, so the drains coincide. On a contested path, only a drain can prove it empty.
        let is_empty = sample <= self.base_us() + noise && (drains || !self.is_contested());
        let is_lowest = is_empty || self.floor_us == 0 || epoch.min_rtt_us < self.floor_us;
        let standing_us = n(self.standing_us) + epoch.elapsed_us(ack.now_us);
        self.standing_us = if is_lowest { 0 } else { standing_us.u32() };
        lower(&mut self.floor_us, epoch.min_rtt_us);
        if drains {
            // The estimates stand still, so the pacing rate does not rise as the queue shrinks.
            return epoch;
        }
        // The estimate falls with the base RTT, or the difference would look like a queue.
        let current = self.rtt_us() - (self.base_us().min(self.rtt_us()) - sample);
        // One stalled ACK must not collapse the pacing rate. A tiny window has samples
        // several RTTs apart, and pacing by such old samples makes the queue oscillate.
        let rise = window.over(config.mss() * ROUND_PACKETS).min(ONE);
        let weight = if sample > current { rise } else { ONE };
        self.current_us = current.towards(sample.min(current * 3), weight / 2).u32();
        lower(&mut self.base_us, epoch.min_rtt_us);
        epoch
    }

    /// A flow starts its drain one base RTT early, so that near and far flows' drains reach the
    /// port together. The period is a power of two, so that flows agree on it.
    pub(super) fn is_drain_due(&self, config: &Config) -> bool {
        // A queue that is far below the target slows no flow, so it matters less whose it is.
        let is_short = self.delay_us() * 2 < config.queue_target_us() && !self.is_contested();
        let period = (self.base_us() * 12).0.next_power_of_two();
        let standing_us = rule("drain", n(self.standing_us) + self.base_us(), ZERO);
        standing_us >= DRAIN_PERIOD_US.max(Num(period)) * if is_short { 4 } else { 1 }
    }

    pub(super) fn start_drain(&mut self, ack: &Ack) {
        self.floor_us = 0;
        self.start_round(ack, Num(u64::MAX));
    }

    /// An empty queue gives the same RTT in every drain, and a neighbour's queue does not. Two
    /// drains must agree: one may fail while Uno's flows come into step, or succeed by chance.
    pub(super) fn end_drain(&mut self, config: &Config) {
        let is_lower = self.floor_us < self.base_us;
        // A drain that removes half of the queue has shown whose it is.
        let rest_us = self.delay_us() / 2 * n(!self.is_contested());
        let is_same = n(self.floor_us.abs_diff(self.base_us)) <= self.noise_us(config).max(rest_us);
        let has_failed = !is_same && (!is_lower || self.is_contested());
        if has_failed == self.flags.has(DRAIN_FAILED) {
            self.flags.set(CONTESTED, has_failed);
        }
        self.flags.set(DRAIN_FAILED, has_failed);
        if self.floor_us != 0 && (is_lower || self.is_contested()) {
            self.base_us = self.floor_us;
        }
    }

    /// How long a drain takes to empty the queue, and the flow to see it empty.
    pub(super) fn drain_us(&self) -> Num {
        self.base_us() * 2 + (self.delay_us() * 12).min(DRAIN_PERIOD_US / 4)
    }

    /// A round ends after `length_us`, or later if it holds too few packets to judge by.
    pub(super) fn is_round_over(&self, config: &Config, ack: &Ack, length_us: Num) -> bool {
        let round = &self.round;
        n(ack.now_us.wrapping_sub(round.start_us)) >= length_us
            && n(round.acked_bytes.max(round.expected_bytes)) >= config.mss() * ROUND_PACKETS
    }

    pub(super) fn start_round(&mut self, ack: &Ack, window: Num) {
        // A paced flight is acknowledged over one RTT. This ACK's own bytes are not part of it.
        let flight = n(ack.in_flight_bytes) - n(ack.acked_bytes);
        let is_full = ack.limit == Limit::Network && flight * 2 >= window;
        self.round = Round::default();
        self.round.start_us = ack.now_us;
        self.round.expected_bytes = if is_full { flight.min(window).u32() } else { 0 };
        self.flags.set(WAS_FULL, self.flags.has(FULL));
        self.flags.set(FULL, is_full && flight * 4 >= window * 3);
        self.flight_bytes = n(ack.in_flight_bytes).u32();
        self.batch -= self.batch.div_ceil(8);
    }
}
