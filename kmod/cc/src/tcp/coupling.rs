// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Divides one flow's share among the subflows of an MPTCP connection.
//!
//! At a given congestion level, the control law settles at one rate, times the flow's share. The
//! shares of a connection's subflows add up to one, so subflows that cross the same port together
//! take as much as one plain flow. A subflow that is alone on its link still fills it, because
//! the link marks less until the subflow's rate is high enough.
//!
//! Most of a share is proportional to the subflow's rate. A subflow on a congested path is slow,
//! so its share falls, and the connection's traffic moves to the other paths. These are the three
//! goals of RFC 6356.

use super::super::num::{n, Num, ONE};

/// This part of the whole is divided equally. It keeps a slow subflow measuring its path, and it
/// evens out subflows at one port, where any division by rate alone would be stable.
const EQUAL_PART: Num = Num(ONE.0 / 4);

/// A rate counts for this long, and for four RTTs more, after the subflow has published it.
/// A subflow that is idle or has lost its path then leaves its share to the others.
const VALID_US: Num = Num(200_000);

/// The other subflows of a connection whose rates still count.
#[derive(Clone, Copy, Debug, Default)]
pub struct Siblings {
    /// How many they are.
    pub count: u32,
    /// Their rates together, in bytes per second.
    pub rate: u64,
}

impl Siblings {
    /// The share of a subflow with this rate, where 65,536 is all. One without a rate yet gets an
    /// equal share.
    pub(super) fn share_of(self, rate: Option<u64>) -> u32 {
        let equal = ONE / (n(self.count) + 1);
        let by_rate = rate.map_or(equal, |rate| n(rate).over(n(rate) + self.rate));
        (equal.times(EQUAL_PART) + by_rate.times(ONE - EQUAL_PART)).u32()
    }
}

/// How long a subflow's rate counts.
pub(super) fn valid_us(rtt_us: Option<u32>) -> u32 {
    (VALID_US + n(rtt_us.unwrap_or(0)) * 4).u32()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares<const N: usize>(rates: [u64; N]) -> [f64; N] {
        rates.map(|own| {
            let siblings = Siblings {
                count: N as u32 - 1,
                rate: rates.iter().sum::<u64>() - own,
            };
            f64::from(siblings.share_of(Some(own))) / 65_536.0
        })
    }

    #[test]
    fn the_shares_of_a_connection_add_up_to_one() {
        assert_eq!(shares([1]), [1.0]);
        assert_eq!(shares([1 << 40; 8]), [0.125; 8]);
        let sum: f64 = shares([1, 70_000, 3_000_000, 9, 1 << 36]).iter().sum();
        assert!((sum - 1.0).abs() < 1e-3, "{sum}");
    }

    #[test]
    fn a_slow_subflow_gives_up_most_of_its_share_and_a_new_one_gets_an_equal_share() {
        let [slow, _] = shares([1, 1_000_000]);
        assert_eq!(slow, 0.125);
        let siblings = Siblings { count: 3, rate: 9 };
        assert_eq!(siblings.share_of(None), 65_536 / 4);
    }
}
