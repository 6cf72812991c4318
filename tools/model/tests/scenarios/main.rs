//! The controller on chosen networks, in the packet-level model.

mod figures;
mod flawed;
mod paper;

use figures::Figures;
use flawed::*;
use paper::*;
use uno_model::RULE_OFF;

fn play(scenario: fn(&mut Figures)) -> Figures {
    let mut figures = Figures {
        seed: 1,
        ..Figures::default()
    };
    scenario(&mut figures);
    figures
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {mod scenario { use super::play; $(
        #[test]
        fn $name() {
            let figures = play(super::$name);
            println!("{}:{}", stringify!($name), figures.text.replace("\n ", " |"));
            assert_eq!(figures.misses, 0);
        }
    )*}};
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
    settling,
    clean_paths,
    small_buffers,
    staggered_starts,
    shallow_fast_port,
    jitter,
    jitter_with_jumbo_frames,
    early_packets,
    longer_route,
    outages,
    all_marked,
    neighbours,
    shallow_beside_bbr,
    short_connections,
    lasting_overflows,
    small_policer,
    deep_dip,
);

/// The ablation. The tests above pass with all rules, and one of them fails without each.
/// None needs `link loss` or `second pause`.
#[test]
fn each_rule_is_needed() {
    for (rule, scenario) in [
        ("ack batches", batched_acks as fn(&mut Figures)),
        ("all marked", all_marked),
        ("average", jitter_with_jumbo_frames),
        ("bursts", starts),
        ("compete", neighbours),
        ("damping", starts),
        ("delay level", no_ecn),
        ("delivery", slow_start_up),
        ("drain", beside_cubic),
        ("drain length", deep_dip),
        ("early drain", longer_route),
        ("fill", staggered_starts),
        ("first noise", small_buffers),
        ("firm", shallow_beside_bbr),
        ("headroom", arrivals),
        ("hidden queue", shallow_fast_port),
        ("hold", longer_route),
        ("hold firm", lasting_overflows),
        ("limited gain", slow_ports),
        ("measured loss", small_policer),
        ("messages", rpc),
        ("noise band", jitter_with_jumbo_frames),
        ("one cut", many_long_flows),
        ("overrun", short_connections),
        ("resume", refill),
        ("short drain", clean_paths),
        ("slow at high level", many_long_flows),
        ("slow rounds", unknown_line_rate),
        ("slow start", jitter),
        ("sudden loss", shallow_beside_bbr),
        ("take back", longer_route),
        ("wait after loss", policer),
        ("wide range", clean_paths),
    ] {
        RULE_OFF.set(rule);
        let figures = play(scenario);
        println!("without {rule}:{}", figures.text.replace("\n ", " |"));
        assert_ne!(figures.misses, 0, "no scenario needs the rule `{rule}`");
    }
}
