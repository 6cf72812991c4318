//! `uno phantom`: where a queue can go, and its settings.

use serde_json::json;
use uno_cc::phantom::{Change, Settings};
use uno_qemu_tests::{eventually, guest, sh, try_sh};

use crate::commands::{assert_has, assert_refused, is_loaded, json, number};
use crate::wire::*;

/// Checks that queues at `parents` mark, and that packets still pass once they are deleted.
fn works_below(tree: &str, parents: &[&str]) {
    guest::test(|| {
        let wire = Wire::new();
        // So many flows cannot all hash to one transmit queue.
        let send = || (0..40).for_each(|_| Flow::new(V4, ECT_0).send(1));
        sh(tree);
        for round in 0..2 {
            for parent in parents {
                sh(&format!(
                    "uno phantom add out --parent {parent} {FROZEN} --mark-min 0 --mark-max 0"
                ));
            }
            send();
            // Each queue's first packet finds it empty.
            let marked = (round + 1) * (40 - parents.len() as u64);
            assert_eq!(wire.marked_of(round * 80 + 40), marked);
            let mut places: Vec<_> = (in_tc().iter())
                .map(|queue| queue["parent"].as_str().unwrap_or("root").to_owned())
                .collect();
            places.sort();
            assert_eq!(places, parents);

            for parent in parents {
                sh(&format!("uno phantom del out --parent {parent}"));
            }
            assert!(in_tc().is_empty());
            send();
            assert_eq!(wire.marked_of(round * 80 + 80), marked);
        }
    });
}

#[test]
fn it_works_as_root() {
    works_below("", &["root"]);
}

#[test]
fn it_works_under_mq() {
    works_below("tc qdisc add dev out root handle 1: mq", &["1:1", "1:2"]);
}

#[test]
fn the_transmit_queues_of_one_device_can_share_a_virtual_queue() {
    guest::test(|| {
        let wire = Wire::new();
        sh("tc qdisc add dev out root handle 1: mq");
        // Neither queue alone gets enough of the flows to reach the threshold.
        let options = format!("{FROZEN} --shared --mark-min 88000 --mark-max 88000");
        for place in ["out --parent 1:1", "out --parent 1:2", "lo"] {
            sh(&format!("uno phantom add {place} {options}"));
        }
        (0..70).for_each(|_| Flow::new(V4, ECT_0).send(1));
        // The kernel's own IPv6 packets count too.
        assert!((11..=13).contains(&wire.marked_of(70)));
        let backlogs = |dev: &str| -> Vec<u64> {
            let queues = json(&format!("uno phantom show {dev} --json"));
            let packets =
                |queue: &serde_json::Value| number(&queue["virtual_backlog_bytes"]) / 10_000;
            queues.as_array().unwrap().iter().map(packets).collect()
        };
        assert_eq!((backlogs("out"), backlogs("lo")), (vec![10, 10], vec![0]));
        assert_eq!(in_uno()["shared"], true);

        sh("uno phantom change out --parent 1:1 --shared=false");
        let mut apart = backlogs("out");
        apart.sort();
        assert_eq!(apart, [0, 10]);
        sh("uno phantom del out --parent 1:1");
        assert_eq!(backlogs("out"), [10]);
    });
}

#[test]
fn it_works_under_tbf() {
    let tree = "tc qdisc add dev out root handle 1: tbf rate 10mbit burst 4kb limit 1mb";
    works_below(tree, &["1:1"]);
}

#[test]
fn it_works_under_htb() {
    let tree = "tc qdisc add dev out root handle 1: htb default 10
                tc class add dev out parent 1: classid 1:10 htb rate 10mbit";
    works_below(tree, &["1:10"]);
}

#[test]
fn settings_follow_rate_times_rtt_until_they_are_set() {
    guest::test(|| {
        let _wire = Wire::new();
        let derived = |rtt_us| {
            let change = Change {
                rate: Some(1_250_000_000),
                rtt_us: Some(rtt_us),
                ..Change::default()
            };
            let settings = Settings::new(&change).unwrap();
            json!({
                "rate_bits_per_second": 10_000_000_000u64, "rtt_us": rtt_us,
                "limit_bytes": settings.limit(), "drain": 0.9, "size_bytes": settings.size(),
                "mark_min_bytes": settings.mark_min(), "mark_max_bytes": settings.mark_max(),
            })
        };
        sh("uno phantom add out --rate 10GBit --rtt 20MS");
        let first = in_uno();
        assert_has(&first, derived(20_000));
        sh("uno phantom change out --rtt 0.04s");
        assert_eq!(
            number(&in_uno()["size_bytes"]),
            2 * number(&first["size_bytes"])
        );

        sh("uno phantom change out --size 4MiB --mark-min 64KB --mark-max 1m --limit 8mbit --drain 95%
            uno phantom change out --rtt 60000");
        let set = json!({
            "rtt_us": 60_000, "size_bytes": 4 << 20, "mark_min_bytes": 64 << 10,
            "mark_max_bytes": 1 << 20, "limit_bytes": 1 << 20, "drain": 0.95,
        });
        assert_has(&in_uno(), set);
        assert!(sh("uno phantom show").contains("rate 10Gbit rtt 60ms limit 1MiB drain 0.95"));
        sh("uno phantom change out --size auto --mark-min AUTO --mark-max auto --drain .9");
        assert_eq!(
            in_uno()["mark_max_bytes"],
            derived(60_000)["mark_max_bytes"]
        );
    });
}

#[test]
fn tc_lists_it_without_complaint() {
    guest::test(|| {
        let _wire = Wire::new();
        sh("uno phantom add out --rate 1gbit --rtt 20ms");
        for options in ["", "-s", "-d", "-s -d"] {
            let output = try_sh(&format!("tc {options} qdisc show dev out"));
            let head = output.stdout.lines().next().unwrap();
            let after_count = head.split_once("refcnt ").unwrap().1;
            assert!(after_count.trim().parse::<u32>().is_ok(), "{output:?}");
            assert_eq!(output.stderr, "");
            let listed = json(&format!("tc -j {options} qdisc show dev out"));
            assert_eq!(listed[0]["kind"], "phantom");
        }
    });
}

#[test]
fn the_module_is_loaded_on_demand_and_held_while_in_use() {
    guest::test(|| {
        let _wire = Wire::new();
        assert!(!is_loaded("sch_phantom"));
        sh("uno phantom add out --rate 1gbit --rtt 20ms");
        assert!(try_sh("rmmod sch_phantom").stderr.contains("in use"));
        sh("ip link del out");
        eventually("it can be unloaded", || {
            try_sh("rmmod sch_phantom").status == 0
        });
    });
}

#[test]
fn an_operators_qdisc_is_replaced_only_on_request() {
    guest::test(|| {
        let _wire = Wire::new();
        let add = "uno phantom add out --rate 1gbit --rtt 20ms";
        sh("tc qdisc add dev out root handle 1: tbf rate 1gbit burst 64kb limit 1mb");
        assert_refused(add, "--replace");
        assert_refused("uno phantom del out", "no phantom queue");
        assert_refused(&format!("{add} --replace --mark-min 1tb"), "threshold");
        assert_eq!(json("tc -j qdisc show dev out")[0]["kind"], "tbf");
        sh(&format!("{add} --replace"));
        assert_eq!(in_tc()[0]["root"], true);
        assert_refused(add, "uno phantom change");
    });
}
