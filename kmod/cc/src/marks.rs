// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Epochs, and the average marked fraction across them.

use super::num::{n, Num, ONE, ZERO};

/// The average covers this part of a window. Any lag adds to the RTT in the
/// control loop, so it is short.
const AVERAGE_WINDOW_PART: u64 = 8;
/// The average covers at least this many packets, as fewer are mostly noise.
const AVERAGE_MIN_PACKETS: u64 = 8;
/// Behind a real queue it covers up to this many windows more, as DCTCP's does. The RTT
/// steadies the flow there, and a threshold marks all of one RTT and none of the next.
const QUEUED_AVERAGE_WINDOWS: u64 = 6;

/// What one epoch acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Epoch {
    pub(super) start_us: u32,
    pub(super) acked_bytes: u32,
    pub(super) marked_bytes: u32,
}

/// Fractions of [`ONE`], where `u16::MAX` is as good as all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Marks {
    /// The paper's E.
    average: u16,
    /// The average as far as damping has acted on it.
    damped: u16,
}

impl Marks {
    pub(super) fn average(&self) -> Num {
        n(self.average)
    }

    /// Whether the path has marked lately. The average decays to exactly zero.
    pub(super) fn are_recent(&self) -> bool {
        self.average != 0
    }

    /// Takes an epoch in, weighted by its bytes, so that the average means the same
    /// whether an epoch holds four packets or a thousand. `queued` is as for [`super::law::Law`].
    pub(super) fn end_epoch(&mut self, epoch: &Epoch, window: Num, mss: Num, queued: Num) {
        let acked = n(epoch.acked_bytes);
        // Heavy marking means a queue near its limit, which cannot wait for a long average.
        let patience = queued.times(ONE - self.average() * 2);
        let memory = (window / AVERAGE_WINDOW_PART).max(mss * AVERAGE_MIN_PACKETS)
            + (window * QUEUED_AVERAGE_WINDOWS).times(patience);
        let fraction = n(epoch.marked_bytes).over(acked).min(ONE);
        self.average = self
            .average()
            .towards(fraction, acked.over(acked + memory))
            .u16();
    }

    /// Moves the damped fraction towards the average for `rtts` (a fraction) of
    /// an RTT, and returns how far it rose and how far it fell. It takes an RTT for
    /// its whole range: no phantom queue moves faster, so what does is noise.
    pub(super) fn slew(&mut self, rtts: Num) -> (Num, Num) {
        let (before, most) = (n(self.damped), rtts + 1);
        let after = self.average().within(before - most, before + most);
        self.damped = after.u16();
        (after - before, before - after)
    }

    /// Declares the window right for the present average.
    pub(super) fn settle(&mut self) {
        self.damped = self.average;
    }

    /// The unmarked fraction, never quite zero.
    pub(super) fn unmarked(&self) -> Num {
        (ONE - self.average()).max(ZERO + 1)
    }
}
