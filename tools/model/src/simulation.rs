//! The events of a run.
//!
//! ```text
//! sender -> wire -> [upstream port] -> port -> receiver -> [reverse port] -> wire -> sender
//! ```

use crate::algorithm::Host;
use crate::port::{Kind, Packet, Port};
use crate::random::Random;
use crate::sender::Sender;
use crate::setup::*;
use crate::wire::{self, Wire};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

/// The interval between samples of the queueing delay.
const PROBE: u64 = 537 * US;
const DELAYED_ACK: u64 = 40 * MS;
/// The ports' places in [`Simulation::ports`].
const MAIN: usize = 0;
const UPSTREAM: usize = 1;
const REVERSE: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Write(u16),
    Send(u16),
    Timer(u16),
    DelayedAck(u16),
    /// A packet leaves its wire.
    Arrive(Packet),
    Depart(u8),
    Cross,
    Rate(u32),
}

/// A flow's two ends.
struct Ends {
    flow: Flow,
    sender: Sender,
    wires: [Wire; 2],
    /// The packets that have arrived and that the sender has yet to hear of, and how many it has.
    arrivals: VecDeque<(u64, bool)>,
    heard: u32,
    /// Since when the ACK of the last arrival is delayed.
    held: Option<u64>,
    expected: u64,
    written: Option<u64>,
    /// Whether a handshake is under way.
    connects: bool,
    is_send_due: bool,
    is_delayed_ack_due: bool,
    timer: Option<u64>,
}

struct Simulation<'a> {
    network: Network<'a>,
    /// Those of the measured flows, and then that of a download.
    ends: Vec<Ends>,
    measured: usize,
    ports: [Option<Port>; 3],
    /// The second number keeps events of one time in order.
    events: BinaryHeap<Reverse<(u64, u32, Event)>>,
    scheduled: u32,
    random: Random,
    /// All flows leave from one host, for one peer.
    host: Host,
    outcome: Outcome,
}

/// Runs `flows` through `network`.
pub fn run(network: Network, flows: &[Flow], seed: u64) -> Outcome {
    trace(network, flows, seed, None)
}

/// Like [`run`], and prints the first flow's state at this interval.
pub fn trace(network: Network, flows: &[Flow], seed: u64, every: Option<u64>) -> Outcome {
    let mut this = Simulation::new(network, flows, seed);
    let (mut next_probe, mut next_trace) = (0, every.map_or(u64::MAX, |_| 0));
    while let Some(Reverse((now, _, event))) = this.events.pop() {
        if now >= network.end {
            break;
        }
        let port = this.ports[MAIN].as_ref().expect("the bottleneck");
        let delay = port.time_for(port.backlog_bytes);
        // Timers outlive the traffic.
        while next_probe < now && matches!(event, Event::Arrive(_) | Event::Depart(_)) {
            this.outcome.queueing.push(delay);
            next_probe += PROBE;
        }
        if now >= next_trace {
            next_trace = now + every.unwrap_or(0);
            let (sender, sent) = (&this.ends[0].sender, &this.outcome.delivered);
            let kilobytes: Vec<_> = sent.iter().map(|bytes| bytes / 1_000).collect();
            println!(
                "time_us: {} queue_us: {} drops: {} flight: {} kB: {kilobytes:?} {:?}",
                now / US,
                delay / US,
                port.drops,
                sender.in_flight,
                sender.control
            );
        }
        this.handle(now, event);
    }
    let forward = || this.ports[..REVERSE].iter().flatten();
    let arrivals = forward().map(|port| port.arrivals).max().unwrap_or(0);
    this.outcome.queueing.sort_unstable();
    Outcome {
        drops: forward().map(|port| port.drops).sum::<u64>() as f64 / arrivals.max(1) as f64,
        unfinished: this.ends.iter().map(|ends| ends.written).collect(),
        ..this.outcome
    }
}

impl<'a> Simulation<'a> {
    fn new(network: Network<'a>, flows: &[Flow], seed: u64) -> Self {
        let port = Port::new(
            network.mbps,
            network.buffer_bytes,
            network.queue,
            flows.len() + 1,
        );
        let mut this = Self {
            network,
            ends: Vec::new(),
            measured: flows.len(),
            ports: [Some(port), None, None],
            events: BinaryHeap::new(),
            scheduled: 0,
            random: Random::new(seed),
            host: Host::default(),
            outcome: Outcome::default(),
        };
        flows.iter().for_each(|flow| this.add(*flow));
        let fifo = |mbps, bytes| Some(Port::new(mbps, bytes, Queue::Fifo, 0));
        for flaw in network.flaws {
            match *flaw {
                Flaw::Upstream { bps, buffer_bytes } => {
                    this.ports[UPSTREAM] = fifo(bps / 1_000_000, buffer_bytes);
                }
                Flaw::ReverseBulk { buffer_bytes } => {
                    this.ports[REVERSE] = fifo(network.mbps, buffer_bytes);
                    this.add(Flow {
                        algorithm: Algorithm::Cubic,
                        ..Flow::bulk(flows[0].rtt, 0, flows[0].stop)
                    });
                }
                Flaw::CrossBursts { at_ns, .. } => this.at(at_ns, Event::Cross),
                Flaw::CapacityDip {
                    at_ns,
                    until_ns,
                    bps,
                } => {
                    this.at(at_ns, Event::Rate((bps / 1_000_000) as u32));
                    this.at(until_ns, Event::Rate(network.mbps as u32));
                }
                _ => {}
            }
        }
        this
    }

    fn add(&mut self, flow: Flow) {
        let (count, interval) = match flow.writes {
            Writes::Regular(count, interval) => (count, interval),
            Writes::Answered { .. } => (1, 0),
        };
        for round in 0..count {
            let at = flow.start + round * interval + self.random.below(50 * US);
            self.at(at, Event::Write(self.ends.len() as u16));
        }
        let sender = self.connect(&flow, flow.start, 0);
        self.outcome.delivered.push(0);
        self.ends.push(Ends {
            flow,
            sender,
            wires: Default::default(),
            arrivals: VecDeque::new(),
            heard: 0,
            held: None,
            expected: 0,
            written: None,
            connects: false,
            is_send_due: false,
            is_delayed_ack_due: false,
            timer: None,
        });
    }

    /// The time that a handshake takes.
    fn handshake(&mut self, flow: &Flow, now: u64) -> u64 {
        let queues = self.ports.iter().flatten();
        let queueing: u64 = queues.map(|port| port.time_for(port.backlog_bytes)).sum();
        let jitter = self.network.jitter.map_or(0, |jitter| jitter.most_ns);
        wire::rtt_at(&self.network, now, flow.rtt) + queueing + self.random.below(2 * jitter)
            - jitter
    }

    fn connect(&mut self, flow: &Flow, now: u64, first: u64) -> Sender {
        let rtt = self.handshake(flow, now);
        Sender::new(&self.network, flow.algorithm, (now, rtt), first, &self.host)
    }

    fn at(&mut self, time: u64, event: Event) {
        self.scheduled += 1;
        self.events.push(Reverse((time, self.scheduled, event)));
    }

    fn handle(&mut self, now: u64, event: Event) {
        match event {
            Event::Write(flow) => self.write(now, flow),
            Event::Send(flow) => {
                self.ends[usize::from(flow)].is_send_due = false;
                self.send(now, flow, false);
            }
            Event::Timer(flow) => {
                let ends = &mut self.ends[usize::from(flow)];
                if ends.timer.take_if(|at| *at == now).is_some() {
                    let is_probe = ends.sender.on_timer(now);
                    self.send(now, flow, is_probe);
                }
            }
            Event::DelayedAck(flow) => {
                let ends = &mut self.ends[usize::from(flow)];
                ends.is_delayed_ack_due = ends.held.is_some_and(|since| since + DELAYED_ACK > now);
                match ends.held {
                    Some(since) if ends.is_delayed_ack_due => self.at(since + DELAYED_ACK, event),
                    Some(_) => self.acknowledge(now, flow),
                    None => {}
                }
            }
            Event::Arrive(packet) if packet.kind == Kind::Ack => self.on_ack(now, packet),
            Event::Arrive(packet) => match self.ports[UPSTREAM] {
                _ if usize::from(packet.flow) >= self.measured => self.enter(now, REVERSE, packet),
                Some(_) => self.enter(now, UPSTREAM, packet),
                None => self.enter(now, MAIN, packet),
            },
            Event::Depart(port) => self.depart(now, port.into()),
            Event::Cross => self.cross(now),
            Event::Rate(mbps) => self.port(MAIN).mbps = mbps.into(),
        }
    }

    fn port(&mut self, index: usize) -> &mut Port {
        self.ports[index].as_mut().expect("a port of this network")
    }

    fn write(&mut self, now: u64, index: u16) {
        let ends = &mut self.ends[usize::from(index)];
        let (flow, first) = (ends.flow, ends.sender.next_number());
        ends.written.get_or_insert(now);
        if matches!(
            flow.writes,
            Writes::Answered {
                reconnects: true,
                ..
            }
        ) {
            ends.connects = !ends.connects;
            if ends.connects {
                let rtt = self.handshake(&flow, now);
                return self.at(now + rtt, Event::Write(index));
            }
            self.ends[usize::from(index)].sender = self.connect(&flow, now, first);
        }
        self.ends[usize::from(index)].sender.write(now, flow.bytes);
        self.send(now, index, false);
    }

    fn send(&mut self, now: u64, flow: u16, is_probe: bool) {
        let ends = &mut self.ends[usize::from(flow)];
        if now >= ends.flow.stop {
            return ends.sender.unsent = 0;
        }
        let first = ends.sender.next_number();
        let (packets, next) = match ends.is_send_due && !is_probe {
            true => (0, None),
            false => ends.sender.send(now, is_probe),
        };
        let next = next.filter(|_| !std::mem::replace(&mut ends.is_send_due, true));
        let timer = (ends.sender.deadline().map(|deadline| deadline.max(now)))
            .filter(|deadline| ends.timer.is_none_or(|timer| *deadline < timer));
        ends.timer = timer.or(ends.timer);
        let (is_ect, is_last) = (
            ends.flow.algorithm == Algorithm::Uno,
            ends.sender.unsent == 0,
        );
        let packet_time = ends.sender.packet_time;
        for index in 0..packets {
            let packet = Packet {
                kind: Kind::Data,
                flow,
                number: (first + index) as u32,
                bytes: self.network.packet_bytes() as u16,
                is_ect,
                is_marked: is_ect && self.network.marks_all,
                is_pushed: is_probe || (is_last && index + 1 == packets),
            };
            self.carry(now + index * packet_time, packet);
        }
        next.into_iter()
            .for_each(|at| self.at(at, Event::Send(flow)));
        timer
            .into_iter()
            .for_each(|at| self.at(at, Event::Timer(flow)));
    }

    fn carry(&mut self, now: u64, packet: Packet) {
        let (ends, is_data) = (
            &mut self.ends[usize::from(packet.flow)],
            packet.kind == Kind::Data,
        );
        // A download's data goes the way of the other flows' ACKs.
        let is_forward = is_data == (usize::from(packet.flow) < self.measured);
        let (wire, times) = (&mut ends.wires[usize::from(is_data)], (now, ends.flow.rtt));
        if let Some(at) = wire.carry(&self.network, times, is_forward, &mut self.random) {
            self.at(at, Event::Arrive(packet));
        }
    }

    fn enter(&mut self, now: u64, index: usize, packet: Packet) {
        let port = self.ports[index].as_mut().expect("a port of this network");
        if index == MAIN && port.backlog_bytes > self.network.buffer_bytes / 4 {
            self.outcome.last_long_queue = now;
        }
        if let Some(at) = port.arrive(now, packet, &mut self.random) {
            self.at(at, Event::Depart(index as u8));
        }
    }

    fn depart(&mut self, now: u64, index: usize) {
        let (packet, next) = self.port(index).depart(now);
        next.into_iter()
            .for_each(|at| self.at(at, Event::Depart(index as u8)));
        match (packet.kind, index) {
            (Kind::Datagram, _) => {}
            (Kind::Ack, _) => self.carry(now, packet),
            (Kind::Data, UPSTREAM) => self.enter(now, MAIN, packet),
            (Kind::Data, _) => self.receive(now, packet),
        }
    }

    fn cross(&mut self, now: u64) {
        for flaw in self.network.flaws {
            let Flaw::CrossBursts {
                at_ns,
                bps,
                on_ns,
                off_ns,
            } = *flaw
            else {
                continue;
            };
            let packet = Packet {
                kind: Kind::Datagram,
                flow: self.measured as u16,
                number: 0,
                bytes: self.network.packet_bytes() as u16,
                is_ect: false,
                is_marked: false,
                is_pushed: false,
            };
            self.enter(now, MAIN, packet);
            let next = now + u64::from(packet.bytes) * 8_000 * MS / bps;
            let phase = (next - at_ns) % (on_ns + off_ns);
            let pause = if phase < on_ns {
                0
            } else {
                on_ns + off_ns - phase
            };
            self.at(next + pause, Event::Cross);
        }
    }

    /// The receiver acknowledges every second packet, each change in marking, and each gap.
    fn receive(&mut self, now: u64, packet: Packet) {
        let (flow, number) = (usize::from(packet.flow), u64::from(packet.number));
        let (bins, bin) = (&mut self.outcome.bins, (now / BIN) as usize);
        if bins.len() <= bin {
            bins.resize(bin + 1, vec![0; self.ends.len()]);
        }
        bins[bin][flow] += u64::from(packet.bytes);

        let ends = &mut self.ends[flow];
        let is_change = ends
            .arrivals
            .back()
            .is_some_and(|last| last.1 != packet.is_marked);
        let is_gap = std::mem::replace(&mut ends.expected, number + 1) != number;
        let is_second = ends.held.is_some();
        if is_second && is_change {
            self.acknowledge(now, packet.flow);
        }
        let ends = &mut self.ends[flow];
        ends.arrivals.push_back((number, packet.is_marked));
        if is_second || is_gap || packet.is_pushed {
            return self.acknowledge(now, packet.flow);
        }
        ends.held = Some(now);
        if !std::mem::replace(&mut ends.is_delayed_ack_due, true) {
            self.at(now + DELAYED_ACK, Event::DelayedAck(packet.flow));
        }
    }

    fn acknowledge(&mut self, now: u64, flow: u16) {
        let ends = &mut self.ends[usize::from(flow)];
        ends.held = None;
        let ack = Packet {
            kind: Kind::Ack,
            flow,
            number: ends.heard + ends.arrivals.len() as u32,
            bytes: HEADER_BYTES as u16,
            is_ect: false,
            is_marked: false,
            is_pushed: false,
        };
        match self.ports[REVERSE] {
            Some(_) if usize::from(flow) < self.measured => self.enter(now, REVERSE, ack),
            _ => self.carry(now, ack),
        }
    }

    fn on_ack(&mut self, now: u64, ack: Packet) {
        let ends = &mut self.ends[usize::from(ack.flow)];
        let news = ack.number.saturating_sub(ends.heard);
        ends.heard += news;
        let packets = ends
            .sender
            .on_ack(now, ends.arrivals.drain(..news as usize));
        self.outcome.delivered[usize::from(ack.flow)] += packets * u64::from(self.network.mss);
        let is_done = ends.sender.is_idle() && !ends.connects;
        if let Some(written) = ends.written.take_if(|_| is_done) {
            if self.outcome.messages.is_empty() {
                self.outcome.at_first_finish = self.outcome.delivered.clone();
            }
            self.outcome.messages.push((written, now));
            if let Writes::Answered { pause, .. } = ends.flow.writes {
                let at = now + pause / 2 + self.random.below(pause);
                self.at(at, Event::Write(ack.flow));
            }
        }
        self.send(now, ack.flow, false);
    }
}
