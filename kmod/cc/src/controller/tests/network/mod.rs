// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The controller in a closed loop. The model is a hundred times faster than the lab, and less true.

mod model;
mod scenarios;
mod sender;

use super::{limits, RULE_OFF};
use scenarios::Figures;

fn play(scenario: fn(&mut Figures)) -> Figures {
    let mut figures = Figures {
        seed: 1,
        ..Figures::default()
    };
    scenario(&mut figures);
    figures
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            let figures = play(scenarios::$name);
            println!("{}:{}", stringify!($name), figures.text.replace("\n ", " |"));
            assert_eq!(figures.misses, 0);
        }
    )*};
}
scenarios!(
    incast,
    starts,
    mixes,
    fuller_link,
    join_and_leave,
    arrivals,
    refill,
    no_ecn,
    beside_cubic,
    fan_in,
    slow_ports,
    crowded_circuit,
    unknown_line_rate,
    batched_acks,
    random_loss,
    policer,
    slow_start_up,
    buffers,
    messages,
    rpc,
    many_long_flows,
    settling
);

/// The ablation. The tests above pass with all rules, and one of them fails without each.
#[test]
fn each_rule_is_needed() {
    use scenarios::*;
    for (rule, scenario) in [
        ("ack batches", batched_acks as fn(&mut Figures)),
        ("bursts", starts),
        ("compete", beside_cubic),
        ("damping", starts),
        ("delay level", no_ecn),
        ("delivery", slow_start_up),
        ("drain", beside_cubic),
        ("headroom", arrivals),
        ("limited gain", slow_ports),
        ("link loss", random_loss),
        ("messages", rpc),
        ("one cut", settling),
        ("resume", refill),
        ("second pause", policer),
        ("slow at high level", many_long_flows),
        ("slow rounds", unknown_line_rate),
        ("wait after loss", policer),
        ("wide range", crowded_circuit),
    ] {
        RULE_OFF.set(rule);
        let figures = play(scenario);
        println!("without {rule}:{}", figures.text.replace("\n ", " |"));
        assert_ne!(figures.misses, 0, "no scenario needs the rule `{rule}`");
    }
}

#[test]
#[should_panic(expected = "Application")]
fn an_unused_window_grows_without_validation() {
    RULE_OFF.set("validation");
    limits::the_window_stays_within_twice_what_something_else_lets_the_flow_send();
}
