//! Paths that drop ECN-capable packets, or clear their ECN bits.

use crate::{
    network::{Conditions, MS, SECOND},
    pair::{CALLER, LISTENER, Pair, Setup},
};

const RTT: u64 = 20 * MS;
const DIRECTIONS: [&[usize]; 3] = [&[CALLER], &[LISTENER], &[CALLER, LISTENER]];

fn setup() -> Setup {
    Setup::new(Conditions::clean(RTT, 100))
}

fn drop_ect(pair: &mut Pair, sides: &[usize]) {
    for &side in sides {
        pair.networks[side].conditions.drops_ect = true;
    }
}

/// Whether the caller's next message is marked by a port that marks whenever it has a queue.
fn is_marked(pair: &mut Pair) -> bool {
    let before = pair.stats(CALLER).marked_bytes;
    pair.change(|conditions| conditions.mark_above_bytes = 0);
    pair.transfer(CALLER, 100_000);
    pair.run_for(RTT);
    pair.change(|conditions| conditions.mark_above_bytes = u64::MAX);
    pair.stats(CALLER).marked_bytes > before
}

#[test]
fn a_connection_opens_over_a_path_that_drops_ect() {
    for sides in DIRECTIONS {
        let mut pair = setup().dial(0);
        drop_ect(&mut pair, sides);
        assert!(pair.transfer(CALLER, 100) < 15 * RTT, "{sides:?}");
        assert!(pair.transfer(LISTENER, 100) < 15 * RTT, "{sides:?}");
        assert!(pair.bulk(3 * SECOND) > 0.8, "{sides:?}");
    }
}

#[test]
fn bulk_goes_on_when_its_path_begins_to_drop_ect() {
    for sides in DIRECTIONS {
        let mut pair = setup().connect(0);
        pair.bulk(SECOND);
        drop_ect(&mut pair, sides);
        assert!(pair.bulk(3 * SECOND) > 0.7, "{sides:?}");
    }
}

#[test]
fn ecn_is_used_again_after_an_outage_and_after_the_path_is_mended() {
    let faults: [fn(&mut Conditions); 2] = [
        |conditions| conditions.loss = 1.0,
        |conditions| conditions.drops_ect = true,
    ];
    for fault in faults {
        let mut pair = setup().connect(0);
        assert!(is_marked(&mut pair));
        pair.change(fault);
        pair.ends[CALLER].goal += 1000;
        pair.run_for(SECOND);
        pair.change(|conditions| (conditions.loss, conditions.drops_ect) = (0.0, false));
        pair.run_for(2 * SECOND);
        pair.transfer(CALLER, 1000);
        pair.run_for(2 * RTT);
        assert!(is_marked(&mut pair));
    }
}

#[test]
fn a_path_that_clears_ect_causes_no_endless_probing() {
    let mut pair = setup().dial(0);
    pair.change(|conditions| conditions.clears_ect = true);
    pair.transfer(CALLER, 100);
    pair.run_for(10 * RTT);
    let offered = |pair: &Pair| pair.networks[CALLER].offered;
    let before = offered(&pair);
    pair.run_for(SECOND);
    assert_eq!(offered(&pair), before);
}
