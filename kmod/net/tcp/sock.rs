// SPDX-License-Identifier: GPL-2.0

//! A kernel socket behind the traits that the shared logic is written on.
//!
//! Both shells compile this file, so it does not use the kernel crate. They differ in the
//! parent's `bindings`, and in `field!`, which gives a pointer to a field of a TCP socket.
//!
//! No reference to the C structure is ever made, as other CPUs write parts of it.

use super::cc::tcp::{self, Ecn, Field, Link, LinkKind, Siblings, Socket, View};
use super::{bindings, field};
use core::marker::PhantomData;
use core::ops::Deref;

/// `READ_ONCE` of an integer field.
macro_rules! read {
    ($raw:expr, $($field:tt)+) => {
        // SAFETY: By the invariant of `Raw` the field is there. Any bits are a valid integer.
        unsafe { field!($raw.sk, $($field)+).read_volatile() }
    };
}

/// `WRITE_ONCE` of an integer field that the socket's lock protects.
macro_rules! write {
    ($raw:expr, $value:expr, $($field:tt)+) => {{
        let (raw, value): (&mut Raw<'_, true>, _) = ($raw, $value);
        // SAFETY: By the invariants of `Raw` the field is there, and we hold its lock.
        unsafe { field!(raw.sk, $($field)+).write_volatile(value) }
    }};
}

/// A socket whose lock is held.
pub type Sock<'a> = tcp::Sock<Raw<'a, true>>;
/// A socket whose lock may not be held, so two reads need not agree.
pub type SockView<'a> = tcp::Sock<Raw<'a, false>>;

/// A pointer to a socket.
///
/// # Invariants
///
/// For `'a`, `sk` is a full TCP socket that runs this module's algorithm and, if `LOCKED`,
/// this thread holds its lock.
#[repr(transparent)]
pub struct Raw<'a, const LOCKED: bool> {
    sk: *mut bindings::sock,
    _socket: PhantomData<&'a ()>,
}

impl<const LOCKED: bool> Raw<'_, LOCKED> {
    /// # Safety
    ///
    /// The invariants must hold while the result lives.
    pub(super) unsafe fn wrap(sk: *mut bindings::sock) -> tcp::Sock<Self> {
        // INVARIANT: By this function's contract.
        tcp::Sock::new(Self {
            sk,
            _socket: PhantomData,
        })
    }
}

impl<'a> Deref for Sock<'a> {
    type Target = SockView<'a>;

    fn deref(&self) -> &Self::Target {
        // SAFETY: Both are transparent wrappers of the same pointer, and a view promises less.
        unsafe { &*core::ptr::from_ref(self).cast() }
    }
}

impl SockView<'_> {
    /// The time of the socket's latest event.
    pub fn now_us(&self) -> u64 {
        let raw = self.socket();
        read!(raw, tcp_sock.tcp_mstamp: u64)
    }
}

impl<const LOCKED: bool> View for Raw<'_, LOCKED> {
    #[inline(always)]
    fn get(&self, field: Field) -> u32 {
        match field {
            Field::Delivered => read!(self, tcp_sock.delivered: u32),
            Field::DeliveredCe => read!(self, tcp_sock.delivered_ce: u32),
            Field::GsoMaxSegs => read!(self, sock.sk_gso_max_segs: u16).into(),
            Field::GsoMaxSize => read!(self, sock.sk_gso_max_size: u32),
            Field::HighSeq => read!(self, tcp_sock.high_seq: u32),
            Field::Lost => read!(self, tcp_sock.lost: u32),
            Field::LostOut => read!(self, tcp_sock.lost_out: u32),
            Field::MssCache => read!(self, tcp_sock.mss_cache: u32),
            Field::PacketsOut => read!(self, tcp_sock.packets_out: u32),
            Field::RcvNxt => read!(self, tcp_sock.rcv_nxt: u32),
            Field::RetransOut => read!(self, tcp_sock.retrans_out: u32),
            Field::SackedOut => read!(self, tcp_sock.sacked_out: u32),
            Field::SndCwnd => read!(self, tcp_sock.snd_cwnd: u32),
            Field::SndCwndClamp => read!(self, tcp_sock.snd_cwnd_clamp: u32),
            Field::SndNxt => read!(self, tcp_sock.snd_nxt: u32),
            Field::SndUna => read!(self, tcp_sock.snd_una: u32),
            Field::SndWnd => read!(self, tcp_sock.snd_wnd: u32),
            Field::Sndbuf => read!(self, sock.sk_sndbuf: i32) as u32,
            Field::TotalRetrans => read!(self, tcp_sock.total_retrans: u32),
            Field::WmemQueued => read!(self, sock.sk_wmem_queued: i32) as u32,
            Field::WriteSeq => read!(self, tcp_sock.write_seq: u32),
        }
    }

    #[inline]
    fn ecn(&self) -> Ecn {
        let flags = u32::from(read!(self, tcp_sock.ecn_flags: u8));
        match (
            flags & bindings::UNO_ECN_MODE_RFC3168,
            flags & bindings::UNO_ECN_MODE_ACCECN,
        ) {
            (0, 0) => Ecn::Off,
            (0, _) => Ecn::Accurate,
            _ => Ecn::Flag,
        }
    }

    fn rehashes(&self) -> u32 {
        // SAFETY: By the invariant of `Raw` it is a full TCP socket, of which this only reads.
        unsafe { bindings::uno_tcp_rehashes(self.sk) }
    }
}

/// Calls a C helper on the socket.
macro_rules! call {
    ($raw:expr, $helper:ident $(, $argument:ident)*) => {{
        let raw: &Raw<'_, true> = $raw;
        // SAFETY: Each helper needs only a locked TCP socket that runs this module's algorithm,
        // which the invariants of `Raw` give. None sleeps.
        unsafe { bindings::$helper(raw.sk $(, $argument)*) }
    }};
}

impl Socket for Raw<'_, true> {
    #[inline]
    fn now_us(&self) -> u64 {
        read!(self, tcp_sock.tcp_mstamp: u64)
    }

    fn idle_us(&self) -> u32 {
        call!(self, uno_tcp_idle_us)
    }

    fn min_rtt_us(&self) -> u32 {
        call!(self, uno_tcp_min_rtt)
    }

    #[inline]
    fn max_pacing_rate(&self) -> u64 {
        read!(self, sock.sk_max_pacing_rate: usize) as u64
    }

    fn is_connecting(&self) -> bool {
        call!(self, uno_tcp_is_connecting)
    }

    fn is_recovering(&self) -> bool {
        call!(self, uno_tcp_is_recovering)
    }

    fn is_ack_delayed(&self) -> bool {
        call!(self, uno_tcp_is_ack_delayed)
    }

    fn link(&self) -> Option<Link> {
        let (mut is_loopback, mut is_physical, mut mbps) = (false, false, 0);
        // SAFETY: It is a socket, and the results are ours to write.
        let has_route = unsafe {
            bindings::uno_sk_link(self.sk, &mut is_loopback, &mut is_physical, &mut mbps)
        };
        let kind = match (is_loopback, is_physical) {
            (true, _) => LinkKind::Loopback,
            (false, true) => LinkKind::Physical,
            (false, false) => LinkKind::Virtual,
        };
        has_route.then(|| Link::new(kind, mbps))
    }

    fn is_subflow(&self) -> bool {
        call!(self, uno_tcp_is_subflow)
    }

    fn can_rehash(&self) -> bool {
        call!(self, uno_sk_can_rehash)
    }

    fn is_ipv6(&self) -> bool {
        call!(self, uno_sk_is_ipv6)
    }

    fn was_overrun(&self, within_ms: u32) -> bool {
        call!(self, uno_peer_was_overrun, within_ms)
    }

    fn note_overrun(&mut self) {
        call!(self, uno_peer_note_overrun);
    }

    fn rehash(&mut self) {
        call!(self, uno_tcp_rehash);
    }

    fn shorten_timeout(&mut self, on: bool) -> bool {
        call!(self, uno_tcp_shorten_rto, on)
    }

    #[inline]
    fn set_cwnd(&mut self, packets: u32) {
        write!(self, packets, tcp_sock.snd_cwnd: u32);
    }

    #[inline]
    fn set_pacing_rate(&mut self, rate: u64) {
        write!(self, rate as usize, sock.sk_pacing_rate: usize);
    }

    fn set_pacing(&mut self, on: bool) {
        call!(self, uno_sk_set_pacing, on);
    }

    fn set_pacing_shift(&mut self, shift: Option<u8>) {
        let shift = shift.unwrap_or(0);
        call!(self, uno_sk_set_pacing_shift, shift);
    }

    fn set_ece(&mut self, on: bool) {
        call!(self, uno_tcp_set_ece, on);
    }

    fn queue_cwr(&mut self) {
        call!(self, uno_tcp_queue_cwr);
    }

    fn set_needs_ecn(&mut self, on: bool) {
        call!(self, uno_ca_set_needs_ecn, on);
    }

    fn limit_segments(&mut self, segments: u32) {
        call!(self, uno_sk_limit_segments, segments);
    }

    fn ack_now(&mut self) {
        call!(self, uno_tcp_ack_now);
    }

    fn send_ack(&mut self, rcv_nxt: u32) {
        call!(self, uno_tcp_send_ack, rcv_nxt);
    }

    fn exchange_rates(&mut self, own_rate: u64, valid_us: u32) -> Option<Siblings> {
        let mut rate = 0;
        // SAFETY: We hold the socket's lock, and `rate` is ours to write.
        let count =
            unsafe { bindings::uno_subflow_exchange(self.sk, own_rate, valid_us, &mut rate) };
        let count = count.try_into().ok()?;
        Some(Siblings { count, rate })
    }

    fn leave_siblings(&mut self) {
        call!(self, uno_subflow_leave);
    }
}
