// SPDX-License-Identifier: GPL-2.0

//! The phantom queue: a FIFO that marks ECN from a virtual queue.
//!
//! The virtual queue grows with each arrival and drains a little slower than the
//! link, so senders are told to slow down while the real queue is still empty.
//! Packets that are not ECN-capable count too, but only the byte limit drops.

#![deny(unsafe_code)]

#[path = "cc/src/lib.rs"]
#[allow(dead_code, unreachable_pub, unused_attributes, unused_imports)]
mod cc;
mod net;

use cc::phantom::{abi, Change, Counter, Invalid, Settings};
use kernel::prelude::*;
use net::qdisc::{self, Attributes, Fifo, Packet, Refusal, Registration};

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
struct Phantom {
    settings: Settings,
    counter: Counter,
    marks: u64,
    peak_backlog_bytes: u32,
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
        let settings = Settings::new(&parse(options)?)?;
        Ok(Self {
            settings,
            counter: Counter::default(),
            marks: 0,
            peak_backlog_bytes: 0,
        })
    }

    /// Packets beyond a lowered limit stay, and leave in their turn.
    fn change(&mut self, options: Attributes<'_>) -> Result<(), Refusal> {
        let settings = self.settings.with(&parse(options)?)?;
        // The time so far has passed at the old rate.
        self.counter.advance(&self.settings, qdisc::now_ns());
        self.settings = settings;
        Ok(())
    }

    fn admit(&mut self, packet: &mut Packet<'_>, backlog_bytes: u32) -> bool {
        let (bytes, segments) = (packet.bytes(), packet.segments());
        let is_congested = self.counter.on_arrival(
            &self.settings,
            qdisc::now_ns(),
            bytes,
            segments,
            qdisc::random(),
        );
        let backlog_after = backlog_bytes.saturating_add(bytes);
        // An empty queue takes any packet, or a limit below the GSO size would pass nothing.
        if backlog_after > self.settings.limit() && backlog_bytes != 0 {
            return false;
        }
        self.peak_backlog_bytes = self.peak_backlog_bytes.max(backlog_after);
        if is_congested && packet.mark() {
            self.marks = self.marks.wrapping_add(segments.into());
        }
        true
    }

    fn reset(&mut self) {
        self.counter = Counter::default();
    }

    fn stats(&self) -> Self::Stats {
        let mut counter = self.counter;
        let virtual_backlog_bytes = counter.advance(&self.settings, qdisc::now_ns());
        abi::Stats {
            virtual_backlog_bytes,
            marks: self.marks,
            peak_backlog_bytes: self.peak_backlog_bytes.into(),
            rate: self.settings.rate(),
            rtt_us: self.settings.rtt_us().into(),
            limit: self.settings.limit().into(),
            drain_ppm: self.settings.drain_ppm().into(),
            size: self.settings.size(),
            mark_min: self.settings.mark_min(),
            mark_max: self.settings.mark_max(),
        }
        .to_bytes()
    }
}
