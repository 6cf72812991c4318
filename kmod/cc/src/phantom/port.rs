// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Every decision of the qdisc: which packet to admit, to mark and to send next.
//!
//! Senders without ECN slow down only for loss, so in one FIFO they would fill the
//! virtual and the real queue, and the marks would drive the ECN flows out. Each
//! [`Class`] therefore has a FIFO of its own and a right to half of the link.
//! Either class may use what the other leaves.

use super::super::num::{n, Num};
use super::abi::Stats;
use super::{is_marked, Change, Counter, Invalid, Settings};

/// Traffic without ECN leaves this part of the limit free while ECN traffic is present.
const RESERVED_PART: u64 = 4;
/// ECN traffic counts as present for this long after its last packet.
const PRESENCE_NS: u64 = 1_000_000_000;
/// Beyond its half of the drain rate, traffic without ECN may fill this part of the virtual queue.
const BURST_PART: u64 = 8;

/// The FIFO that a packet waits in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    /// ECT(0), ECT(1) and CE.
    #[default]
    Ecn = 0,
    /// Everything else.
    Other = 1,
}

/// A packet that asks to be queued.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// A monotonic clock.
    pub now_ns: u64,
    /// Its length on the wire, with the headers of every segment.
    pub bytes: u32,
    /// The segments that it stands for.
    pub segments: u32,
    /// Whether it is ECN-capable.
    pub class: Class,
    /// A uniform random number.
    pub random: u32,
}

/// What to do with an [`Arrival`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Drop it.
    Drop,
    /// Append it to the FIFO of its class.
    Queue,
    /// Set CE, and append it.
    Mark,
}

/// What the transmit queues of one link can share. It holds only `u64`s, and zeroes are empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct VirtualQueue {
    counter: Counter,
    /// Meters the traffic without ECN that `counter` is charged for.
    other_meter: Counter,
}

/// The state of one qdisc. The caller holds the packets.
#[derive(Clone, Copy, Debug)]
pub struct Port {
    settings: Settings,
    queue: VirtualQueue,
    ecn_present_until_ns: u64,
    ecn_bytes: u32,
    other_bytes: u32,
    /// The bytes that the ECN class has sent beyond the other since both have had a backlog.
    ecn_lead_bytes: i64,
    next: Class,
    marks: u64,
    peak_backlog_bytes: u32,
}

impl Port {
    /// An empty port.
    pub fn new(change: &Change) -> Result<Self, Invalid> {
        Ok(Self::empty(Settings::new(change)?))
    }

    fn empty(settings: Settings) -> Self {
        Self {
            settings,
            queue: VirtualQueue::default(),
            ecn_present_until_ns: 0,
            ecn_bytes: 0,
            other_bytes: 0,
            ecn_lead_bytes: 0,
            next: Class::Ecn,
            marks: 0,
            peak_backlog_bytes: 0,
        }
    }

    /// Whether its settings ask for the device's virtual queue in place of its own.
    pub(super) fn is_shared(&self) -> bool {
        self.settings.is_shared()
    }

    pub(super) fn virtual_queue(&mut self) -> &mut VirtualQueue {
        &mut self.queue
    }

    /// Applies new settings. Packets beyond a lowered limit stay, and leave in their turn.
    pub fn change(&mut self, change: &Change, now_ns: u64) -> Result<(), Invalid> {
        let settings = self.settings.with(change)?;
        // The time so far has passed at the old rate.
        self.queue.counter.advance(&self.settings, now_ns);
        self.settings = settings;
        Ok(())
    }

    /// Takes note that the caller has discarded all packets. The statistics stay.
    pub fn reset(&mut self) {
        *self = Self {
            marks: self.marks,
            peak_backlog_bytes: self.peak_backlog_bytes,
            ..Self::empty(self.settings)
        };
    }

    /// Counts an arrival, and decides on it.
    pub fn on_arrival(&mut self, arrival: &Arrival) -> Verdict {
        let is_congested = match arrival.class {
            Class::Ecn => self.count_ecn(arrival),
            Class::Other => {
                self.count_other(arrival);
                false
            }
        };
        if !self.has_room_for(arrival) {
            return Verdict::Drop;
        }
        if self.backlog_bytes() == Num(0) {
            self.next = arrival.class;
        }
        let backlog = self.backlog_of(arrival.class);
        *backlog = backlog.saturating_add(arrival.bytes.max(1));
        self.peak_backlog_bytes = self.peak_backlog_bytes.max(self.backlog_bytes().u32());
        if !is_congested {
            return Verdict::Queue;
        }
        self.marks = self.marks.wrapping_add(arrival.segments.into());
        Verdict::Mark
    }

    /// The FIFO to send from. It holds a packet if either does. An arrival behind queued
    /// packets does not change the answer, so a parent qdisc dequeues the packet that it peeked at.
    pub fn next_class(&self) -> Class {
        self.next
    }

    /// Takes note that the first packet of [`Port::next_class`] has left.
    pub fn on_departure(&mut self, bytes: u32) {
        let backlog = self.backlog_of(self.next);
        *backlog = backlog.saturating_sub(bytes.max(1));
        let lead = match self.next {
            Class::Ecn => self.ecn_lead_bytes.saturating_add(bytes.into()),
            Class::Other => self.ecn_lead_bytes.saturating_sub(bytes.into()),
        };
        (self.next, self.ecn_lead_bytes) = match (self.ecn_bytes, self.other_bytes) {
            (_, 0) => (Class::Ecn, 0),
            (0, _) => (Class::Other, 0),
            _ if lead > 0 => (Class::Other, lead),
            _ => (Class::Ecn, lead),
        };
    }

    /// The statistics and the settings in force.
    pub fn stats(&self, now_ns: u64) -> Stats {
        let (mut counter, settings) = (self.queue.counter, &self.settings);
        Stats {
            virtual_backlog_bytes: counter.advance(settings, now_ns),
            marks: self.marks,
            peak_backlog_bytes: self.peak_backlog_bytes.into(),
            rate: settings.rate(),
            rtt_us: settings.rtt_us().into(),
            limit: settings.limit().into(),
            drain_ppm: settings.drain_ppm().into(),
            size: settings.size(),
            mark_min: settings.mark_min(),
            mark_max: settings.mark_max(),
            shared: settings.is_shared().into(),
        }
    }

    /// Returns whether the virtual or the real backlog marks the packet. Both use one random
    /// number, so the probability is the greater of the two.
    fn count_ecn(&mut self, arrival: &Arrival) -> bool {
        let &Arrival {
            now_ns,
            bytes,
            segments,
            random,
            ..
        } = arrival;
        self.ecn_present_until_ns = now_ns.saturating_add(PRESENCE_NS);
        let counter = &mut self.queue.counter;
        if counter.on_arrival(&self.settings, now_ns, bytes, segments, random) {
            return true;
        }
        let is_marked = is_marked(n(self.ecn_bytes), self.settings.real_marking(), random);
        if is_marked {
            // The virtual queue lags behind the real one. Counting this packet again makes it
            // catch up and take over, which empties the real queue.
            counter.add(n(bytes), n(self.settings.mark_max()) / 2);
        }
        is_marked
    }

    /// Charges the virtual queue for traffic without ECN, up to half of the drain rate.
    fn count_other(&mut self, arrival: &Arrival) {
        let burst = n(self.settings.size()) / BURST_PART;
        let rate = n(self.settings.drain_rate()) / 2;
        self.queue.other_meter.drain(rate, burst, arrival.now_ns);
        let charged = self.queue.other_meter.add(n(arrival.bytes), burst);
        self.queue.counter.advance(&self.settings, arrival.now_ns);
        self.queue.counter.add(charged, n(self.settings.size()));
    }

    fn has_room_for(&self, arrival: &Arrival) -> bool {
        let (limit, bytes) = (n(self.settings.limit()), n(arrival.bytes));
        let takes_reserve = arrival.class == Class::Other
            && arrival.now_ns < self.ecn_present_until_ns
            && n(self.other_bytes) + bytes > limit - limit / RESERVED_PART;
        // An empty queue takes any packet, or a limit below the GSO size would pass nothing.
        self.backlog_bytes() == Num(0) || (self.backlog_bytes() + bytes <= limit && !takes_reserve)
    }

    fn backlog_bytes(&self) -> Num {
        n(self.ecn_bytes) + n(self.other_bytes)
    }

    fn backlog_of(&mut self, class: Class) -> &mut u32 {
        match class {
            Class::Ecn => &mut self.ecn_bytes,
            Class::Other => &mut self.other_bytes,
        }
    }
}
