// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The fixed-point controller beside Algorithm 1 in floating point.

use super::*;

/// The paper's OnAck and OnEpoch, with a flat gentle scale.
struct Paper {
    window: f64,
    average: f64,
    alpha: f64,
    factor: f64,
    rtt_us: f64,
}

impl Paper {
    fn like(flow: &Flow) -> Self {
        let params = flow.config.params;
        let whole = |ppm: u32| f64::from(ppm) / 1e6;
        let k = whole(params.k_ppm) * flow.bdp() * f64::from(INTRA_US) / f64::from(flow.rtt_us);
        Self {
            window: flow.window(),
            average: flow.marking,
            alpha: whole(params.alpha_ppm) * flow.bdp(),
            factor: 4.0 * k / (k + flow.bdp()) * whole(params.gentle_ppm),
            rtt_us: flow.rtt_us.into(),
        }
    }

    fn run(&mut self, rtts: f64, marking: f64) -> f64 {
        let epoch_us = f64::from(INTRA_US);
        for _ in 0..(rtts * self.rtt_us / epoch_us) as u32 {
            let acked = self.window * epoch_us / self.rtt_us;
            self.window += self.alpha * acked * (1.0 - marking) / self.window;
            self.average += (marking - self.average) / 2.0;
            if marking > 0.0 {
                self.window *= 1.0 - self.average * self.factor;
            }
        }
        self.window
    }
}

#[test]
fn the_window_follows_the_paper_through_80_rtts() {
    RULE_OFF.set("resume");
    for (alpha_ppm, gentle_ppm) in [(1_000, 1_000_000), (1_000, 300_000), (5_000, 300_000)] {
        for (rtt_us, share, marking) in
            [(20_000, 0.5, 0.02), (20_000, 0.2, 0.04), (2_000, 0.8, 0.03)]
        {
            let mut flow = Flow::steady(rtt_us, share, marking);
            flow.config.params = Params {
                alpha_ppm,
                gentle_ppm,
                damping_ppm: 0,
                ..Params::default()
            };
            let mut paper = Paper::like(&flow);
            // The controller walks the paper's curve, at a speed of the unmarked fraction.
            for _ in 0..8 {
                assert_near(
                    flow.run(10.0).window(),
                    paper.run(10.0 * (1.0 - marking), marking),
                    0.02,
                );
            }
        }
    }
}

#[test]
fn the_window_settles_where_the_paper_does_under_any_marking() {
    for marking in [0.15, 0.3, 0.5, 0.8] {
        let mut flow = Flow::steady(5_000, 0.3, marking);
        let mut paper = Paper::like(&flow);
        assert_near(flow.run(400.0).window(), paper.run(400.0, marking), 0.04);
    }
}

#[test]
fn flows_of_any_rtt_settle_at_one_rate() {
    let settled = |rtt_us| Flow::steady(rtt_us, 0.5, 0.25).run(600.0).share();
    for rtt_us in [INTRA_US, 1_000] {
        assert_near(settled(rtt_us), settled(10_000), 0.05);
    }
}

#[test]
fn an_unmarked_rtt_adds_alpha_of_the_bdp() {
    RULE_OFF.set("resume");
    let mut flow = Flow::steady(INTER_US, 0.8, 0.0);
    assert_near(flow.run(1.0).share() - 0.8, 0.017, 0.03);
}

#[test]
fn decreases_come_at_most_once_per_epoch_whatever_the_rtt() {
    for rtt_us in [INTRA_US, INTER_US] {
        let mut flow = Flow::steady(rtt_us, 0.9, 1.0);
        let mut decreases_us = Vec::new();
        while decreases_us.len() < 10 {
            let before = flow.window();
            flow.ack();
            if flow.window() < before {
                decreases_us.push(flow.event().now_us);
            }
        }
        for pair in decreases_us.windows(2) {
            assert!(
                (INTRA_US..INTRA_US + 20).contains(&(pair[1] - pair[0])),
                "{decreases_us:?}"
            );
        }
    }
}
