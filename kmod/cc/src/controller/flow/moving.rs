// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What makes a flow leave its path, and how it tells the effects of a move from congestion.

use super::super::super::config::Config;
use super::super::super::num::{n, ratio, Num, ONE};
use super::super::input::Ack;
use super::super::law::Law;
use super::super::repath::Reason;
use super::super::sample::Estimate;
use super::super::trust::delay::Verdict;
use super::Flow;

/// A path is crowded if it holds the flow below this part of the line rate. Two flows on a link of
/// that rate get a half, and one behind a phantom queue gets nine tenths.
const CROWDED_RATE: Num = ratio(3, 5);
/// A path is slow if its RTT has risen by the queue's target, and by this part of the base.
const SLOWER_PART: u64 = 16;
/// A path is faulty if it loses this part of a flight within a round.
const FAULTY_PART: u64 = 64;
/// One flow's queue grows by less than this part of the time that passes.
const QUEUE_GROWTH_PART: u64 = 2;
/// An incast's grows faster, but paths to one host differ by less than this part of their RTT. A
/// difference below the queue's target slows no flow.
const DETOUR_PART: u64 = 2;
/// A step below this part of the RTT is not worth a closer look.
const STEP_RTT_PART: u64 = 128;

impl Flow {
    pub(super) fn review_path(&mut self, config: &Config, path: &Estimate, law: &Law, ack: &Ack) {
        let is_crowded = !self.mode.is_searching() && self.is_crowded(config, path, law);
        let has_lost = self.path.round().loss() * FAULTY_PART >= ONE;
        // A move may lead to the same slow link again, and the RTT then takes no further step.
        let is_uncured = self.repath.awaits_cure() && is_slow(config, path);
        self.repath.end_round(ack.now_us, is_crowded, has_lost);
        if is_uncured && !self.repath.is_arriving() {
            self.repath.on_fault(ack.now_us);
        }
    }

    fn is_crowded(&self, config: &Config, path: &Estimate, law: &Law) -> bool {
        let least = config.bdp(path.rtt_us).times(self.share()) * CROWDED_RATE;
        // The window and the lasting level lag behind a move, and the present level is noisy.
        let is_held_down = self.window.max(law.fair_window) < least
            && self.law(config, path, self.level.lasting).fair_window < least;
        is_held_down || is_slow(config, path)
    }

    /// Takes in a loss that has been counted, and that met no queue.
    pub(super) fn suspect_path(&mut self, path: &Estimate, ack: &Ack) {
        if self.path.round().lost >= path.flight / FAULTY_PART {
            self.repath.on_fault(ack.now_us);
        }
    }

    /// Whether the packets that `ack` finds lost are only late, as the new path is the shorter.
    pub(super) fn is_overtaking(&mut self, config: &Config, ack: &Ack) -> bool {
        let path = self.path.estimate();
        // Under marks, a lower RTT may only be a queue that comes and goes.
        let before_us = match self.level.is_marked() {
            true => self.trust.delay.floor_us,
            false => path.average_us,
        };
        let is_sooner = |rtt_us: u32| n(rtt_us) + path.margin_us(config) < before_us;
        self.repath.has_overtaken |= self.repath.is_arriving() && ack.rtt_us.is_some_and(is_sooner);
        self.repath.has_overtaken
    }

    /// Looks for a step up in the RTT of a path that had no queue. After a move it is the new
    /// path's length, and otherwise a fault. The base RTT stays, so the flow still looks for a path
    /// as short as the one that it had.
    #[inline]
    pub(super) fn review_rtt(&mut self, config: &Config, ack: &Ack) {
        let step_us = self.path.tally.rtt_us().unwrap_or_default() - self.path.rtt_us;
        if step_us > self.path.noise_us.max(self.path.base_us / STEP_RTT_PART) {
            self.on_rtt_step(config, ack, step_us);
        }
    }

    #[inline(never)]
    fn on_rtt_step(&mut self, config: &Config, ack: &Ack, step_us: Num) {
        let path = self.path.estimate();
        // An offloaded packet waits at a slow port for as long as the flow takes to send it.
        let bytes = self.path.tally.acked().max(path.batch * QUEUE_GROWTH_PART);
        let sending_us = bytes * path.rtt_us / self.whole_window();
        if step_us <= path.margin_us(config).max(sending_us / QUEUE_GROWTH_PART)
            || self.trust.delay.is_queued(config, &path, path.rtt_us)
        {
            return;
        }
        // The bursts of a search cause such steps at a slower port. A sender of messages may search
        // for good, and risks only a needless move by taking one for a fault.
        let is_searching = self.mode.is_searching();
        // All steps count, or a flow that moves often would add queue after queue to its floor.
        let detour_us = self.trust.delay.floor_us + step_us - path.base_us;
        let fits_path =
            step_us > config.queue_target_us() && detour_us < path.base_us / DETOUR_PART;
        // A queue that has stood on this path comes back after each drain, in steps like this one.
        let has_met_queue = self.trust.delay.verdict != Verdict::Untested;
        if self.repath.is_arriving() && fits_path && !is_searching && !has_met_queue {
            self.path.lengthen(step_us);
            self.trust.delay.lengthen(step_us);
            self.window = self.whole_window() * (path.rtt_us + step_us).over(path.rtt_us);
        } else if step_us > slower_us(config, &path) && (path.is_app_limited || !is_searching) {
            self.repath.on_fault(ack.now_us);
        }
    }

    pub(crate) fn on_moved(&mut self) {
        if let Some(reason) = self.repath.wanted {
            self.repath.on_moved(reason);
        }
    }

    /// A path that went silent without any sign of congestion says nothing about the flow's rate.
    pub(crate) fn on_timeout_with_move(&mut self, config: &Config, now_us: u32) {
        let path = self.path.estimate();
        let law = self.law(config, &path, self.level.marks);
        let was_congested = self.has_queue(config, &path)
            || self.trust.loss.has_cut_lately()
            || self.is_crowded(config, &path, &law);
        if was_congested || !self.path.has_carried_data || !self.repath.expects_cure() {
            self.on_timeout(config, Some(now_us));
        } else {
            self.path.restart(now_us);
            self.cut_us = Some(now_us);
        }
        self.repath.on_moved(Reason::Faulty);
    }
}

fn is_slow(config: &Config, path: &Estimate) -> bool {
    path.average_us > path.base_us + slower_us(config, path)
}

/// The rise in the RTT that makes a path worth leaving.
fn slower_us(config: &Config, path: &Estimate) -> Num {
    config.queue_target_us().max(path.base_us / SLOWER_PART) + path.noise_us
}
