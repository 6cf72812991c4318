// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! A signal is congestion only while it answers to the flow's rate.
//!
//! All flows at a port slow down together on a real queue, so it falls. What does not fall is the
//! path's or a neighbour's: jitter, a longer route, a full reverse path, a router that marks every
//! packet, random loss, or a flow that does not yield. Each file here holds that test for one
//! signal. A flow that has given up rate for nothing takes it back.

pub(super) mod delay;
pub(super) mod loss;
pub(super) mod marks;
pub(super) mod neighbour;

use super::super::diag::Ignored;
use super::super::num::{Num, ZERO};
use delay::DelayTrust;
use loss::LossTrust;
use marks::MarkTrust;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Trust {
    pub(super) delay: DelayTrust,
    pub(super) loss: LossTrust,
    pub(super) marks: MarkTrust,
    /// The most that the flow has delivered since a signal last proved to be congestion, in bytes
    /// per second. This is the rate that it takes back.
    pub(super) former_rate: Num,
}

impl Trust {
    pub(super) fn ignored(&self) -> Ignored {
        Ignored::default()
            .with(Ignored::MARKS, !self.marks.is_trusted())
            .with(Ignored::DELAY, self.delay.is_contested())
            .with(Ignored::LOSS, self.loss.link_loss != ZERO)
            .with(Ignored::LOSS, self.loss.is_contested())
    }
}
