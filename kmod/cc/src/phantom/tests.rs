// SPDX-License-Identifier: GPL-2.0-only OR MIT

use super::abi::{Stats, AUTO};
use super::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const TEN_GBIT: u64 = 1_250_000_000;

fn port() -> Settings {
    Settings::new(&Change {
        rate: Some(TEN_GBIT),
        rtt_us: Some(20_000),
        ..Change::default()
    })
    .unwrap()
}

/// The fraction of packets marked when they find `backlog_bytes`.
fn marking(backlog_bytes: u64, bytes: u32, segments: u32) -> f64 {
    let is_marked = |draw: &u32| {
        Counter {
            backlog_bytes,
            ..Counter::default()
        }
        .on_arrival(&port(), 0, bytes, segments, draw << 22)
    };
    (0..1024).filter(is_marked).count() as f64 / 1024.0
}

#[test]
fn size_and_thresholds_follow_rate_times_rtt_until_set() {
    assert_eq!(
        (port().size(), port().mark_min(), port().mark_max()),
        (25_000_000, 500_000, 15_000_000)
    );
    let set = port()
        .with(&Change {
            mark_min: Some(1_000),
            ..Change::default()
        })
        .unwrap();
    let longer = set
        .with(&Change {
            rtt_us: Some(40_000),
            ..Change::default()
        })
        .unwrap();
    assert_eq!((longer.mark_min(), longer.mark_max()), (1_000, 30_000_000));
    assert_eq!(
        longer
            .with(&Change {
                mark_min: Some(AUTO),
                ..Change::default()
            })
            .unwrap()
            .mark_min(),
        1_000_000
    );
}

#[test]
fn senseless_settings_are_refused() {
    assert!(Settings::new(&Change {
        rate: Some(TEN_GBIT),
        ..Change::default()
    })
    .is_err());
    let none = Change::default();
    for change in [
        Change {
            rate: Some(0),
            ..none
        },
        Change {
            rate: Some(u64::MAX),
            ..none
        },
        Change {
            rtt_us: Some(0),
            ..none
        },
        Change {
            limit: Some(0),
            ..none
        },
        Change {
            drain_ppm: Some(1_000_001),
            ..none
        },
        Change {
            size: Some(0),
            ..none
        },
        Change {
            mark_min: Some(20_000_000),
            ..none
        },
        Change {
            mark_max: Some(30_000_000),
            ..none
        },
    ] {
        assert!(port().with(&change).is_err(), "{change:?}");
    }
}

#[test]
fn marking_is_linear_between_the_thresholds() {
    for (backlog, expected) in [
        (0, 0.0),
        (500_000, 0.0),
        (4_125_000, 0.25),
        (11_375_000, 0.75),
        (15_000_000, 1.0),
    ] {
        assert!(
            (marking(backlog, 1_500, 1) - expected).abs() < 0.002,
            "{backlog}"
        );
    }
}

#[test]
fn a_gso_packet_is_marked_as_often_as_its_segments_would_be() {
    let singly = (0..40)
        .map(|index| marking(1_000_000 + index * 9_000, 9_000, 1))
        .sum::<f64>()
        / 40.0;
    assert!((marking(1_000_000, 360_000, 40) - singly).abs() < 0.002);
}

#[test]
fn only_a_stream_above_the_drain_rate_is_marked() {
    let marks = |percent: u64| {
        let (mut counter, gap_ns) = (Counter::default(), 1_200 * 100 / percent);
        (0..100_000)
            .filter(|index| counter.on_arrival(&port(), index * gap_ns, 1_500, 1, 0))
            .count()
    };
    assert_eq!(marks(89), 0);
    assert!(marks(91) > 0);
}

#[test]
fn draining_loses_no_fractions_of_a_byte() {
    let slow = port()
        .with(&Change {
            rate: Some(1_000),
            ..Change::default()
        })
        .unwrap();
    let mut counter = Counter {
        backlog_bytes: 1_000,
        ..Counter::default()
    };
    let left = (1..=10_000)
        .map(|step| counter.advance(&slow, step * 100_000))
        .last();
    assert_eq!(left, Some(100));
}

#[test]
fn stats_survive_encoding_and_later_additions() {
    let stats = Stats {
        virtual_backlog_bytes: 1,
        marks: 2,
        mark_max: 3,
        ..Stats::default()
    };
    assert_eq!(
        Stats::from_bytes(&[&stats.to_bytes()[..], &[9; 8]].concat()),
        Some(stats)
    );
    // The first release sends ten fields.
    assert_eq!(Stats::from_bytes(&stats.to_bytes()[..80]), Some(stats));
    assert_eq!(Stats::from_bytes(&[0; 79]), None);
}

/// A 10 Gb/s port with the default settings for this RTT.
fn qdisc(rtt_us: u32) -> Port {
    Port::new(&Change {
        rate: Some(TEN_GBIT),
        rtt_us: Some(rtt_us),
        ..Change::default()
    })
    .unwrap()
}

/// A packet that is marked if its probability is above zero.
fn arrival(class: Class, now_ns: u64, bytes: u32) -> Arrival {
    Arrival {
        now_ns,
        bytes,
        segments: bytes.div_ceil(1_500),
        class,
        random: 0,
    }
}

#[test]
fn an_empty_queue_marks_no_offloaded_burst() {
    for bytes in [64_000, 192_000] {
        let mut port = qdisc(140);
        for index in 0..100 {
            // The bursts take 5% of the link.
            let burst = arrival(Class::Ecn, index * u64::from(bytes) * 16, bytes);
            assert_eq!(port.on_arrival(&burst), Verdict::Queue);
            port.on_departure(bytes);
        }
    }
}

#[test]
fn a_real_backlog_is_marked_long_before_the_virtual_one() {
    let mut port = qdisc(20_000);
    let mut offer = |random| {
        port.on_arrival(&Arrival {
            random,
            ..arrival(Class::Ecn, 0, 1_024)
        })
    };
    let unmarked = (0..).take_while(|_| offer(0) == Verdict::Queue).count();
    assert_eq!(unmarked, 17);
    let spared = (0..).take_while(|_| offer(u32::MAX) == Verdict::Queue);
    assert_eq!(unmarked + 1 + spared.count(), 128);
}

#[test]
fn marks_on_the_real_backlog_make_the_virtual_queue_catch_up() {
    let virtual_bytes = |random| {
        let mut port = qdisc(20_000);
        for _ in 0..100 {
            let packet = arrival(Class::Ecn, 0, 1_024);
            port.on_arrival(&Arrival { random, ..packet });
        }
        port.stats(0).virtual_backlog_bytes
    };
    assert_eq!(virtual_bytes(u32::MAX), 100 * 1_024);
    // The 83 packets that find more than 16 KiB are marked, and count twice.
    assert_eq!(virtual_bytes(0), 183 * 1_024);
}

#[test]
fn traffic_without_ecn_takes_at_most_half_of_the_drain_rate_from_the_rest() {
    let marks = |ecn_percent: u64, other_percent: u64| {
        let mut port = qdisc(20_000);
        for step in 0..2_000_000 {
            for (class, percent) in [(Class::Ecn, ecn_percent), (Class::Other, other_percent)] {
                if step * percent % 100 < percent {
                    port.on_arrival(&arrival(class, step * 1_200, 1_500));
                    port.on_departure(1_500);
                }
            }
        }
        port.stats(0).virtual_backlog_bytes > port.stats(0).mark_min
    };
    assert_eq!([marks(44, 100), marks(46, 100)], [false, true]);
    assert_eq!([marks(69, 20), marks(71, 20)], [false, true]);
}

#[test]
fn two_backlogged_classes_send_equal_bytes_and_ecn_finds_room() {
    let mut port = qdisc(20_000);
    let size = |class| if class == Class::Ecn { 1_500 } else { 9_000 };
    port.on_arrival(&arrival(Class::Ecn, 0, 1_500));
    for class in [Class::Other, Class::Ecn] {
        let offer = arrival(class, 0, size(class));
        let admitted = (0..).take_while(|_| port.on_arrival(&offer) != Verdict::Drop);
        assert!(admitted.count() as u32 * size(class) > 250_000);
    }
    let mut sent = [0, 0];
    while sent[0] < 200_000 {
        let class = port.next_class();
        sent[class as usize] += size(class);
        port.on_departure(size(class));
        assert!(sent[0].abs_diff(sent[1]) <= 9_000, "{sent:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_next_class_holds_a_packet_and_arrivals_do_not_change_it(
        steps in proptest::collection::vec(proptest::option::of((any::<bool>(), 0..70_000u32)), 1..200),
    ) {
        let (mut port, mut fifos) = (qdisc(140), [Vec::new(), Vec::new()]);
        for step in steps {
            let (next, is_empty) = (port.next_class(), fifos.concat().is_empty());
            prop_assert!(is_empty || !fifos[next as usize].is_empty());
            if let Some((is_ecn, bytes)) = step {
                let class = if is_ecn { Class::Ecn } else { Class::Other };
                if port.on_arrival(&arrival(class, 0, bytes)) != Verdict::Drop {
                    fifos[class as usize].push(bytes);
                }
                prop_assert!(is_empty || port.next_class() == next);
            } else if !is_empty {
                port.on_departure(fifos[next as usize].remove(0));
            }
        }
    }

    #[test]
    fn the_backlog_never_exceeds_the_size(
        rate in 125..=1_000_000_000_000u64, rtt_us in 1..=10_000_000u32, drain_ppm in 1..=1_000_000u32,
        arrivals in proptest::collection::vec((any::<u64>(), 0..64u32, any::<[u32; 3]>()), 1..100),
    ) {
        let change = Change { rate: Some(rate), rtt_us: Some(rtt_us), drain_ppm: Some(drain_ppm), ..Change::default() };
        let (settings, mut counter) = (Settings::new(&change).unwrap(), Counter::default());
        for (time, shift, [bytes, segments, random]) in arrivals {
            counter.on_arrival(&settings, time >> shift, bytes, segments % 100, random);
            prop_assert!(counter.backlog_bytes <= settings.size());
        }
    }
}
