// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Loss, timeout, undo and idle: what a transport needs and the paper leaves out.

use super::*;

/// A loss cuts to base RTT / RTT, which just empties the queue, within these
/// bounds. The lower is CUBIC's; the upper keeps a shallow buffer's link busy.
const DEEPEST_CUT: Num = Num(ONE.0 * 7 / 10);
const LIGHTEST_CUT: Num = Num(ONE.0 * 17 / 20);

/// The window halves for each idle time of this length, or of four RTTs if that is longer.
const IDLE_HALF_LIFE_US: Num = Num(500_000);

impl Controller {
    #[inline(never)]
    pub(super) fn on_loss(&mut self, config: &Config, ack: &Ack) {
        let lost = n(ack.lost_bytes);
        let is_heavy = self.excess.on_lost(lost, config.mss());
        let rtt_us = self
            .rtt
            .current_us()
            .max(n(ack.rtt_us.unwrap_or(0)).min(self.rtt.current_us() * 2));
        let is_queued = self.rtt.delay_us() > self.rtt.noise_us(config).max(config.burst_time_us());
        let is_tiny = self.flags.has(DROPS) && self.window() < config.mss() * INITIAL_PACKETS;
        if !(is_heavy || is_queued || is_tiny) {
            return;
        }
        let has_answered = self.flags.has(LOST);
        self.flags.set(LOST, true);
        let phase = self.phase();
        let is_recovering = phase == Phase::Ramp && (self.flags.has(DROPS) || has_answered);
        if phase == Phase::Pause || is_recovering {
            return;
        }
        let before = self.window();
        let flight = n(ack.in_flight_bytes)
            .max(n(self.ceiling_bytes) / 2)
            .max(config.mss() * 2);
        if flight * 4 < before {
            // The window was far from full, so what overflowed was a burst. Slow the bursts down.
            if !has_answered {
                self.set_window(config, before / 2 * ONE);
                self.start_round(config, ack);
                self.flags.set(LOST, true);
            }
            return;
        }
        if self.marks.are_recent() && phase == Phase::Steady {
            // The marks are steering. Give up what did not fit, and let them carry on.
            let span = self.window().max(config.mss() * 4);
            self.set_window(
                config,
                n(self.window).times(ONE - lost.over(span).min(ONE / 2)),
            );
            return;
        }
        let factor = match phase {
            Phase::Ramp => DEEPEST_CUT,
            _ => self
                .rtt
                .base_us()
                .over(rtt_us)
                .within(DEEPEST_CUT, LIGHTEST_CUT),
        };
        // In a ramp the window is ahead of what the path has carried.
        let used = if ack.limit == Limit::Application {
            before
        } else {
            before.min(flight)
        };
        self.cut(config, used.times(factor));
        self.loss.on_cut(used, self.window(), config.mss());
        self.flags.set(DROPS | UNDOABLE, !self.marks.are_recent());
        self.start_round(config, ack);
    }

    /// Takes in a retransmission timeout: the window falls to one packet, and ramps
    /// back to 0.7 of what it was.
    pub fn on_timeout(&mut self, config: &Config) {
        if !self.rtt.is_known() {
            return;
        }
        // A timeout during the recovery from another keeps the first one's memory.
        if !(self.phase() == Phase::Ramp && self.flags.has(DROPS)) {
            let before = self.window();
            self.loss
                .on_cut(before, before.times(DEEPEST_CUT), config.mss());
            self.flags.set(DROPS | UNDOABLE, true);
        }
        self.set_window(config, n(self.window).min(config.mss() * ONE));
        self.enter(Phase::Ramp);
        self.round = Round::new(self.epoch.start_us, ZERO, ZERO);
    }

    /// Takes back the last cut for loss or timeout, which proved spurious. The window
    /// never ends above what it was before that cut, and marks since then make it final.
    pub fn on_undo(&mut self, config: &Config) {
        if self.flags.has(UNDOABLE) && self.epoch.marked_bytes == 0 {
            self.set_window(
                config,
                n(self.window).max(n(self.loss.prior_window_bytes) * ONE),
            );
            self.flags.set(DROPS | UNDOABLE | LOST, false);
            self.excess = Excess::default();
            self.enter(Phase::Steady);
        }
    }

    /// Call this on sending with nothing in flight, `idle_us` after last sending.
    pub fn on_idle_restart(&mut self, config: &Config, now_us: u32, idle_us: u32) {
        if !self.rtt.is_known() {
            return;
        }
        let rtt_us = self.rtt.current_us();
        if self.flags.has(DRAINED) {
            self.ceiling_bytes = 0;
            // The round would measure the pause, not the path.
            self.round.excuse();
        }
        let halvings = (n(idle_us) / IDLE_HALF_LIFE_US.max(rtt_us * 4)).u32();
        if halvings == 0 || (!self.flags.has(DRAINED) && self.phase() == Phase::Ramp) {
            return;
        }
        // What was learnt about the path is stale, but for its RTT.
        let decayed = Num(self.window.checked_shr(halvings).unwrap_or(0));
        self.marks = Marks::default();
        self.excess = Excess::default();
        self.flags
            .set(DROPS | STANDING | LOST | UNDOABLE | WAS_FAIR, false);
        self.level = 0;
        self.set_window(
            config,
            decayed.max(n(self.window).min(self.initial_window(config) * ONE)),
        );
        self.enter(Phase::Ramp);
        self.epoch = Epoch {
            start_us: now_us,
            ..Epoch::default()
        };
        self.round = Round::new(now_us, rtt_us, ZERO);
    }
}
