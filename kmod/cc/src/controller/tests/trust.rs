// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Signals that do not answer to the flow's rate.

use super::*;

#[test]
fn marks_on_every_packet_are_ignored_until_they_stop() {
    let mut flow = Flow::steady(INTER_US, 0.01, 1.0);
    assert!(flow.run(50.0).share() < 0.01);
    assert_eq!(flow.controller.ignored(), Ignored::default());
    assert!(flow.run(100.0).share() > 0.9);
    assert_eq!(flow.controller.ignored(), Ignored::MARKS);
    flow.marking = 0.0;
    assert_eq!(flow.run(10.0).controller.ignored(), Ignored::default());
}

#[test]
fn a_longer_route_costs_a_few_rtts() {
    let mut flow = Flow::steady(INTER_US, 0.9, 0.0);
    flow.run(10.0).rtt_us += 2_000;
    assert!(flow.run(12.0).share() > 0.9, "{}", flow.share());
}

#[test]
pub(super) fn an_ack_that_waited_for_the_servers_answer_is_no_queue() {
    let rate_after = |think_us| {
        let mut flow = Flow::steady(INTRA_US, 0.5, 0.0);
        (flow.limit, flow.flight) = (Limit::Application, Some(f64::from(MSS)));
        flow.rtt_us += think_us;
        (0..40).for_each(|_| flow.ack());
        flow.controller.pacing_rate(&flow.config) as f64
    };
    assert_near(rate_after(20_000), rate_after(0), 0.1);
}

#[test]
pub(super) fn delay_that_came_while_the_flow_was_idle_is_no_queue() {
    let share_after = |extra_us| {
        let mut flow = Flow::steady(INTER_US, 0.5, 0.0);
        flow.idle(1_000_000);
        flow.rtt_us += extra_us;
        flow.run(5.0).paced_share()
    };
    assert_near(share_after(5_000), share_after(0), 0.2);
}
