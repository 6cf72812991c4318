//! A worker's part of the status.

use std::time::{Duration, Instant};

use uno_control::{ConnectionStatus, Counters, Direction, SubflowStatus, Totals};
use uno_proto::{Connection, Stats};

use super::link::{Link, Outlet};
use super::udp::Sockets;
use super::{Task, Worker};
use crate::ledger::millis;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    /// Sent and received.
    bytes: [u64; 2],
}

/// Recent goodput. It samples as the connection works, and needs no timer.
pub struct Goodput {
    started: Instant,
    older: Sample,
    newer: Sample,
}

impl Goodput {
    pub fn new(now: Instant) -> Self {
        let first = Sample {
            at: now,
            bytes: [0; 2],
        };
        Self {
            started: now,
            older: first,
            newer: first,
        }
    }

    /// The time since the connection began.
    pub fn age(&self, now: Instant) -> Duration {
        now - self.started
    }

    pub fn sample(&mut self, connection: &Connection, now: Instant) {
        if now >= self.newer.at + SAMPLE_INTERVAL {
            let stats = connection.stats();
            let bytes = [stats.bytes_sent, stats.bytes_received];
            let sample = Sample { at: now, bytes };
            self.older = if self.was_idle(now) {
                sample
            } else {
                self.newer
            };
            self.newer = sample;
        }
    }

    fn was_idle(&self, now: Instant) -> bool {
        now > self.newer.at + 2 * SAMPLE_INTERVAL
    }

    fn bits_per_second(&self, stats: &Stats, now: Instant) -> [u64; 2] {
        let seconds = (now - self.older.at).as_secs_f64();
        if self.was_idle(now) || seconds == 0.0 {
            return [0; 2];
        }
        let bytes = [stats.bytes_sent, stats.bytes_received];
        [0, 1].map(|way| (8.0 * (bytes[way] - self.older.bytes[way]) as f64 / seconds) as u64)
    }
}

fn counters(stats: &Stats) -> Counters {
    Counters {
        bytes_sent: stats.bytes_sent,
        bytes_received: stats.bytes_received,
        wire_bytes_sent: stats.wire_bytes_sent,
        wire_bytes_received: stats.wire_bytes_received,
        datagrams_sent: stats.datagrams_sent,
        datagrams_received: stats.datagrams_received,
        datagrams_lost: stats.datagrams_lost,
        datagrams_rejected: stats.datagrams_rejected,
        parity_sent: stats.parity_sent,
        bytes_retransmitted: stats.bytes_retransmitted,
        blocks_sent: stats.blocks_sent,
        blocks_repaired: stats.blocks_repaired,
        nacks_sent: stats.nacks_sent,
        nacks_received: stats.nacks_received,
        timeouts: stats.timeouts,
        reroutes: stats.reroutes,
        marked_bytes: stats.marked_bytes,
    }
}

impl Link {
    /// Adds this connection to `totals`, if it ever was one.
    pub fn count_in(&self, totals: &mut Totals) {
        if self.connection.is_established() {
            totals.counters += counters(&self.connection.stats());
            totals.failed += u64::from(self.connection.error().is_some());
        }
    }

    fn status(&self, sockets: &Sockets, now: Instant) -> ConnectionStatus {
        let stats = self.connection.stats();
        let [send_bits_per_second, receive_bits_per_second] =
            self.goodput.bits_per_second(&stats, now);
        let (direction, own_ports) = match &self.outlet {
            Outlet::Subflows(ports) => (Direction::Outgoing, &ports[..]),
            Outlet::Port(_) => (Direction::Incoming, &[][..]),
        };
        let subflows = stats
            .subflows
            .iter()
            .enumerate()
            .map(|(index, subflow)| SubflowStatus {
                port: own_ports
                    .get(index)
                    .map_or(subflow.remote_port, |&key| sockets.all[key].address.port()),
                in_use: subflow.in_use,
                rtt_us: subflow.rtt_us,
                datagrams_sent: subflow.datagrams_sent,
                datagrams_received: subflow.datagrams_received,
                datagrams_lost: subflow.datagrams_lost,
                loss: (subflow.datagrams_lost as f64 / subflow.datagrams_sent.max(1) as f64)
                    .min(1.0),
                reroutes: subflow.reroutes,
            });
        ConnectionStatus {
            id: self.connection.id().to_string(),
            direction,
            local: self.local,
            remote: self.remote,
            keyed: self.keyed,
            age_ms: millis(self.goodput.age(now)),
            send_bits_per_second,
            receive_bits_per_second,
            rtt_us: stats.rtt_us,
            base_rtt_us: stats.base_rtt_us,
            mtu: stats.mtu,
            window_bytes: stats.window_bytes,
            buffered_bytes: stats.buffered_bytes,
            counters: counters(&stats),
            subflows: subflows.collect(),
        }
    }
}

impl Worker {
    /// The totals so far, and the connections that still have a program or its data.
    pub fn report(&self) -> (Totals, Vec<ConnectionStatus>) {
        let (mut totals, mut connections, now) = (self.cx.totals, Vec::new(), Instant::now());
        for (_, entry) in &self.tasks {
            if let Task::Link(link) = &entry.task {
                link.count_in(&mut totals);
                let is_sending =
                    link.connection.error().is_none() && link.connection.unacked_bytes() > 0;
                if link.pump.is_some() || is_sending {
                    connections.push(link.status(&self.cx.sockets, now));
                }
            }
        }
        (totals, connections)
    }
}
