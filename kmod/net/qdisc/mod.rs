// SPDX-License-Identifier: GPL-2.0

//! Classless qdiscs of two FIFOs: implement [`Fifo`] and keep a [`Registration`].
//!
//! C header: `include/net/sch_generic.h`

mod netlink;
mod ops;

pub use netlink::{Attribute, Attributes, Refusal};
pub use ops::Registration;

use super::bindings;
use core::marker::PhantomData;
use kernel::prelude::*;

/// One of a qdisc's two FIFOs.
#[derive(Clone, Copy)]
pub enum Band {
    /// One FIFO.
    First,
    /// The other.
    Second,
}

/// A qdisc that decides which packets to admit and mark, and which [`Band`] sends next.
///
/// The wrapper holds the packets and keeps the usual counters. Methods on `&mut self`
/// run under the qdisc's lock and must not sleep; [`Fifo::stats`] gets a copy.
pub trait Fifo: Copy + Send {
    /// The kind, as `tc` calls it.
    const NAME: &'static CStr;

    /// The encoding of its own statistics.
    type Stats: AsRef<[u8]>;

    /// Makes one from `TCA_OPTIONS`.
    fn new(options: Attributes<'_>) -> Result<Self, Refusal>;

    /// Applies `TCA_OPTIONS` while packets flow. A refusal must change nothing.
    fn change(&mut self, options: Attributes<'_>) -> Result<(), Refusal>;

    /// The band to queue a packet in, or none to drop it.
    fn admit(&mut self, packet: &mut Packet<'_>) -> Option<Band>;

    /// The band to send from, which must hold a packet if either does.
    fn next_band(&self) -> Band;

    /// The first packet of that band has left.
    fn on_departure(&mut self, bytes: u32);

    /// The queue has been emptied, as when the device goes down.
    fn reset(&mut self);

    /// Its own statistics and settings. No `TCA_OPTIONS` are dumped, because those of
    /// a kind that `tc` does not know would corrupt its JSON.
    fn stats(&self) -> Self::Stats;
}

/// A packet on its way into a qdisc.
///
/// # Invariants
///
/// For `'a`, this thread owns `skb` and holds the lock of `sch`.
pub struct Packet<'a> {
    skb: *mut bindings::sk_buff,
    sch: *mut bindings::Qdisc,
    _enqueue: PhantomData<&'a mut ()>,
}

impl Packet<'_> {
    /// Its length on the wire, with the headers of every segment.
    pub fn bytes(&self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { bindings::uno_qdisc_pkt_len(self.skb) }
    }

    /// The segments that it stands for.
    pub fn segments(&self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { bindings::uno_qdisc_pkt_segs(self.skb) }.max(1)
    }

    /// Whether it is an IP packet with ECT or CE.
    pub fn is_ecn_capable(&self) -> bool {
        // SAFETY: By the invariant. The helper checks that the IP header is there.
        unsafe { bindings::uno_is_ecn_capable(self.skb) }
    }

    /// Sets CE if it is ECN-capable. As with RED, that counts as an overlimit.
    pub fn mark(&mut self) {
        // SAFETY: By the invariant. The helper checks that the IP header is there.
        unsafe {
            if bindings::uno_set_ce(self.skb) {
                bindings::uno_qdisc_overlimit(self.sch);
            }
        }
    }
}

/// The monotonic clock.
pub fn now_ns() -> u64 {
    // SAFETY: It may be called in any context but NMI.
    unsafe { bindings::uno_ktime_get_ns() }
}

/// A uniform random number.
pub fn random() -> u32 {
    // SAFETY: It may be called in any context but NMI.
    unsafe { bindings::get_random_u32() }
}
