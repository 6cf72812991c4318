// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The congestion level, which is the paper's E.
//!
//! The level is the average marked fraction or its stand-in from delay, whichever is higher. All
//! flows at a port see the same marks and the same delay, so they get the same level from either.
//! Only what [`super::trust`] believes gets here.

use super::super::config::Config;
use super::super::num::{Num, ONE, UNLIMITED, ZERO};
use super::law::{fraction, level_for};
use super::rule::rule;
use super::sample::{Estimate, Sample, ROUND_PACKETS};

/// The average covers this part of a window. Any lag adds to the RTT in the control loop.
const AVERAGE_WINDOW_PART: u64 = 8;
/// The lasting level covers this many windows, and at least this many packets of all subflows.
const LASTING_WINDOWS: u64 = 2;
const LASTING_PACKETS: u64 = 256;
/// A slow flow uses only the packets of this much time, or it would stay slow for seconds.
const LASTING_MAX_US: Num = Num(250_000);
/// A delay further below the target than this allows any rate, and its cube stays in range.
const MAX_TARGET_RATIO: u64 = 64;

/// Each number is a fraction of [`ONE`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Level {
    /// The average marked fraction.
    pub(super) marks: Num,
    /// That average as far as damping has acted on it.
    pub(super) damped: Num,
    /// The level, averaged over several rounds and enough packets to be free of noise.
    pub(super) lasting: Num,
}

/// The rate that a queueing delay allows, as a fraction of the line rate.
///
/// Up to the target delay a flow may send at its line rate, and at twice the target at an eighth of
/// it. It may also keep its own batch in the queue, which on a slow link is more.
pub(super) fn rate_for_delay(config: &Config, path: &Estimate, queue_us: Num) -> Num {
    if queue_us == ZERO {
        return UNLIMITED;
    }
    let ratio = (config.queue_target_us().over(queue_us)).min(ONE * MAX_TARGET_RATIO);
    ratio.times(ratio).times(ratio) + (path.batch + config.mss()).over(config.bdp(queue_us))
}

impl Level {
    /// The average decays to exactly zero a few round trips after the last mark.
    pub(super) fn is_marked(&self) -> bool {
        self.marks != ZERO
    }

    pub(super) fn is_rising(&self) -> bool {
        self.marks > self.lasting
    }

    /// The congestion level, as a fraction of [`ONE`].
    pub(super) fn now(&self, config: &Config, path: &Estimate, queue_us: Num) -> Num {
        match rule("delay level", queue_us, ZERO) {
            ZERO => self.marks,
            _ => (self.marks).max(level_for(config, rate_for_delay(config, path, queue_us))),
        }
    }

    /// Takes an epoch in, and returns the level. The epoch is weighted by its bytes, so that the
    /// average means the same whether an epoch holds four packets or a thousand.
    pub(super) fn end_epoch(
        &mut self,
        config: &Config,
        sample: &Sample,
        (marked, queue_us): (Num, Num),
        (window, share): (Num, Num),
    ) -> Num {
        let acked = sample.epoch.acked;
        let memory = (window / AVERAGE_WINDOW_PART).max(config.mss() * ROUND_PACKETS);
        if marked != ZERO || self.is_marked() {
            let marked = marked.over(acked).min(ONE - 1);
            self.marks = self.marks.towards(marked, acked.over(acked + memory));
        }
        let level = self.now(config, &sample.path, queue_us);
        let recent = window * LASTING_MAX_US / sample.path.rtt_us;
        let least = recent.min((config.mss() * LASTING_PACKETS).times(share));
        let weight = acked.over(acked + (window * LASTING_WINDOWS).max(least));
        self.lasting = self.lasting.towards(level, weight);
        level
    }

    /// The part of the window that the change in marking takes, and the part that it gives back.
    ///
    /// A phantom queue integrates the excess rate and adds no RTT, so long flows oscillate unless
    /// they answer the change as well as the level. The answer moves by at most `rtts`, the part of
    /// an RTT that has passed: no phantom queue fills faster, so what does is noise.
    pub(super) fn damping(&mut self, config: &Config, rtts: Num) -> (Num, Num) {
        if self.damped == self.marks {
            return (ZERO, ZERO);
        }
        let (before, most) = (self.damped, rtts + 1);
        self.damped = self.marks.within(before - most, before + most);
        let gain = rule("damping", fraction(config.params.damping_ppm), ZERO);
        ((self.damped - before) * gain, (before - self.damped) * gain)
    }

    /// Keeps damping from answering the marks so far, because the window already reflects them.
    pub(super) fn settle(&mut self) {
        self.damped = self.marks;
    }
}
