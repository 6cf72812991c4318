//! Links on which one packet takes longer than the hosts' jitter.

use crate::{
    network::{Conditions, MS, SECOND},
    pair::{CALLER, LISTENER, Setup},
};

const MESSAGE: u64 = 250_000;

#[test]
fn packets_in_a_slow_links_queue_are_not_taken_for_lost() {
    for (mbps, rtt) in [(1, 2), (1, 30), (4, 2), (4, 30), (10, 2), (10, 30), (30, 2)] {
        // A transfer that starts at once shares the link with the handshake's pings.
        let starts = [
            (CALLER, SECOND, 1.2),
            (LISTENER, SECOND, 1.2),
            (LISTENER, 0, 1.4),
        ];
        for (from, idle, most) in starts {
            let conditions = Conditions {
                mtu: 9000,
                ..Conditions::clean(rtt * MS, mbps)
            };
            let ideal = conditions.ideal(MESSAGE);
            let mut pair = Setup::new(conditions).without_line_rate().connect(0);
            pair.run_for(idle);
            let slowdown = pair.transfer(from, MESSAGE) as f64 / ideal as f64;
            let lost = pair.stats(from).datagrams_lost;
            assert!(
                slowdown <= most && lost == 0,
                "{mbps} Mb/s, {rtt} ms: {slowdown:.2} x ideal, {lost} lost"
            );
        }
    }
}
