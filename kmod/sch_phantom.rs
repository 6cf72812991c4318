// SPDX-License-Identifier: GPL-2.0

//! The phantom queue: a qdisc that marks ECN from a virtual queue.
//!
//! The virtual queue grows with each arrival and drains a little slower than the
//! link, so senders are told to slow down while the real queue is still empty.
//!
//! This is the module's shell on Rust-for-Linux. It passes each callback to
//! `cc/src/phantom/`, which takes every decision and is tested on the host.

#![deny(unsafe_code)]

mod net;

use kernel::prelude::*;
use net::cc::phantom::{abi, Class, Invalid, Qdisc};
use net::qdisc::{Band, Device, Fifo, Packet, Refusal, Registration};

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
            _registration: Registration::new::<Qdisc>(module)?,
        })
    }
}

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

impl Fifo for Qdisc {
    const NAME: &'static CStr = c"phantom";

    type Stats = [u8; abi::Stats::LEN];

    fn new(options: &[u8]) -> Result<Self, Refusal> {
        Ok(Self::new(options)?)
    }

    fn change(&mut self, device: &Device<'_>, options: &[u8]) -> Result<(), Refusal> {
        Ok(Self::change(self, device, options)?)
    }

    fn admit(&mut self, device: &Device<'_>, packet: &mut Packet<'_>) -> Option<Band> {
        Self::admit(self, device, packet).map(band)
    }

    fn next_band(&self) -> Band {
        band(self.next_class())
    }

    fn on_departure(&mut self, bytes: u32) {
        Self::on_departure(self, bytes);
    }

    fn reset(&mut self) {
        Self::reset(self);
    }

    fn stats(&mut self, device: &Device<'_>) -> Self::Stats {
        Self::stats(self, device)
    }
}
