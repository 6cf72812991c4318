// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What happens once per epoch: the decrease, and the rate of increase for the next.

use super::super::diag::Feedback;
use super::super::law::{fraction, Law, MIN_SPAN_PACKETS};
use super::*;

/// Rounds far below the fair window before the increase speeds up. Marks from a
/// shallow queue come in bursts a round or two apart.
const QUIET_ROUNDS: u8 = 2;

/// The most that a step adds beyond what it takes, as parts of the window. The
/// first fits in a shallow buffer. The second, reached by doubling on a quiet
/// path, overshoots by little more than the phantom queue's headroom.
const CAUTIOUS_PART: u64 = 32;
const BOLD_PART: u64 = 5;

/// What a ramp adds per byte acknowledged, where the line rate is known. Below the initial window
/// it only catches up with a receive window that held it back. Above, it may overshoot by much.
const EARLY_RAMP: Num = Num(GROWTH_ONE.0 * 5 / 2);
const LATE_RAMP: Num = Num(GROWTH_ONE.0 * 7 / 10);

/// A flow that has no settled share doubles again once the marks
/// have faded, by at most this part of the line's BDP per RTT.
const REFILL_BDP_PART: u64 = 12;

/// The steps over which a queue is forgotten: several of its swings.
const QUEUE_MEMORY_STEPS: u64 = 32;

/// The unit of [`Controller::owed`].
const OWED_PER_PACKET: u64 = 1024;

impl Controller {
    #[inline(never)]
    pub(super) fn end_epoch(&mut self, config: &Config, ack: &Ack) {
        let epoch = core::mem::replace(
            &mut self.epoch,
            Epoch {
                start_us: ack.now_us,
                ..Epoch::default()
            },
        );
        let elapsed_us = n(ack.now_us.wrapping_sub(epoch.start_us));
        let (base_us, rtt_us) = (self.rtt.base_us(), self.rtt.current_us());
        let sample_us = self
            .rtt
            .end_epoch(elapsed_us, n(self.window) / config.mss());
        if self.rtt.base_us() < base_us - base_us / 4 {
            // A much shorter route: keep the rate, not the window.
            self.rtt.start(self.rtt.base_us().u32());
            self.window = n(self.window).times(self.rtt.base_us().over(rtt_us)).0;
        }
        self.round.on_epoch(epoch.acked_bytes, sample_us);
        self.excess.on_acked(n(epoch.acked_bytes), config.mss());
        self.marks
            .end_epoch(&epoch, self.window(), config.mss(), n(self.queued));
        if epoch.marked_bytes != 0 {
            self.flags.set(DROPS | UNDOABLE, false);
        }
        if self.can_grow() {
            self.loss.advance(elapsed_us.min(rtt_us));
        }

        self.follow_queue(config, &epoch);
        let law = Law::new(
            config,
            &self.rtt,
            &self.marks,
            self.window(),
            n(self.queued),
        );
        match self.phase() {
            Phase::Ramp => self.end_ramp_at_fair_window(&law, ack),
            Phase::Steady => self.decrease(config, &law, &epoch, ack),
            Phase::Pause | Phase::Probe => {}
        }
        if self.round.is_over(config, ack.now_us) {
            self.end_round(config, &law, ack);
        }
        self.set_window(config, n(self.window));
        self.growth = match self.phase() {
            _ if self.window() >= config.max_window(self.rtt.current_us()) => ZERO,
            Phase::Ramp => self.ramp_growth(config, &law),
            Phase::Steady => self.increase(config, &law) * (GROWTH_ONE / ONE) / law.span,
            Phase::Pause | Phase::Probe => ZERO,
        }
        .min(GROWTH_ONE * 4)
        .u32();
    }

    /// Rises at once and falls slowly. A real queue marks just when it delays, so a scale that
    /// followed the delay closely would make short flows decrease faster than they increase.
    fn follow_queue(&mut self, config: &Config, epoch: &Epoch) {
        let step_us = self.rtt.current_us().max(config.epoch_us());
        let now = (self.rtt.delay_us() * 2).over(step_us).min(ONE);
        let memory = self.window().max(config.mss() * MIN_SPAN_PACKETS) * QUEUE_MEMORY_STEPS;
        let faded = n(self.queued).towards(ZERO, n(epoch.acked_bytes).over(memory).min(ONE));
        self.queued = now.times(now).max(faded).u16();
    }

    /// The marked fraction tells what the flows already there are sending, so a
    /// new flow ramps straight to that.
    fn ramp_target(&self, law: &Law) -> Num {
        if self.flags.has(DROPS) {
            return n(self.loss.prior_window_bytes) * 7 / 10;
        }
        law.fair_window(&self.marks)
    }

    /// Is exponential on a path without marks, and closes half of the gap per RTT on one with.
    fn ramp_growth(&self, config: &Config, law: &Law) -> Num {
        if !self.marks.are_recent() {
            return match (
                config.line_rate_is_limit,
                self.window() < self.initial_window(config),
            ) {
                (false, _) => GROWTH_ONE,
                (true, true) => EARLY_RAMP,
                (true, false) => LATE_RAMP,
            };
        }
        let gap = (self.ramp_target(law) - self.window()).min(self.window() * 2);
        gap.over(self.window() * 2) * GROWTH_ONE / self.marks.unmarked()
    }

    /// Spreads what the peer allows over more of the RTT. Bursts of it would queue at a busy port.
    pub(super) fn fit_receive_window(&mut self, ack: &Ack) {
        if ack.limit == Limit::ReceiveWindow {
            let ahead = if self.marks.are_recent() { 2 } else { 4 };
            self.window = n(self.window).min(n(ack.in_flight_bytes) * ahead * ONE).0;
        }
    }

    fn end_ramp_at_fair_window(&mut self, law: &Law, ack: &Ack) {
        let (window, target) = (self.window(), self.ramp_target(law));
        self.fit_receive_window(ack);
        // A sender that leaves its window unused has not found its share yet.
        if window + window / 8 < target || !self.can_grow() {
            return;
        }
        // The marks may come from a passing overshoot, so keep most of what is in flight.
        let kept = n(ack.in_flight_bytes) * 7 / 10;
        self.window = (target.max(kept).min(window) * ONE).0;
        self.enter(Phase::Steady);
    }

    fn decrease(&mut self, config: &Config, law: &Law, epoch: &Epoch, ack: &Ack) {
        if self.marks == Marks::default() {
            self.owed = 0;
            return;
        }
        // Only a marked epoch decreases, but it pays for the unmarked ones before it,
        // or flows with few packets per epoch would get off lightly.
        let owed_unit = config.mss() * ONE / OWED_PER_PACKET;
        let owed = n(self.owed) * owed_unit + n(epoch.acked_bytes) * self.marks.average();
        let due = if epoch.marked_bytes != 0 { owed } else { ZERO };
        self.owed = ((owed - due) / owed_unit).u16();

        // A phantom queue integrates the excess rate and has no RTT to slow senders with, so
        // long flows oscillate unless they also answer the change in marking.
        let (rise, fall) = self
            .marks
            .slew(n(epoch.acked_bytes).over(law.span).min(ONE));
        let damping = fraction(config.params.damping_ppm);
        let window = self.window();
        self.grow((window * damping).times(fall));

        // An epoch of a long flow takes a few millionths, so this fraction is of ONE squared.
        let cut = due.min(law.span * ONE) * law.decrease / law.span + rise * damping;
        let is_message = ack.limit == Limit::Application && window <= self.initial_window(config);
        if !is_message {
            self.window = (n(self.window) - window.times(cut.min(ONE * ONE / 2))).0;
        }
    }

    /// What a step adds if nothing is marked, in units of [`ONE`].
    fn increase(&self, config: &Config, law: &Law) -> Num {
        let window = n(self.window);
        let is_clear = self.marks.average() < FAINT_MARKING && !self.flags.has(DROPS);
        let is_unsettled = (1..SETTLED_ROUNDS).contains(&self.level);
        if is_clear && is_unsettled && self.rounds != 0 && config.line_rate_is_limit {
            return window.min(config.bdp(self.rtt.current_us()) * ONE / REFILL_BDP_PART);
        }
        let boost = 1 << self.rounds.saturating_sub(QUIET_ROUNDS).min(16);
        if self.flags.has(DROPS) && boost == 1 {
            return self
                .loss
                .increase(self.rtt.current_us(), config.mss())
                .min(window / 2);
        }
        // α comes from the line rate, which may be many times the bottleneck's.
        let taken = window.times(law.decrease.times(self.marks.average()));
        let most = taken + self.safe_gain(config, taken, boost);
        (law.increase * boost).min(most.over(self.marks.unmarked()))
    }

    /// What a step may add beyond the `taken` of its decrease, without overflowing the port.
    fn safe_gain(&self, config: &Config, taken: Num, boost: u64) -> Num {
        let window = n(self.window);
        let has_ecn = config.feedback != Feedback::None;
        let awaits_marks = has_ecn && !self.marks.are_recent();
        let by_window = if self.flags.has(STANDING) && !awaits_marks {
            (taken / 4).min(window / CAUTIOUS_PART)
        } else {
            // Where a quarter is marked, the other flows make room as fast.
            let boost = boost.max(1 + u64::from(self.marks.average() > ONE / 4));
            (window / CAUTIOUS_PART * boost).min(window / BOLD_PART)
        };
        // A buffer is at least as deep as the queue in it.
        let in_queue = window.times(self.rtt.delay_us().over(self.rtt.current_us()));
        let by_queue = if has_ecn { in_queue / 4 } else { ZERO };
        let one_packet = (config.mss() * ONE).min(window / 4);
        by_window.max(by_queue).max(one_packet)
    }
}
