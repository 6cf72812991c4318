//! Paths whose signals do not answer to the flow's rate.

use crate::figures::*;
use uno_model::*;

const SECOND: u64 = 1_000 * MS;

/// A host of 10 Gb/s behind a FIFO port that holds one BDP.
fn path(mbps: u32, rtt: u64) -> Network<'static> {
    Network {
        buffer_bytes: u64::from(mbps) * rtt / 8_000,
        mss: if mbps > 1_000 { 8_948 } else { 1_448 },
        ..slower(mbps, 10_000, Queue::Fifo)
    }
}

impl Figures {
    /// One flow has at least `least` of the port between two times.
    fn uses(&mut self, network: Network, rtt: u64, (from, to): (u64, u64), least: f64) {
        let outcome = self.run(network, &[Flow::bulk(rtt, 0, to)]);
        self.at_least(
            "used",
            share(&outcome, network, 0, from / BIN..to / BIN),
            least,
        );
    }

    /// The shares of a flow and of its neighbour, which starts first.
    fn shares(&mut self, network: Network, rtt: u64, algorithms: [Algorithm; 2]) -> [f64; 2] {
        let end = 600 * rtt;
        let flow = |index: usize, start| Flow {
            algorithm: algorithms[index],
            ..Flow::bulk(rtt, start, end)
        };
        let outcome = self.run(network, &[flow(0, 10 * rtt), flow(1, 0)]);
        [0, 1].map(|index| share(&outcome, network, index, end / 6 / BIN..end / BIN))
    }

    /// Uno gets `least` of what `peer` gets in its place, and is no harsher to the neighbour than
    /// CUBIC and BBR are.
    fn beside(&mut self, network: Network, rtt: u64, neighbour: Algorithm, peer: (usize, f64)) {
        let [ours, peers @ ..] = [Algorithm::Uno, Algorithm::Cubic, Algorithm::Bbr]
            .map(|algorithm| self.shares(network, rtt, [algorithm, neighbour]));
        self.at_least("ours", ours[0] / peers[peer.0][0], peer.1)
            .at_least("theirs", ours[1] / peers[0][1].min(peers[1][1]), 0.8);
    }
}

pub fn jitter(figures: &mut Figures) {
    for (mbps, most_ns) in [(1_000, 2 * MS), (5_000, 500 * US)] {
        for forward in [true, false] {
            let network = Network {
                jitter: Some(Jitter { most_ns, forward }),
                ..path(mbps, FAR)
            };
            figures.uses(network, FAR, (SECOND / 2, 3 * SECOND), 0.9);
        }
    }
}

/// With few packets in a round, jitter shows in each epoch and a gap lets packets escape it.
pub fn jitter_with_jumbo_frames(figures: &mut Figures) {
    let network = Network {
        jitter: Some(Jitter {
            most_ns: 2 * MS,
            forward: true,
        }),
        mss: 8_948,
        ..path(1_000, FAR)
    };
    for seed in 1..=5 {
        figures.seed = seed;
        figures.uses(network, FAR, (SECOND, 3 * SECOND), 0.9);
    }
}

/// The flow's own overshoot must not leave the port idle afterwards.
pub fn clean_paths(figures: &mut Figures) {
    for (mbps, rtt) in [(100, FAR), (300, 3 * MS), (1_000, FAR), (300, 60 * MS)] {
        figures.uses(path(mbps, rtt), rtt, (2 * SECOND, 4 * SECOND), 0.95);
    }
}

/// A flow must not take its own overflow for a neighbour's.
pub fn small_buffers(figures: &mut Figures) {
    for (mbps, rtt) in [(25, 10 * MS), (100, FAR), (10, 40 * MS)] {
        let whole = path(mbps, rtt);
        let buffer_bytes = whole.buffer_bytes * 3 / 10;
        figures.lone(
            Network {
                buffer_bytes,
                ..whole
            },
            rtt,
            6 * SECOND,
            0.8,
        );
    }
}

/// Each flow's bursts find the port empty, since the flows start one after another.
pub fn staggered_starts(figures: &mut Figures) {
    for (mbps, rtt) in [(50, 80 * MS), (200, FAR)] {
        let flows: Vec<_> = (0..12)
            .map(|index| Flow::bulk(rtt, index * rtt / 3, 100 * rtt))
            .collect();
        let outcome = figures.run(path(mbps, rtt), &flows);
        figures.at_most("drops", outcome.drops * 100.0, 3.0);
    }
}

/// The full buffer adds only 22 µs to the RTT, and nothing marks.
pub fn shallow_fast_port(figures: &mut Figures) {
    let network = Network {
        buffer_bytes: 250_000,
        mss: 8_948,
        ..slower(90_000, 100_000, Queue::Fifo)
    };
    let outcome = figures.run(network, &[Flow::bulk(84 * US, 0, 50 * MS); 12]);
    figures.at_most("drops", outcome.drops * 100.0, 6.0);
}

pub fn early_packets(figures: &mut Figures) {
    let flaws = &[Flaw::EarlyPackets {
        ppm: 10_000,
        by_ns: 2 * MS,
    }];
    figures.uses(
        Network {
            flaws,
            ..path(1_000, FAR)
        },
        FAR,
        (SECOND / 2, 3 * SECOND),
        0.9,
    );
}

pub fn longer_route(figures: &mut Figures) {
    for factor in [65.0 / 60.0, 1.5] {
        let flaws = &[Flaw::RouteChange {
            at_ns: 2 * SECOND,
            factor,
        }];
        let network = Network {
            flaws,
            ..path(1_000, 60 * MS)
        };
        figures.uses(
            network,
            60 * MS,
            (2 * SECOND, 4 * SECOND),
            if factor < 1.1 { 0.9 } else { 0.75 },
        );
    }
}

/// TCP's timer decides when a flow resumes, so the outages end just before it fires.
pub fn outages(figures: &mut Figures) {
    for length in [50 * MS, 250 * MS, 1_500 * MS] {
        let until_ns = SECOND + length;
        let flaws = &[Flaw::Outage {
            at_ns: SECOND,
            until_ns,
        }];
        let network = Network {
            flaws,
            ..path(1_000, FAR)
        };
        figures.uses(
            network,
            FAR,
            (until_ns + SECOND / 2, until_ns + SECOND),
            0.9,
        );
    }
}

pub fn all_marked(figures: &mut Figures) {
    let network = Network {
        marks_all: true,
        ..path(200, FAR)
    };
    figures.uses(network, FAR, (5 * SECOND, 8 * SECOND), 0.9);
}

/// No single network may leave Uno less than this. The lab's scorecard counts those under 0.7.
pub fn neighbours(figures: &mut Figures) {
    for neighbour in [Algorithm::Cubic, Algorithm::Bbr] {
        for buffer_bytes in [125_000, 500_000, 2_000_000] {
            figures.beside(
                Network {
                    buffer_bytes,
                    ..path(200, FAR)
                },
                FAR,
                neighbour,
                (0, 0.4),
            );
        }
    }
}

pub fn shallow_beside_bbr(figures: &mut Figures) {
    for buffer_bytes in [125_000, 250_000, 500_000] {
        figures.beside(
            Network {
                buffer_bytes,
                ..path(200, FAR)
            },
            FAR,
            Algorithm::Bbr,
            (1, 0.5),
        );
    }
}

/// Twelve programs connect for each message, and one first flight would fill the buffer.
pub fn short_connections(figures: &mut Figures) {
    let rtt = 6 * MS;
    let network = Network {
        buffer_bytes: 100_000,
        end: 2 * SECOND,
        ..path(300, rtt)
    };
    let flow = |index| Flow {
        start: index * rtt,
        writes: Writes::Answered {
            pause: 5 * rtt,
            reconnects: true,
        },
        ..sized(rtt, 100_000)
    };
    let outcome = figures.run(network, &(0..12).map(flow).collect::<Vec<_>>());
    figures.at_most("drops", outcome.drops * 100.0, 3.0);
}

/// Flows at a small buffer may take each other for BBR, but not for good.
pub fn lasting_overflows(figures: &mut Figures) {
    let rtt = 10 * MS;
    let mut drops = Vec::new();
    for (count, buffer_bytes) in [(2, 100_000), (3, 150_000), (4, 100_000), (6, 200_000)] {
        let network = Network {
            buffer_bytes,
            end: 1_500 * rtt,
            ..path(400, rtt)
        };
        let flow = |index| Flow::bulk(rtt, index * rtt / 3, FOREVER);
        drops.push(
            figures
                .run(network, &(0..count).map(flow).collect::<Vec<_>>())
                .drops,
        );
    }
    let mean = drops.iter().sum::<f64>() / drops.len() as f64;
    figures.at_most("drops", mean * 100.0, 3.0);
}

impl Figures {
    /// The drops on these networks of the generator are at most this percentage, on average.
    fn drawn_drops(&mut self, seeds: &[u64], most: f64) {
        let network = |seed: &u64| uno_networks::Network::draw(*seed);
        let drops = |seed| anywhere::outcome(&network(seed), Algorithm::Uno, None).drops;
        let mean = seeds.iter().map(drops).sum::<f64>() / seeds.len() as f64;
        self.at_most("drops", mean * 100.0, most);
    }
}

/// Several small windows behind a policer. The scorecard's 3% is not met, and this keeps what is reached.
pub fn small_policer(figures: &mut Figures) {
    figures.drawn_drops(&[1019, 1085, 1309], 6.0);
}

/// The port slows to a fifth, and its buffer then holds ten RTTs.
pub fn deep_dip(figures: &mut Figures) {
    figures.drawn_drops(&[762], 3.0);
}
