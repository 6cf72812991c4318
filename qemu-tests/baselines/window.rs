// SPDX-License-Identifier: GPL-2.0

//! What the baselines need to run on TCP, and their papers leave to the transport:
//! a start, a response to loss, pacing, and no growth while the window is unused.

use crate::net::tcp::{Event, ExactEcho, Sample, Sock};
use kernel::prelude::*;

/// The window counts 1/65,536ths of a segment, so that small steps add up.
pub(crate) const SEGMENT: u64 = 1 << 16;
/// With one segment, every acknowledgement would wait for the delayed-ACK timer.
const MIN: u64 = 2 * SEGMENT;
/// Far above any BDP, and low enough that no product with a `u32` below 2^24 overflows.
const MAX: u64 = (1 << 23) * SEGMENT;
/// TCP's initial window.
const INITIAL: u64 = 10 * SEGMENT;
/// Pacing as a percentage of window / RTT: the kernel's own, in slow start and after.
const PACING_PERCENT: [u64; 2] = [200, 120];

/// A congestion window, and the counters that drive it.
#[derive(Clone, Copy, FromBytes)]
pub(crate) struct Window {
    size: u64,
    /// Slow start lasts up to this size.
    threshold: u64,
    /// The size before the last loss.
    prior: u64,
    /// Until this time, further losses belong to the last one.
    recovery_end_us: u64,
    /// The smoothed RTT.
    rtt_us: u32,
    delivered_ce: u32,
    lost: u32,
    echo: ExactEcho,
}

/// What an acknowledgement leaves for the algorithm to act on.
pub(crate) struct Signal {
    /// Segments acknowledged as marked.
    pub(crate) marked: u32,
    /// Whether the window is in use, so that it may grow.
    pub(crate) may_grow: bool,
}

/// A rate times a time, in the window's units.
pub(crate) fn bdp(sk: &Sock<'_>, rate_mbps: u32, rtt_us: u32) -> u64 {
    let bytes = u64::from(rate_mbps) * u64::from(rtt_us) / 8;
    (bytes.saturating_mul(SEGMENT) / u64::from(sk.mss())).min(MAX)
}

impl Window {
    /// Starts in slow start, from this many thousandths of the BDP or from TCP's initial window.
    pub(crate) fn new(sk: &mut Sock<'_>, line_rate_mbps: u32, start_permille: u32) -> Self {
        let rtt_us = sk.min_rtt_us().unwrap_or(1000);
        let size =
            (bdp(sk, line_rate_mbps, rtt_us) * u64::from(start_permille) / 1000).max(INITIAL);
        let (delivered_ce, lost, echo) = (sk.delivered_ce(), sk.lost(), ExactEcho::new(sk));
        let window = Self {
            size,
            threshold: MAX,
            prior: size,
            recovery_end_us: 0,
            rtt_us,
            delivered_ce,
            lost,
            echo,
        };
        sk.start_pacing();
        window.apply(sk);
        window
    }

    /// The size, where [`SEGMENT`] is one segment.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Changes the size and ends slow start.
    pub(crate) fn resize(&mut self, size: u64) {
        self.size = size.clamp(MIN, MAX);
        self.threshold = self.size;
    }

    /// Handles loss and slow start. Outside both, the algorithm gets the signal.
    pub(crate) fn on_ack(&mut self, sk: &Sock<'_>, sample: &Sample) -> Option<Signal> {
        let marked = sk.delivered_ce().wrapping_sub(core::mem::replace(
            &mut self.delivered_ce,
            sk.delivered_ce(),
        ));
        let has_lost = core::mem::replace(&mut self.lost, sk.lost()) != sk.lost();
        if let Some(rtt_us) = sample.rtt_us {
            self.rtt_us = self.rtt_us - self.rtt_us / 8 + rtt_us / 8;
        }
        if has_lost && sk.now_us() >= self.recovery_end_us {
            self.back_off(sk);
            return None;
        }
        // Half is in use throughout slow start, and under pacing the rest may be on its way out.
        let may_grow = 2 * u64::from(sample.prior_in_flight) >= self.size / SEGMENT;
        if self.size >= self.threshold {
            return Some(Signal { marked, may_grow });
        }
        if marked != 0 {
            // The window has doubled since the marked segment left.
            self.resize(self.size / 2);
        } else if may_grow {
            self.size = (self.size + u64::from(sample.acked) * SEGMENT).min(self.threshold);
        }
        None
    }

    fn back_off(&mut self, sk: &Sock<'_>) {
        self.prior = self.size;
        self.recovery_end_us = sk.now_us().saturating_add(2 * u64::from(self.rtt_us));
        self.resize(self.size / 2);
    }

    /// Echoes marks, and starts again after a timeout.
    pub(crate) fn on_event(&mut self, sk: &mut Sock<'_>, event: Event) {
        match event {
            Event::Received { ce } => self.echo.on_received(sk, ce),
            Event::Timeout => {
                self.back_off(sk);
                (self.size, self.lost) = (MIN, sk.lost());
                self.apply(sk);
            }
            Event::TransmitStart => {}
        }
    }

    /// Takes back the response to a loss that was none.
    pub(crate) fn on_undo(&mut self, sk: &mut Sock<'_>) {
        self.resize(self.size.max(self.prior));
        self.apply(sk);
    }

    /// Hands the window and its pacing rate to the stack.
    pub(crate) fn apply(&self, sk: &mut Sock<'_>) {
        sk.set_cwnd((self.size / SEGMENT) as u32);
        let [slow_start, steady] = PACING_PERCENT;
        let percent = if self.size < self.threshold {
            slow_start
        } else {
            steady
        };
        let bytes = self.size.saturating_mul(sk.mss().into()) / SEGMENT;
        sk.set_pacing_rate(bytes.saturating_mul(10_000 * percent) / u64::from(self.rtt_us.max(1)));
    }
}
