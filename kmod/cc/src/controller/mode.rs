// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The modes, and every transition between them.
//!
//! ```text
//!   start, idle, timeout
//!           |
//!           v     fair rate reached,             one round
//!       Searching --------------------> Pausing -------------+
//!                  loss, Quick Adapt       ^                 |
//!                                          | loss,           v
//!                                          | Quick Adapt   Following or Competing
//!                                          +---------------- |    ^
//!                                         a queue has stood  v    | about two RTTs
//!                                                           Draining
//! ```

use super::super::diag::Phase;
use super::super::num::{Num, ONE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// The flow grows by `step` of its window in each round, in bursts, up to the fair rate.
    Searching { step: Num },
    /// The law moves the window.
    Following,
    /// The queue is a neighbour's. The flow grows by `step` in each round, and yields only to loss.
    Competing { step: Num },
    /// The flow waits one round for a cut to take effect, and ignores signals from before it.
    Pausing(Cut),
    /// The flow takes its bytes out of the queue, to see whether the queue empties.
    Draining,
}

/// Why a flow has cut its window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cut {
    /// Its search has reached the fair rate, at which it now paces. A burst shows the port's rate,
    /// but not how many flows have found it too. So the `flight`, in whole bytes, only doubles in
    /// each round, and the pause lasts until that fills the window or the port.
    Search { flight: Num },
    /// It has lost a packet, and does not yet know how many more.
    Loss,
    /// It has measured how much arrives, by Quick Adapt or in the round after a loss.
    Delivery,
}

/// What changes the mode.
#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// The flow does not know the path's rate.
    Restart,
    /// It has been given a rate that fits.
    Resume,
    Cut(Cut),
    DrainDue,
    /// A round has ended. A search goes on by `search_step`, and any other flow competes by
    /// `competing_step` if there is one.
    RoundEnd {
        search_step: Num,
        competing_step: Option<Num>,
    },
}

impl Default for Mode {
    fn default() -> Self {
        Self::Searching { step: ONE }
    }
}

impl Mode {
    pub(super) fn after(self, event: Event) -> Self {
        match (self, event) {
            (_, Event::Restart) => Self::default(),
            (_, Event::Resume) => Self::Following,
            (_, Event::Cut(cut)) => Self::Pausing(cut),
            (Self::Following | Self::Competing { .. }, Event::DrainDue) => Self::Draining,
            (_, Event::DrainDue) => self,
            (Self::Searching { .. }, Event::RoundEnd { search_step, .. }) => {
                Self::Searching { step: search_step }
            }
            (_, Event::RoundEnd { competing_step, .. }) => {
                competing_step.map_or(Self::Following, |step| Self::Competing { step })
            }
        }
    }

    #[inline]
    pub(super) fn is_searching(self) -> bool {
        matches!(self, Self::Searching { .. })
    }

    pub(super) fn phase(self) -> Phase {
        match self {
            Self::Searching { .. } => Phase::Ramp,
            Self::Following | Self::Competing { .. } => Phase::Steady,
            Self::Pausing(_) => Phase::Pause,
            Self::Draining => Phase::Probe,
        }
    }
}
