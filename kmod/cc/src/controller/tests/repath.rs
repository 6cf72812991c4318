// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! When a flow asks for another path, and what it makes of the move.

use super::super::repath::Reason;
use super::super::trust::delay::Verdict;
use super::{assert_near, Ack, Flow, Phase, INTER_US, INTRA_US, MSS};

impl Flow {
    /// Acknowledges for a number of RTTs, loses one packet in each if `is_lossy`, and counts moves.
    fn moves(&mut self, rtts: u32, is_lossy: bool) -> u32 {
        let mut step = || {
            self.run(1.0).lose(is_lossy.into());
            u32::from(self.controller.poll_move())
        };
        (0..rtts).map(|_| step()).sum()
    }

    /// A long flow that has just left a path which marks nothing and loses much.
    fn just_moved() -> Self {
        let mut flow = Self::steady(INTER_US, 0.01, 0.0);
        flow.lose(3);
        assert!(flow.controller.poll_move() && !flow.controller.poll_move());
        flow
    }
}

#[test]
fn a_flow_with_a_link_to_itself_stays() {
    assert_eq!(Flow::steady(INTRA_US, 0.9, 0.1).moves(5_000, false), 0);
    assert_eq!(Flow::steady(INTRA_US, 0.9, 0.0).moves(5_000, false), 0);
}

#[test]
fn a_flow_that_shares_its_link_soon_moves_and_moves_in_vain_die_away() {
    let mut flow = Flow::steady(INTRA_US, 0.45, 0.19);
    let [first, later, last] = [500, 20_000, 20_000].map(|rtts| flow.moves(rtts, false));
    assert!(
        first >= 2 && later <= 20 && last <= 5,
        "{first} {later} {last}"
    );
}

#[test]
fn loss_on_every_path_causes_ever_fewer_moves_and_a_healthy_time_undoes_that() {
    let mut flow = Flow::steady(2_000, 0.01, 0.0);
    flow.flight = Some(f64::from(40 * MSS));
    flow.config.line_rate_mbps = 100;
    let [first, _, last] = [20, 1_000, 1_000].map(|rtts| flow.moves(rtts, true));
    assert!(first >= 3 && last <= 3, "{first} {last}");
    flow.moves(2_000, false);
    assert_eq!(flow.moves(1, true), 1);
}

#[test]
fn one_loss_in_a_large_window_is_no_reason_to_move() {
    assert_eq!(Flow::steady(INTER_US, 0.9, 0.0).moves(5, true), 0);
}

#[test]
fn packets_that_the_new_path_overtakes_are_not_lost() {
    let phase_after = |rtt_us| {
        let mut flow = Flow::just_moved();
        flow.run(1.0);
        let ack = Ack {
            lost_bytes: 20 * MSS,
            rtt_us: Some(rtt_us),
            ..flow.event()
        };
        flow.controller.on_ack(&flow.config, &ack);
        flow.report().phase
    };
    assert_eq!(phase_after(INTER_US * 2 / 3), Phase::Steady);
    assert_eq!(phase_after(INTER_US), Phase::Pause);
}

#[test]
fn a_longer_new_path_is_no_queue_and_the_flow_looks_further() {
    let mut flow = Flow::just_moved();
    let before = flow.run(1.0).share();
    flow.rtt_us += 5_000;
    assert!(flow.run(5.0).share() >= before, "{before} {}", flow.share());
    assert_ne!(flow.moves(10, false), 0);
}

#[test]
fn steps_after_moves_add_less_than_half_to_the_floor_and_nothing_after_a_drain() {
    let floor_after_steps = |verdict| {
        let mut flow = Flow::steady(INTER_US, 0.9, 0.0);
        for _ in 0..6 {
            flow.controller.update(|state| {
                state.repath.on_moved(Reason::Crowded);
                state.trust.delay.verdict = verdict;
            });
            flow.rtt_us += INTER_US / 5;
            flow.run(0.5);
        }
        flow.controller.unpack().trust.delay.floor_us.0 as f64 / f64::from(INTER_US)
    };
    assert_near(floor_after_steps(Verdict::Untested), 1.4, 0.01);
    assert_near(floor_after_steps(Verdict::Answers), 1.0, 0.01);
}

#[test]
fn a_flow_that_lands_on_its_slow_link_again_moves_again_at_once() {
    let mut flow = Flow::steady(INTER_US, 0.9, 0.0);
    flow.rtt_us += 5_000;
    assert!(flow.moves(9, false) >= 3);
}

#[test]
fn only_a_few_timeouts_on_paths_without_congestion_keep_the_window() {
    let time_out = |flow: &mut Flow| {
        let now_us = flow.event().now_us;
        flow.controller.on_timeout_with_move(&flow.config, now_us);
        flow.window()
    };
    let mut calm = Flow::steady(INTER_US, 0.5, 0.0);
    let before = calm.window();
    assert_near(time_out(&mut calm), before, 0.001);
    assert!([(); 3].map(|()| time_out(&mut calm))[2] <= f64::from(MSS));
    assert!(time_out(&mut Flow::steady(INTER_US, 0.1, 0.5)) <= f64::from(MSS));
}
