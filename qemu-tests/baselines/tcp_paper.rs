// SPDX-License-Identifier: GPL-2.0

//! Algorithm 1 of the Uno paper as printed, with the paper's constants. For the lab only.
//!
//! It has the same start, pacing and response to loss as the other baselines. The paper leaves
//! two values open, and these follow its authors' simulator: the weight of the average, and how
//! much delay counts as none.

#![deny(unsafe_code)]

#[path = "../../kmod/net/mod.rs"]
mod net;
mod window;

use kernel::prelude::*;
use net::tcp::{Algorithm, Event, Registration, Sample, Sock};
use window::{bdp, Window, SEGMENT};

module! {
    type: PaperModule,
    name: "tcp_paper",
    authors: ["The Uno for Linux authors"],
    description: "Algorithm 1 of the Uno paper, as a baseline for the lab",
    license: "GPL",
}

struct PaperModule {
    _registration: Registration,
}

impl kernel::Module for PaperModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _registration: Registration::new::<Paper>(module)?,
        })
    }
}

mod param {
    super::net::param::module_params! {
        /// Sender's line rate in Mb/s (default 10000)
        line_rate_mbps: (1, 10_000, 10_000_000),
        /// RTT inside a datacenter in us, which is the epoch (default 140)
        intra_rtt_us: (1, 140, 1_000_000),
        /// Additive increase per RTT in millionths of the BDP (default 1000)
        alpha_ppm: (1, 1000, 250_000),
        /// 1 compounds the gentle scale, as printed; 0 keeps it at 0.3 (default 1)
        compound: (0, 1, 1),
        /// First window in thousandths of the BDP; 0 is TCP's (default 1000)
        start_permille: (0, 1000, 1000),
    }
}

/// Fractions count millionths.
const ONE: u64 = 1_000_000;
/// An epoch's weight in the average is one in this many.
const AVERAGE_EPOCHS: u64 = 2;
/// An RTT up to this many thousandths of the base RTT counts as no delay.
const NO_DELAY_PERMILLE: u64 = 1055;

#[derive(Clone, Copy, FromBytes)]
struct Paper {
    window: Window,
    /// E, the average marked fraction.
    average: u32,
    scale: u32,
    base_rtt_us: u32,
    epoch_start_us: u32,
    acked: u32,
    marked: u32,
    period_start_us: u32,
    /// The segments acknowledged in all when Quick Adapt's period began.
    period_delivered: u32,
    /// 1 for the period after Quick Adapt has acted.
    is_paused: u32,
}

impl Paper {
    fn on_epoch(&mut self, rtt_us: u32) {
        let fraction = (u64::from(self.marked) * ONE / u64::from(self.acked.max(1))).min(ONE);
        let average = (u64::from(self.average) * (AVERAGE_EPOCHS - 1) + fraction) / AVERAGE_EPOCHS;
        self.average = average as u32;
        if self.marked == 0 || self.is_paused != 0 {
            return;
        }
        let base_us = u64::from(self.base_rtt_us);
        let scale = match u64::from(rtt_us) * 1000 <= base_us * NO_DELAY_PERMILLE {
            true if param::compound.get() == 1 => u64::from(self.scale) * 3 / 10,
            true => ONE * 3 / 10,
            false => ONE,
        };
        self.scale = scale as u32;
        // K is a seventh of the intra-DC BDP, and the line rate cancels out.
        let intra_us = u64::from(param::intra_rtt_us.get());
        let cut = average * 4 * intra_us / (intra_us + 7 * base_us) * scale / ONE;
        let size = self.window.size();
        self.window.resize(size - size * cut.min(ONE) / ONE);
    }

    fn on_quick_adapt(&mut self, sk: &Sock<'_>, may_grow: bool) {
        let before = core::mem::replace(&mut self.period_delivered, sk.delivered());
        let acked = u64::from(sk.delivered().wrapping_sub(before)) * SEGMENT;
        let acts = self.is_paused == 0 && may_grow && acked < self.window.size() / 2;
        if acts {
            self.window.resize(acked);
        }
        self.is_paused = acts.into();
    }
}

impl Algorithm for Paper {
    const NAME: &'static CStr = c"paper";
    const NEEDS_ECN: bool = true;

    fn init(sk: &mut Sock<'_>) -> Self {
        Self {
            window: Window::new(sk, param::line_rate_mbps.get(), param::start_permille.get()),
            average: 0,
            scale: ONE as u32,
            base_rtt_us: sk.min_rtt_us().unwrap_or(u32::MAX),
            epoch_start_us: sk.now_us() as u32,
            acked: 0,
            marked: 0,
            period_start_us: sk.now_us() as u32,
            period_delivered: sk.delivered(),
            is_paused: 1,
        }
    }

    fn on_ack(&mut self, sk: &mut Sock<'_>, sample: &Sample) {
        let now_us = sk.now_us() as u32;
        self.base_rtt_us = self.base_rtt_us.min(sample.rtt_us.unwrap_or(u32::MAX));
        if let Some(signal) = self.window.on_ack(sk, sample) {
            self.acked = self.acked.saturating_add(sample.acked);
            self.marked = self.marked.saturating_add(signal.marked);
            if signal.may_grow {
                let bdp = bdp(sk, param::line_rate_mbps.get(), self.base_rtt_us);
                let alpha = bdp * u64::from(param::alpha_ppm.get()) / ONE;
                let clean = u64::from(sample.acked.saturating_sub(signal.marked));
                let size = self.window.size();
                let gain = alpha.saturating_mul(clean * SEGMENT) / size.max(SEGMENT);
                self.window.resize(size.saturating_add(gain));
            }
            if now_us.wrapping_sub(self.epoch_start_us) >= param::intra_rtt_us.get() {
                self.on_epoch(sample.rtt_us.unwrap_or(self.base_rtt_us));
                (self.epoch_start_us, self.acked, self.marked) = (now_us, 0, 0);
            }
            if now_us.wrapping_sub(self.period_start_us) >= self.base_rtt_us {
                self.on_quick_adapt(sk, signal.may_grow);
                self.period_start_us = now_us;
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
