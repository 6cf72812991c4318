//! What one connection learns about a peer serves the next.

use crate::{
    network::{Conditions, MS, SECOND},
    pair::{CALLER, LISTENER, Setup},
};

const RTT: u64 = 20 * MS;

#[test]
fn a_new_connection_to_a_peer_that_was_just_used_starts_warm() {
    const MESSAGE: u64 = 5 << 20;
    for from in [CALLER, LISTENER] {
        let conditions = Conditions {
            mtu: 4096,
            ..Conditions::clean(RTT, 10_000)
        };
        let mut pair = Setup::new(conditions).without_line_rate().connect(0);
        let [cold, _, warm] = [(); 3].map(|()| {
            let time = pair.transfer(from, MESSAGE);
            pair.run_for(5 * RTT);
            time
        });
        pair.reconnect();
        pair.run_for(RTT);
        let new = pair.transfer(from, MESSAGE);
        println!(
            "5 MiB in {:?} ms: cold, warm, new",
            [cold, warm, new].map(|time| time / MS)
        );
        assert!(2 * new <= 3 * warm && 2 * warm < cold);
        assert_eq!(pair.stats(from).mtu, 4096);
    }
}

#[test]
fn a_new_connection_does_not_flood_a_path_that_was_found_slow() {
    let mut setup = Setup::new(Conditions {
        queue_bytes: 125_000,
        ..Conditions::clean(RTT, 50)
    });
    setup.route.line_rate_mbps = 10_000;
    let mut pair = setup.connect(0);
    pair.transfer(CALLER, 8 << 20);
    pair.run_for(SECOND / 10);
    let first = pair.networks[CALLER].overflows;
    pair.reconnect();
    pair.transfer(CALLER, 8 << 20);
    let second = pair.networks[CALLER].overflows - first;
    assert!(2 * second < first, "{first} and then {second} overflows");
}
