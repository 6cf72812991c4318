// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The factors of Algorithm 1, as amounts per RTT.
//!
//! The paper decreases by E × 4K / (K + BDP) in each epoch. An RTT holds
//! BDP / intra-DC BDP epochs, so per RTT every flow gives up nearly the same
//! share of its window, and gains α × BDP × (1 − E). The two balance at a *rate*
//! that depends on E alone, which is why flows of any RTT share a port equally.
//! Whatever else scales one of the two here scales both, and so changes how fast
//! a flow gets to that rate but not the rate.

use super::config::Config;
use super::marks::Marks;
use super::num::{n, Num, MILLION, ONE};
use super::rtt::Rtt;

/// A flow with fewer packets per RTT than this takes one RTT's step per this
/// many packets. Each mark would otherwise jerk its window about.
pub(super) const MIN_SPAN_PACKETS: u64 = 8;

/// Heavy marking slows the law down to this at most, or many flows would take too long to even out.
const MIN_SPEED: Num = Num(ONE.0 * 3 / 10);

/// The law for one flow at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Law {
    /// The acknowledged bytes over which one step is taken: normally a window.
    pub(super) span: Num,
    /// The bytes that a step adds if nothing is marked, in units of [`ONE`].
    pub(super) increase: Num,
    /// The fraction of the window that a step takes if everything is marked.
    pub(super) decrease: Num,
}

/// A parameter as a fraction of [`ONE`].
pub(super) fn fraction(ppm: u32) -> Num {
    n(ppm).over(MILLION)
}

impl Law {
    /// `queued` runs from 0 without delay to [`ONE`] when half of the RTT is queue.
    pub(super) fn new(config: &Config, rtt: &Rtt, marks: &Marks, window: Num, queued: Num) -> Self {
        let rtt_us = rtt.current_us();
        // No flow steps faster than once per epoch.
        let step_us = rtt_us.max(config.epoch_us());
        let span = (window * step_us / rtt_us).max(config.mss() * MIN_SPAN_PACKETS);

        // The paper switches from the gentle scale to 1 on any delay. Here it gets
        // there by degrees, so that jitter does not flip it.
        let gentle = fraction(config.params.gentle_ppm).within(Num(1), ONE);
        let scale = gentle + (ONE - gentle).times(queued);
        // The pull towards the fair rate grows as 1 / (1 - E). Undoing that keeps
        // many long flows as stable as a few.
        let speed = scale.times(marks.unmarked().max(MIN_SPEED).max(queued));

        // 4K / (K + BDP), times the epochs in a step, is 4k × BDP / (K + BDP) with K = k
        // × intra-DC BDP.
        let k = fraction(config.params.k_ppm);
        let speed = speed * step_us * ONE / (step_us * ONE + k * config.epoch_us());
        let alpha_bytes =
            config.bdp(rtt_us) * n(config.params.alpha_ppm) / n(config.params.gentle_ppm);
        Self {
            span,
            increase: alpha_bytes * speed,
            decrease: (k * 4).times(speed),
        }
    }

    /// The window at which the increase and the decrease balance.
    pub(super) fn fair_window(&self, marks: &Marks) -> Num {
        if !marks.are_recent() {
            return Num(u64::MAX);
        }
        self.increase / self.decrease * marks.unmarked() / marks.average()
    }
}
