//! Bulk on long links that differ in delay and lose datagrams.

use crate::{
    network::{Conditions, LINKS, MS, SECOND},
    pair::{CALLER, LISTENER, Setup},
};

/// Eight links whose one-way delays differ by up to `spread`.
pub fn unequal(rtt: u64, rate_mbps: u32, spread: u64, loss: f64) -> Conditions {
    let mut conditions = Conditions {
        loss,
        ..Conditions::clean(rtt, rate_mbps)
    };
    for (index, link) in conditions.links.iter_mut().enumerate() {
        link.extra_delay = index as u64 * spread / (LINKS as u64 - 1);
    }
    conditions
}

/// Asserts a bulk flow's goodput, as a share of the bottleneck, from its start.
fn assert_goodput(conditions: Conditions, duration: u64, least: f64) {
    let mut pair = Setup::new(conditions.clone()).connect(0);
    let share = pair.bulk(duration);
    let stats = pair.stats(CALLER);
    println!(
        "{} Mb/s, RTT {} ms, delays within {} ms, {}% loss: goodput {:.1}%, {} overflows, {} reroutes",
        conditions.rate_mbps,
        2 * conditions.delay / MS,
        conditions.links[LINKS - 1].extra_delay / MS,
        100.0 * conditions.loss,
        100.0 * share,
        pair.networks[CALLER].overflows,
        stats.reroutes
    );
    assert!(share >= least, "{:?}", stats.controller);
}

#[test]
fn parity_takes_nothing_from_bulk_on_a_clean_path() {
    assert_goodput(unequal(20 * MS, 2500, 0, 0.0), 3 * SECOND, 0.87);
}

#[test]
fn links_that_differ_by_a_millisecond_are_not_taken_for_a_queue() {
    assert_goodput(unequal(20 * MS, 2500, MS, 0.001), 3 * SECOND, 0.85);
}

#[test]
fn links_that_differ_by_three_milliseconds_are_not_taken_for_a_queue() {
    assert_goodput(unequal(35 * MS, 1500, 3 * MS, 0.003), 4 * SECOND, 0.82);
}

#[test]
fn fixed_blocks_have_all_their_parity_in_bulk() {
    let setup = Setup::new(Conditions::clean(20 * MS, 200));
    let mut pair = (setup.configure(|config| config.adaptive_parity = false)).connect(0);
    pair.bulk(SECOND);
    let stats = pair.stats(CALLER);
    assert!(stats.blocks_sent > 1000 && stats.parity_sent >= 2 * (stats.blocks_sent - 64));
}

#[test]
fn a_long_transfer_has_parity_only_at_its_ends() {
    const LEN: u64 = 8 << 20;
    let mut pair = Setup::new(unequal(20 * MS, 500, 0, 0.005)).connect(0);
    pair.transfer(CALLER, 4 * LEN);
    let before = pair.stats(CALLER);
    for _ in 0..10 {
        pair.run_for(100 * MS);
        pair.transfer(CALLER, LEN);
    }
    let after = pair.stats(CALLER);
    let parity = (after.parity_sent - before.parity_sent) as f64;
    assert!(parity < 0.7 * (after.blocks_sent - before.blocks_sent) as f64);
    assert!(pair.stats(LISTENER).blocks_repaired > 30);
}
