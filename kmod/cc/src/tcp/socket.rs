// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The reads and writes of a kernel socket that a shell provides.

use super::coupling::Siblings;
use super::link::Link;

/// A 32-bit field of `struct tcp_sock` or `struct sock`, named as in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Field {
    Delivered,
    DeliveredCe,
    GsoMaxSegs,
    GsoMaxSize,
    HighSeq,
    Lost,
    LostOut,
    MssCache,
    PacketsOut,
    RcvNxt,
    RetransOut,
    SackedOut,
    SndCwnd,
    SndCwndClamp,
    SndNxt,
    SndUna,
    SndWnd,
    Sndbuf,
    TotalRetrans,
    WmemQueued,
    WriteSeq,
}

/// The kind of ECN that a connection has negotiated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// None.
    #[default]
    Off,
    /// The ECE flag, echoed in the classic way or in DCTCP's.
    Flag,
    /// Accurate ECN.
    Accurate,
}

impl Ecn {
    /// Whether marks are reported at all.
    pub fn is_on(self) -> bool {
        self != Self::Off
    }
}

/// A socket whose lock may not be held, so two reads need not agree.
pub trait View {
    /// The value of a field.
    fn get(&self, field: Field) -> u32;
    /// What the handshake agreed on.
    fn ecn(&self) -> Ecn;
    /// How often the socket has drawn another transmit hash.
    fn rehashes(&self) -> u32 {
        0
    }
}

/// A socket whose lock is held.
pub trait Socket: View {
    /// The time of the event in hand, on a clock that all sockets share.
    fn now_us(&self) -> u64;
    /// The time since data was last sent, in whole jiffies and up to an hour.
    fn idle_us(&self) -> u32;
    /// `tcp_min_rtt`, which is `u32::MAX` before the first sample.
    fn min_rtt_us(&self) -> u32;
    /// `SO_MAX_PACING_RATE`, which is `u64::MAX` unless the application has set it.
    fn max_pacing_rate(&self) -> u64;
    /// Whether the SYN is unanswered, or waits for Fast Open's first write.
    fn is_connecting(&self) -> bool;
    /// Whether the stack is in `TCP_CA_Recovery` or `TCP_CA_Loss`.
    fn is_recovering(&self) -> bool;
    /// Whether an ACK waits, on the delayed-ACK timer or for the end of the backlog.
    fn is_ack_delayed(&self) -> bool;
    /// The device that the socket's cached route leaves by, if it has such a route.
    fn link(&self) -> Option<Link>;
    /// Whether it is a subflow of an MPTCP connection.
    fn is_subflow(&self) -> bool;
    /// Whether it has a transmit hash, and `SO_TXREHASH` lets that change.
    fn can_rehash(&self) -> bool {
        false
    }
    /// Whether its packets are IPv6, whose flow label comes from that hash.
    fn is_ipv6(&self) -> bool {
        false
    }
    /// Whether [`Socket::note_overrun`] was lately called for this peer and network namespace.
    fn was_overrun(&self, _within_ms: u32) -> bool {
        false
    }

    /// Tells later connections to this peer that this one has overrun the path.
    fn note_overrun(&mut self) {}
    /// Writes `snd_cwnd`.
    fn set_cwnd(&mut self, packets: u32);
    /// Writes `sk_pacing_rate`, in bytes per second.
    fn set_pacing_rate(&mut self, rate: u64);
    /// Turns TCP's own pacing timer on or off, unless `fq` paces the socket. An `fq` that has been
    /// replaced no longer counts.
    fn set_pacing(&mut self, on: bool);
    /// Raises `sk_pacing_shift`, so that the host's queues hold at most the pacing rate over 2 to
    /// this power. `None` restores the default.
    fn set_pacing_shift(&mut self, _shift: Option<u8>) {}
    /// Draws another transmit hash, and counts that.
    fn rehash(&mut self) {}
    /// Lowers the least retransmission timeout from the kernel's default to 50 ms, or restores it.
    /// Returns `false`, and changes nothing, if the socket has any other.
    fn shorten_timeout(&mut self, _on: bool) -> bool {
        false
    }
    /// Sets or clears ECE on the ACKs to come.
    fn set_ece(&mut self, on: bool);
    /// Sets CWR on the next new packet.
    fn queue_cwr(&mut self);
    /// Sets whether the stack treats the algorithm as one with `TCP_CONG_NEEDS_ECN`.
    fn set_needs_ecn(&mut self, on: bool);
    /// Limits each offloaded packet to this many segments, or to the device's own limit if that is
    /// lower. The kernel lifts the limit whenever it looks the route up again.
    fn limit_segments(&mut self, segments: u32);
    /// Has the data in hand acknowledged without delay.
    fn ack_now(&mut self);
    /// Sends an ACK for the bytes before `rcv_nxt`.
    fn send_ack(&mut self, rcv_nxt: u32);
    /// Shows a subflow's rate to its siblings for `valid_us`, and returns theirs if it finds them.
    fn exchange_rates(&mut self, rate: u64, valid_us: u32) -> Option<Siblings>;
    /// Frees what [`Socket::exchange_rates`] has allocated, if anything.
    fn leave_siblings(&mut self);
}
