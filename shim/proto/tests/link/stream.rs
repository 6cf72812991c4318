//! The stream's behaviour, one feature at a time.

use std::io::Read;

use uno_proto::{Error, Event, Listener, MemoryBudget, ReadState, Reason};

use crate::{
    network::{Conditions, MS, SECOND},
    pair::{CALLER, GREETING, LISTENER, Pair, Setup},
};

const RTT: u64 = 20 * MS;

fn setup() -> Setup {
    Setup::new(Conditions::clean(RTT, 1000))
}

fn both_ended(pair: &Pair) -> bool {
    pair.ends.iter().all(|end| end.ending.is_some())
}

#[test]
fn connecting_takes_as_many_round_trips_as_tcp() {
    let mut pair = setup().dial(0);
    pair.ends[CALLER].goal = 100;
    assert!(pair.run_until(3 * RTT / 2 + MS, |pair| pair.ends[LISTENER].read == 100));
    assert!(pair.ends[CALLER].connected_at.unwrap() < RTT + MS);
    assert_eq!(pair.connection(LISTENER).greeting(), GREETING);
}

#[test]
fn the_listener_can_speak_first() {
    assert!(setup().connect(0).transfer(LISTENER, 100) < RTT / 2 + MS);
}

#[test]
fn a_finished_direction_leaves_the_other_open() {
    let mut pair = setup().connect(0);
    pair.ends[CALLER].finishes = true;
    pair.run_for(600 * SECOND);
    assert!(pair.ends[LISTENER].saw_eof);
    pair.transfer(LISTENER, 1 << 20);
    assert_eq!(
        (pair.ends[CALLER].saw_eof, pair.ends[CALLER].ending),
        (false, None)
    );
    pair.ends[LISTENER].finishes = true;
    assert!(pair.run_until(2 * RTT, both_ended));
    assert!(
        pair.ends
            .iter()
            .all(|end| end.saw_eof && end.ending == Some(Event::Closed))
    );
}

#[test]
fn a_reset_carries_its_reason_and_spares_what_had_arrived() {
    let mut pair = setup().connect(0);
    pair.ends[CALLER].is_stalled = true;
    pair.ends[LISTENER].goal = 5000;
    pair.run_for(2 * RTT);
    let now = pair.instant();
    pair.connection(LISTENER).reset(now, Reason::Shutdown);
    assert!(pair.run_until(RTT, both_ended));
    let (caller, error) = (pair.connection(CALLER), Error::Reset(Reason::Shutdown));
    assert_eq!(caller.write(b"more"), Err(error));
    assert_eq!(caller.read(&mut [0; 6000]), 5000);
    assert_eq!(caller.read_state(), ReadState::Failed(error));
}

#[test]
fn a_reset_during_an_outage_reaches_the_peer_after_it() {
    let mut pair = setup().connect(0);
    pair.transfer(CALLER, 5000);
    pair.change(|conditions| conditions.loss = 1.0);
    pair.ends[CALLER].goal += 5000;
    pair.run_for(SECOND);
    let now = pair.instant();
    pair.connection(CALLER).reset(now, Reason::Aborted);
    pair.run_for(20 * SECOND);
    pair.change(|conditions| conditions.loss = 0.0);
    assert!(pair.run_until(15 * SECOND, both_ended));
    let error = Error::Reset(Reason::Aborted);
    assert_eq!(pair.connection(LISTENER).error(), Some(error));
    pair.run_for(100 * SECOND);
    assert!(pair.connection(CALLER).is_drained());
}

#[test]
fn a_silent_port_times_out_and_a_closed_one_fails_at_once() {
    let mut pair = Setup::new(Conditions {
        loss: 1.0,
        ..Conditions::clean(RTT, 1000)
    })
    .dial(0);
    assert!(pair.run_until(3 * SECOND, |pair| pair.ends[CALLER].ending
        == Some(Event::Failed(Error::ConnectTimeout))));
    let mut pair = setup().dial(0);
    let now = pair.instant();
    pair.connection(CALLER).handle_unreachable(now);
    assert_eq!(
        pair.connection(CALLER).poll_event(),
        Some(Event::Failed(Error::Unreachable))
    );
}

#[test]
fn a_dead_peer_is_given_up_after_the_timeout() {
    let mut pair = setup().connect(0);
    pair.change(|conditions| conditions.loss = 1.0);
    pair.run_for(89 * SECOND);
    assert!(pair.ends.iter().all(|end| end.ending.is_none()));
    pair.run_for(2 * SECOND);
    assert!(
        pair.ends
            .iter()
            .all(|end| end.ending == Some(Event::Failed(Error::PeerTimeout)))
    );
}

#[test]
fn a_path_below_the_least_mtu_fails_the_handshake() {
    for (ipv6, key) in [(false, None), (true, Some([1; 32]))] {
        for (mtu, connects) in [(1279, false), (1280, true)] {
            let mut setup = Setup { ipv6, ..setup() }.configure(|config| config.key = key);
            setup.conditions.mtu = mtu;
            let mut pair = setup.dial(0);
            pair.run_for(5 * SECOND);
            assert_eq!(pair.ends[CALLER].connected_at.is_some(), connects);
        }
    }
}

#[test]
fn a_subflow_moves_at_most_once_per_base_rtt() {
    let mut pair = setup().connect(0);
    pair.transfer(CALLER, 100_000);
    // Most new ports are as bad as the old ones, so subflows move as often as they may.
    pair.change(|conditions| (conditions.links[2..].iter_mut()).for_each(|link| link.loss = 1.0));
    let (mut ports, mut moved_at) = (pair.ports.clone(), vec![0; pair.ports.len()]);
    for _ in 0..2000 {
        pair.ends[CALLER].goal += 1000;
        pair.run_for(MS / 2);
        for (subflow, port) in pair.ports.iter().enumerate() {
            if std::mem::replace(&mut ports[subflow], *port) != *port {
                assert!(pair.now - std::mem::replace(&mut moved_at[subflow], pair.now) >= RTT);
            }
        }
    }
    assert!(pair.stats(CALLER).reroutes > 10);
}

#[test]
fn a_path_that_passes_only_small_datagrams_is_given_up_too() {
    let mut pair = setup().connect(0);
    pair.change(|conditions| conditions.mtu = 1000);
    pair.ends[CALLER].goal = 50_000;
    assert!(pair.run_until(95 * SECOND, |pair| pair.ends[CALLER].ending
        == Some(Event::Failed(Error::PeerTimeout))));
}

#[test]
fn a_transfer_outlasts_an_outage() {
    let mut pair = setup().connect(0);
    pair.ends[CALLER].goal = 10 << 20;
    pair.run_for(2 * RTT);
    pair.change(|conditions| conditions.loss = 1.0);
    pair.run_for(30 * SECOND);
    pair.change(|conditions| conditions.loss = 0.0);
    assert!(pair.transfer(CALLER, 0) < 5 * SECOND);
}

#[test]
fn a_restarted_listener_fails_the_connection_within_seconds() {
    let mut pair = setup().connect(0);
    pair.run_for(SECOND);
    pair.ends[LISTENER].connection = None;
    pair.listener = Listener::new(Default::default(), pair.instant()).unwrap();
    pair.ends[CALLER].goal = 1;
    assert!(pair.run_until(2 * SECOND, |pair| pair.ends[CALLER].ending
        == Some(Event::Failed(Error::Unreachable))));
}

#[test]
fn a_stray_icmp_error_does_not_fail_an_open_connection() {
    let mut pair = setup().connect(0);
    pair.run_for(SECOND);
    let now = pair.instant();
    pair.connection(CALLER).handle_unreachable(now);
    pair.run_for(5 * SECOND);
    assert_eq!(pair.ends[CALLER].ending, None);
}

#[test]
fn an_idle_connection_holds_no_buffers_and_seldom_wakes() {
    let memory = MemoryBudget::new(1 << 30);
    let mut pair = setup()
        .configure(|config| config.memory = memory.clone())
        .connect(0);
    pair.change(|conditions| (conditions.loss, conditions.links[0].loss) = (0.01, 1.0));
    pair.transfer(CALLER, 3_000_001);
    pair.transfer(LISTENER, 3_000_001);
    pair.run_for(3 * SECOND);
    // A relay's read that finds nothing must not pin a page.
    assert_eq!(
        pair.connection(CALLER)
            .write_with(|slices| [].as_slice().read_vectored(slices))
            .unwrap(),
        0
    );
    pair.run_for(2 * SECOND);
    assert_eq!(memory.used_bytes(), 0);
    let before = pair.ends[CALLER].wakeups;
    pair.run_for(600 * SECOND);
    let wakeups = pair.ends[CALLER].wakeups - before;
    assert!(wakeups < 200, "{wakeups} wakeups in ten minutes");
    assert!(pair.ends.iter().all(|end| end.ending.is_none()));
}

#[test]
fn a_stalled_reader_holds_bounded_memory_and_resumes_at_once() {
    // The window bounds it, or else half of the budget, or else the floor; parity and a page come on top.
    for (budget, bound) in [(1 << 30, 8 << 20), (2 << 20, 1 << 20), (0, 256 << 10)] {
        let mut setup = setup();
        let memory = MemoryBudget::new(budget);
        setup.configs[LISTENER].memory = memory.clone();
        let mut pair = setup.connect(0);
        (pair.ends[CALLER].goal, pair.ends[LISTENER].is_stalled) = (12 << 20, true);
        pair.run_for(10 * SECOND);
        let sent = pair.stats(CALLER).wire_bytes_sent;
        pair.run_for(600 * SECOND);
        assert!(
            memory.used_bytes().abs_diff(bound) < 100_000,
            "{} bytes held",
            memory.used_bytes()
        );
        assert!(pair.stats(CALLER).buffered_bytes < bound as u64 + (8 << 20));
        assert!(
            pair.stats(CALLER).wire_bytes_sent - sent < 50_000,
            "the sender does not rest"
        );
        pair.ends[LISTENER].is_stalled = false;
        let held = pair.stats(LISTENER).bytes_received;
        assert!(pair.run_until(RTT + 2 * MS, |pair| pair.ends[LISTENER].read > held));
        pair.transfer(CALLER, 0);
        drop(pair);
        assert_eq!(memory.used_bytes(), 0);
    }
}

#[test]
fn a_lone_small_message_is_protected_without_padding() {
    let mut pair = setup().connect(0);
    pair.run_for(SECOND);
    let before = pair.stats(CALLER).wire_bytes_sent;
    // The first shards take the subflows from 1 on: kill the path of the data shard.
    let link = pair.networks[CALLER].link_of(pair.ports[1]);
    pair.networks[CALLER].conditions.links[link].loss = 1.0;
    assert!(pair.transfer(CALLER, 100) < RTT / 2 + MS);
    assert_eq!(
        (
            pair.stats(CALLER).parity_sent,
            pair.stats(LISTENER).blocks_repaired
        ),
        (2, 1)
    );
    assert!(pair.stats(CALLER).wire_bytes_sent - before < 900);
}

#[test]
fn a_block_beyond_repair_is_nacked_and_resent_without_a_timeout() {
    let mut pair = setup().connect(0);
    pair.transfer(CALLER, 1 << 20);
    pair.run_for(5 * RTT);
    pair.networks[CALLER].conditions.loss = 0.2;
    pair.ends[CALLER].goal += 100_000;
    pair.run_for(RTT / 2);
    pair.networks[CALLER].conditions.loss = 0.0;
    assert!(pair.transfer(CALLER, 0) < 2 * RTT);
    let stats = pair.stats(CALLER);
    assert!(
        stats.nacks_received > 0 && stats.timeouts == 0,
        "{stats:#?}"
    );
    assert!((1..30_000).contains(&stats.bytes_retransmitted));
}

#[test]
fn reordering_between_paths_is_not_loss() {
    let mut setup = setup();
    for (index, link) in setup.conditions.links.iter_mut().enumerate() {
        link.extra_delay = index as u64 * 7 * MS / 10;
    }
    for seed in 0..10 {
        let mut pair = setup.connect(seed);
        pair.transfer(CALLER, 5 << 20);
        let stats = pair.stats(CALLER);
        assert_eq!(
            (stats.datagrams_lost, stats.bytes_retransmitted),
            (0, 0),
            "seed {seed}"
        );
    }
}

#[test]
fn both_directions_use_every_subflow_in_batches() {
    for side in [CALLER, LISTENER] {
        let mut pair = Setup::new(Conditions::clean(RTT, 10_000)).connect(0);
        pair.transfer(side, 8 << 20);
        for (end, least) in [(side, 500), (1 - side, 3)] {
            assert!(
                pair.stats(end)
                    .subflows
                    .iter()
                    .all(|subflow| subflow.datagrams_sent > least)
            );
        }
        assert!(pair.largest_batch >= 16);
    }
}

#[test]
fn the_path_mtu_is_found_and_followed_down() {
    for (mtu, ipv6) in [
        (1280, true),
        (1420, false),
        (1500, true),
        (4096, false),
        (8950, false),
        (9000, true),
    ] {
        let mut setup = Setup { ipv6, ..setup() };
        (setup.conditions.mtu, setup.route.mtu) = (mtu, 9000);
        let mut pair = setup.connect(0);
        for mtu in [mtu, mtu.min(1350)] {
            pair.change(|conditions| conditions.mtu = mtu);
            (0..100).for_each(|_| _ = pair.transfer(CALLER, 20_000));
            let found = pair.stats(CALLER).mtu;
            assert!((mtu - 8..=mtu).contains(&found), "{found} for {mtu}");
        }
    }
}

#[test]
fn a_reported_mtu_below_1280_is_followed_and_left_again() {
    for (mtu, subflows) in [(1200, 10), (552, 32)] {
        let mut pair = setup().configure(|c| c.subflows = subflows).connect(0);
        pair.ends[CALLER].goal = 1 << 20;
        pair.run_for(RTT);
        pair.change(|conditions| (conditions.mtu, conditions.loss) = (mtu, 0.01));
        pair.run_for(SECOND);
        for side in [CALLER, LISTENER] {
            let now = pair.instant();
            pair.connection(side).handle_path_mtu(now, mtu);
        }
        assert!(pair.transfer(CALLER, 0) < 10 * SECOND);
        assert!(pair.transfer(LISTENER, 1 << 20) < 10 * SECOND);
        assert_eq!(pair.stats(CALLER).mtu, mtu);
        pair.change(|conditions| (conditions.mtu, conditions.loss) = (1500, 0.0));
        pair.run_for(60 * SECOND);
        (0..20).for_each(|_| _ = pair.transfer(CALLER, 20_000));
        assert!(pair.stats(CALLER).mtu >= 1492);
    }
}

#[test]
fn every_subflow_is_kept_alive_under_light_traffic() {
    let mut pair = setup().connect(0);
    for _ in 0..10 {
        let before = pair.stats(LISTENER).subflows;
        pair.transfer(CALLER, 1);
        pair.run_for(14 * SECOND);
        pair.transfer(CALLER, 1);
        pair.run_for(14 * SECOND);
        for (before, after) in before.iter().zip(pair.stats(LISTENER).subflows) {
            assert!(after.datagrams_received > before.datagrams_received);
        }
    }
}

#[test]
fn a_link_with_a_smaller_mtu_is_left() {
    let mut setup = setup();
    setup.conditions.links[0].mtu = Some(1400);
    for seed in 0..5 {
        let mut pair = setup.connect(seed);
        (0..50).for_each(|_| _ = pair.transfer(CALLER, 50_000));
        let lost = pair.stats(CALLER).datagrams_lost;
        (0..20).for_each(|_| _ = pair.transfer(CALLER, 50_000));
        assert_eq!(pair.stats(CALLER).datagrams_lost, lost, "seed {seed}");
    }
}

#[test]
fn aegis_is_used_only_if_both_ends_offer_it() {
    use uno_proto::Cipher::{Aegis, AesGcm};
    for (offers, agreed) in [
        ([Aegis, Aegis], Aegis),
        ([Aegis, AesGcm], AesGcm),
        ([AesGcm, Aegis], AesGcm),
        ([AesGcm, AesGcm], AesGcm),
    ] {
        let mut setup = Setup::new(Conditions::clean(2 * MS, 1000));
        [setup.configs[CALLER].cipher, setup.configs[LISTENER].cipher] = offers;
        let mut pair = setup.connect(0);
        for side in [CALLER, LISTENER] {
            pair.transfer(side, 100_000);
            assert_eq!(pair.stats(side).cipher, agreed);
        }
    }
}
