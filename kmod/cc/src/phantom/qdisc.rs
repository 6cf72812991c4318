// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! A [`Port`] as a Linux qdisc. A shell implements [`Packet`] and [`Device`], holds the packets,
//! and passes each callback of `Qdisc_ops` to a [`Qdisc`].

use super::abi::Stats;
use super::port::{Arrival, Class, Port, Verdict, VirtualQueue};
use super::{Change, Invalid};

/// A packet on its way into a qdisc.
pub trait Packet {
    /// Its length on the wire, with the headers of every segment.
    fn bytes(&self) -> u32;
    /// The segments that it stands for, or 0 if the stack has not counted them.
    fn segments(&self) -> u32;
    /// Whether it is an IP packet with ECT or CE.
    fn is_ecn_capable(&self) -> bool;
    /// Sets CE. As with RED, that counts as an overlimit.
    fn mark(&mut self);
}

/// The device that a qdisc is on.
pub trait Device {
    /// The monotonic clock.
    fn now_ns(&self) -> u64;
    /// A uniform random number.
    fn random(&self) -> u32;
    /// Runs `work` on the device's one shared virtual queue, under that queue's lock.
    fn with_shared<R>(&self, work: impl FnOnce(&mut VirtualQueue) -> R) -> R;
}

/// The state of one qdisc.
#[derive(Clone, Copy, Debug)]
pub struct Qdisc(Port);

impl Qdisc {
    /// Makes one from the payload of `TCA_OPTIONS`.
    pub fn new(options: &[u8]) -> Result<Self, Invalid> {
        Port::new(&Change::parse(options)?).map(Self)
    }

    /// Applies `TCA_OPTIONS` while packets flow. A refusal changes nothing.
    pub fn change(&mut self, device: &impl Device, options: &[u8]) -> Result<(), Invalid> {
        let change = Change::parse(options)?;
        self.with_port(device, |port| port.change(&change, device.now_ns()))
    }

    /// Marks the packet if it must be, and returns the FIFO to queue it in, or none to drop it.
    pub fn admit(&mut self, device: &impl Device, packet: &mut impl Packet) -> Option<Class> {
        let class = if packet.is_ecn_capable() {
            Class::Ecn
        } else {
            Class::Other
        };
        let arrival = Arrival {
            now_ns: device.now_ns(),
            bytes: packet.bytes(),
            segments: packet.segments().max(1),
            class,
            random: device.random(),
        };
        let verdict = self.with_port(device, |port| port.on_arrival(&arrival));
        if verdict == Verdict::Mark {
            packet.mark();
        }
        (verdict != Verdict::Drop).then_some(class)
    }

    /// The FIFO to send from. It holds a packet if either does.
    pub fn next_class(&self) -> Class {
        self.0.next_class()
    }

    /// Takes note that the first packet of [`Qdisc::next_class`] has left.
    pub fn on_departure(&mut self, bytes: u32) {
        self.0.on_departure(bytes);
    }

    /// Takes note that all packets have been discarded. A shared virtual queue just drains.
    pub fn reset(&mut self) {
        self.0.reset();
    }

    /// The encoded statistics and settings.
    pub fn stats(&mut self, device: &impl Device) -> [u8; Stats::LEN] {
        self.with_port(device, |port| port.stats(device.now_ns()))
            .to_bytes()
    }

    /// Runs `work` on the port, with the device's virtual queue in place of its own if it shares.
    #[inline]
    fn with_port<R>(&mut self, device: &impl Device, work: impl FnOnce(&mut Port) -> R) -> R {
        let port = &mut self.0;
        if !port.is_shared() {
            return work(port);
        }
        device.with_shared(|shared| {
            core::mem::swap(port.virtual_queue(), shared);
            let result = work(port);
            core::mem::swap(port.virtual_queue(), shared);
            result
        })
    }
}
