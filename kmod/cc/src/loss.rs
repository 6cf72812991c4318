// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Loss: telling congestion from corruption, and growth on a path that only drops.

use super::num::{n, Num, MILLION, ONE};

/// Without a queue to explain it, one loss in this many packets is put down to the link.
const TOLERATED_ONE_IN: u64 = 50;
/// The packets lost beyond that rate which prove congestion. At 1% random loss,
/// about one loss in three million gets this far by chance.
const EXCESS_PACKETS: u64 = 12;
/// The unit of [`Loss::excess`].
const PER_PACKET: u64 = 4096;

/// The growth that matches Reno's throughput, given a cut to between 0.7 and 0.85.
const RENO_PACKETS_PER_RTT: Num = Num(ONE.0 * 2 / 5);

/// The unit of [`Loss::curve`] is 2^-10 s.
const TICKS_PER_SECOND: u64 = 1024;

/// The state of the response to loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Loss {
    /// The window before the last cut.
    pub(super) prior_window_bytes: u32,
    /// The time past the plateau of CUBIC's curve, which is negative before it.
    curve_us: i32,
}

/// Losses beyond the tolerated rate, as a leaky count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Excess(u16);

impl Excess {
    pub(super) fn on_acked(&mut self, acked: Num, mss: Num) {
        if self.0 != 0 {
            self.0 = (n(self.0) - acked * PER_PACKET / (mss * TOLERATED_ONE_IN)).u16();
        }
    }

    /// Counts a loss, and returns whether there are now too many for the link to be the cause.
    pub(super) fn on_lost(&mut self, lost: Num, mss: Num) -> bool {
        self.0 = (n(self.0) + lost * PER_PACKET / mss).u16();
        n(self.0) > Num(EXCESS_PACKETS) * PER_PACKET
    }
}

impl Loss {
    /// Starts CUBIC's curve (RFC 9438, with C = 0.4) from `after` back up to `before`.
    pub(super) fn on_cut(&mut self, before: Num, after: Num, mss: Num) {
        let cubed =
            (before - after) / mss * 5 / 2 * TICKS_PER_SECOND * TICKS_PER_SECOND * TICKS_PER_SECOND;
        let to_plateau_us = cube_root(cubed) * MILLION / TICKS_PER_SECOND;
        *self = Self {
            prior_window_bytes: before.u32(),
            curve_us: i32::try_from(to_plateau_us.0)
                .unwrap_or(i32::MAX)
                .saturating_neg(),
        };
    }

    pub(super) fn advance(&mut self, elapsed_us: Num) {
        self.curve_us = self.curve_us.saturating_add_unsigned(elapsed_us.u32());
    }

    pub(super) fn is_past_plateau(&self) -> bool {
        self.curve_us >= 0
    }

    /// The curve's slope, 3C × t², in bytes per RTT and units of [`ONE`].
    pub(super) fn increase(&self, rtt_us: Num, mss: Num) -> Num {
        let seconds = n(self.curve_us.unsigned_abs()).over(MILLION);
        let packets_per_second = seconds.times(seconds) * 6 / 5;
        (packets_per_second * rtt_us / MILLION).max(RENO_PACKETS_PER_RTT) * mss
    }
}

/// Rounds down. The root of a `u64` has at most 22 bits.
fn cube_root(value: Num) -> Num {
    let bits = (0..22).rev().map(|bit| Num(1 << bit));
    bits.fold(Num(0), |root, bit| {
        let tried = root + bit;
        if tried * tried <= value / tried {
            tried
        } else {
            root
        }
    })
}
