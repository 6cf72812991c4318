// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The congestion level, which is the paper's E, and the classification of each loss.
//!
//! The level is the average marked fraction or its stand-in from delay, whichever is higher. All
//! flows at a port see the same marks and the same delay, so they get the same level from either.

use super::law::{fraction, level_for};
use super::path::{Epoch, ROUND_PACKETS};
use super::*;

/// The average covers this part of a window. Any lag adds to the RTT in the control loop.
const AVERAGE_WINDOW_PART: u64 = 8;
/// The lasting level covers two windows, and at least this many packets of all subflows together.
const LASTING_PACKETS: u64 = 256;
/// A slow flow uses only the packets of this much time, or it would stay slow for seconds.
const LASTING_MAX_US: Num = Num(250_000);

/// The most loss that is ever put down to the link.
const MAX_LINK_LOSS: Num = Num(ONE.0 / 8);
/// The packets lost beyond the link's own rate which prove congestion. At 5% random loss,
/// about one loss in a million gets this far by chance.
const EXCESS_PACKETS: u64 = 12;

/// Each `u16` is a fraction of [`ONE`], in which `u16::MAX` stands for the whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Signal {
    /// The average marked fraction.
    marks: u16,
    /// That average as far as damping has acted on it.
    damped: u16,
    /// The level, averaged over several rounds and enough packets to be free of noise.
    lasting: u16,
    /// The loss that remained while the flow was holding back, which therefore is the link's own.
    link_loss: u16,
    /// The loss beyond that, as a leaky count. It proves congestion when it reaches [`ONE`].
    excess: u16,
    /// The rounds left of a cut and of the time after it in which the flow is holding back.
    cut_rounds: u8,
}

/// Why a packet was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    /// The link loses packets at any rate.
    Link,
    /// A queue may have overflowed, but a cut may be one too many: the link loses packets as
    /// well, or marks are rising and the law is already cutting the window for that queue.
    Unsure,
    /// A queue or a policer dropped it.
    Congestion,
}

impl Signal {
    pub(super) fn marks(&self) -> Num {
        n(self.marks)
    }

    pub(super) fn lasting(&self) -> Num {
        n(self.lasting)
    }

    /// The average decays to exactly zero a few round trips after the last mark.
    pub(super) fn is_marked(&self) -> bool {
        self.marks != 0
    }

    /// The congestion level, as a fraction of [`ONE`].
    pub(super) fn level(&self, config: &Config, path: &Path) -> Num {
        let delay_us = rule("delay level", path.delay_us(), ZERO);
        if delay_us == ZERO || path.is_contested() {
            return self.marks();
        }
        // Up to the target delay a flow may send at its line rate, and at twice the target at an
        // eighth of it. It may also keep its own batch in the queue, which on a slow link is more.
        let ratio = config.queue_target_us().over(delay_us).min(ONE * 64);
        let by_line = ratio.times(ratio).times(ratio);
        let own_bytes = path.batch_bytes() + config.mss();
        let by_batch = own_bytes.over(config.bdp(delay_us));
        self.marks().max(level_for(config, by_line + by_batch))
    }

    /// Takes an epoch in, weighted by its bytes, so that the average means the same
    /// whether an epoch holds four packets or a thousand.
    pub(super) fn end_epoch(&mut self, config: &Config, flow: &Controller, epoch: &Epoch) {
        let (path, window, acked) = (&flow.path, flow.flight_window(), n(epoch.acked_bytes));
        let memory = (window / AVERAGE_WINDOW_PART).max(config.mss() * ROUND_PACKETS);
        let marked = n(epoch.marked_bytes).over(acked).min(ONE);
        self.marks = (self.marks().towards(marked, acked.over(acked + memory))).u16();
        let recent = window * LASTING_MAX_US / path.rtt_us();
        let least = recent.min((config.mss() * LASTING_PACKETS).times(flow.share()));
        let weight = acked.over(acked + (window * 2).max(least));
        self.lasting = (self.lasting().towards(self.level(config, path), weight)).u16();
        let usual = (n(self.link_loss) * 2 + ONE / 100).min(MAX_LINK_LOSS);
        let tolerated = acked * usual.max(MAX_LINK_LOSS * n(self.has_cut_lately()));
        self.excess = (n(self.excess) - tolerated / Self::excess_bytes(config, window)).u16();
    }

    /// The part of the window that the change in marking takes, and the part that it gives back.
    ///
    /// A phantom queue integrates the excess rate and adds no RTT, so long flows oscillate unless
    /// they answer the change as well as the level. The answer moves by at most `rtts`, the part of
    /// an RTT that has passed: no phantom queue fills faster, so what does is noise.
    pub(super) fn damping(&mut self, config: &Config, rtts: Num) -> (Num, Num) {
        let (before, most) = (n(self.damped), rtts + 1);
        let after = self.marks().within(before - most, before + most);
        self.damped = after.u16();
        let gain = rule("damping", fraction(config.params.damping_ppm), ZERO);
        ((after - before) * gain, (before - after) * gain)
    }

    /// Keeps damping from answering the marks so far, because the window already reflects them.
    pub(super) fn settle(&mut self) {
        self.damped = self.marks;
    }

    /// Takes the loss of a round for the link's own, if the flow met no queue and was still
    /// searching or had just cut its window. The first round after a cut tells of older packets.
    pub(super) fn end_round(&mut self, config: &Config, path: &Path, mode: Mode) {
        let is_slow = mode == Mode::Searching || matches!(self.cut_rounds, 1 | 2);
        if is_slow && !path.has_standing_queue(config) {
            self.link_loss = self.link_loss.max(path.round.loss().u16());
        }
        self.cut_rounds = self.cut_rounds.saturating_sub(1);
    }

    /// Forgets the last cut for loss, and returns whether there was one.
    pub(super) fn forget_cut(&mut self) -> bool {
        core::mem::take(&mut self.cut_rounds) != 0
    }

    pub(super) fn has_cut_lately(&self) -> bool {
        self.cut_rounds != 0
    }

    /// Judges a loss. A flow that is still slow cannot have caused one without causing a queue.
    pub(super) fn on_loss(&mut self, config: &Config, path: &Path, lost: Num, mode: Mode) -> Loss {
        let is_searching = mode == Mode::Searching;
        let is_slow = is_searching || self.cut_rounds != 0 || path.sends_messages();
        let excess = n(self.excess) + lost.over(Self::excess_bytes(config, path.flight_bytes()));
        self.excess = excess.u16();
        let is_lossy = rule("link loss", self.link_loss != 0, false);
        let has_queue = path.has_standing_queue(config) || (is_searching && path.has_queue(config));
        let is_cutting = mode == Mode::Following && self.marks > self.lasting;
        let loss = match (has_queue, is_lossy) {
            _ if rule("one cut", is_cutting, false) => Loss::Unsure,
            _ if excess >= ONE => Loss::Congestion,
            (true, true) => Loss::Unsure,
            (false, _) if is_lossy || is_slow => Loss::Link,
            _ => Loss::Congestion,
        };
        if loss == Loss::Congestion {
            (self.link_loss, self.excess, self.cut_rounds) = (0, 0, 3);
        }
        loss
    }

    /// In a large window, losses are found in larger lumps.
    fn excess_bytes(config: &Config, window: Num) -> Num {
        (config.mss() * EXCESS_PACKETS).max(window / 32)
    }
}
