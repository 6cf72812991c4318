// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Loss, timeout and undo.

use super::*;

/// Half of the line, on a path that does not mark and whose queue doubles the RTT.
fn queued() -> Flow {
    let mut flow = Flow::steady(2_000, 0.5, 0.0);
    while flow.rtt_us < 4_000 {
        flow.rtt_us += 100;
        flow.run(0.1);
    }
    flow
}

#[test]
fn loss_behind_a_queue_cuts_once_per_rtt() {
    let mut flow = queued();
    let before = flow.window();
    for _ in 0..5 {
        flow.lose(1);
        flow.run(0.1);
    }
    assert_near(flow.window(), 0.7 * before, 0.01);
    flow.run(0.6).lose(1);
    assert_near(flow.window(), 0.49 * before, 0.01);
}

/// The share left after losing one packet in `period` for 50 RTTs, with no queue.
fn share_after_losing(period: u32) -> f64 {
    let mut flow = Flow::steady(2_000, 0.9, 0.0);
    while flow.now_us < 100_000.0 {
        (0..period).for_each(|_| flow.ack());
        flow.lose(1);
    }
    flow.share()
}

#[test]
fn light_loss_without_a_queue_is_not_congestion() {
    assert!(share_after_losing(100) > 0.9);
}

#[test]
fn heavy_loss_is_congestion_even_without_a_queue() {
    assert!(share_after_losing(20) < 0.3);
}

#[test]
fn after_loss_the_window_climbs_back_along_cubics_curve() {
    let mut flow = Flow::steady(INTER_US, 0.2, 0.0);
    let before = flow.window();
    flow.lose(20);
    let packets_cut = (before - flow.window()) / f64::from(MSS);
    let plateau_rtts = (packets_cut / 0.4).cbrt() / 0.02;
    // Halfway there in time, a cubic has an eighth left to go.
    let left = (before - flow.run(plateau_rtts / 2.0).window()) / f64::from(MSS);
    assert_near(left, packets_cut / 8.0, 0.15);
}

#[test]
fn a_timeout_falls_to_one_packet_and_ramps_back_to_most_of_the_window() {
    let mut flow = Flow::steady(INTER_US, 0.5, 0.0);
    flow.controller.on_timeout(&flow.config);
    assert_eq!(flow.window(), f64::from(MSS));
    flow.controller.on_timeout(&flow.config);
    assert_near(flow.run(15.0).share(), 0.35, 0.12);
}

#[test]
fn undo_restores_the_window_once_and_no_more() {
    for cut in [
        |flow: &mut Flow| flow.lose(1),
        |flow: &mut Flow| flow.controller.on_timeout(&flow.config),
    ] {
        let mut flow = queued();
        let before = flow.window();
        cut(&mut flow);
        assert!(flow.window() < 0.8 * before);
        for _ in 0..2 {
            flow.controller.on_undo(&flow.config);
            assert!(flow.window() <= before && flow.window() > 0.99 * before);
        }
    }
}

#[test]
fn undo_does_not_take_back_what_marks_have_confirmed() {
    let mut flow = queued();
    flow.lose(1);
    flow.marking = 1.0;
    let before = flow.run(3.0).window();
    flow.controller.on_undo(&flow.config);
    assert_eq!(flow.window(), before);
}

#[test]
fn idle_time_does_not_move_along_the_curve() {
    let mut busy = Flow::steady(INTER_US, 0.2, 0.0);
    busy.lose(20);
    busy.run(2.0);
    let mut rested = busy.clone();
    rested.idle(400_000);
    assert_near(rested.run(5.0).window(), busy.run(5.0).window(), 0.001);
}

#[test]
fn quick_adapt_follows_a_loss_that_proves_to_be_a_collapse() {
    let mut flow = Flow::steady(INTER_US, 0.5, 0.0);
    flow.lose(20);
    flow.flight = Some(flow.window() / 10.0);
    flow.run(0.5).lose(20);
    assert_eq!(flow.run(0.6).report().quick_adapts, 1);
    assert!(flow.share() < 0.05, "{}", flow.share());
}
