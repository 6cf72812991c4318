// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What happens once per epoch: the averages, the decrease, and the rate of growth for the next.

use super::super::law::{fraction, MIN_SPAN_PACKETS};
use super::*;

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
        let law = self.law(config);
        match self.phase() {
            Phase::Ramp => self.end_ramp_at_fair_window(&law, ack),
            Phase::Steady => self.decrease(config, &law, &epoch, ack),
            Phase::Pause | Phase::Probe => {}
        }
        if self.round.is_over(config, ack.now_us) {
            self.end_round(config, &law, ack);
        }
        let is_at_most = self.set_window(config, n(self.window));
        self.growth = match self.phase() {
            _ if is_at_most => ZERO,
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
}
