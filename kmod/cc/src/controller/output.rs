// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What the controller tells its transport, and the operator.

use super::super::config::MAX_WINDOW_BYTES;
use super::super::diag::{Class, Report};
use super::super::num::MILLION;
use super::*;

/// Packets allowed in flight beyond the window, for those that wait for a
/// delayed ACK. Without them a small window would not reach its pacing rate.
const SLACK_PACKETS: u64 = 3;
/// The part of the window allowed in flight beyond it, for jitter.
const SLACK_PART: u64 = 16;

/// A sender that runs dry is paced this many times faster, since
/// window / RTT would smear a short message over a whole RTT.
const MESSAGE_GAIN: u64 = 4;
/// On a congested path, only this much of the window counts towards that, or its fair share.
const CONGESTED_BURST_BYTES: Num = Num(64 << 10);

/// A flow counts as inter-DC from this many times the intra-DC RTT. Only reports use the class.
const INTER_DC_RATIO: u64 = 4;

impl Controller {
    /// The window less what a probe holds back, in units of [`ONE`].
    pub(super) fn usable_window(&self) -> Num {
        match self.phase() {
            Phase::Probe => n(self.window) * n(self.level) / 256,
            _ => n(self.window),
        }
    }

    /// The most that may be in flight: the window and a little slack, and at least four packets.
    #[inline]
    pub fn window_bytes(&self, config: &Config) -> u64 {
        if !self.rtt.is_known() {
            return (config.mss() * INITIAL_PACKETS).0;
        }
        let window = (self.usable_window() / ONE).min(MAX_WINDOW_BYTES);
        (window.max(config.mss()) + window / SLACK_PART + config.mss() * SLACK_PACKETS).0
    }

    /// The rate to send at, in bytes per second. It is never zero.
    #[inline]
    pub fn pacing_rate(&self, config: &Config) -> u64 {
        if !self.rtt.is_known() {
            return config.bdp(MILLION).0;
        }
        let mut window = self.usable_window();
        if self.flags.has(DRAINED) {
            window = window.max(self.message_window(config, window));
        }
        // A million is 64 × 15,625. Taking the 64 from the fraction keeps the product in range.
        let rate = window / (ONE / 64) * (MILLION / 64) / self.rtt.current_us();
        config
            .capacity(MILLION)
            .map_or(rate, |line| rate.min(line))
            .max(Num(1))
            .0
    }

    /// The window, in units of [`ONE`], that a sender of messages is paced by.
    fn message_window(&self, config: &Config, window: Num) -> Num {
        let cautious = window.min(CONGESTED_BURST_BYTES * ONE) * MESSAGE_GAIN;
        if self.flags.has(DROPS) {
            return cautious;
        }
        if !self.marks.are_recent() {
            return window.max(self.initial_window(config) * ONE) * MESSAGE_GAIN;
        }
        // Such a sender seldom grows its window to the share that the marks allow.
        (self.law(config).fair_window(&self.marks) * ONE).within(cautious, window * MESSAGE_GAIN)
    }

    /// Whether the path has marked within the last few round trips.
    pub fn is_marked_lately(&self) -> bool {
        self.marks.are_recent()
    }

    /// The state to show to an operator. Only the transport knows the `limit`.
    pub fn report(&self, config: &Config, limit: Limit) -> Report {
        let is_inter = self.rtt.base_us() >= config.epoch_us() * INTER_DC_RATIO;
        Report {
            base_rtt_us: self.rtt.base_us().u32(),
            line_rate_mbps: config.line_rate_mbps,
            quick_adapts: self.quick_adapts.into(),
            marked: self.marks.average().u16(),
            class: if is_inter { Class::Inter } else { Class::Intra },
            phase: self.phase(),
            limit,
            feedback: config.feedback,
        }
    }
}
