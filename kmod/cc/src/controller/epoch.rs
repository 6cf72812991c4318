// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What happens once per epoch: the decrease, and the rate of increase for the next.

use super::super::law::{fraction, Law};
use super::*;

/// Rounds far below the fair window before the increase speeds up. Marks from a
/// shallow queue come in bursts a round or two apart.
const QUIET_ROUNDS: u8 = 2;

/// The most that a step adds beyond what it takes, as parts of the window. The
/// first fits in a shallow buffer. The second, reached by doubling on a quiet
/// path, overshoots by little more than the phantom queue's headroom.
const CAUTIOUS_PART: u64 = 32;
const BOLD_PART: u64 = 5;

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
        let sample_us = self.rtt.end_epoch(elapsed_us);
        if self.rtt.base_us() < base_us - base_us / 4 {
            // A much shorter route: keep the rate, not the window.
            self.rtt.start(self.rtt.base_us().u32());
            self.window = n(self.window).times(self.rtt.base_us().over(rtt_us)).0;
        }
        self.round.on_epoch(epoch.acked_bytes, sample_us);
        self.excess.on_acked(n(epoch.acked_bytes), config.mss());
        self.marks.end_epoch(&epoch, self.window(), config.mss());
        if epoch.marked_bytes != 0 {
            self.flags.set(DROPS | UNDOABLE, false);
        }
        if self.can_grow() {
            self.loss.advance(elapsed_us.min(rtt_us));
        }

        let law = Law::new(config, &self.rtt, &self.marks, self.window());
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
            Phase::Ramp => self.ramp_growth(&law),
            Phase::Steady => self.increase(config, &law) * (GROWTH_ONE / ONE) / law.span,
            Phase::Pause | Phase::Probe => ZERO,
        }
        .min(GROWTH_ONE * 4)
        .u32();
    }

    /// The marked fraction tells what the flows already there are sending, so a
    /// new flow ramps straight to that.
    fn ramp_target(&self, law: &Law) -> Num {
        if self.flags.has(DROPS) {
            return n(self.loss.prior_window_bytes) * 7 / 10;
        }
        law.fair_window(&self.marks)
    }

    /// Doubles per RTT on a path without marks, and closes half of the gap per RTT on one with.
    fn ramp_growth(&self, law: &Law) -> Num {
        if !self.marks.are_recent() {
            return GROWTH_ONE;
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
        let boost = 1 << self.rounds.saturating_sub(QUIET_ROUNDS).min(16);
        if self.flags.has(DROPS) && boost == 1 {
            return self
                .loss
                .increase(self.rtt.current_us(), config.mss())
                .min(window / 2);
        }
        // α comes from the line rate, which may be many times the bottleneck's.
        let taken = window.times(law.decrease.times(self.marks.average()));
        let beyond = if self.flags.has(STANDING) {
            (taken / 8 + config.mss() * ONE / 4).min(window / CAUTIOUS_PART)
        } else {
            (window / CAUTIOUS_PART * boost).min(window / BOLD_PART)
        };
        (law.increase * boost).min((taken + beyond).over(self.marks.unmarked()))
    }
}
