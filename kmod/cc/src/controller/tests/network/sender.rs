// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! A paced TCP sender under the controller, or under CUBIC. It has no timeouts.

use super::model::{Flow, MS, US};
use crate::diag::Limit;
use crate::{Ack, Config, Controller};

/// The peer's receive window starts at this, and grows by what it receives.
const INITIAL_RECEIVE_WINDOW: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Feedback {
    Acked {
        sent: u64,
        packets: u32,
        is_marked: bool,
    },
    Lost,
}

/// RFC 9438, in packets and seconds.
#[derive(Default)]
struct Cubic {
    window: f64,
    /// The window before the last cut, and the time of that cut.
    cut: Option<(f64, f64)>,
    reno_window: f64,
    rtt: f64,
}

impl Cubic {
    fn on_ack(&mut self, now: f64, packets: f64, rtt: f64) {
        self.rtt = rtt;
        let Some((peak, at)) = self.cut else {
            return self.window += packets;
        };
        let target = peak + 0.4 * (now - at - (peak * 0.75).cbrt()).powi(3);
        self.reno_window += 0.53 * packets / self.window;
        self.window += packets * (target / self.window - 1.0).clamp(0.0, 0.5);
        self.window = self.window.max(self.reno_window);
    }

    fn on_loss(&mut self, now: f64) {
        if self.cut.is_none_or(|(_, at)| now > at + self.rtt) {
            self.cut = Some((self.window, now));
            self.window = (self.window * 0.7).max(4.0);
            self.reno_window = self.window;
        }
    }
}

pub(super) struct Sender {
    config: Config,
    flow: Flow,
    controller: Controller,
    cubic: Cubic,
    written_at: Option<u64>,
    unsent_packets: u64,
    in_flight: u64,
    last_send: u64,
    next_send: u64,
    pub(super) delivered: u64,
    pub(super) is_timer_set: bool,
}

impl Sender {
    /// Just past the handshake.
    pub(super) fn new(config: Config, flow: Flow) -> Self {
        let mut controller = Controller::default();
        let handshake = Ack {
            now_us: (flow.start / US) as u32,
            rtt_us: Some((flow.rtt / US) as u32),
            in_flight_bytes: INITIAL_RECEIVE_WINDOW,
            limit: Limit::ReceiveWindow,
            ..Ack::default()
        };
        controller.on_ack(&config, &handshake);
        Self {
            config,
            flow,
            controller,
            cubic: Cubic {
                window: 10.0,
                rtt: flow.rtt as f64 / 1e9,
                ..Cubic::default()
            },
            written_at: None,
            unsent_packets: 0,
            in_flight: 0,
            last_send: flow.start,
            next_send: 0,
            delivered: 0,
            is_timer_set: false,
        }
    }

    fn mss(&self) -> u64 {
        self.config.mss.into()
    }

    fn receive_window(&self) -> u64 {
        INITIAL_RECEIVE_WINDOW + self.delivered
    }

    pub(super) fn has_more(&self) -> bool {
        self.unsent_packets != 0
    }

    pub(super) fn write(&mut self, now: u64) {
        if self.written_at.is_none() {
            let idle_us = ((now - self.last_send) / US) as u32;
            (self.controller).on_idle_restart(&self.config, (now / US) as u32, idle_us);
            self.written_at = Some(now);
        }
        self.unsent_packets += self.flow.bytes.div_ceil(self.mss());
    }

    /// Returns the time of the write, if this completes it.
    pub(super) fn on_feedback(&mut self, now: u64, feedback: Feedback) -> Option<u64> {
        let mut ack = Ack {
            now_us: (now / US) as u32,
            in_flight_bytes: self.in_flight,
            ..Ack::default()
        };
        match feedback {
            Feedback::Lost => {
                self.unsent_packets += u64::from(now < self.flow.stop);
                ack.lost_bytes = self.config.mss;
                self.cubic.on_loss(now as f64 / 1e9);
            }
            Feedback::Acked {
                sent,
                packets,
                is_marked,
            } => {
                ack.acked_bytes = packets * self.config.mss;
                ack.marked_bytes = ack.acked_bytes * u32::from(is_marked);
                ack.rtt_us = Some(((now - sent) / US) as u32);
                (self.cubic).on_ack(now as f64 / 1e9, packets.into(), (now - sent) as f64 / 1e9);
            }
        }
        ack.limit = if !self.has_more() {
            Limit::Application
        } else if self.in_flight + self.mss() > self.receive_window() {
            Limit::ReceiveWindow
        } else {
            Limit::Network
        };
        self.controller.on_ack(&self.config, &ack);
        self.in_flight -= u64::from(ack.acked_bytes + ack.lost_bytes);
        self.delivered += u64::from(ack.acked_bytes);
        let is_done = !self.has_more() && self.in_flight == 0;
        self.written_at.take_if(|_| is_done)
    }

    /// The window, and the pacing rate in bytes per second.
    fn allowance(&self) -> (u64, u64) {
        if !self.flow.is_cubic {
            let (controller, config) = (&self.controller, &self.config);
            return (
                controller.window_bytes(config),
                controller.pacing_rate(config),
            );
        }
        let window = self.cubic.window * self.mss() as f64;
        (window as u64, (2.0 * window / self.cubic.rtt) as u64)
    }

    /// Returns whether a packet leaves now, and when to try again.
    pub(super) fn send(&mut self, now: u64) -> (bool, Option<u64>) {
        if now >= self.flow.stop {
            self.unsent_packets = 0;
        }
        if !self.has_more() || self.is_timer_set {
            return (false, None);
        }
        let (window, rate) = self.allowance();
        if self.in_flight + self.mss() > window.min(self.receive_window()) {
            return (false, None);
        }
        let is_due = now >= self.next_send;
        if is_due {
            self.unsent_packets -= 1;
            self.in_flight += self.mss();
            self.last_send = now;
            self.next_send = now + self.mss() * 1_000 * MS / rate;
        }
        self.is_timer_set = true;
        (is_due, Some(self.next_send))
    }
}
