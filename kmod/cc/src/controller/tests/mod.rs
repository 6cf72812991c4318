// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The controller's rules, one at a time, against a scripted stream of ACKs.

mod algorithm1;
mod limits;
mod loss;
mod properties;
mod repath;
mod signals;
mod trust;

use super::super::diag::{Feedback, Ignored, Limit, Phase, Report};
use super::super::num::{n, Num, ONE};
use super::super::{Config, Params};
use super::growth::Growth;
use super::mode::Mode;
use super::rule::RULE_OFF;
use super::{Ack, Controller, Detail};

const MSS: u32 = 4_000;
const INTRA_US: u32 = 140;
const INTER_US: u32 = 20_000;

/// A 10 Gb/s sender whose ACKs arrive one per packet, at its pacing rate.
#[derive(Clone)]
struct Flow {
    controller: Controller,
    config: Config,
    now_us: f64,
    rtt_us: u32,
    /// The fraction of packets marked, evenly spread.
    marking: f64,
    mark_credit: f64,
    limit: Limit,
    /// What the sender keeps in flight, if not its window.
    flight: Option<f64>,
}

impl Flow {
    /// Just past the handshake.
    fn new(rtt_us: u32) -> Self {
        let config = Config {
            params: Params::default(),
            line_rate_mbps: 10_000,
            line_rate_is_limit: true,
            mss: MSS,
            feedback: Feedback::Exact,
        };
        let mut controller = Controller::default();
        controller.on_ack(
            &config,
            &Ack {
                rtt_us: Some(rtt_us),
                ..Ack::default()
            },
        );
        let limit = Limit::Network;
        Self {
            controller,
            config,
            now_us: 0.0,
            rtt_us,
            marking: 0.0,
            mark_credit: 0.0,
            limit,
            flight: None,
        }
    }

    /// In [`Phase::Steady`] at a share of the line, having long seen `marking`.
    fn steady(rtt_us: u32, share: f64, marking: f64) -> Self {
        let mut flow = Self {
            marking,
            ..Self::new(rtt_us)
        };
        let window = (flow.bdp() * share * ONE.0 as f64) as u64;
        while flow.now_us < 8.0 * f64::from(rtt_us) + 20_000.0 {
            flow.controller.update(|state| {
                (state.window, state.mode) = (Num(window), Mode::Following);
                state.growth = Growth::default();
            });
            flow.ack();
        }
        flow.controller.update(|state| state.window = Num(window));
        flow
    }

    fn bdp(&self) -> f64 {
        f64::from(self.config.line_rate_mbps) * f64::from(self.rtt_us) / 8.0
    }

    fn window(&self) -> f64 {
        let state = self.controller.unpack();
        (state.window / state.burst_gain()).0 as f64 / ONE.0 as f64
    }

    fn share(&self) -> f64 {
        self.window() / self.bdp()
    }

    /// The pacing rate as a share of the line. During a search that is the rate of the bursts.
    fn paced_share(&self) -> f64 {
        self.share() * self.controller.unpack().burst_gain() as f64
    }

    fn report(&self) -> Report {
        self.controller.report(&self.config, self.limit)
    }

    fn event(&self) -> Ack {
        let in_flight_bytes = self.flight.unwrap_or(self.window()) as u64;
        Ack {
            now_us: self.now_us as u64 as u32,
            in_flight_bytes,
            limit: self.limit,
            ..Ack::default()
        }
    }

    fn ack(&mut self) {
        self.now_us +=
            f64::from(MSS) * f64::from(self.rtt_us) / self.flight.unwrap_or(self.window());
        self.mark_credit += self.marking;
        let marked_bytes = if self.mark_credit >= 1.0 { MSS } else { 0 };
        self.mark_credit = self.mark_credit.fract();
        let ack = Ack {
            acked_bytes: MSS,
            marked_bytes,
            rtt_us: Some(self.rtt_us),
            ..self.event()
        };
        self.controller.on_ack(&self.config, &ack);
    }

    fn lose(&mut self, packets: u32) {
        self.controller.on_ack(
            &self.config,
            &Ack {
                lost_bytes: packets * MSS,
                ..self.event()
            },
        );
    }

    fn start_round(&mut self) {
        let ack = self.event();
        (self.controller).update(|state| state.path.start_round(&ack, state.whole_window()));
    }

    /// Acknowledges for a number of RTTs.
    fn run(&mut self, rtts: f64) -> &mut Self {
        let end_us = self.now_us + rtts * f64::from(self.rtt_us);
        while self.now_us < end_us {
            self.ack();
        }
        self
    }

    fn idle(&mut self, idle_us: u32) {
        self.limit = Limit::Application;
        self.ack();
        self.limit = Limit::Network;
        self.now_us += f64::from(idle_us);
        self.controller
            .on_idle_restart(&self.config, self.event().now_us, idle_us);
    }
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value / expected - 1.0).abs() <= tolerance,
        "{value} is not within {tolerance} of {expected}"
    );
}

/// The rules about a transport's inputs. The packet-level model ablates the others.
#[test]
fn each_rule_about_inputs_is_needed() {
    let cases: [(_, fn()); 4] = [
        (
            "idle floor",
            trust::delay_that_came_while_the_flow_was_idle_is_no_queue,
        ),
        (
            "old loss",
            loss::only_packets_that_left_after_a_timeout_can_end_its_search,
        ),
        (
            "think time",
            trust::an_ack_that_waited_for_the_servers_answer_is_no_queue,
        ),
        (
            "validation",
            limits::the_window_stays_within_twice_what_something_else_lets_the_flow_send,
        ),
    ];
    for (rule, test) in cases {
        RULE_OFF.set(rule);
        assert!(
            std::panic::catch_unwind(test).is_err(),
            "no test needs the rule `{rule}`"
        );
    }
}
