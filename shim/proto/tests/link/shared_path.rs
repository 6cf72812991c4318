//! Many connections to one peer.

use uno_proto::{Error, Event, Listener, MemoryBudget, Reason, Stats};

use crate::{
    network::{Conditions, LINKS, MS, SECOND, SharedLinks},
    pair::{CALLER, LISTENER, Setup},
    relays::{Relays, new_relay},
};

const RTT: u64 = 20 * MS;

/// Neither end knows the bottleneck's rate.
fn setup(conditions: Conditions) -> Setup {
    let setup = Setup::new(conditions).without_line_rate();
    setup.configure(|config| config.connect_timeout *= 10)
}

fn with_bulk(setup: &Setup, count: usize) -> Relays {
    let mut relays = Relays::new(setup, 0);
    (0..count).for_each(|_| _ = relays.dial(u64::MAX));
    relays
}

fn caller_stats(relays: &Relays, flow: usize) -> Stats {
    let end = &relays.flows[flow].ends[CALLER];
    end.connection.as_ref().unwrap().stats()
}

fn loss(relays: &Relays) -> f64 {
    relays.networks[CALLER].overflows as f64 / relays.networks[CALLER].offered as f64
}

#[test]
fn a_burst_of_uploads_on_a_slow_link_completes_and_offers_less_than_under_tcp() {
    const COUNT: u64 = 100;
    const LEN: u64 = 50_000;
    /// What Linux's TCP offers on the same link, where it takes 67 s.
    const TCP_OFFERS: f64 = 1.9;
    let setup = setup(Conditions {
        queue_bytes: 75_000,
        ..Conditions::clean(600 * MS, 1)
    });
    for seed in 0..4 {
        let mut relays = Relays::new(&setup, seed);
        for _ in 0..COUNT {
            let flow = relays.dial(LEN);
            relays.end(flow, CALLER).finishes = true;
        }
        let is_done = |relays: &Relays| relays.flows.iter().all(|it| it.ends[CALLER].saw_eof);
        let is_done = relays.run_until(100 * SECOND, is_done);
        let offered = relays.networks[CALLER].offered_bytes as f64 / (COUNT * LEN) as f64;
        println!("{offered:.2} x the payload in {} s", relays.now / SECOND);
        assert!(is_done && offered < TCP_OFFERS);
    }
}

fn with_idle(count: usize) -> Relays {
    let mut relays = Relays::new(&setup(Conditions::clean(RTT, 1000)), 0);
    for _ in 0..count {
        relays.dial(1);
        relays.run_for(MS);
    }
    relays.run_for(5 * SECOND);
    relays
}

fn failures(relays: &Relays, side: usize) -> usize {
    let endings = relays.flows.iter().map(|flow| flow.ends[side].ending);
    endings.flatten().count()
}

#[test]
fn idle_connections_share_their_keep_alives_and_no_port_is_forgotten() {
    const SECONDS: u64 = 150;
    let mut relays = with_idle(4000);
    for network in &mut relays.networks {
        (network.conditions.rate_mbps, network.conditions.queue_bytes) = (1, 29_000);
        network.offered_bytes = 0;
    }
    for _ in 0..SECONDS {
        relays.run_for(SECOND);
        let oldest = relays.last_sent.values().min().unwrap();
        assert!(relays.now - oldest <= 25 * SECOND + MS);
    }
    let kbps = (relays.networks.each_ref()).map(|it| it.offered_bytes * 8 / 1000 / SECONDS);
    println!("4,000 idle connections: {kbps:?} kb/s");
    assert!(kbps.iter().all(|&kbps| kbps <= 100));
    assert_eq!(
        [CALLER, LISTENER].map(|side| failures(&relays, side)),
        [0; 2]
    );
    assert!(relays.echo(3999, 100) < 2 * RTT);
}

#[test]
fn all_idle_connections_notice_a_peer_that_is_dead_or_restarted() {
    const COUNT: usize = 200;
    let mut relays = with_idle(COUNT);
    relays.networks[CALLER].conditions.loss = 1.0;
    relays.networks[LISTENER].conditions.loss = 1.0;
    relays.run_for(90 * SECOND);
    assert_eq!(
        [CALLER, LISTENER].map(|side| failures(&relays, side)),
        [COUNT; 2]
    );

    let mut relays = with_idle(COUNT);
    (0..COUNT).for_each(|flow| relays.end(flow, LISTENER).connection = None);
    relays.run_for(75 * SECOND);
    let forgotten = Some(Event::Failed(Error::Unreachable));
    assert!((relays.flows.iter()).all(|flow| flow.ends[CALLER].ending == forgotten));
}

#[test]
fn a_thousand_busy_connections_get_what_one_does_in_equal_shares_and_little_memory() {
    let [one, many] = [1, 1000].map(|count| {
        let memory = MemoryBudget::new(1 << 30);
        let mut setup = setup(Conditions::clean(RTT, 1000));
        setup.configs[CALLER].memory = memory.clone();
        let mut relays = with_bulk(&setup, count);
        relays.run_for(2 * SECOND);
        let (batches, datagrams) = (relays.batches, relays.networks[CALLER].offered);
        let bytes = relays.delivered(3 * SECOND);
        let batch = (relays.networks[CALLER].offered - datagrams) / (relays.batches - batches);
        let (sum, least) = (bytes.iter().sum::<u64>(), bytes.iter().min().unwrap());
        let (mib, loss) = (memory.used_bytes() >> 20, loss(&relays));
        println!("{count}: {sum} bytes, least {least}, {mib} MiB, batch {batch}, loss {loss:.4}");
        assert!(2 * least * count as u64 > sum && mib <= 100 && loss < 0.06);
        sum
    });
    assert!(10 * many >= 9 * one);
}

#[test]
fn many_transfers_to_one_peer_send_longer_batches_only_on_a_busy_host() {
    const LINK_MBPS: u64 = 50;
    const SECONDS: u64 = 3;
    let [calm, busy] = [0, 2 * MS].map(|stall| {
        let mut relays = with_bulk(&Setup::new(Conditions::clean(RTT, 1000)), 100);
        relays.networks[CALLER].shared = Some(SharedLinks::new(LINK_MBPS, 256 << 10));
        relays.stalls = (stall, 10 * MS);
        let bytes: u64 = relays.delivered(SECONDS * SECOND).iter().sum();
        let share = bytes as f64 / (SECONDS * LINKS as u64 * LINK_MBPS * 125_000) as f64;
        let (batch, loss) = (
            relays.networks[CALLER].offered as f64 / relays.batches as f64,
            loss(&relays),
        );
        println!("goodput {share:.2}, loss {loss:.4}, batch {batch:.1}");
        assert!(share > 0.7 && loss < 0.06);
        batch
    });
    assert!(busy > 2.0 * calm);
}

#[test]
fn datagrams_that_wait_in_a_busy_receivers_socket_are_not_taken_for_lost() {
    let mut relays = with_bulk(&Setup::new(Conditions::clean(2 * MS, 2000)), 20);
    (relays.stalls, relays.late_turn) = ((0, 20 * MS), 4 * MS);
    relays.run_for(2 * SECOND);
    let lost: u64 = (0..20)
        .map(|flow| caller_stats(&relays, flow).datagrams_lost)
        .sum();
    let network = &relays.networks[CALLER];
    println!(
        "{lost} of {} lost, {} dropped",
        network.offered, network.overflows
    );
    assert!(network.offered > 100_000 && lost <= network.overflows);
}

#[test]
fn subflows_that_move_as_the_route_grows_do_not_slow_the_path_later() {
    for count in [1, 8] {
        let mut relays = with_bulk(&setup(Conditions::clean(3 * MS, 200)), count);
        relays.run_for(50 * MS);
        for network in &mut relays.networks {
            network.conditions = Conditions::clean(86 * MS, 200);
        }
        relays.run_for(2 * SECOND);
        let seconds = [(); 11].map(|()| relays.delivered(SECOND).iter().sum::<u64>());
        assert!(seconds.iter().all(|&it| it > 20_000_000), "{seconds:?}");
    }
}

#[test]
fn the_last_of_many_busy_connections_takes_the_link() {
    let mut relays = with_bulk(&setup(Conditions::clean(RTT, 200)), 32);
    relays.run_for(3 * SECOND);
    for flow in 1..32 {
        let end = relays.end(flow, CALLER);
        end.goal = end.written;
    }
    let seconds = [(); 4].map(|()| relays.delivered(SECOND)[0]);
    println!("bytes in each second: {seconds:?}");
    assert!(seconds[1..].iter().all(|&bytes| bytes > 20_000_000));
}

#[test]
fn busy_connections_take_several_flows_shares() {
    const OTHERS: usize = 2;
    for (count, mark_above_bytes, least) in
        [(8, u64::MAX, 0.4), (8, 100_000, 0.35), (2, u64::MAX, 0.67)]
    {
        let setup = setup(Conditions {
            mark_above_bytes,
            queue_bytes: 1_250_000,
            ..Conditions::clean(RTT, 500)
        });
        let mut relays = with_bulk(&setup, count);
        for _ in 0..OTHERS {
            relays.caller = new_relay(&setup.configs[CALLER]);
            relays.dial(u64::MAX);
        }
        relays.run_for(4 * SECOND);
        let mean = |bytes: &[u64]| bytes.iter().sum::<u64>() as f64 / bytes.len() as f64;
        let bytes = relays.delivered(3 * SECOND);
        let ratio = mean(&bytes[..count]) / mean(&bytes[count..]);
        println!("{count} connections: each has {ratio:.2} of a lone flow's rate");
        // One flow's share for all would be 1 / `count`.
        assert!((least..1.5).contains(&ratio));
    }
}

#[test]
fn a_request_does_not_wait_behind_bulk() {
    let setup = setup(Conditions {
        loss: 0.005,
        queue_bytes: 500_000,
        ..Conditions::clean(RTT, 200)
    });
    for (count, seed) in [1, 100]
        .into_iter()
        .flat_map(|count| (0..3).map(move |seed| (count, seed)))
    {
        let mut relays = Relays::new(&setup, seed);
        (0..count).for_each(|_| _ = relays.dial(u64::MAX));
        let flow = relays.dial(0);
        relays.run_for(SECOND);
        let mut times = [(); 300].map(|()| relays.echo(flow, 100));
        times.sort_unstable();
        let p99 = times[296] as f64 / RTT as f64;
        println!("beside {count}: p99 {p99:.2} RTTs");
        assert!(p99 <= 1.5);
    }
}

#[test]
fn a_connection_that_is_stalled_cut_off_or_reset_holds_up_no_other() {
    let faults: [fn(&mut Relays); 3] = [
        |relays| relays.end(0, LISTENER).is_stalled = true,
        |relays| relays.flows[0].is_blocked = true,
        |relays| {
            let now = relays.instant();
            let connection = relays.end(0, CALLER).connection.as_mut().unwrap();
            connection.reset(now, Reason::Aborted);
        },
    ];
    for fault in faults {
        let mut relays = with_bulk(&setup(Conditions::clean(RTT, 200)), 1);
        let other = relays.dial(0);
        relays.run_for(SECOND);
        fault(&mut relays);
        relays.run_for(RTT / 2);
        assert!(relays.echo(other, 100) < 3 * RTT / 2);
        relays.flows[other].echoes = false;
        relays.end(other, CALLER).goal = u64::MAX;
        let first = relays.delivered(3 * RTT)[other];
        relays.run_for(SECOND);
        let later = relays.delivered(SECOND)[other];
        println!("{first} bytes at first, and then {later} a second");
        assert!(first > 200_000 && later > 20_000_000);
    }
}

#[test]
fn stalled_readers_leave_memory_for_one_that_reads() {
    let mut setup = setup(Conditions::clean(RTT, 400));
    setup.configs[LISTENER].memory = MemoryBudget::new(8 << 20);
    let mut relays = with_bulk(&setup, 6);
    (0..6).for_each(|flow| relays.end(flow, LISTENER).is_stalled = true);
    relays.run_for(SECOND);
    let reader = relays.dial(u64::MAX);
    relays.run_for(SECOND);
    let delivered = relays.delivered(SECOND)[reader];
    assert!(delivered > 40_000_000, "{delivered} bytes a second");
}

#[test]
fn each_server_behind_one_address_has_a_path_of_its_own() {
    let setup = setup(Conditions::clean(RTT, 100));
    let mut relays = Relays::new(&setup, 0);
    let second = Listener::new(new_relay(&setup.configs[LISTENER]), relays.instant());
    relays.listeners.push(second.unwrap());
    for len in [1 << 20, 0, 0] {
        relays.dial(len);
    }
    relays.run_for(SECOND);
    let mtu = |flow| caller_stats(&relays, flow).mtu;
    assert_eq!([0, 1, 2].map(mtu), [1500, 1280, 1500]);
}

#[test]
fn whatever_the_mix_of_connections_every_one_completes() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let conditions = Conditions {
            loss: rng.choice([0.0, 0.01, 0.1]).unwrap(),
            queue_bytes: rng.choice([30_000, 1 << 20]).unwrap(),
            ..Conditions::clean(
                rng.choice([MS / 10, RTT, 150 * MS]).unwrap(),
                rng.choice([10, 10_000]).unwrap(),
            )
        };
        let setup = setup(conditions).configure(|config| config.adaptive_parity = seed % 3 > 0);
        let mut relays = Relays::new(&setup, seed);
        for _ in 0..rng.u32(2..30) {
            let most = rng.choice([200, 20_000, 500_000]).unwrap();
            let flow = relays.dial(rng.u64(..most));
            relays.flows[flow].echoes = rng.bool();
            relays.end(flow, CALLER).finishes = true;
            relays.run_for(rng.u64(..RTT));
            // A change of class moves a connection to another path, with its flight.
            let end = relays.end(rng.usize(..=flow), CALLER);
            (end.connection.as_mut().unwrap()).set_origin([10, 0, 0, 1].into(), 4 * rng.u8(..2));
        }
        let is_done = |relays: &Relays| relays.flows.iter().all(|it| it.ends[CALLER].saw_eof);
        assert!(relays.run_until(80 * SECOND, is_done), "seed {seed}");
    }
}
