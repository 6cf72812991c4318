// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The controller in a closed loop, over more rates, RTTs and mixes than guests have time for.

mod model;

use model::{run, Flow, Marking, Outcome, Port, MS, US};

const SHORT: u64 = 140 * US;
const LONG: u64 = 20 * MS;
const FOREVER: u64 = 1 << 60;

fn port(mbps: u32, marking: Marking) -> Port {
    Port {
        mbps: mbps.into(),
        buffer_bytes: 1 << 20,
        marking,
        random_loss: 0.0,
        line_mbps: mbps,
        mss: 4_044,
    }
}

struct Incast {
    jain: f64,
    /// The last finish, over the time that the payload takes at the port's rate.
    slowdown: f64,
    outcome: Outcome,
}

/// Equal flows that together would take `rtts` long RTTs at the port's rate.
fn incast(port: Port, (intra, inter): (usize, usize), long: u64, rtts: u64) -> Incast {
    let bytes = port.mbps * long / 8_000 * rtts / (intra + inter) as u64;
    let flow = |rtt| Flow {
        rtt,
        start: 0,
        stop: FOREVER,
        bytes,
    };
    let mut outcome = run(
        port,
        &[vec![flow(SHORT); intra], vec![flow(long); inter]].concat(),
        long,
        1,
    );
    outcome.queueing.sort_unstable();
    let shares: Vec<_> = outcome
        .at_first_finish
        .iter()
        .map(|bytes| *bytes as f64)
        .collect();
    let jain = shares.iter().sum::<f64>().powi(2)
        / shares.iter().map(|x| x * x).sum::<f64>()
        / shares.len() as f64;
    let slowdown = *outcome.finished.iter().max().unwrap() as f64 / (rtts * long) as f64;
    Incast {
        jain,
        slowdown,
        outcome,
    }
}

impl Incast {
    fn queueing(&self, percentile: usize) -> u64 {
        self.outcome.queueing[self.outcome.queueing.len() * percentile / 100]
    }
}

#[test]
fn a_mixed_incast_is_fair_and_fast_with_an_empty_queue() {
    let run = incast(port(10_000, Marking::Phantom(LONG)), (4, 4), LONG, 343);
    assert!(
        run.jain >= 0.97 && run.slowdown <= 1.15,
        "{} {}",
        run.jain,
        run.slowdown
    );
    assert!(
        run.queueing(99) <= 25 * US && run.outcome.loss <= 0.001,
        "{} {}",
        run.queueing(99),
        run.outcome.loss
    );
}

#[test]
fn other_mixes_rates_and_ratios_are_fair_too() {
    for (mbps, ratio) in [(1_000, 512), (2_500, 143), (10_000, 8), (100_000, 8)] {
        for mix in [(1, 1), (8, 0), (0, 2), (0, 8), (4, 4), (16, 16)] {
            let long = ratio * SHORT;
            let run = incast(port(mbps, Marking::Phantom(long)), mix, long, 200);
            assert!(
                run.jain >= 0.95 && run.slowdown <= 1.2,
                "{mbps} {ratio} {mix:?}: {} {}",
                run.jain,
                run.slowdown
            );
        }
    }
}

#[test]
fn a_newcomer_gets_its_share_and_later_the_whole_link() {
    for (old, new) in [(SHORT, LONG), (LONG, SHORT)] {
        let flow = |rtt, start, stop| Flow {
            rtt,
            start: start * LONG,
            stop: stop * LONG,
            bytes: FOREVER,
        };
        let flows = [flow(old, 0, 120), flow(new, 50, 152)];
        let bins = run(port(5_000, Marking::Phantom(LONG)), &flows, LONG, 1).bins;
        let share = |bin: usize| bins[bin][1] as f64 / 12.5e6;
        assert!(
            (100..120).all(|bin| (share(bin) / 0.45 - 1.0).abs() < 0.2),
            "{old} {new}"
        );
        assert!((120..150).any(|bin| share(bin) > 0.85), "{old} {new}");
    }
}

#[test]
fn a_real_queue_with_red_is_shared_fairly() {
    let run = incast(
        Port {
            buffer_bytes: 256 << 10,
            ..port(2_500, Marking::Red)
        },
        (4, 4),
        LONG,
        200,
    );
    assert!(
        run.jain >= 0.9 && run.slowdown <= 1.0 / 0.9,
        "{} {}",
        run.jain,
        run.slowdown
    );
}

#[test]
fn a_slow_port_that_only_drops_is_filled_with_little_loss() {
    for buffer_bytes in [256 << 10, 2_500_000] {
        let run = incast(
            Port {
                buffer_bytes,
                line_mbps: 10_000,
                ..port(1_000, Marking::None)
            },
            (0, 1),
            LONG,
            200,
        );
        assert!(
            run.slowdown <= 1.25 && run.outcome.loss < 0.02,
            "{} {}",
            run.slowdown,
            run.outcome.loss
        );
    }
}

#[test]
fn a_bottomless_buffer_is_not_filled() {
    let port = Port {
        buffer_bytes: 1 << 30,
        line_mbps: 10_000,
        ..port(1_000, Marking::None)
    };
    let run = incast(port, (0, 1), LONG, 500);
    assert!(
        run.slowdown <= 1.1 && run.queueing(99) < 2 * LONG,
        "{} {}",
        run.slowdown,
        run.queueing(99)
    );
}

#[test]
fn random_loss_does_not_empty_the_link() {
    let run = incast(
        Port {
            random_loss: 0.01,
            ..port(2_500, Marking::None)
        },
        (0, 1),
        LONG,
        200,
    );
    assert!(run.slowdown <= 1.1, "{}", run.slowdown);
}
