// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Whether loss answers to the flow's rate.
//!
//! Loss without a queue is the link's own, unless there is more of it than remained when the flow
//! was slow. Cuts are futile if the buffer overflows again at a smaller window, or all at once,
//! or before the flow has grown back, which [`super::neighbour`] weighs.

use super::super::super::config::Config;
use super::super::super::num::{n, ratio, Num, ONE, ZERO};
use super::super::rule::rule;
use super::super::sample::{Round, Sample};
use super::neighbour::Neighbour;

/// The most loss that is ever put down to the link.
const MAX_LINK_LOSS: Num = ratio(1, 8);
/// The link's loss varies, so twice the measured rate and this much more is tolerated.
const LINK_LOSS_MARGIN: Num = ratio(1, 100);
/// The packets lost beyond the link's own rate which prove congestion. At 5% random loss, about one
/// loss in a million gets this far by chance. In a large window, losses are found in larger lumps,
/// so it takes this part of the window.
const EXCESS_PACKETS: u64 = 12;
const EXCESS_WINDOW_PART: u64 = 32;
/// Once a cut has measured the link's own loss, it takes only the first number of packets, and the
/// second for each percent of that loss. A small window would otherwise lose a tenth to a policer.
const MEASURED_EXCESS_PACKETS: (u64, u64) = (2, 3);
/// After a cut the flow is slow for this many rounds. The first of them tells of older packets.
const SLOW_ROUNDS: Num = Num(3);
/// A cut was futile if the next loss comes below this part of the window at the last.
const SOONER: Num = ratio(15, 16);
/// A queue is sudden if it overflows within this many rounds of having its usual length.
const SUDDEN_ROUNDS: Num = Num(2);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LossTrust {
    /// The loss that remained while the flow was slow, as a fraction of [`ONE`].
    pub(crate) link_loss: Num,
    /// The loss beyond that, as a leaky count. It proves congestion when it reaches [`ONE`].
    pub(crate) excess: Num,
    /// The rounds left in which the flow is slow after a cut.
    pub(crate) slow_rounds: Num,
    /// The window in whole bytes at the last loss that was congestion.
    pub(crate) peak: Num,
    /// The rounds since one ended with the queue at its usual length.
    pub(crate) queued_rounds: Num,
    pub(crate) neighbour: Neighbour,
}

/// The circumstances of a loss.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Loss {
    pub(crate) bytes: Num,
    pub(crate) window: Num,
    pub(crate) flight: Num,
    pub(crate) has_queue: bool,
    /// The RTT has risen, on a path so short that a full buffer may not count as a queue.
    pub(crate) may_have_queue: bool,
    pub(crate) is_searching: bool,
    /// The flow is not alone at the port: it delivers less than it did, or its last drain failed.
    pub(crate) is_squeezed: bool,
    /// The path is contested, and the flow has not had the time to make up for its last cut.
    pub(crate) is_repeated: bool,
    /// The buffer holds less than a BDP, so a neighbour that ignores loss overflows it.
    pub(crate) is_shallow: bool,
    /// The queue is longer than the flow's own growth could have made it in a few rounds.
    pub(crate) is_foreign: bool,
    pub(crate) is_marked: bool,
    /// Marks are rising, so the law is already cutting the window for that queue.
    pub(crate) is_cutting: bool,
}

/// Why a packet was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The link or a neighbour causes it at any rate.
    Link,
    /// A queue may have overflowed, but a cut may be one too many, or may not help.
    Unsure,
    /// A queue or a policer dropped it.
    Congestion,
    /// This loss has shown that cuts do not help.
    Neighbour,
}

impl LossTrust {
    pub(crate) fn is_contested(&self) -> bool {
        self.neighbour.is_shown()
    }

    pub(crate) fn has_cut_lately(&self) -> bool {
        self.slow_rounds != ZERO
    }

    /// Keeps the coming rounds' loss from being taken for the link's.
    pub(crate) fn forget_cut(&mut self) {
        self.slow_rounds = ZERO;
    }

    pub(crate) fn end_epoch(
        &mut self,
        config: &Config,
        sample: &Sample,
        window: Num,
        is_marked: bool,
    ) {
        if self.excess == ZERO {
            return;
        }
        let tolerated = match self.has_cut_lately() {
            true => MAX_LINK_LOSS,
            false => (self.link_loss * 2 + LINK_LOSS_MARGIN).min(MAX_LINK_LOSS),
        };
        self.excess = self.excess
            - sample.epoch.acked * tolerated / self.excess_bytes(config, window, is_marked);
    }

    /// Takes the loss of a round for the link's own, if the flow was slow and met no queue. The
    /// estimate rises by steps, as a policer also drops much of a round or two.
    pub(crate) fn end_round(
        &mut self,
        round: &Round,
        is_searching: bool,
        has_queue: bool,
        is_raised: bool,
    ) {
        let is_slow = self.has_cut_lately() && self.slow_rounds < SLOW_ROUNDS;
        let measured = round.loss().min(self.link_loss + LINK_LOSS_MARGIN);
        self.link_loss = match (is_searching, is_slow, has_queue) {
            (true, _, false) => self.link_loss.max(measured),
            (false, true, false) => measured,
            _ => self.link_loss,
        };
        self.queued_rounds = match is_raised {
            true => self.queued_rounds + 1,
            false => ZERO,
        };
        self.slow_rounds = self.slow_rounds - 1;
        self.neighbour.end_round(round.loss());
    }

    pub(crate) fn judge(&mut self, config: &Config, loss: &Loss) -> Cause {
        if self.is_contested() && loss.is_shallow {
            return match self.neighbour.has_overshot() {
                true => Cause::Unsure,
                false => Cause::Link,
            };
        }
        self.excess = self.excess
            + loss
                .bytes
                .over(self.excess_bytes(config, loss.flight, loss.is_marked));
        let is_lossy = rule("link loss", self.link_loss != ZERO, false);
        match (loss.has_queue || loss.may_have_queue, is_lossy) {
            _ if rule("one cut", loss.is_cutting, false) => Cause::Unsure,
            _ if self.excess >= ONE => self.on_congestion(loss),
            (true, true) => Cause::Unsure,
            (true, false) => self.on_congestion(loss),
            (false, _) => Cause::Link,
        }
    }

    fn on_congestion(&mut self, loss: &Loss) -> Cause {
        let is_sudden = loss.is_foreign && self.queued_rounds <= SUDDEN_ROUNDS;
        let is_sooner = loss.window < self.peak.times(SOONER) && loss.has_queue;
        let is_futile = (is_sooner || loss.is_repeated || rule("sudden loss", is_sudden, false))
            && loss.is_shallow
            && loss.is_squeezed;
        (self.neighbour).on_overflow(is_futile, self.slow_rounds + 1 < SLOW_ROUNDS);
        (self.excess, self.peak) = (ZERO, loss.window);
        if loss.has_queue || loss.may_have_queue || loss.is_searching {
            self.link_loss = ZERO;
        }
        if self.is_contested() {
            return Cause::Neighbour;
        }
        self.slow_rounds = SLOW_ROUNDS;
        Cause::Congestion
    }

    /// The excess that proves congestion. A marked flow's losses say nothing about the link.
    fn excess_bytes(&self, config: &Config, window: Num, is_marked: bool) -> Num {
        let (least, per_percent) = MEASURED_EXCESS_PACKETS;
        let packets = match rule("measured loss", self.peak != ZERO && !is_marked, false) {
            true => {
                (self.link_loss * per_percent / LINK_LOSS_MARGIN + least).min(n(EXCESS_PACKETS))
            }
            false => n(EXCESS_PACKETS),
        };
        (config.mss() * packets).max(window / EXCESS_WINDOW_PART)
    }
}
