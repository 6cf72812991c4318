//! What the qdisc does to packets.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;
use uno_qemu_tests::{Engine, guest, sh};

use crate::commands::{assert_has, number};
use crate::wire::*;

#[test]
fn a_steady_stream_is_marked_only_above_the_drain_rate_and_never_queues() {
    const PACKETS: u64 = 2_000;
    const LINK_BITS_PER_SECOND: f64 = 20e6;

    guest::Test::new().engine(Engine::QemuIcount).run(|| {
        let wire = Wire::new();
        sh(
            "tc qdisc add dev out root handle 1: tbf rate 20mbit burst 2000 limit 1mb
            uno phantom add out --parent 1:1 --rate 20mbit --rtt 20ms",
        );
        let flow = Flow::new(V4, ECT_0);
        // Returns the share of the link that it really took.
        let stream = |packets: u64, share: f64| {
            let packet_time = Duration::from_secs_f64(PACKET as f64 * 8.0 / LINK_BITS_PER_SECOND);
            let start = Instant::now();
            let mut due = start;
            for _ in 0..packets {
                // After a delay it goes on from there, since catching up would be a burst.
                due = due.max(Instant::now() - packet_time / 4) + packet_time.div_f64(share);
                flow.send(1);
                thread::sleep(due.saturating_duration_since(Instant::now()));
            }
            packets as f64 * packet_time.div_duration_f64(start.elapsed())
        };
        // The first packets wait for the program's own pages.
        stream(10, 0.1);

        let share = stream(PACKETS, 0.85);
        assert!((0.84..0.86).contains(&share), "{share}");
        assert_eq!(wire.marked_of(10 + PACKETS), 0);

        let share = stream(PACKETS, 0.97);
        assert!((0.96..0.98).contains(&share), "{share}");
        let marked = wire.marked_of(10 + 2 * PACKETS);
        println!("marked at 97%: {marked} of {PACKETS}");
        assert!(marked > PACKETS / 20);
        let expected = json!({"marks": marked, "drops": 0, "peak_backlog_bytes": PACKET});
        assert_has(&in_uno(), expected);
    });
}

#[test]
fn marking_is_linear_between_the_thresholds() {
    guest::test(|| {
        let wire = Wire::new();
        // In steps of 500 packets: one below the range, three in it, and one above.
        sh(&format!(
            "uno phantom add out {FROZEN} --size 3300000 --mark-min 750000 --mark-max 3000000"
        ));
        let (flow, mut before) = (Flow::new(V4, ECT_0), 0);
        // The tolerance is six standard deviations.
        for (step, (expected, tolerance)) in
            (1..).zip([(0, 0), (83, 50), (250, 66), (417, 50), (500, 1)])
        {
            flow.send(500);
            let marked = wire.marked_of(step * 500) - before;
            assert!(
                marked.abs_diff(expected) <= tolerance,
                "step {step}: {marked}"
            );
            before += marked;
        }
        let backlog = number(&in_uno()["virtual_backlog_bytes"]);
        assert!((3_299_000..=3_300_000).contains(&backlog), "{backlog}");
    });
}

#[test]
fn both_families_are_marked_and_traffic_without_ecn_is_only_counted() {
    guest::test(|| {
        let wire = Wire::new();
        sh(&format!(
            "uno phantom add out {FROZEN} --mark-min 10kb --mark-max 10kb"
        ));
        for to in [V4, V6] {
            Flow::new(to, NOT_ECT).send(20);
        }
        assert_eq!(wire.marked_of(40), 0);
        for to in [V4, V6] {
            Flow::new(to, ECT_0).send(1);
            Flow::new(to, ECT_1).send(1);
        }
        assert_eq!(wire.marked_of(44), 4);
        let expected = json!({"packets": 44, "bytes": 44 * PACKET, "drops": 0, "overlimits": 4});
        assert_has(&in_tc()[0], expected);
        assert_has(&in_uno(), json!({"sent_packets": 44, "marks": 4}));
    });
}

#[test]
fn a_gso_packet_counts_and_is_marked_as_its_segments() {
    guest::test(|| {
        let wire = Wire::new();
        sh(&format!(
            "uno phantom add out {FROZEN} --mark-min 30000 --mark-max 30000"
        ));
        for to in [V4, V6, V4, V6] {
            Flow::new(to, ECT_0).send_offloaded(10);
        }
        assert_eq!(wire.marked_of(40), 20);
        // Two overlimits show that the qdisc saw them whole.
        let expected = json!({"packets": 40, "bytes": 40 * PACKET, "overlimits": 2});
        assert_has(&in_tc()[0], expected);
        let queue = in_uno();
        assert_eq!(queue["marks"], 20);
        assert!(number(&queue["virtual_backlog_bytes"]).abs_diff(40 * PACKET) < 500);
    });
}

#[test]
fn an_empty_queue_marks_no_offloaded_burst() {
    guest::test(|| {
        let wire = Wire::new();
        sh("uno phantom add out --rate 10gbit --rtt 140us");
        let flow = Flow::new(V4, ECT_0);
        for _ in 0..100 {
            flow.send_offloaded(43);
            thread::sleep(Duration::from_millis(1));
        }
        assert_eq!(wire.marked_of(4_300), 0);
    });
}

#[test]
fn ecn_traffic_passes_a_full_queue_of_other_traffic_and_its_own_backlog_is_marked() {
    guest::test(|| {
        let wire = Wire::new();
        // The shaper lets one packet through, and the next after minutes.
        sh(
            "tc qdisc add dev out root handle 1: tbf rate 80bit burst 1514 limit 1mb
            uno phantom add out --parent 1:1 --rate 10gbit --rtt 20ms --limit 600000",
        );
        Flow::new(V6, ECT_0).send(1);
        // Each socket's send buffer holds only so many queued packets.
        for to in [V4, V6].repeat(4) {
            Flow::new(to, NOT_ECT).send(50);
        }
        assert_has(&in_uno(), json!({"backlog_bytes": 450_000, "drops": 100}));
        Flow::new(V4, ECT_1).send(50);
        Flow::new(V6, ECT_0).send(49);
        assert_has(&in_uno(), json!({"backlog_bytes": 598_500, "drops": 100}));

        sh("tc qdisc change dev out root handle 1: tbf rate 1gbit burst 64kb limit 600000");
        // This one wakes the shaper.
        Flow::new(V4, ECT_0).send(1);
        let marked = wire.marked_of(401);
        assert!((25..75).contains(&marked), "{marked}");
    });
}

#[test]
fn the_limit_drops_at_the_tail_and_a_change_keeps_every_packet() {
    guest::test(|| {
        let wire = Wire::new();
        // The shaper lets one packet through, and the next after minutes.
        sh(&format!(
            "tc qdisc add dev out root handle 1: tbf rate 80bit burst 1514 limit 1mb
             uno phantom add out --parent 1:1 {FROZEN} --limit 30000"
        ));
        let flow = Flow::new(V4, NOT_ECT);
        flow.send(26);
        let full = json!({"backlog": 30_000, "qlen": 20, "drops": 5, "packets": 1});
        assert_has(&in_tc()[0], full.clone());
        assert_has(&in_uno(), json!({"backlog_bytes": 30_000, "drops": 5}));

        sh("uno phantom change out --limit 3000 --rate 1gbit --rtt 50ms --drain 0.95");
        assert_has(&in_tc()[0], full);
        sh("uno phantom change out --limit 1MiB
            tc qdisc change dev out root handle 1: tbf rate 1gbit burst 64kb limit 1mb");
        flow.send(1);
        assert_eq!(wire.marked_of(22), 0);
        assert_has(
            &in_tc()[0],
            json!({"backlog": 0, "drops": 5, "packets": 22}),
        );
    });
}

#[test]
fn changes_under_load_lose_nothing() {
    guest::test(|| {
        let wire = Wire::new();
        sh(
            "tc qdisc add dev out root handle 1: tbf rate 10mbit burst 4kb limit 1mb
            uno phantom add out --parent 1:1 --rate 10mbit --rtt 20ms",
        );
        let changes = thread::spawn(|| {
            sh("for n in 1 2 3 4 5 6 7 8 9; do
                    uno phantom change out --rate ${n}mbit --drain 0.$n --limit ${n}mb
                done")
        });
        let (flow, mut sent) = (Flow::new(V6, ECT_0), 0);
        while !changes.is_finished() {
            flow.send(10);
            sent += 10;
        }
        changes.join().unwrap();
        assert!(wire.marked_of(sent) > 0);
        assert_has(&in_tc()[0], json!({"drops": 0, "packets": sent}));
    });
}
