// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The increase after the ramp: the law's, more on a quiet path, and what a port can take.

use super::super::diag::Feedback;
use super::*;

/// Rounds far below the fair window before the increase speeds up. Marks from a
/// shallow queue come in bursts a round or two apart.
const QUIET_ROUNDS: u8 = 2;

/// The most that a step adds beyond what it takes, as parts of the window. The
/// first fits in a shallow buffer. The second, reached by doubling on a quiet
/// path, overshoots by little more than the phantom queue's headroom.
const CAUTIOUS_PART: u64 = 32;
const BOLD_PART: u64 = 5;

/// A flow that has no settled share doubles again once the marks
/// have faded, by at most this part of the line's BDP per RTT.
const REFILL_BDP_PART: u64 = 12;

impl Controller {
    /// What a step adds if nothing is marked, in units of [`ONE`].
    pub(super) fn increase(&self, config: &Config, law: &Law) -> Num {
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
