// SPDX-License-Identifier: GPL-2.0

//! Gemini (Zeng et al., ICNP 2019), as the Uno paper simulates it. For the lab only.
//!
//! Once per RTT the window is cut by the larger of two fractions: the average marked
//! fraction times 4K/(K+BDP) if there was a mark, and a tenth if even the least RTT
//! was a threshold above the base. With neither, it grows by a fixed step.

#![deny(unsafe_code)]

#[path = "../../kmod/net/mod.rs"]
mod net;
mod window;

use kernel::prelude::*;
use net::tcp::{Algorithm, Event, Registration, Sample, Sock};
use window::{bdp, Window};

module! {
    type: GeminiModule,
    name: "tcp_gemini",
    authors: ["The Uno for Linux authors"],
    description: "Gemini, as a baseline for the lab",
    license: "GPL",
}

struct GeminiModule {
    _registration: Registration,
}

impl kernel::Module for GeminiModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _registration: Registration::new::<Gemini>(module)?,
        })
    }
}

mod param {
    super::net::param::module_params! {
        /// Sender's line rate in Mb/s (default 10000)
        line_rate_mbps: (1, 10_000, 10_000_000),
        /// RTT inside a datacenter in us; K is a seventh of its BDP (default 140)
        intra_rtt_us: (1, 140, 1_000_000),
        /// RTT between datacenters in us, whose BDP scales the increase (default 20000)
        inter_rtt_us: (1, 20_000, 10_000_000),
        /// Queueing delay in us that counts as congestion (default 1000)
        threshold_us: (1, 1000, 10_000_000),
        /// First window in thousandths of the BDP; 0 is TCP's (default 1000)
        start_permille: (0, 1000, 1000),
    }
}

/// Fractions count millionths.
const ONE: u64 = 1_000_000;
/// The increase per RTT, as a fraction of the inter-DC BDP.
const INCREASE: u64 = 240;
/// The cut for delay.
const DELAY_CUT: u64 = ONE / 10;
/// A round's weight in the average is one in this many, as in DCTCP.
const AVERAGE_ROUNDS: u64 = 16;

#[derive(Clone, Copy, FromBytes)]
struct Gemini {
    window: Window,
    /// The average marked fraction.
    average: u64,
    /// The round ends when this many segments have been acknowledged in all.
    round_end: u32,
    acked: u32,
    marked: u32,
    least_rtt_us: u32,
    base_rtt_us: u32,
}

impl Gemini {
    fn start_round(&mut self, sk: &Sock<'_>, in_flight: u32) {
        self.round_end = sk.delivered().wrapping_add(in_flight);
        (self.acked, self.marked, self.least_rtt_us) = (0, 0, u32::MAX);
    }

    fn end_round(&mut self, sk: &Sock<'_>, may_grow: bool) {
        let fraction = (u64::from(self.marked) * ONE / u64::from(self.acked.max(1))).min(ONE);
        self.average = (self.average * (AVERAGE_ROUNDS - 1) + fraction) / AVERAGE_ROUNDS;
        // K and the BDP share the line rate, which leaves their RTTs.
        let intra_us = u64::from(param::intra_rtt_us.get());
        let mark_cut = self.average * 4 * intra_us / (intra_us + 7 * u64::from(self.base_rtt_us));
        let late_us = self.base_rtt_us.saturating_add(param::threshold_us.get());
        let is_late = self.least_rtt_us > late_us && self.least_rtt_us != u32::MAX;

        let size = self.window.size();
        if self.marked != 0 || is_late {
            let cut = u64::max(
                if self.marked != 0 { mark_cut } else { 0 },
                if is_late { DELAY_CUT } else { 0 },
            );
            self.window.resize(size - size * cut.min(ONE) / ONE);
        } else if may_grow {
            self.window.resize(
                size + bdp(sk, param::line_rate_mbps.get(), param::inter_rtt_us.get()) * INCREASE
                    / ONE,
            );
        }
    }
}

impl Algorithm for Gemini {
    const NAME: &'static CStr = c"gemini";
    const NEEDS_ECN: bool = true;

    fn init(sk: &mut Sock<'_>) -> Self {
        Self {
            window: Window::new(sk, param::line_rate_mbps.get(), param::start_permille.get()),
            average: ONE,
            round_end: sk.delivered(),
            acked: 0,
            marked: 0,
            least_rtt_us: u32::MAX,
            base_rtt_us: sk.min_rtt_us().unwrap_or(u32::MAX),
        }
    }

    fn on_ack(&mut self, sk: &mut Sock<'_>, sample: &Sample) {
        self.least_rtt_us = self.least_rtt_us.min(sample.rtt_us.unwrap_or(u32::MAX));
        self.base_rtt_us = self.base_rtt_us.min(self.least_rtt_us);
        let in_flight = sample.prior_in_flight.saturating_sub(sample.acked);
        match self.window.on_ack(sk, sample) {
            None => self.start_round(sk, in_flight),
            Some(signal) => {
                self.acked = self.acked.saturating_add(sample.acked);
                self.marked = self.marked.saturating_add(signal.marked);
                // The counter wraps around, so a small difference means that it has passed the end.
                if (1..=u32::MAX / 2).contains(&sk.delivered().wrapping_sub(self.round_end)) {
                    self.end_round(sk, signal.may_grow);
                    self.start_round(sk, in_flight);
                }
            }
        }
        self.window.apply(sk);
    }

    fn on_event(&mut self, sk: &mut Sock<'_>, event: Event) {
        self.window.on_event(sk, event);
    }

    fn on_undo(&mut self, sk: &mut Sock<'_>) {
        self.window.on_undo(sk);
    }
}
