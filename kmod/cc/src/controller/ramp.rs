// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The ramp: from the first window to the fair one.

use super::*;

/// What a ramp adds per byte acknowledged, where the line rate is known. Below the initial window
/// it only catches up with a receive window that held it back. Above, it may overshoot by much.
const EARLY_RAMP: Num = Num(GROWTH_ONE.0 * 5 / 2);
const LATE_RAMP: Num = Num(GROWTH_ONE.0 * 7 / 10);

impl Controller {
    /// The marked fraction tells what the flows already there are sending, so a
    /// new flow ramps straight to that.
    fn ramp_target(&self, law: &Law) -> Num {
        if self.flags.has(DROPS) {
            return n(self.loss.prior_window_bytes) * 7 / 10;
        }
        law.fair_window(&self.marks)
    }

    /// Is exponential on a path without marks, and closes half of the gap per RTT on one with.
    pub(super) fn ramp_growth(&self, config: &Config, law: &Law) -> Num {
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

    pub(super) fn end_ramp_at_fair_window(&mut self, law: &Law, ack: &Ack) {
        let (window, target) = (self.window(), self.ramp_target(law));
        self.fit_receive_window(ack);
        // A sender that leaves its window unused is judged by what it does use.
        let used = if self.can_grow() {
            window
        } else {
            window.min(n(ack.in_flight_bytes))
        };
        if used + used / 8 < target {
            return;
        }
        // The marks may come from a passing overshoot, so keep most of what is in flight.
        let kept = n(ack.in_flight_bytes) * 7 / 10;
        self.window = (target.max(kept).min(window) * ONE).0;
        self.enter(Phase::Steady);
    }
}
