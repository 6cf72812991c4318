// SPDX-License-Identifier: GPL-2.0

//! The phantom queue: a qdisc that marks ECN from a virtual queue.
//!
//! The virtual queue grows with each arrival and drains a little slower than the
//! link, so senders are told to slow down while the real queue is still empty.
//! Every decision is in `cc/src/phantom/`, where it is tested on the host.

#![deny(unsafe_code)]

#[path = "cc/src/lib.rs"]
#[allow(dead_code, unreachable_pub, unused_attributes, unused_imports)]
mod cc;
mod net;

use cc::phantom::{abi, Arrival, Change, Class, Invalid, Port, Verdict};
use kernel::prelude::*;
use net::qdisc::{self, Attributes, Band, Fifo, Packet, Refusal, Registration};

module! {
    type: PhantomModule,
    name: "sch_phantom",
    authors: ["The Uno for Linux authors"],
    description: "Phantom queue: ECN marks from a virtual queue",
    license: "GPL",
    alias: ["net-sch-phantom"],
}

struct PhantomModule {
    _registration: Registration,
}

impl kernel::Module for PhantomModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _registration: Registration::new::<Phantom>(module)?,
        })
    }
}

#[derive(Clone, Copy)]
struct Phantom(Port);

fn band(class: Class) -> Band {
    match class {
        Class::Ecn => Band::First,
        Class::Other => Band::Second,
    }
}

impl From<Invalid> for Refusal {
    fn from(Invalid(message): Invalid) -> Self {
        Self(message)
    }
}

fn parse(options: Attributes<'_>) -> Result<Change, Refusal> {
    let mut change = Change::default();
    for attribute in options {
        let attribute = attribute?;
        match attribute.kind {
            abi::RATE => change.rate = Some(attribute.u64()?),
            abi::RTT => change.rtt_us = Some(attribute.u32()?),
            abi::LIMIT => change.limit = Some(attribute.u32()?),
            abi::DRAIN => change.drain_ppm = Some(attribute.u32()?),
            abi::SIZE => change.size = Some(attribute.u64()?),
            abi::MARK_MIN => change.mark_min = Some(attribute.u64()?),
            abi::MARK_MAX => change.mark_max = Some(attribute.u64()?),
            _ => return Err(Refusal(c"Unknown attribute for a phantom queue")),
        }
    }
    Ok(change)
}

impl Fifo for Phantom {
    const NAME: &'static CStr = c"phantom";

    type Stats = [u8; abi::Stats::LEN];

    fn new(options: Attributes<'_>) -> Result<Self, Refusal> {
        Ok(Self(Port::new(&parse(options)?)?))
    }

    fn change(&mut self, options: Attributes<'_>) -> Result<(), Refusal> {
        Ok(self.0.change(&parse(options)?, qdisc::now_ns())?)
    }

    fn admit(&mut self, packet: &mut Packet<'_>) -> Option<Band> {
        let class = if packet.is_ecn_capable() {
            Class::Ecn
        } else {
            Class::Other
        };
        let verdict = self.0.on_arrival(&Arrival {
            now_ns: qdisc::now_ns(),
            bytes: packet.bytes(),
            segments: packet.segments(),
            class,
            random: qdisc::random(),
        });
        if verdict == Verdict::Mark {
            packet.mark();
        }
        (verdict != Verdict::Drop).then_some(band(class))
    }

    fn next_band(&self) -> Band {
        band(self.0.next_class())
    }

    fn on_departure(&mut self, bytes: u32) {
        self.0.on_departure(bytes);
    }

    fn reset(&mut self) {
        self.0.reset();
    }

    fn stats(&self) -> Self::Stats {
        self.0.stats(qdisc::now_ns()).to_bytes()
    }
}
