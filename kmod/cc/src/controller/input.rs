// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What a transport tells the controller.

use super::super::diag::Limit;
use super::super::num::{n, Num};

/// The information in one ACK, or in one detection of loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    /// A clock that may wrap around.
    pub now_us: u32,
    /// Bytes newly acknowledged, marked or not.
    pub acked_bytes: u32,
    /// Those of them that were marked CE.
    pub marked_bytes: u32,
    /// Bytes newly found lost. The controller judges whether that is congestion.
    pub lost_bytes: u32,
    /// An RTT sample. Pass the handshake's, with no bytes, to size the first window.
    pub rtt_us: Option<u32>,
    /// Bytes in flight before this ACK. With the handshake, the peer's receive window
    /// if the `limit` is [`Limit::ReceiveWindow`].
    pub in_flight_bytes: u64,
    /// What keeps the sender from sending more. [`Limit::Network`] means that
    /// it has data that the peer has room for.
    pub limit: Limit,
}

/// What a transport may know beside an [`Ack`]. Start from the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Detail {
    /// When the first of the lost bytes was sent. A loss from before a cut or a timeout then causes
    /// no second cut. Without it, every loss counts as new.
    pub lost_sent_us: Option<u32>,
    /// The paths that the RTT sample and the flight are about.
    pub paths: Paths,
    /// With the handshake: another connection has lately lost much of what it sent to this peer.
    /// The first flight is then ten packets.
    pub was_overrun: bool,
}

/// How the paths of a transport that has several differ from the one that it samples, which is the
/// fastest. The default is a single path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Paths {
    /// How much longer the average path's RTT is. A longer path holds more bytes at the same rate.
    pub extra_rtt_us: u32,
    /// The hosts' own jitter. An RTT below it counts as this much.
    pub least_rtt_us: u32,
}

impl Paths {
    /// The RTT that a sample counts as.
    pub fn rtt_us(self, sample_us: u32) -> u32 {
        sample_us.max(self.least_rtt_us)
    }

    /// The bytes that these paths hold at the rate at which the sampled one holds `bytes`.
    pub(super) fn hold(self, bytes: Num, rtt_us: Num) -> Num {
        bytes + bytes * n(self.extra_rtt_us) / rtt_us
    }

    /// `ack` as the same rate would show on the sampled path alone. Where the least RTT raises the
    /// flight, it raises it no further than the `window`.
    pub(super) fn as_one(self, ack: &Ack, rtt_us: Num, window: Num) -> Ack {
        let (sample_us, flight) = (ack.rtt_us.map_or(rtt_us, n), n(ack.in_flight_bytes));
        let scaled = flight * n(self.rtt_us(sample_us.u32())) / (sample_us + n(self.extra_rtt_us));
        Ack {
            rtt_us: ack.rtt_us.map(|sample_us| self.rtt_us(sample_us)),
            in_flight_bytes: scaled.min(flight.max(window)).0,
            ..*ack
        }
    }
}
