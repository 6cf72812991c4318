// SPDX-License-Identifier: GPL-2.0

//! What an algorithm may see of a socket, and what it may change.
//!
//! No reference to the C structure is ever made, as other CPUs write parts of it.

use super::super::bindings;
use super::Link;
use core::marker::PhantomData;
use core::ops::Deref;

/// Names a field of a socket, as one of the structures that a TCP socket starts with.
macro_rules! field {
    ($view:expr, $type:ident . $($field:ident).+) => {
        &raw mut (*$view.sk.cast::<bindings::$type>()).$($field).+
    };
}

/// `READ_ONCE` of an integer field.
macro_rules! read {
    ($view:expr, $($field:tt)+) => {
        // SAFETY: By the invariant of `SockView` the field is there. Any bits are a valid integer.
        unsafe { field!($view, $($field)+).read_volatile() }
    };
}

/// `WRITE_ONCE` of an integer field that the socket's lock protects.
macro_rules! write {
    ($sock:expr, $type:ident . $($field:ident).+ = $value:expr) => {{
        let (sock, value): (&mut Sock<'_>, _) = ($sock, $value);
        // SAFETY: By the invariants of `Sock` the field is there, and we hold its lock.
        unsafe { field!(sock, $type.$($field).+).write_volatile(value) }
    }};
}

/// The kind of ECN that a connection has negotiated.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ecn {
    /// None.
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

/// The sender's data, in bytes.
#[derive(Clone, Copy)]
pub struct SendQueue {
    /// Written by the application and not yet sent.
    pub unsent: u32,
    /// Sent and not yet cumulatively acknowledged.
    pub outstanding: u32,
    /// The peer's receive window.
    pub receive_window: u32,
    /// Whether the send buffer is too full for a waiting writer to be woken.
    pub buffer_is_full: bool,
}

/// A socket whose lock may not be held, so two reads need not agree.
///
/// # Invariants
///
/// `sk` is a full TCP socket for `'a`.
pub struct SockView<'a> {
    sk: *mut bindings::sock,
    _socket: PhantomData<&'a ()>,
}

impl SockView<'_> {
    /// # Safety
    ///
    /// `sk` must be a full TCP socket while the result lives.
    pub(super) unsafe fn from_raw(sk: *mut bindings::sock) -> Self {
        // INVARIANT: By this function's contract.
        Self {
            sk,
            _socket: PhantomData,
        }
    }

    /// The payload of a full segment.
    pub fn mss(&self) -> u32 {
        read!(self, tcp_sock.mss_cache).max(1)
    }

    /// The congestion window in packets.
    pub fn cwnd(&self) -> u32 {
        read!(self, tcp_sock.snd_cwnd)
    }

    /// The time of the event in hand.
    pub fn now_us(&self) -> u64 {
        read!(self, tcp_sock.tcp_mstamp)
    }

    /// Packets acknowledged so far. It wraps around, as do the next two.
    pub fn delivered(&self) -> u32 {
        read!(self, tcp_sock.delivered)
    }

    /// Packets acknowledged as marked so far.
    pub fn delivered_ce(&self) -> u32 {
        read!(self, tcp_sock.delivered_ce)
    }

    /// Packets found lost so far, by an ACK or by a timer.
    pub fn lost(&self) -> u32 {
        read!(self, tcp_sock.lost)
    }

    /// What the handshake agreed on.
    pub fn ecn(&self) -> Ecn {
        let flags = u32::from(read!(self, tcp_sock.ecn_flags));
        match (
            flags & bindings::UNO_ECN_MODE_RFC3168,
            flags & bindings::UNO_ECN_MODE_ACCECN,
        ) {
            (0, 0) => Ecn::Off,
            (0, _) => Ecn::Accurate,
            _ => Ecn::Flag,
        }
    }

    /// The most segments that one offloaded packet holds.
    pub fn gso_max_segments(&self) -> u32 {
        let by_size = read!(self, sock.sk_gso_max_size)
            .checked_div(self.mss())
            .unwrap_or(1);
        by_size.min(read!(self, sock.sk_gso_max_segs).into()).max(1)
    }

    /// The state of the sender's data.
    pub fn send_queue(&self) -> SendQueue {
        let next = read!(self, tcp_sock.snd_nxt);
        let queued = read!(self, sock.sk_wmem_queued);
        SendQueue {
            unsent: read!(self, tcp_sock.write_seq).wrapping_sub(next),
            outstanding: next.wrapping_sub(read!(self, tcp_sock.snd_una)),
            receive_window: read!(self, tcp_sock.snd_wnd),
            buffer_is_full: read!(self, sock.sk_sndbuf).saturating_sub(queued) < queued / 2,
        }
    }
}

/// A socket whose lock is held.
///
/// # Invariants
///
/// This thread holds the socket's lock for `'a`.
pub struct Sock<'a>(SockView<'a>);

impl<'a> Deref for Sock<'a> {
    type Target = SockView<'a>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Sock<'_> {
    /// # Safety
    ///
    /// `sk` must be a full TCP socket, locked by this thread while the result lives.
    pub(super) unsafe fn from_raw(sk: *mut bindings::sock) -> Self {
        // SAFETY: By this function's contract.
        Self(unsafe { SockView::from_raw(sk) })
    }

    /// Sets the congestion window, to at least one packet and at most the socket's clamp.
    pub fn set_cwnd(&mut self, packets: u32) {
        // The stack warns of a window that is not positive as an `int`.
        let packets = packets
            .min(read!(self, tcp_sock.snd_cwnd_clamp))
            .clamp(1, u32::MAX / 2);
        write!(self, tcp_sock.snd_cwnd = packets);
    }

    /// Opens the window for one lost packet, as PRR does (RFC 6937). A window that has been cut
    /// below a flight whose tail is lost too would otherwise wait for the timeout.
    #[inline]
    pub(super) fn allow_retransmission(&mut self) {
        let (lost, resent) = (
            read!(self, tcp_sock.lost_out),
            read!(self, tcp_sock.retrans_out),
        );
        if lost > resent {
            let in_flight = read!(self, tcp_sock.packets_out)
                .saturating_sub(read!(self, tcp_sock.sacked_out))
                .saturating_sub(lost.saturating_sub(resent));
            self.set_cwnd(self.cwnd().max(in_flight.saturating_add(1)));
        }
    }

    /// Has TCP pace by its own timer, unless `fq` already does it.
    pub fn start_pacing(&mut self) {
        // SAFETY: It is a socket, and the helper uses `cmpxchg`.
        unsafe {
            bindings::uno_pacing_status_swap(
                self.sk,
                bindings::SK_PACING_NONE,
                bindings::SK_PACING_NEEDED,
            )
        }
    }

    /// Undoes `start_pacing`, unless the application has asked for pacing itself.
    pub(super) fn stop_pacing(&mut self) {
        if read!(self, sock.sk_max_pacing_rate) == usize::MAX {
            // SAFETY: It is a socket, and the helper uses `cmpxchg`.
            unsafe {
                bindings::uno_pacing_status_swap(
                    self.sk,
                    bindings::SK_PACING_NEEDED,
                    bindings::SK_PACING_NONE,
                )
            }
        }
    }

    /// Sets the pacing rate in bytes per second, to at most `SO_MAX_PACING_RATE`.
    pub fn set_pacing_rate(&mut self, rate: u64) {
        let rate = usize::try_from(rate)
            .unwrap_or(usize::MAX)
            .min(read!(self, sock.sk_max_pacing_rate));
        write!(self, sock.sk_pacing_rate = rate);
    }

    /// The stack's minimum RTT, which on a new connection is the handshake's. `None` after a
    /// retransmission, whose sample from the timestamp option may be far too low.
    pub fn min_rtt_us(&self) -> Option<u32> {
        if read!(self, tcp_sock.total_retrans) != 0 {
            return None;
        }
        // SAFETY: It is a TCP socket.
        Some(unsafe { bindings::uno_tcp_min_rtt(self.sk) }).filter(|rtt_us| *rtt_us != u32::MAX)
    }

    /// The time since data was last sent, in whole jiffies and up to an hour.
    pub fn idle_us(&self) -> u32 {
        // SAFETY: It is a TCP socket, and we hold the lock.
        unsafe { bindings::uno_tcp_idle_us(self.sk) }
    }

    /// The device that the socket's route leaves by.
    pub fn link(&self) -> Link {
        let _rcu = kernel::sync::rcu::read_lock();
        // SAFETY: RCU keeps the route and its device alive until `_rcu` is dropped.
        unsafe { Link::of(bindings::uno_sk_dev_rcu(self.sk)) }
    }

    /// Whether the peer has acknowledged the last segment for which the stack set
    /// CWR. `None` amid loss or reordering, where that cannot be told.
    pub fn is_cwr_acknowledged(&self) -> Option<bool> {
        // SAFETY: It is a TCP socket, and we hold the lock.
        let state = u32::from(unsafe { bindings::uno_ca_state(self.sk) });
        let past = read!(self, tcp_sock.snd_una).wrapping_sub(read!(self, tcp_sock.high_seq));
        let is_orderly = state <= bindings::TCP_CA_CWR && read!(self, tcp_sock.sacked_out) == 0;
        is_orderly.then_some((1..=u32::MAX / 2).contains(&past))
    }

    /// Sets CWR on the next new segment.
    pub fn queue_cwr(&mut self) {
        self.set_ecn_flag(bindings::UNO_ECN_QUEUE_CWR, true);
    }

    /// Sets or clears ECE on the ACKs to come.
    pub(super) fn set_echo(&mut self, ece: bool) {
        self.set_ecn_flag(bindings::UNO_ECN_DEMAND_CWR, ece);
    }

    /// Accurate ECN uses the same header bits for its counter, so this does nothing there.
    fn set_ecn_flag(&mut self, flag: u32, on: bool) {
        if self.ecn() == Ecn::Flag {
            let flags = read!(self, tcp_sock.ecn_flags);
            write!(
                self,
                tcp_sock.ecn_flags = if on {
                    flags | flag as u8
                } else {
                    flags & !(flag as u8)
                }
            );
        }
    }

    /// The next byte expected from the peer.
    pub(super) fn rcv_nxt(&self) -> u32 {
        read!(self, tcp_sock.rcv_nxt)
    }

    /// Whether an ACK waits on the delayed-ACK timer.
    pub(super) fn is_ack_delayed(&self) -> bool {
        u32::from(read!(self, inet_connection_sock.icsk_ack.pending)) & bindings::ICSK_ACK_TIMER
            != 0
    }

    /// Has the data in hand acknowledged without delay.
    pub(super) fn ack_now(&mut self) {
        let pending = read!(self, inet_connection_sock.icsk_ack.pending);
        write!(
            self,
            inet_connection_sock.icsk_ack.pending = pending | bindings::ICSK_ACK_NOW as u8
        );
    }

    /// Sends an ACK for the bytes before `rcv_nxt`.
    pub(super) fn send_ack(&mut self, rcv_nxt: u32) {
        // SAFETY: We hold the lock. The function allocates atomically and copes with failure.
        unsafe { bindings::__tcp_send_ack(self.sk, rcv_nxt, 0) }
    }
}
