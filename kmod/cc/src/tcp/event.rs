// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What the stack tells an algorithm.

/// The parts of `struct rate_sample` that matter here. The C shell has this layout too.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct RateSample {
    /// The RTT of the last packet acknowledged, or a negative number.
    pub rtt_us: i64,
    /// Packets newly acknowledged, cumulatively or by SACK.
    pub acked_sacked: u32,
    /// Packets in flight before this ACK.
    pub prior_in_flight: u32,
    /// The flags of `tcp_ack`, if `has_flags`.
    pub flags: i32,
    /// Whether the kernel passes those flags, as it does from Linux 6.10.
    pub has_flags: bool,
    /// Whether the peer seems to have delayed the ACK.
    pub is_ack_delayed: bool,
}

/// From `net/ipv4/tcp_input.c`, which passes its flags on and has no header for them.
const FLAG_RETRANS_DATA_ACKED: i32 = 0x08;

impl RateSample {
    /// Whether the RTT comes from the timestamp option, as it does for retransmitted data.
    /// Such an RTT is a whole number of milliseconds, or 1 µs for less, so it may be far too low.
    fn is_from_timestamp(&self) -> bool {
        if self.has_flags {
            self.flags & FLAG_RETRANS_DATA_ACKED != 0
        } else {
            self.rtt_us == 1 || self.rtt_us % 1000 == 0
        }
    }
}

/// What one ACK tells.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Packets newly acknowledged, cumulatively or by SACK.
    pub acked: u32,
    /// Packets in flight before this ACK.
    pub prior_in_flight: u32,
    /// The RTT of the last packet acknowledged, unless it is ambiguous or the peer delayed the ACK.
    pub rtt_us: Option<u32>,
}

impl From<RateSample> for Sample {
    #[inline]
    fn from(rate: RateSample) -> Self {
        Self {
            acked: rate.acked_sacked,
            prior_in_flight: rate.prior_in_flight,
            rtt_us: u32::try_from(rate.rtt_us)
                .ok()
                .filter(|_| !rate.is_ack_delayed && !rate.is_from_timestamp()),
        }
    }
}

/// Something that happened to a connection, other than an ACK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// Data is being sent with none in flight.
    TransmitStart,
    /// The retransmission timer has fired, and the stack has closed the window to one packet.
    Timeout,
    /// ECN-capable data has arrived from the peer.
    Received {
        /// Whether it was marked.
        ce: bool,
    },
}
