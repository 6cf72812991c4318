// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Whether loss answers to the flow's rate.
//!
//! Loss without a queue is the link's own, unless there is more of it than remained when the flow
//! was slow. Cuts are futile if the buffer overflows again at a smaller window, or all at once,
//! or before the flow has grown back. A neighbour that does not yield to loss does that.

use super::super::super::config::Config;
use super::super::super::num::{n, ratio, Num, ONE, ZERO};
use super::super::rule::rule;
use super::super::sample::{Round, Sample};

/// The most loss that is ever put down to the link.
const MAX_LINK_LOSS: Num = ratio(1, 8);
/// The link's loss varies, so twice the measured rate and this much more is tolerated.
const LINK_LOSS_MARGIN: Num = ratio(1, 100);
/// The packets lost beyond the link's own rate which prove congestion. At 5% random loss, about one
/// loss in a million gets this far by chance. In a large window, losses are found in larger lumps,
/// so it takes this part of the window.
const EXCESS_PACKETS: u64 = 12;
const EXCESS_WINDOW_PART: u64 = 32;
/// After a cut the flow is slow for this many rounds. The first of them tells of older packets.
const SLOW_ROUNDS: Num = Num(3);
/// So many futile cuts in a row show a neighbour.
const FUTILE_CUTS: Num = Num(3);
/// A cut was futile if the next loss comes below this part of the window at the last.
const SOONER: Num = ratio(15, 16);
/// A queue is sudden if it overflows within this many rounds of having its usual length.
const SUDDEN_ROUNDS: Num = Num(2);
/// That neighbour counts as gone after this many rounds without loss. BBR probes once in eight.
const CONTESTED_ROUNDS: Num = Num(12);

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
    pub(crate) futile_cuts: Num,
    /// The rounds since one ended with the queue at its usual length.
    pub(crate) queued_rounds: Num,
    /// The rounds left for which loss counts as a neighbour's.
    pub(crate) contested_rounds: Num,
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
    /// Marks are rising, so the law is already cutting the window for that queue.
    pub(crate) is_cutting: bool,
}

/// Why a packet was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The link loses packets at any rate.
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
        self.contested_rounds != ZERO
    }

    /// A drain has emptied the queue, which Uno's own flows would allow. The flow yields to loss
    /// again, but one more futile cut will show that the neighbour is still there.
    pub(crate) fn relent(&mut self) {
        (self.contested_rounds, self.futile_cuts) = (ZERO, FUTILE_CUTS - 1);
    }

    pub(crate) fn has_cut_lately(&self) -> bool {
        self.slow_rounds != ZERO
    }

    /// Keeps the coming rounds' loss from being taken for the link's.
    pub(crate) fn forget_cut(&mut self) {
        self.slow_rounds = ZERO;
    }

    pub(crate) fn end_epoch(&mut self, config: &Config, sample: &Sample, window: Num) {
        if self.excess == ZERO {
            return;
        }
        let tolerated = match self.has_cut_lately() {
            true => MAX_LINK_LOSS,
            false => (self.link_loss * 2 + LINK_LOSS_MARGIN).min(MAX_LINK_LOSS),
        };
        self.excess = self.excess - sample.epoch.acked * tolerated / excess_bytes(config, window);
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
        self.contested_rounds = self.contested_rounds - 1;
    }

    pub(crate) fn judge(&mut self, config: &Config, loss: &Loss) -> Cause {
        if self.is_contested() && loss.is_shallow {
            self.contested_rounds = CONTESTED_ROUNDS;
            return Cause::Unsure;
        }
        self.excess = self.excess + loss.bytes.over(excess_bytes(config, loss.flight));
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
        self.futile_cuts = match is_futile {
            // One overflow may take several cuts.
            true if self.slow_rounds + 1 >= SLOW_ROUNDS => self.futile_cuts,
            true => self.futile_cuts + 1,
            false => self.futile_cuts - 1,
        };
        (self.excess, self.peak) = (ZERO, loss.window);
        if loss.has_queue || loss.may_have_queue || loss.is_searching {
            self.link_loss = ZERO;
        }
        if rule("firm", self.futile_cuts >= FUTILE_CUTS, false) {
            (self.futile_cuts, self.contested_rounds) = (ZERO, CONTESTED_ROUNDS);
            return Cause::Neighbour;
        }
        (self.slow_rounds, self.contested_rounds) = (SLOW_ROUNDS, ZERO);
        Cause::Congestion
    }
}

fn excess_bytes(config: &Config, window: Num) -> Num {
    (config.mss() * n(EXCESS_PACKETS)).max(window / EXCESS_WINDOW_PART)
}
