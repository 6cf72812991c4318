// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What happens once per round: Quick Adapt, probes and the changes of phase.

use super::super::diag::Feedback;
use super::*;

/// One round for the queue to drain, and one to see it drained.
const PROBE_ROUNDS: u8 = 2;

/// A queue that marks nothing is too long when it exceeds the base RTT and this.
/// Shorter delays are common from hosts' own scheduling.
const MIN_BLOAT_US: Num = Num(5_000);
/// A flow with ECN waits longer. If it kept a deep queue below its marking threshold,
/// nothing would tell the flows their shares.
const MIN_ECN_BLOAT_US: Num = Num(50_000);

/// The increase speeds up when the fair window is this many times the flow's own. With less,
/// noise in the marks sets off flows with short RTTs, which then take more than their share.
const QUIET_RATIO: u64 = 5;

/// A flow whose ramp was cut short ramps again when the marks say that others send this
/// many times faster, if there are enough marks to believe: every average passes through
/// small values as it decays.
const STARVED_RATIO: u64 = 6;
const TRUSTED_MARKING: Num = Num(ONE.0 / 10);

impl Controller {
    pub(super) fn end_round(&mut self, config: &Config, law: &Law, ack: &Ack) {
        let standing = self.rtt.is_standing(config, self.round.min_rtt_us());
        self.flags.set(STANDING, standing);
        if self.marks.average() >= FAINT_MARKING && self.phase() != Phase::Probe {
            self.level = self.level.saturating_add(1);
        }
        match (self.phase(), self.quick_adapt_window(config, ack)) {
            (Phase::Probe, _) => self.continue_probe(config),
            // The pause after a loss does not hold it off, or no path that drops would see it.
            (phase, Some(acked)) if phase != Phase::Pause || self.flags.has(UNDOABLE) => {
                self.quick_adapts = self.quick_adapts.saturating_add(1);
                self.flags.set(UNDOABLE, false);
                self.cut(config, acked.max(config.mss()));
            }
            (Phase::Pause, _) => self.enter(Phase::Steady),
            _ => self.review(config, law, ack),
        }
        self.start_round(config, ack);
    }

    pub(super) fn start_round(&mut self, config: &Config, ack: &Ack) {
        let in_flight = if ack.limit == Limit::Network {
            n(ack.in_flight_bytes)
        } else {
            ZERO
        };
        let is_full = in_flight * 2 >= self.window();
        // A paced flight is acknowledged over one RTT. This ACK's own bytes are not part of it.
        let expected = (in_flight - n(ack.acked_bytes)).min(self.window());
        let length_us = self.rtt.current_us().max(config.epoch_us());
        self.round = Round::new(ack.now_us, length_us, if is_full { expected } else { ZERO });
        self.ceiling_bytes = (in_flight * 2).u32();
        self.flags.set(LOST, false);
    }

    /// The window that Quick Adapt calls for, if it does. Too few bytes arrived, so
    /// either the rest were lost or the RTT has doubled; otherwise the ACKs are just late.
    fn quick_adapt_window(&self, config: &Config, ack: &Ack) -> Option<Num> {
        let acked = self.round.shortfall(config)?;
        let is_delayed = ack
            .rtt_us
            .is_some_and(|rtt_us| n(rtt_us) > self.rtt.base_us() * 2);
        (self.flags.has(LOST) || is_delayed).then_some(acked)
    }

    /// Cuts the window, and then ignores the signals of packets sent before the cut.
    pub(super) fn cut(&mut self, config: &Config, window: Num) {
        let before = self.window();
        self.set_window(config, window.min(before) * ONE);
        // The path has just shown that it cannot take much more than the new window.
        self.loss
            .on_cut(before.min(window * 10 / 7), self.window(), config.mss());
        self.enter(Phase::Pause);
    }

    /// Judges a round without a sharp cut.
    fn review(&mut self, config: &Config, law: &Law, ack: &Ack) {
        let (standing, marking) = (self.flags.has(STANDING), self.marks.are_recent());
        let base_us = self.rtt.base_us();
        let tolerated_us = if config.feedback == Feedback::None {
            MIN_BLOAT_US
        } else {
            MIN_ECN_BLOAT_US
        };
        let bloated = self.round.min_rtt_us() > base_us + base_us.max(tolerated_us);
        if self.phase() == Phase::Ramp && standing && !marking && self.can_grow() {
            // What is in flight beyond the path's BDP is the queue.
            let in_flight = n(ack.in_flight_bytes).min(self.window());
            self.window = (in_flight * base_us.over(self.rtt.current_us()).max(ONE / 2)).0;
            self.enter(Phase::Pause);
        } else if self.rtt.is_stale(config) || (bloated && !marking) {
            if marking || !self.can_grow() {
                // Marks keep the queue in check, or it is not ours.
                self.rtt.rebase(config);
            } else {
                self.start_probe(bloated);
            }
        } else if self.phase() == Phase::Steady {
            let is_clear = !standing && !self.flags.has(LOST) && self.can_grow();
            let fair = law.fair_window(&self.marks);
            if fair < self.window() * 2 {
                self.flags.set(WAS_FAIR, true);
            }
            let is_starved =
                fair > self.window() * STARVED_RATIO && self.marks.average() > TRUSTED_MARKING;
            if is_clear && is_starved && !self.flags.has(WAS_FAIR) {
                return self.enter(Phase::Ramp);
            }
            let is_quiet = is_clear
                && fair > self.window() * QUIET_RATIO
                && (!self.flags.has(DROPS) || self.loss.is_past_plateau());
            self.rounds = if is_quiet {
                self.rounds.saturating_add(1)
            } else {
                0
            };
            if self.rounds > SETTLED_ROUNDS {
                self.level = self.level.min(1);
            }
        }
    }

    /// Holds back enough to drain the queue, if it is this flow's own.
    fn start_probe(&mut self, bloated: bool) {
        let share = self.rtt.base_us().over(self.rtt.current_us()) * 9 / 10;
        self.enter(Phase::Probe);
        self.level = (share * 256 / ONE).u8().max(1);
        self.rounds = PROBE_ROUNDS;
        self.flags.set(BLOATED, bloated);
        self.rtt.start_period();
    }

    fn continue_probe(&mut self, config: &Config) {
        self.rounds = self.rounds.saturating_sub(1);
        if self.rounds != 0 {
            return;
        }
        if self.rtt.rebase(config) {
            // The route has changed, or the queue belongs to flows that answer only to loss.
            if !self.flags.has(DROPS) {
                self.loss.on_cut(self.window(), self.window(), config.mss());
            }
            self.flags.set(DROPS, true);
        } else if self.flags.has(BLOATED) {
            self.set_window(config, self.usable_window());
        }
        self.enter(Phase::Steady);
    }
}
