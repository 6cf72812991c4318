//! A connection's subflows as the wire sees them: their ports, keys and received numbers.

use std::net::SocketAddr;

use crate::{
    ConnectionId, Micros, Stats, SubflowStats,
    path::{Mask, arrivals::Arrivals, take_lowest},
    seal::{self, Keys},
    wire::{self, Header, Label, Writer, ack::Head},
};

#[derive(Default)]
struct Subflow {
    arrivals: Arrivals,
    generation: u8,
    moved_at: Micros,
    stats: SubflowStats,
}

/// What a listener has learnt from the source port of a datagram.
#[derive(Clone, Copy)]
pub(super) enum PortChange {
    FirstHeard,
    Moved,
}

/// A datagram that is authentic and new.
pub(super) struct Opened<'a> {
    pub label: Label,
    pub frame: &'a [u8],
    pub port_change: Option<PortChange>,
    sequence: u64,
}

pub(super) struct Subflows {
    id: ConnectionId,
    remote: SocketAddr,
    is_caller: bool,
    /// The length of the IP and UDP headers.
    header_len: usize,
    sealing: Keys,
    opening: Keys,
    all: Vec<Subflow>,
    /// Subflows whose move the connection's owner has not been told of.
    moved: Mask,
    wire_bytes_sent: u64,
    wire_bytes_received: u64,
}

impl Subflows {
    pub fn new(
        id: ConnectionId,
        remote: SocketAddr,
        is_caller: bool,
        count: usize,
        [sealing, opening]: [Keys; 2],
    ) -> Self {
        let subflow = |_| Subflow {
            stats: SubflowStats {
                remote_port: if is_caller { remote.port() } else { 0 },
                ..SubflowStats::default()
            },
            ..Subflow::default()
        };
        Self {
            id,
            remote,
            is_caller,
            header_len: wire::ip_header_len(remote),
            sealing,
            opening,
            all: (0..count).map(subflow).collect(),
            moved: 0,
            wire_bytes_sent: 0,
            wire_bytes_received: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn is_caller(&self) -> bool {
        self.is_caller
    }

    /// The size of the IP packet for a frame of this length.
    pub fn packet_size(&self, frame_len: usize) -> u16 {
        (frame_len + seal::OVERHEAD + self.header_len) as u16
    }

    /// The longest frame that an IP packet of this size has room for.
    pub fn frame_room(&self, size: u16) -> usize {
        usize::from(size - self.packet_size(0))
    }

    pub fn destination(&self, subflow: usize) -> SocketAddr {
        let mut to = self.remote;
        to.set_port(self.all[subflow].stats.remote_port);
        to
    }

    /// Whether the label's subflow has not moved since it was written.
    pub fn is_current(&self, label: Label) -> bool {
        self.all[label.subflow].generation == label.generation
    }

    /// Fills in the header before a frame, encrypts the frame, and fills in the tag after it.
    pub fn seal(&mut self, index: usize, sequence: u64, datagram: &mut [u8]) {
        let subflow = &mut self.all[index];
        let label = Label {
            subflow: index,
            generation: subflow.generation,
        };
        Header {
            id: self.id,
            label,
            sequence: sequence as u32,
        }
        .encode(datagram);
        self.sealing.seal(index, sequence, datagram);
        subflow.stats.datagrams_sent += 1;
        self.wire_bytes_sent += (datagram.len() + self.header_len) as u64;
    }

    /// Decrypts a datagram from `port` in place. It is acknowledged only after [`Subflows::accept`].
    pub fn open<'a>(&mut self, port: u16, datagram: &'a mut [u8]) -> Option<Opened<'a>> {
        let Header {
            label, sequence, ..
        } = Header::decode(datagram)?;
        let subflow = self.all.get_mut(label.subflow)?;
        let expected = subflow.arrivals.known().end;
        let sequence = wire::expand(sequence, expected)
            .filter(|&sequence| subflow.arrivals.is_new(sequence))?;
        let frame = self.opening.open(label.subflow, sequence, datagram)?;
        let is_newest = !self.is_caller && sequence >= expected;
        Some(Opened {
            label,
            frame,
            port_change: is_newest.then(|| subflow.learn_port(label, port)).flatten(),
            sequence,
        })
    }

    pub fn accept(&mut self, arrived: Micros, opened: &Opened) {
        self.wire_bytes_received += u64::from(self.packet_size(opened.frame.len()));
        let subflow = &mut self.all[opened.label.subflow];
        subflow.arrivals.record(arrived, opened.sequence);
        subflow.stats.datagrams_received += 1;
    }

    /// When the last datagram came that an ACK would time.
    pub fn latest_arrival(&self) -> Micros {
        let times = self.all.iter().map(|subflow| subflow.arrivals.latest_at());
        times.max().unwrap_or(0)
    }

    /// Writes an ACK's entries into `room` bytes, then forgets the gaps older than `stale`.
    pub fn write_entries(
        &mut self,
        writer: &mut Writer,
        room: usize,
        to_move: Mask,
        stale: Micros,
    ) {
        let room = room / self.all.len();
        for (index, subflow) in self.all.iter_mut().enumerate() {
            let arrivals = &mut subflow.arrivals;
            let Some(largest) = arrivals.known().end.checked_sub(1) else {
                continue;
            };
            let head = Head {
                label: Label {
                    subflow: index,
                    generation: subflow.generation,
                },
                wants_move: to_move >> index & 1 == 1,
                largest: largest as u32,
                arrival_us: arrivals.latest_at() as u32,
            };
            head.encode(writer, room, arrivals.known(), arrivals.gaps());
            arrivals.forget(stale);
        }
    }

    /// The caller gives a subflow a new port, unless it did so within `interval`.
    pub fn try_move(&mut self, now: Micros, index: usize, interval: Micros) -> bool {
        let subflow = &mut self.all[index];
        let may_move = now >= subflow.moved_at + interval && self.moved >> index & 1 == 0;
        if may_move {
            subflow.generation = (subflow.generation + 1) % Label::GENERATIONS;
            subflow.moved_at = now;
            subflow.stats.reroutes += 1;
            self.moved |= 1 << index;
        }
        may_move
    }

    /// A subflow for which the connection's owner must pick a new port.
    pub fn poll_moved(&mut self) -> Option<usize> {
        take_lowest(&mut self.moved)
    }

    pub fn count_loss(&mut self, subflow: usize) {
        self.all[subflow].stats.datagrams_lost += 1;
    }

    pub fn note_rtt(&mut self, subflow: usize, rtt: Micros) {
        self.all[subflow].stats.rtt_us = rtt as u32;
    }

    /// Frees what an idle connection does not need.
    pub fn trim(&mut self) {
        for subflow in &mut self.all {
            subflow.arrivals.trim();
        }
    }

    pub fn report(&self, in_use: Mask, stats: &mut Stats) {
        for (index, subflow) in self.all.iter().enumerate() {
            stats.datagrams_sent += subflow.stats.datagrams_sent;
            stats.datagrams_received += subflow.stats.datagrams_received;
            stats.datagrams_lost += subflow.stats.datagrams_lost;
            stats.reroutes += subflow.stats.reroutes;
            stats.subflows.push(SubflowStats {
                in_use: in_use >> index & 1 == 1,
                ..subflow.stats
            });
        }
        stats.wire_bytes_sent = self.wire_bytes_sent;
        stats.wire_bytes_received = self.wire_bytes_received;
        stats.cipher = self.sealing.cipher;
    }
}

impl Subflow {
    /// The listener answers a subflow at the port of its newest datagram.
    fn learn_port(&mut self, label: Label, port: u16) -> Option<PortChange> {
        let before = (self.generation, self.stats.remote_port);
        (self.generation, self.stats.remote_port) = (label.generation, port);
        if before.1 == 0 {
            Some(PortChange::FirstHeard)
        } else if before != (label.generation, port) {
            self.stats.reroutes += 1;
            Some(PortChange::Moved)
        } else {
            None
        }
    }
}
