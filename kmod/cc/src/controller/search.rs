// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The one rule for growing faster than the law.
//!
//! A flow has a *step*: the most that its window may grow in a round, as a part of itself. While
//! the fair window is far above its own, the flow grows by the whole step, and the step rises in
//! each round. Otherwise the step falls back to its least, and only limits the law's increase.
//!
//! A new flow starts with a step of one, which doubles the window. That would overshoot by half a
//! BDP before the first signal came back, so it sends each round's flight as a burst at eight times
//! the average rate. The burst that finds the limit then overshoots by an eighth as much.

use super::*;

/// The least step fits in a shallow buffer.
const LEAST_STEP: Num = Num(ONE.0 / 32);
/// The step rises by the least one at a time, and at most this often. The greatest
/// overshoots by little more than a phantom queue's headroom.
const MAX_RISES: i8 = 4;
/// A loss halves the least step for this many rounds, which takes the window back past the size at
/// which it overflowed. A faster approach would overflow again.
const LOSS_ROUNDS: i8 = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Search {
    /// A fraction of [`ONE`].
    step: u16,
    /// How often the step has risen. Below zero, the rounds to wait before it may.
    rises: i8,
}

impl Search {
    /// A new flow's search.
    pub(super) const FIRST: Self = Self {
        step: u16::MAX,
        rises: MAX_RISES,
    };

    pub(super) fn step(&self) -> Num {
        n(self.step)
    }

    fn set_rises(&mut self, rises: i8) {
        self.rises = rises.min(MAX_RISES);
        let steps = n(self.rises.max(0).unsigned_abs()) + 1;
        self.step = (LEAST_STEP * steps / (n(self.rises < -1) + 1)).u16();
    }

    /// Takes back most of the rises, as the flow is near the fair window.
    pub(super) fn back_off(&mut self) {
        self.set_rises((self.rises / 2 - 1).max(0).min(self.rises));
    }

    pub(super) fn on_loss(&mut self) {
        self.set_rises(rule("wait after loss", -LOSS_ROUNDS, -1));
    }

    /// Sets the step for a round of bursts, which closes half of the gap to the fair window.
    pub(super) fn end_burst_round(&mut self, law: &Law, window: Num) {
        self.step = ((law.fair_window - window) / 2 / (window / ONE)).u16();
    }

    /// Sets the step for any other round. A search starts when the fair window is twice the
    /// flow's own, which noise does not explain, and goes on until it is a quarter above.
    pub(super) fn end_round(&mut self, fair: Num, window: Num, can_grow: bool) {
        let gap = if self.rises > 0 { window / 4 } else { window };
        if self.rises < 0 || (rule("resume", can_grow, false) && fair > window + gap) {
            self.set_rises(self.rises.saturating_add(1));
        } else {
            self.back_off();
        }
    }

    /// Sets the step to CUBIC's average growth between two losses (RFC 9438). Its curve regains
    /// 0.3 W in (0.75 W)^(1/3) seconds, and it never grows by less than 0.53 packets per RTT.
    pub(super) fn match_cubic(&mut self, packets: Num, rtt_us: Num, share: Num) {
        let by_curve = (ONE * 3 / 10) * rtt_us / MILLION / cube_root(packets * 3 / 4);
        let step = by_curve.max(ONE * 53 / 100 / packets).min(ONE / 2);
        self.step = step.times(share).u16();
    }

    /// What the window gains in one step of the law, in units of [`ONE`].
    pub(super) fn gain(&self, config: &Config, path: &Path, law: &Law, window: Num) -> Num {
        let (by_step, by_law) = (window.times(self.step()), law.increase - law.decrease);
        // α comes from the line rate, which may be many times the bottleneck's.
        let one_packet = (config.mss() * ONE).min(window / 4);
        let most = by_step.max(one_packet * n(self.rises >= 0));
        let by_law = rule("limited gain", by_law.min(most), by_law);
        if self.rises <= 0 {
            return by_law;
        }
        let steps = round_us(config, path).over(path.rtt_us().max(config.epoch_us()));
        by_law.max(by_step.min((law.fair_window - window) / 2).over(steps))
    }
}

/// A burst's rate over the flow's average. A burst is at least a quarter of a millisecond long,
/// since any buffer would absorb a shorter one without showing that it was too fast.
pub(super) fn burst_gain(path: &Path) -> u64 {
    rule("bursts", (path.base_us() / 256).0.clamp(1, 8), 1)
}

/// A round outside bursts lasts at least eight epochs. A phantom queue answers no faster to
/// a short flow than to a long one, so a search at the short flow's own pace would overshoot.
pub(super) fn round_us(config: &Config, path: &Path) -> Num {
    (config.epoch_us() * rule("slow rounds", 8, 1)).max(path.rtt_us())
}

/// Rounds down. A window has fewer than 2^33 packets.
fn cube_root(value: Num) -> Num {
    let grown =
        |root: u64, bit: u64| Some(root | bit).filter(|next| n(*next) * *next * *next <= value);
    let bits = (0..11).rev().map(|bit| 1 << bit);
    Num(bits.fold(0, |root, bit| grown(root, bit).unwrap_or(root)))
}
