// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Whether a neighbour ignores loss, as BBR does.
//!
//! Such a neighbour makes a flow's cuts futile, and its probes drop a good part of a round. The
//! flow is then *firm*: it grows although it loses packets. Other Uno flows and CUBIC would starve
//! beside that, so the flow stops every few rounds and *holds* its window. Loss that goes on is
//! the neighbour's. If it ends, it was the flow's own, and the flow yields to loss again.

use super::super::super::num::{ratio, Num, ZERO};
use super::super::rule::rule;

/// A futile cut is a sign of a neighbour if its round loses the first part, which is more than
/// Uno's own step overshoots by. It is two signs if the round loses the second.
const SIGN_LOSS: Num = ratio(1, 32);
const CLEAR_SIGN_LOSS: Num = ratio(1, 12);
/// After this many signs, the next futile cut shows the neighbour.
const SIGNS: Num = Num(2);
/// A firm flow grows for this many rounds, and then holds for the next number. BBR probes once in
/// eight rounds, and the first two of a hold still tell of the growth.
const GROWING_ROUNDS: u64 = 6;
const HOLDING_ROUNDS: u64 = 11;
const LAGGING_ROUNDS: u64 = 2;
/// A round of a hold that loses this part shows that the neighbour is still there.
const HELD_LOSS: Num = ratio(1, 16);
/// A firm flow grows by this much in a round. BBR overloads a port by a fifth of what others take,
/// so with the holds the two get similar shares.
const FIRM_STEP: Num = ratio(1, 6);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Neighbour {
    pub(crate) signs: Num,
    /// The last cut was futile, and the loss of its round is not yet known.
    pub(crate) awaits_loss: bool,
    /// The rounds until a firm flow yields again, unless it meets the neighbour's loss.
    pub(crate) firm_rounds: Num,
}

impl Neighbour {
    const FIRM: Self = Self {
        signs: ZERO,
        awaits_loss: false,
        firm_rounds: Num(GROWING_ROUNDS + HOLDING_ROUNDS),
    };

    pub(crate) fn is_shown(&self) -> bool {
        self.firm_rounds != ZERO
    }

    /// What a firm flow grows by in this round, as a part of its window.
    pub(crate) fn step(&self) -> Num {
        match self.firm_rounds > Num(HOLDING_ROUNDS) {
            true => FIRM_STEP,
            false => rule("hold firm", ZERO, FIRM_STEP),
        }
    }

    /// Whether a firm flow's present losses come from its own growth.
    pub(crate) fn has_overshot(&self) -> bool {
        rule("hold firm", self.firm_rounds >= Num(HOLDING_ROUNDS), true)
    }

    /// Takes in a loss that is congestion. One overflow may take several cuts, and only the first
    /// `is_new`.
    pub(crate) fn on_overflow(&mut self, is_futile: bool, is_new: bool) {
        (self.awaits_loss, self.firm_rounds) = (is_futile && is_new, ZERO);
        if !is_futile {
            self.signs = self.signs - 1;
        } else if is_new && rule("firm", self.signs >= SIGNS, false) {
            *self = Self::FIRM;
        }
    }

    /// Takes in the lost part of a round.
    pub(crate) fn end_round(&mut self, loss: Num) {
        if core::mem::take(&mut self.awaits_loss) {
            let signs = u64::from(loss >= SIGN_LOSS) + u64::from(loss >= CLEAR_SIGN_LOSS);
            self.signs = (self.signs + signs).min(SIGNS);
        }
        let is_held = self.is_shown() && self.firm_rounds + LAGGING_ROUNDS <= Num(HOLDING_ROUNDS);
        match is_held && loss >= HELD_LOSS {
            true => *self = Self::FIRM,
            false => self.firm_rounds = self.firm_rounds - 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_futile_cuts(losses: &[Num]) -> Neighbour {
        let mut neighbour = Neighbour::default();
        for loss in losses {
            neighbour.on_overflow(true, true);
            neighbour.end_round(*loss);
        }
        neighbour
    }

    #[test]
    fn futile_cuts_show_a_neighbour_only_if_they_lose_more_than_a_step_would() {
        assert!(!after_futile_cuts(&[ratio(1, 64); 50]).is_shown());
        assert!(!after_futile_cuts(&[ratio(1, 20); 2]).is_shown());
        assert!(after_futile_cuts(&[ratio(1, 20); 3]).is_shown());
        assert!(after_futile_cuts(&[ratio(1, 8); 2]).is_shown());
    }

    #[test]
    fn a_flow_stays_firm_only_while_loss_outlasts_its_own_growth() {
        let firm_for = |held_loss: Num| {
            let mut neighbour = Neighbour::FIRM;
            let round = |_: &u32| {
                let is_own = neighbour.has_overshot();
                neighbour.end_round(if is_own { FIRM_STEP } else { held_loss });
                neighbour.is_shown()
            };
            (0..100).take_while(round).count()
        };
        assert_eq!(firm_for(ratio(1, 10)), 100);
        assert!(firm_for(ratio(1, 50)) < 20);
    }
}
