// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What the controller tells its transport, and the operator.

use super::super::config::MAX_WINDOW_BYTES;
use super::super::diag::{Class, Phase, Report};
use super::mode::FIRST_FLIGHT_PACKETS;
use super::*;

/// Packets allowed in flight beyond the window, for those that wait for a
/// delayed ACK. Without them a small window would not reach its pacing rate.
const SLACK_PACKETS: u64 = 3;
/// The part of the window allowed in flight beyond it, for jitter.
const SLACK_PART: u64 = 16;

/// A sender of messages is paced up to this many times faster.
const MESSAGE_GAIN: u64 = 4;

/// A drain sends this part of what would leave the queue as it is without this flow's bytes.
const DRAIN_GAIN: Num = Num(ONE.0 * 7 / 8);

/// A flow counts as inter-DC from this many times the intra-DC RTT. Only reports use the class.
const INTER_DC_RATIO: u64 = 4;

impl Controller {
    /// The window less what a drain holds back, in units of [`ONE`].
    fn usable_window(&self) -> Num {
        match self.mode() {
            Mode::Draining => self.window() * self.path.unqueued().times(DRAIN_GAIN).max(ONE / 2),
            _ => n(self.window),
        }
    }

    /// The most that may be in flight: the window and some slack, and at least four packets.
    #[inline]
    pub fn window_bytes(&self, config: &Config) -> u64 {
        let mss = config.mss();
        if !self.path.is_known() {
            return (mss * FIRST_FLIGHT_PACKETS).0;
        }
        let window = (self.usable_window() / ONE / self.burst_gain()).min(MAX_WINDOW_BYTES);
        let slack = match self.mode() {
            Mode::Searching => return window.max(mss * (1 + SLACK_PACKETS)).0,
            _ => (window / SLACK_PART + mss * SLACK_PACKETS).max(self.path.batch_bytes() * 5 / 4),
        };
        (window.max(mss) + slack).min(MAX_WINDOW_BYTES).0
    }

    /// The rate to send at, in bytes per second. It is never zero.
    #[inline]
    pub fn pacing_rate(&self, config: &Config) -> u64 {
        if !self.path.is_known() {
            return config.bdp(MILLION).0;
        }
        let mut window = self.usable_window();
        if rule("messages", self.path.sends_messages(), false) && !self.paces_messages_by_window() {
            // Window / RTT would spread a short message over a whole RTT. Such a sender seldom
            // grows its window to the share that the level allows, so it is paced by that share.
            let law = Law::new(config, self, self.signal.level(config, &self.path));
            window = law.fair_window.within(window, window * MESSAGE_GAIN);
        }
        self.per_second(config, window)
    }

    /// The rate that the path has been found to carry, in bytes per second.
    pub fn rate(&self, config: &Config) -> u64 {
        self.per_second(config, self.flight_window() * ONE)
    }

    fn per_second(&self, config: &Config, window: Num) -> u64 {
        // A million is 64 × 15,625. Taking the 64 from the fraction keeps the product in range.
        let rate = window / (ONE / 64) * (MILLION / 64) / self.path.rtt_us();
        let line = config.capacity(MILLION);
        line.map_or(rate, |line| rate.min(line)).max(Num(1)).0
    }

    /// Returns `true` if the path has marked within the last few round trips.
    pub fn is_marked_lately(&self) -> bool {
        self.signal.is_marked()
    }

    /// The state to show to an operator. Only the transport knows the `limit`.
    pub fn report(&self, config: &Config, limit: Limit) -> Report {
        let is_inter = self.path.base_us() >= config.epoch_us() * INTER_DC_RATIO;
        Report {
            base_rtt_us: self.path.base_us().u32(),
            line_rate_mbps: config.line_rate_mbps,
            quick_adapts: self.quick_adapts.into(),
            marked: self.signal.marks().u16(),
            class: if is_inter { Class::Inter } else { Class::Intra },
            phase: match self.mode() {
                Mode::Searching => Phase::Ramp,
                Mode::Following | Mode::Competing => Phase::Steady,
                Mode::Pausing => Phase::Pause,
                Mode::Draining => Phase::Probe,
            },
            limit,
            feedback: config.feedback,
        }
    }
}
