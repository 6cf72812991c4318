// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! UnoLB for a flow with one path: when to ask the transport for another.
//!
//! A flow leaves a path that is *faulty*, which loses or delays packets without a queue, or
//! *crowded*, which holds the flow well below its line rate.
//!
//! The flow cannot see the other paths, so a move is a test of the same kind as those in
//! [`super::trust`]: what moving does not cure belongs to all paths. Each move therefore makes the
//! next for the same reason less likely, and healthy rounds slowly undo that. Chance also keeps the
//! flows at one port from all leaving it together.

use super::super::num::{n, Num, ZERO};

/// A move shows in the ACKs one RTT later, which is within this many ends of rounds.
const ARRIVAL_ROUNDS: Num = Num(3);
/// In the last of those rounds, every loss is already the new path's.
const LAST_ROUND: Num = Num(1);
/// So many moves in a row follow a fault at once. All of them land on one bad link of eight once in
/// 500 times. After that, each halves the chance that a loss causes another.
const SURE_MOVES: Num = Num(3);
/// A crowded round first causes a move with a chance of one in two to this power, so two flows
/// seldom leave one link together.
const CROWDED_HALVINGS: u64 = 2;
/// That chance halves after this many moves, as it takes a few to find a free link.
const MOVES_PER_HALVING: u64 = 2;
/// A healthy round forgets one move with a chance of one in two to this power.
const FORGETTING_HALVINGS: Num = Num(6);
/// 2^32 over the golden ratio, which spreads close times over the top bits of their products.
const SCRAMBLER: u32 = 0x9e37_79b9;

/// Why a flow wants another path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Faulty,
    Crowded,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Repath {
    /// The move that the transport has yet to make. One that cannot move leaves it unanswered.
    pub(super) wanted: Option<Reason>,
    /// The recent moves for each reason.
    pub(super) faulty_moves: Num,
    pub(super) crowded_moves: Num,
    /// The ends of rounds until the last move has shown.
    pub(super) arrival_rounds: Num,
    /// Since that move, packets on the new path have overtaken those on the old.
    pub(super) has_overtaken: bool,
}

impl Repath {
    pub(super) fn is_arriving(&self) -> bool {
        self.arrival_rounds != ZERO
    }

    /// Whether a move is still likely to cure a fault.
    pub(super) fn expects_cure(&self) -> bool {
        self.faulty_moves < SURE_MOVES
    }

    /// Whether such a move has yet to show. A drain would take a slow path's RTT for the floor.
    pub(super) fn awaits_cure(&self) -> bool {
        self.is_arriving() && self.faulty_moves != ZERO && self.expects_cure()
    }

    /// Takes in loss or delay that no queue explains.
    pub(super) fn on_fault(&mut self, now_us: u32) {
        let halvings = self.faulty_moves + 1 - SURE_MOVES;
        if self.arrival_rounds <= LAST_ROUND && happens(now_us, halvings) {
            self.wanted = Some(Reason::Faulty);
        }
    }

    pub(super) fn end_round(&mut self, now_us: u32, is_crowded: bool, has_lost: bool) {
        self.arrival_rounds = self.arrival_rounds - 1;
        if self.is_arriving() {
            return;
        }
        self.has_overtaken = false;
        let halvings = self.crowded_moves / MOVES_PER_HALVING + CROWDED_HALVINGS;
        if is_crowded && happens(now_us, halvings) {
            self.wanted = self.wanted.or(Some(Reason::Crowded));
        }
        // The inverse has other top bits, so forgetting is independent of moving.
        if happens(!now_us, FORGETTING_HALVINGS) {
            self.crowded_moves = self.crowded_moves - n(!is_crowded);
            self.faulty_moves = self.faulty_moves - n(!has_lost);
        }
    }

    pub(super) fn on_moved(&mut self, reason: Reason) {
        match reason {
            Reason::Faulty => self.faulty_moves = self.faulty_moves + 1,
            Reason::Crowded => self.crowded_moves = self.crowded_moves + 1,
        }
        (self.wanted, self.has_overtaken) = (None, false);
        self.arrival_rounds = ARRIVAL_ROUNDS;
    }
}

/// Returns `true` at one in two to the power of `halvings` of all times. No two flows' ACKs arrive
/// at the same microseconds, so the time serves as the flow's own random number.
fn happens(now_us: u32, halvings: Num) -> bool {
    let scrambled = now_us.wrapping_mul(SCRAMBLER);
    let scrambled = (scrambled ^ (scrambled >> (u32::BITS / 2))).wrapping_mul(SCRAMBLER);
    n(scrambled.leading_zeros()) >= halvings
}
