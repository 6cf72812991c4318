//! The evidence for and against one subflow, in the direction that this end sends.
//!
//! ```text
//!            suspicion            probes fail
//!   InUse ─────────────► OnTrial ────────────► Condemned
//!     ▲    probes pass    │   ▲    a new port      │
//!     └───────────────────┘   └────────────────────┘
//! ```
//!
//! Suspicion is cheap, as the other subflows take over at once, so it can be
//! quick. A port is given up only after a trial, which random loss almost always
//! passes, or by way of `Draining` when its path has overflowed.

use super::flight::{Cargo, Outcome, Sent};
use crate::{Micros, wire};

/// A trial's probes, of which two may be lost: a link that loses half passes 0.2%
/// of its trials, and one that loses 1% fails 0.05%.
pub(super) const PROBES: u8 = 16;
const TOLERATED: u8 = 2;
/// Losses in 32 datagrams that 1% random loss reaches 0.4% of the time.
const FAULTY_LOSSES: u32 = 3;
/// The probes that are of full size, enough to fail a path with a smaller MTU.
pub(super) const FULL_PROBES: u8 = TOLERATED + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The listener does not know the caller's port yet.
    Unheard,
    InUse,
    OnTrial {
        unsent: u8,
        passed: u8,
        failed: u8,
    },
    /// Its path is crowded. It takes no more, and is condemned when its shards are accounted for.
    Draining,
    Condemned,
}

pub(super) struct Health {
    pub state: State,
    /// When the state began. What was sent earlier says nothing about it.
    pub since: Micros,
    /// The last 32 outcomes, with a bit set for each loss.
    history: u32,
    /// Losses since anything last arrived.
    vanished: u8,
    proven: bool,
    /// The least one-way delay of this round or trial, offset by the clocks' difference.
    pub least_delay: Option<u32>,
    /// That of the round before.
    pub earlier_delay: Option<u32>,
    /// How far the latest delay was above those two, and when its datagram was sent.
    queueing: (Micros, Micros),
    /// Successive rounds in which it was slower than the others.
    pub slow_rounds: u8,
    /// Successive trials that it failed.
    pub convictions: u8,
    /// Bytes lost that the congestion controller has not been told of.
    pub withheld_bytes: u64,
}

impl Health {
    pub fn new(state: State, now: Micros) -> Self {
        Self {
            state,
            since: now,
            history: 0,
            vanished: 0,
            proven: false,
            least_delay: None,
            earlier_delay: None,
            queueing: (0, 0),
            slow_rounds: 0,
            convictions: 0,
            withheld_bytes: 0,
        }
    }

    /// A new port is a new path, with a clean record.
    pub fn on_moved(&mut self, now: Micros) {
        *self = Self {
            convictions: self.convictions,
            ..Self::new(State::InUse, now)
        };
    }

    pub fn start_trial(&mut self, now: Micros) {
        let state = State::OnTrial {
            unsent: PROBES,
            passed: 0,
            failed: 0,
        };
        *self = Self {
            convictions: self.convictions,
            history: self.history,
            vanished: self.vanished,
            proven: self.proven,
            withheld_bytes: self.withheld_bytes,
            ..Self::new(state, now)
        };
    }

    pub fn acquit(&mut self, now: Micros) {
        *self = Self {
            proven: true,
            withheld_bytes: self.withheld_bytes,
            ..Self::new(State::InUse, now)
        };
    }

    pub fn on_outcome(&mut self, sent: &Sent, outcome: Outcome) {
        let lost = outcome != Outcome::Arrived;
        match (&mut self.state, sent.cargo) {
            // What was under way at the time of the suspicion bears it out, or not.
            (State::OnTrial { .. }, Cargo::Shard(_)) => {
                self.history = self.history << 1 | u32::from(lost)
            }
            _ if sent.time < self.since => {}
            (State::OnTrial { passed, failed, .. }, Cargo::Probe) => {
                *if lost { failed } else { passed } += 1
            }
            (_, Cargo::MtuProbe) => {}
            (State::InUse, _) if outcome != Outcome::Unknown => {
                self.history = self.history << 1 | u32::from(lost);
                self.vanished = if outcome == Outcome::Vanished {
                    self.vanished.saturating_add(1)
                } else {
                    0
                };
                self.proven |= !lost;
            }
            _ => {}
        }
    }

    pub fn on_delay(&mut self, sent: Micros, delay: u32) {
        if sent >= self.since
            && self
                .least_delay
                .is_none_or(|least| wire::distance(delay, least) < 0)
        {
            self.least_delay = Some(delay);
        }
        let above = |least| wire::distance(delay, least);
        let above = self
            .least_delay
            .map(above)
            .max(self.earlier_delay.map(above));
        self.queueing = (above.unwrap_or(0).max(0) as Micros, sent);
    }

    /// The queue that its latest datagram met, if that was sent after `time`.
    pub fn queueing_since(&self, time: Micros) -> Option<Micros> {
        let (queueing, sent) = self.queueing;
        (sent > time).then_some(queueing)
    }

    /// Losses among the last 16 datagrams.
    pub fn losses(&self) -> u32 {
        (self.history as u16).count_ones()
    }

    /// Whether its latest losses look like a fault of the path rather than chance.
    pub fn explains_loss(&self) -> bool {
        self.history.count_ones() >= FAULTY_LOSSES
    }

    /// One loss at the end of a message is chance, unless nothing ever got through.
    pub fn seems_dead(&self) -> bool {
        self.vanished > u8::from(self.proven)
    }

    /// Whether the probes got through, once that is certain.
    pub fn verdict(&self) -> Option<bool> {
        match self.state {
            State::OnTrial { failed, .. } if failed > TOLERATED => Some(false),
            State::OnTrial { passed, .. } if passed >= PROBES - TOLERATED => Some(true),
            _ => None,
        }
    }
}
