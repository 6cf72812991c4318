//! Whatever the network does, exactly the bytes sent arrive, or the program gets an error.

use fastrand::Rng;
use uno_proto::{Balance, Event, MemoryBudget, Reason};

use crate::{
    network::{Conditions, LINKS, MS, SECOND, US},
    pair::{CALLER, LISTENER, Pair, Setup},
};

/// `UNO_SEEDS=100000` makes a soak test of these.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("UNO_SEEDS").map_or(250, |count| count.parse().unwrap())
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// A random hostile network and configuration, with a stream to send each way.
fn scenario(seed: u64) -> (Pair, Rng) {
    let mut random = Rng::with_seed(seed);
    let rng = &mut random;
    let mut conditions = Conditions {
        queue_bytes: pick(rng, &[30_000, 1 << 20]),
        mark_above_bytes: pick(rng, &[10_000, u64::MAX]),
        mtu: pick(rng, &[1280, 1400, 1500, 4096, 9000]),
        loss: pick(rng, &[0.0, 0.01, 0.05, 0.15]),
        bursts: vec![(rng.u32(2..30), pick(rng, &[0.0, 0.003]))],
        duplication: pick(rng, &[0.0, 0.1]),
        corruption: pick(rng, &[0.0, 0.03]),
        jitter: pick(rng, &[0, 0, 200 * US, 10 * MS]),
        ..Conditions::clean(
            pick(rng, &[100 * US, 2 * MS, 20 * MS, 150 * MS]),
            pick(rng, &[20, 1000, 10_000]),
        )
    };
    conditions.links[rng.usize(..LINKS)].extra_delay = pick(rng, &[0, 5 * MS, 50 * MS]);
    let mut setup = Setup::new(conditions);
    setup.ipv6 = rng.bool();
    setup.route.mtu = pick(rng, &[1500, 9000]);
    setup.route.is_rate_stated = seed.is_multiple_of(2);
    let key = rng.bool().then_some([3; 32]);
    let balance = pick(
        rng,
        &[
            Balance::Uno,
            Balance::Uno,
            Balance::Uno,
            Balance::Fixed,
            Balance::Spray,
            Balance::Plb,
        ],
    );
    for config in &mut setup.configs {
        (config.key, config.balance) = (key, balance);
        (config.data_shards, config.parity_shards) =
            pick(rng, &[(8, 2), (8, 2), (8, 0), (1, 1), (3, 5), (32, 8)]);
        config.adaptive_parity = !seed.is_multiple_of(3);
        config.subflows = pick(rng, &[1, 2, 10, 10, 32]);
        config.initial_window_bytes = pick(rng, &[256 << 10, 8 << 20]);
        config.memory = MemoryBudget::new(pick(rng, &[0, 400_000, 1 << 30]));
        config.connect_timeout *= 20;
    }
    let mut pair = setup.dial(seed);
    pair.max_segments = pick(rng, &[1, 5, 64]);
    if balance == Balance::Uno {
        pair.networks[rng.usize(..2)].conditions.links[rng.usize(..LINKS)].loss =
            pick(rng, &[0.0, 0.5, 1.0]);
        // A caller with so few ports can draw only dead paths, and falls back to TCP.
        if setup.configs[CALLER].subflows < 10 {
            pair.change(|conditions| {
                conditions
                    .links
                    .iter_mut()
                    .for_each(|link| link.loss = link.loss.min(0.5))
            });
        }
    }
    (pair, random)
}

/// Writes in pieces of all sizes, with pauses and with readers that stall.
fn chatter(pair: &mut Pair, rng: &mut Rng) {
    for _ in 0..rng.u32(..12) {
        let end = &mut pair.ends[rng.usize(..2)];
        let most = pick(rng, &[10, 3000, 40_000, 600_000]);
        end.goal += rng.u64(..most);
        end.is_stalled = rng.u8(..4) == 0;
        let longest = pick(rng, &[100 * US, 30 * MS, 2 * SECOND]);
        pair.run_for(rng.u64(..longest));
    }
    for end in &mut pair.ends {
        (end.is_stalled, end.finishes) = (false, true);
    }
}

fn run_to_the_end(pair: &mut Pair, seed: u64) {
    let drained = |pair: &Pair| {
        pair.ends
            .iter()
            .flat_map(|end| &end.connection)
            .all(|connection| connection.is_drained())
    };
    assert!(
        pair.run_until(3600 * SECOND, drained),
        "seed {seed} hangs: {:?}",
        (pair.ends.iter())
            .map(|end| (end.ending, end.connection.as_ref().map(|it| it.stats())))
            .collect::<Vec<_>>()
    );
}

#[test]
fn a_hostile_network_delivers_exactly_the_bytes_sent() {
    for seed in seeds() {
        let (mut pair, mut rng) = scenario(seed);
        chatter(&mut pair, &mut rng);
        run_to_the_end(&mut pair, seed);
        for side in [CALLER, LISTENER] {
            let (end, peer) = (&pair.ends[side], &pair.ends[1 - side]);
            assert_eq!(
                (end.read, end.saw_eof),
                (peer.goal, true),
                "seed {seed}: {:?} {:?}",
                end.ending,
                peer.ending
            );
        }
        // The last word of any protocol can be lost, but only for one end.
        assert!(
            pair.ends
                .iter()
                .any(|end| end.ending == Some(Event::Closed)),
            "seed {seed}"
        );
    }
}

#[test]
fn a_cut_stream_never_looks_like_a_clean_end() {
    let mut cut_short = 0;
    for seed in seeds() {
        let (mut pair, mut rng) = scenario(seed + (1 << 32));
        chatter(&mut pair, &mut rng);
        pair.ends[rng.usize(..2)].goal += 100_000;
        let longest = 4 * pair.networks[0].conditions.delay;
        pair.run_for(rng.u64(..longest));
        let (now, side) = (pair.instant(), rng.usize(..2));
        match (rng.u8(..3), &mut pair.ends[side].connection) {
            (0, Some(connection)) => connection.reset(now, Reason::Aborted),
            (1, _) => pair.networks[side].conditions.loss = 1.0,
            _ => pair.change(|conditions| conditions.loss = 1.0),
        }
        run_to_the_end(&mut pair, seed);
        for side in [CALLER, LISTENER] {
            let (end, peer) = (&pair.ends[side], &pair.ends[1 - side]);
            if end.saw_eof {
                assert_eq!(end.read, peer.goal, "seed {seed}");
            } else if end.connection.is_some() {
                assert!(matches!(end.ending, Some(Event::Failed(_))), "seed {seed}");
                cut_short += 1;
            }
            assert!(
                end.ending != Some(Event::Closed) || peer.read == end.goal,
                "seed {seed}: closed with bytes undelivered"
            );
        }
    }
    assert!(
        cut_short > seeds().end / 2,
        "only {cut_short} streams were cut"
    );
}
