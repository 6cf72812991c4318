// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Flows into one port, packet by packet. Times are in nanoseconds.

use super::sender::{Feedback, Sender};
use crate::phantom::{self, Arrival, Change, Class, Verdict};
use crate::{Config, Params};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

/// Ethernet, IPv4, and TCP with timestamps.
const HEADER_BYTES: u64 = 66;
/// The interval between samples of the queueing delay, and the unit of [`Outcome::bins`].
const PROBE: u64 = 537 * US;
pub(super) const BIN: u64 = 20 * MS;
pub(super) const US: u64 = 1_000;
pub(super) const MS: u64 = 1_000_000;
pub(super) const FOREVER: u64 = 1 << 60;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Queue {
    Fifo,
    /// Marks from 25% to 75% of the buffer.
    Red,
    /// Sized for this RTT, and drained at this many millionths of the rate.
    Phantom(u64, u32),
}

#[derive(Clone, Copy)]
pub(super) struct Network {
    pub(super) mbps: u64,
    pub(super) buffer_bytes: u64,
    /// The port's token bucket. With a small buffer, the port is a policer.
    pub(super) burst_bytes: u64,
    pub(super) queue: Queue,
    /// The senders' line rate, and whether they know it.
    pub(super) line_mbps: Option<u32>,
    pub(super) mss: u32,
    pub(super) random_loss: f64,
    /// ACKs are released together at this interval, after a random delay of up to `jitter`.
    pub(super) slot: u64,
    pub(super) jitter: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub(super) rtt: u64,
    pub(super) start: u64,
    pub(super) stop: u64,
    pub(super) bytes: u64,
    /// It sends `bytes` this often, at this interval.
    pub(super) repeat: (u64, u64),
    pub(super) is_cubic: bool,
}

#[derive(Default)]
pub(super) struct Outcome {
    /// When each message was written, and when its last byte was acknowledged.
    pub(super) messages: Vec<(u64, u64)>,
    /// Per flow, the bytes delivered when the first message was complete.
    pub(super) at_first_finish: Vec<u64>,
    /// Per [`BIN`] and flow, the bytes that left the port.
    pub(super) bins: Vec<Vec<u64>>,
    /// The queueing delay at regular times, sorted.
    pub(super) queueing: Vec<u64>,
    /// When the port's buffer was last more than a quarter full.
    pub(super) last_long_queue: u64,
    /// The fraction of packets that the port dropped.
    pub(super) drops: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Packet {
    flow: usize,
    sent: u64,
    is_marked: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Write(usize),
    Send(usize),
    Arrive(Packet),
    Depart,
    Feedback(usize, Feedback),
}

#[derive(Default)]
struct Receiver {
    /// The packet whose ACK is delayed.
    held: Option<Packet>,
    last_ack: u64,
}

struct Model<'a> {
    network: Network,
    flows: &'a [Flow],
    senders: Vec<Sender>,
    receivers: Vec<Receiver>,
    /// The second number keeps events of one time in order.
    events: BinaryHeap<Reverse<(u64, u64, Event)>>,
    scheduled: u64,
    phantom: Option<phantom::Port>,
    fifos: [VecDeque<Packet>; 2],
    busy_until: u64,
    random: u64,
    outcome: Outcome,
    arrivals: u64,
    drops: u64,
}

/// Runs until every flow has ended.
pub(super) fn run(network: Network, flows: &[Flow], seed: u64) -> Outcome {
    let config = Config {
        params: Params::default(),
        line_rate_mbps: network.line_mbps.unwrap_or(Config::NOMINAL_LINE_RATE_MBPS),
        line_rate_is_limit: network.line_mbps.is_some(),
        mss: network.mss,
        feedback: crate::diag::Feedback::Exact,
    };
    let mut model = Model {
        network,
        flows,
        senders: (flows.iter().map(|flow| Sender::new(config, *flow))).collect(),
        receivers: flows.iter().map(|_| Receiver::default()).collect(),
        events: BinaryHeap::new(),
        scheduled: 0,
        phantom: network.phantom(),
        fifos: Default::default(),
        busy_until: 0,
        random: seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1,
        outcome: Outcome::default(),
        arrivals: 0,
        drops: 0,
    };
    for (index, flow) in flows.iter().enumerate() {
        for round in 0..flow.repeat.0 {
            let at = flow.start + round * flow.repeat.1 + model.random() % (50 * US);
            model.at(at, Event::Write(index));
        }
    }
    let mut next_probe = 0;
    while let Some(Reverse((now, _, event))) = model.events.pop() {
        while next_probe < now {
            let delay = model.backlog_bytes() * 8_000 / network.mbps;
            model.outcome.queueing.push(delay);
            next_probe += PROBE;
        }
        model.handle(now, event);
    }
    model.outcome.queueing.sort_unstable();
    Outcome {
        drops: model.drops as f64 / model.arrivals as f64,
        ..model.outcome
    }
}

impl Network {
    fn phantom(&self) -> Option<phantom::Port> {
        let Queue::Phantom(rtt, drain_ppm) = self.queue else {
            return None;
        };
        let change = Change {
            rate: Some(self.mbps * 125_000),
            rtt_us: Some((rtt / US) as u32),
            limit: Some(self.buffer_bytes as u32),
            drain_ppm: Some(drain_ppm),
            ..Change::default()
        };
        Some(phantom::Port::new(&change).unwrap())
    }

    fn packet_bytes(&self) -> u64 {
        u64::from(self.mss) + HEADER_BYTES
    }
}

impl Model<'_> {
    fn random(&mut self) -> u64 {
        self.random ^= self.random << 13;
        self.random ^= self.random >> 7;
        self.random ^= self.random << 17;
        self.random >> 32
    }

    fn chance(&mut self, probability: f64) -> bool {
        (self.random() as f64) < probability * 2f64.powi(32)
    }

    fn at(&mut self, time: u64, event: Event) {
        self.scheduled += 1;
        self.events.push(Reverse((time, self.scheduled, event)));
    }

    fn backlog_bytes(&self) -> u64 {
        (self.fifos[0].len() + self.fifos[1].len()) as u64 * self.network.packet_bytes()
    }

    fn handle(&mut self, now: u64, event: Event) {
        let flow = match event {
            Event::Arrive(packet) => return self.arrive(now, packet),
            Event::Depart => return self.depart(now),
            Event::Write(flow) => {
                self.senders[flow].write(now);
                flow
            }
            Event::Send(flow) => {
                self.senders[flow].is_timer_set = false;
                flow
            }
            Event::Feedback(flow, feedback) => {
                if let Some(written) = self.senders[flow].on_feedback(now, feedback) {
                    if self.outcome.messages.is_empty() {
                        let delivered = self.senders.iter().map(|sender| sender.delivered);
                        self.outcome.at_first_finish = delivered.collect();
                    }
                    self.outcome.messages.push((written, now));
                }
                flow
            }
        };
        let (is_sent, timer) = self.senders[flow].send(now);
        if is_sent {
            let packet = Packet {
                flow,
                sent: now,
                is_marked: false,
            };
            // Without this noise, paced flows lock into phase at a full buffer.
            let noise = self.random() % US;
            self.at(
                now + self.flows[flow].rtt / 2 + noise,
                Event::Arrive(packet),
            );
        }
        if let Some(time) = timer {
            self.at(time, Event::Send(flow));
        }
    }

    fn arrive(&mut self, now: u64, packet: Packet) {
        let (network, backlog) = (self.network, self.backlog_bytes());
        if self.chance(network.random_loss) {
            return self.lose(now, packet.flow);
        }
        let is_apart = self.phantom.is_some() && self.flows[packet.flow].is_cubic;
        let arrival = Arrival {
            now_ns: now,
            bytes: network.packet_bytes() as u32,
            segments: 1,
            class: if is_apart { Class::Other } else { Class::Ecn },
            random: self.random() as u32,
        };
        let red = 2.0 * backlog as f64 / network.buffer_bytes as f64 - 0.5;
        let verdict = match &mut self.phantom {
            Some(port) => port.on_arrival(&arrival),
            None if backlog + network.packet_bytes() > network.buffer_bytes => Verdict::Drop,
            None if network.queue == Queue::Red
                && f64::from(arrival.random) < red * 2f64.powi(32) =>
            {
                Verdict::Mark
            }
            None => Verdict::Queue,
        };
        self.arrivals += 1;
        if backlog > network.buffer_bytes / 4 {
            self.outcome.last_long_queue = now;
        }
        if verdict == Verdict::Drop {
            self.drops += 1;
            return self.lose(now, packet.flow);
        }
        let is_marked = verdict == Verdict::Mark;
        self.fifos[arrival.class as usize].push_back(Packet {
            is_marked,
            ..packet
        });
        if backlog == 0 {
            self.start_transmission(now);
        }
    }

    fn start_transmission(&mut self, now: u64) {
        let time = |bytes| bytes * 8_000 / self.network.mbps;
        self.busy_until = self.busy_until.max(now) + time(self.network.packet_bytes());
        let end = self
            .busy_until
            .saturating_sub(time(self.network.burst_bytes));
        self.at(end.max(now), Event::Depart);
    }

    fn depart(&mut self, now: u64) {
        let (bytes, mut class) = (self.network.packet_bytes(), Class::Ecn);
        if let Some(port) = &mut self.phantom {
            class = port.next_class();
            port.on_departure(bytes as u32);
        }
        let packet = self.fifos[class as usize].pop_front().unwrap();
        if self.backlog_bytes() != 0 {
            self.start_transmission(now);
        }
        let (bins, bin) = (&mut self.outcome.bins, (now / BIN) as usize);
        if bins.len() <= bin {
            bins.resize(bin + 1, vec![0; self.flows.len()]);
        }
        bins[bin][packet.flow] += bytes;

        // The receiver acknowledges every second packet, and each change in marking.
        match self.receivers[packet.flow].held.take() {
            Some(held) if held.is_marked == packet.is_marked => return self.ack(now, packet, 2),
            Some(held) => self.ack(now, held, 1),
            None if self.senders[packet.flow].has_more() => {
                self.receivers[packet.flow].held = Some(packet);
                return;
            }
            None => {}
        }
        self.ack(now, packet, 1);
    }

    fn ack(&mut self, now: u64, packet: Packet, packets: u32) {
        let Network { slot, jitter, .. } = self.network;
        let at = now + self.flows[packet.flow].rtt / 2 + self.random() % (jitter + 1);
        let last_ack = &mut self.receivers[packet.flow].last_ack;
        let at = at.next_multiple_of(slot.max(1)).max(*last_ack);
        *last_ack = at;
        let feedback = Feedback::Acked {
            sent: packet.sent,
            packets,
            is_marked: packet.is_marked,
        };
        self.at(at, Event::Feedback(packet.flow, feedback));
    }

    /// The sender learns of a loss from the packets behind it.
    fn lose(&mut self, now: u64, flow: usize) {
        if let Some(held) = self.receivers[flow].held.take() {
            self.ack(now, held, 1);
        }
        let delay = self.backlog_bytes() * 8_000 / self.network.mbps;
        let at = now + delay + self.flows[flow].rtt / 2 + 10 * US;
        self.at(at, Event::Feedback(flow, Feedback::Lost));
    }
}
