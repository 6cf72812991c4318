// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! A packet-level model of flows into one port, with TCP's delayed ACKs and growing
//! receive window. It is a hundred times faster than the lab, and less true.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use uno_cc::diag::{Feedback, Limit};
use uno_cc::phantom::{Change, Counter, Settings};
use uno_cc::{Ack, Config, Controller, Params};

/// Ethernet, IPv4, and TCP with timestamps.
const HEADER_BYTES: u64 = 66;
const INITIAL_RECEIVE_WINDOW: u64 = 64 << 10;
pub const US: u64 = 1_000;
pub const MS: u64 = 1_000_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Marking {
    None,
    /// From 25% to 75% of the buffer.
    Red,
    /// With the default settings for this longest RTT.
    Phantom(u64),
}

/// Times are in nanoseconds throughout.
#[derive(Clone, Copy)]
pub struct Port {
    pub mbps: u64,
    pub buffer_bytes: u64,
    pub marking: Marking,
    pub random_loss: f64,
    /// The senders' own line rate.
    pub line_mbps: u32,
    pub mss: u32,
}

#[derive(Clone, Copy)]
pub struct Flow {
    pub rtt: u64,
    pub start: u64,
    pub stop: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Outcome {
    /// Per flow, when its last byte was acknowledged.
    pub finished: Vec<u64>,
    /// Per flow, the bytes delivered when the first one finished.
    pub at_first_finish: Vec<u64>,
    /// Per bin of time, each flow's bytes on the wire.
    pub bins: Vec<Vec<u64>>,
    /// The queueing delay at 37 regular times in each bin.
    pub queueing: Vec<u64>,
    pub loss: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Send,
    Arrive {
        sent: u64,
    },
    Acked {
        sent: u64,
        packets: u32,
        marked: bool,
    },
    Lost,
}

#[derive(Default)]
struct Sender {
    controller: Controller,
    unsent: u64,
    in_flight: u64,
    delivered: u64,
    next_send: u64,
    is_timer_set: bool,
    /// The receiver's unacknowledged packet: when it was sent, and whether it was marked.
    held: Option<(u64, bool)>,
}

struct Model<'a> {
    port: Port,
    config: Config,
    flows: &'a [Flow],
    senders: Vec<Sender>,
    events: BinaryHeap<Reverse<(u64, usize, Event)>>,
    busy_until: u64,
    phantom: Option<(Settings, Counter)>,
    random: u64,
    bin: u64,
    outcome: Outcome,
    arrivals: u64,
    drops: u64,
}

/// Runs until every flow has ended, recording rates in bins of `bin`.
pub fn run(port: Port, flows: &[Flow], bin: u64, seed: u64) -> Outcome {
    let config = Config {
        params: Params::default(),
        line_rate_mbps: port.line_mbps,
        line_rate_is_limit: true,
        mss: port.mss,
        feedback: if port.marking == Marking::None {
            Feedback::None
        } else {
            Feedback::Exact
        },
    };
    let phantom = match port.marking {
        Marking::Phantom(rtt) => {
            let change = Change {
                rate: Some(port.mbps * 125_000),
                rtt_us: Some((rtt / US) as u32),
                ..Change::default()
            };
            Some((Settings::new(&change).unwrap(), Counter::default()))
        }
        _ => None,
    };
    let mut model = Model {
        port,
        config,
        flows,
        senders: Vec::new(),
        events: BinaryHeap::new(),
        busy_until: 0,
        phantom,
        random: seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1,
        bin,
        outcome: Outcome {
            finished: vec![0; flows.len()],
            ..Outcome::default()
        },
        arrivals: 0,
        drops: 0,
    };
    for (index, flow) in flows.iter().enumerate() {
        let mut sender = Sender {
            unsent: flow.bytes.div_ceil(port.mss.into()),
            ..Sender::default()
        };
        let start = flow.start + flow.rtt + model.random() % (100 * US);
        let handshake = Ack {
            now_us: (start / US) as u32,
            rtt_us: Some((flow.rtt / US) as u32),
            in_flight_bytes: INITIAL_RECEIVE_WINDOW,
            limit: Limit::ReceiveWindow,
            ..Ack::default()
        };
        sender.controller.on_ack(&config, &handshake);
        model.senders.push(sender);
        model.events.push(Reverse((start, index, Event::Send)));
    }
    let mut next_probe = 0;
    while let Some(Reverse((now, index, event))) = model.events.pop() {
        while next_probe < now {
            model
                .outcome
                .queueing
                .push(model.busy_until.saturating_sub(next_probe));
            next_probe += bin / 37;
        }
        model.handle(now, index, event);
    }
    Outcome {
        loss: model.drops as f64 / model.arrivals as f64,
        ..model.outcome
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

    fn handle(&mut self, now: u64, index: usize, event: Event) {
        match event {
            Event::Arrive { sent } => return self.arrive(now, index, sent),
            Event::Send => self.senders[index].is_timer_set = false,
            Event::Lost => {
                self.senders[index].unsent += 1;
                self.report(
                    now,
                    index,
                    Ack {
                        lost_bytes: self.port.mss,
                        ..Ack::default()
                    },
                );
            }
            Event::Acked {
                sent,
                packets,
                marked,
            } => {
                let acked_bytes = packets * self.port.mss;
                let marked_bytes = if marked { acked_bytes } else { 0 };
                let rtt_us = Some(((now - sent) / US) as u32);
                self.report(
                    now,
                    index,
                    Ack {
                        acked_bytes,
                        marked_bytes,
                        rtt_us,
                        ..Ack::default()
                    },
                );
            }
        }
        self.send(now, index);
    }

    fn report(&mut self, now: u64, index: usize, ack: Ack) {
        let sender = &mut self.senders[index];
        let limit = if sender.unsent == 0 {
            Limit::Application
        } else if sender.in_flight + u64::from(self.port.mss)
            > INITIAL_RECEIVE_WINDOW + sender.delivered
        {
            Limit::ReceiveWindow
        } else {
            Limit::Network
        };
        let ack = Ack {
            now_us: (now / US) as u32,
            in_flight_bytes: sender.in_flight,
            limit,
            ..ack
        };
        sender.controller.on_ack(&self.config, &ack);
        sender.in_flight -= u64::from(ack.acked_bytes + ack.lost_bytes);
        sender.delivered += u64::from(ack.acked_bytes);
        if sender.unsent == 0 && sender.in_flight == 0 {
            self.outcome.finished[index] = now;
            if self.outcome.at_first_finish.is_empty() {
                self.outcome.at_first_finish =
                    self.senders.iter().map(|sender| sender.delivered).collect();
            }
        }
    }

    fn send(&mut self, now: u64, index: usize) {
        let (sender, flow, mss) = (
            &mut self.senders[index],
            self.flows[index],
            u64::from(self.port.mss),
        );
        if now >= flow.stop {
            sender.unsent = 0;
        }
        let window = sender
            .controller
            .window_bytes(&self.config)
            .min(INITIAL_RECEIVE_WINDOW + sender.delivered);
        if sender.unsent == 0 || sender.in_flight + mss > window || sender.is_timer_set {
            return;
        }
        if now >= sender.next_send {
            sender.unsent -= 1;
            sender.in_flight += mss;
            sender.next_send = now + mss * 1_000 * MS / sender.controller.pacing_rate(&self.config);
            self.events.push(Reverse((
                now + flow.rtt / 2,
                index,
                Event::Arrive { sent: now },
            )));
        }
        sender.is_timer_set = true;
        self.events
            .push(Reverse((sender.next_send, index, Event::Send)));
    }

    fn arrive(&mut self, now: u64, index: usize, sent: u64) {
        let (port, back) = (self.port, self.flows[index].rtt / 2);
        let bytes = u64::from(port.mss) + HEADER_BYTES;
        let backlog = self.busy_until.saturating_sub(now) * port.mbps / 8_000;
        let random = self.random() as u32;
        let marked = match &mut self.phantom {
            Some((settings, counter)) => counter.on_arrival(settings, now, bytes as u32, 1, random),
            None => {
                port.marking == Marking::Red
                    && self.chance(2.0 * backlog as f64 / port.buffer_bytes as f64 - 0.5)
            }
        };
        self.arrivals += 1;
        let is_lost = backlog + bytes > port.buffer_bytes || self.chance(port.random_loss);
        if !is_lost {
            self.busy_until = self.busy_until.max(now) + bytes * 8_000 / port.mbps;
        }
        let answer = self.busy_until.max(now) + back;
        let sender = &mut self.senders[index];
        let mut packets = 1;
        match sender.held.take() {
            Some((_, was_marked)) if was_marked == marked && !is_lost => packets = 2,
            Some((_, marked)) => self.events.push(Reverse((
                answer,
                index,
                Event::Acked {
                    sent,
                    packets,
                    marked,
                },
            ))),
            // The last packets have no successor to wait for.
            None if !is_lost && sender.unsent != 0 => {
                sender.held = Some((sent, marked));
            }
            None => {}
        }
        if is_lost {
            self.drops += 1;
            return self
                .events
                .push(Reverse((answer + 10 * US, index, Event::Lost)));
        }
        if sender.held.is_none() {
            self.events.push(Reverse((
                answer,
                index,
                Event::Acked {
                    sent,
                    packets,
                    marked,
                },
            )));
        }
        let bin = (self.busy_until / self.bin) as usize;
        if self.outcome.bins.len() <= bin {
            self.outcome.bins.resize(bin + 1, vec![0; self.flows.len()]);
        }
        self.outcome.bins[bin][index] += bytes;
    }
}
