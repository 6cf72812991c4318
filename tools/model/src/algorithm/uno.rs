//! The controller under test, driven as `tcp_uno` drives it.

use super::{Control, Feedback, Host};
use crate::cc::diag::{self, Limit};
use crate::cc::tcp::{OVERRUN_MEMORY_MS, is_overrun};
use crate::cc::{Ack, Config, Controller, Detail, Params};
use crate::sender::INITIAL_RECEIVE_WINDOW;
use crate::setup::{MS, Network, US};
use std::fmt;

pub struct Uno {
    config: Config,
    controller: Controller,
    host: Host,
    delivered: u64,
    lost: u64,
}

fn us(time: u64) -> u32 {
    (time / US) as u32
}

impl Uno {
    pub fn new(network: &Network, now: u64, rtt: u64, host: Host) -> Self {
        let config = Config {
            params: Params::default(),
            line_rate_mbps: network.line_mbps.unwrap_or(Config::NOMINAL_LINE_RATE_MBPS),
            line_rate_is_limit: network.line_mbps.is_some(),
            mss: network.mss,
            feedback: diag::Feedback::Exact,
        };
        let handshake = Ack {
            now_us: us(now),
            rtt_us: Some(us(rtt)),
            in_flight_bytes: INITIAL_RECEIVE_WINDOW,
            limit: Limit::ReceiveWindow,
            ..Ack::default()
        };
        let mut controller = Controller::default();
        let is_recent = |at| now < at + u64::from(OVERRUN_MEMORY_MS) * MS;
        let detail = Detail {
            was_overrun: host.0.get().is_some_and(is_recent),
            ..Detail::default()
        };
        controller.on_detailed_ack(&config, &handshake, &detail);
        Self {
            config,
            controller,
            host,
            delivered: 0,
            lost: 0,
        }
    }
}

impl Control for Uno {
    fn on_feedback(&mut self, feedback: &Feedback) {
        (self.delivered, self.lost) = (self.delivered + feedback.acked, self.lost + feedback.lost);
        if feedback.lost != 0 && is_overrun(self.lost as u32, self.delivered as u32) {
            self.host.0.set(Some(feedback.now));
        }
        let bytes = |packets| packets * u64::from(self.config.mss);
        let ack = Ack {
            now_us: us(feedback.now),
            acked_bytes: bytes(feedback.acked) as u32,
            marked_bytes: bytes(feedback.marked) as u32,
            lost_bytes: bytes(feedback.lost) as u32,
            rtt_us: feedback.rtt.map(us),
            in_flight_bytes: bytes(feedback.in_flight),
            limit: feedback.limit,
        };
        let detail = Detail {
            lost_sent_us: Some(us(feedback.lost_sent)),
            ..Detail::default()
        };
        let (period_us, mss) = (self.config.params.intra_rtt_us, self.config.mss);
        if !self.controller.on_routine_ack(&ack, period_us, mss) {
            self.controller.on_detailed_ack(&self.config, &ack, &detail);
        }
    }

    fn on_timeout(&mut self, now: u64) {
        self.controller.on_timeout_at(&self.config, us(now));
    }

    fn on_undo(&mut self) {
        self.controller.on_undo(&self.config);
    }

    fn on_idle_restart(&mut self, now: u64, idle: u64) {
        (self.controller).on_idle_restart(&self.config, us(now), us(idle));
    }

    fn allowance(&self) -> (f64, f64) {
        let mss = f64::from(self.config.mss);
        let window = self.controller.window_bytes(&self.config);
        let rate = self.controller.pacing_rate(&self.config);
        (window as f64 / mss, rate as f64 / mss)
    }

    fn burst_seconds(&self) -> f64 {
        if self.controller.is_marked_lately() {
            1e-4
        } else {
            1e-3
        }
    }
}

impl fmt::Debug for Uno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.controller.fmt(f)
    }
}
