// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Starting, ramping, and senders that do not fill their window.

use super::*;

#[test]
fn a_flow_starts_with_a_tenth_of_the_bdp_and_at_least_ten_packets() {
    assert_near(Flow::new(INTER_US).share(), 0.1, 0.001);
    assert_eq!(Flow::new(INTRA_US).window(), f64::from(10 * MSS));
}

#[test]
fn a_clear_path_is_filled_within_four_rtts_and_no_further() {
    let mut flow = Flow::new(INTER_US);
    assert!(flow.run(4.0).share() > 0.97);
    assert!(flow.run(20.0).share() < 1.0);
}

#[test]
fn a_guessed_line_rate_is_no_limit() {
    let mut flow = Flow::new(INTRA_US);
    flow.config.line_rate_is_limit = false;
    assert!(flow.run(8.0).share() > 4.0);
}

#[test]
fn a_new_flow_ramps_to_the_rate_that_the_marks_imply() {
    let settled = Flow::steady(INTER_US, 0.4, 0.2).run(200.0).share();
    let mut flow = Flow::new(INTER_US);
    flow.marking = 0.2;
    assert_near(flow.run(8.0).share(), settled, 0.15);
    assert_eq!(flow.report().phase, Phase::Steady);
}

#[test]
fn the_increase_speeds_up_once_the_marks_stop() {
    let mut flow = Flow::steady(INTER_US, 0.03, 0.75);
    flow.marking = 0.0;
    assert!(flow.run(24.0).share() > 0.9);
}

#[test]
fn the_window_does_not_grow_while_something_else_is_the_limit() {
    for limit in [Limit::Application, Limit::SendBuffer, Limit::ReceiveWindow] {
        for mut flow in [Flow::new(INTER_US), Flow::steady(INTER_US, 0.2, 0.0)] {
            flow.limit = limit;
            flow.flight = Some(flow.window() * 0.9);
            let before = flow.run(1.1).window();
            assert_eq!(flow.run(50.0).window(), before, "{limit:?}");
        }
    }
}

#[test]
fn a_trickle_does_not_spoil_the_ramp_after_it() {
    let mut flow = Flow::new(INTER_US);
    (flow.limit, flow.flight) = (Limit::Application, Some(f64::from(MSS)));
    flow.run(100.0).idle(2_000_000);
    flow.flight = None;
    assert!(flow.run(4.0).share() > 0.97);
}

#[test]
fn idling_halves_the_window_down_to_the_first_and_never_raises_it() {
    let after = |share, idle_us| {
        let mut flow = Flow::steady(INTER_US, share, 0.0);
        flow.idle(idle_us);
        flow.share()
    };
    assert_near(after(0.8, 100_000), 0.8, 0.001);
    assert_near(after(0.8, 600_000), 0.4, 0.001);
    assert_near(after(0.8, u32::MAX), 0.1, 0.001);
    assert_near(after(0.01, 60_000_000), 0.01, 0.001);
}

#[test]
fn a_message_is_not_smeared_over_the_rtt() {
    let flow = Flow::new(INTER_US);
    let seconds = 262_144.0 / flow.controller.pacing_rate(&flow.config) as f64;
    assert!(seconds < 0.001, "{seconds}");
}

#[test]
fn marks_hold_a_message_to_the_share_that_they_allow() {
    let gain = |marking| {
        let mut flow = Flow::steady(INTER_US, 0.2, marking);
        let bulk = flow.controller.pacing_rate(&flow.config);
        flow.controller.flags.set(DRAINED, true);
        flow.controller.pacing_rate(&flow.config) as f64 / bulk as f64
    };
    assert!(
        gain(0.03) > 3.9 && gain(0.6) < 1.01,
        "{} {}",
        gain(0.03),
        gain(0.6)
    );
}

#[test]
fn marks_leave_a_sender_of_small_messages_its_first_window() {
    let mut flow = Flow::steady(INTRA_US, 0.2, 0.9);
    (flow.limit, flow.flight) = (Limit::Application, Some(f64::from(MSS)));
    assert!(flow.run(5_000.0).share() > 0.19);
}

#[test]
fn a_share_set_by_passing_marks_is_left_sooner_than_a_settled_one() {
    let after = |marked_rounds| {
        let mut flow = Flow::steady(INTER_US, 0.02, 0.9);
        flow.controller.level = 0;
        flow.run(marked_rounds).marking = 0.0;
        flow.share().recip() * flow.run(6.0).share()
    };
    assert!(
        after(2.0) > 6.0 && after(12.0) < 2.5,
        "{} {}",
        after(2.0),
        after(12.0)
    );
}

#[test]
fn a_flow_that_something_else_holds_back_still_obeys_marks() {
    for limit in [Limit::SendBuffer, Limit::ReceiveWindow] {
        let mut flow = Flow::new(INTER_US);
        (flow.limit, flow.flight) = (limit, Some(flow.window()));
        flow.marking = 0.8;
        assert!(flow.run(10.0).share() < 0.07, "{limit:?}");
    }
}
