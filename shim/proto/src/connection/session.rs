//! The state of a connection that has keys: its incoming datagrams and its timers.

use std::net::SocketAddr;

use super::{Ecn, acking::Acking, feedback::Evidence};
use crate::{
    Config, ConnectionId, Micros, Reason, Route, Stats, SubflowStats,
    handshake::{Agreement, Terms},
    micros,
    path::{
        Mask,
        arrivals::Arrivals,
        balance::Balancer,
        congestion::{Congestion, Tally},
        flight::Flight,
        mtu::Mtu,
        rtt::Rtt,
        take_lowest,
    },
    seal::Keys,
    stream::{
        codec::Block,
        receive::{Receiver, Rejection},
        send::Sender,
    },
    wire::{self, Frame, Header, Label},
};

/// After this long without stream bytes, buffers are freed and paths are left alone.
pub(super) const IDLE_US: Micros = 1_000_000;
/// Timeouts double up to this, which bounds the wait after an outage.
const LONGEST_TIMEOUT_US: Micros = 2_000_000;
/// The window collapses only after TCP's least timeout; a shorter silence may be a busy host.
const COLLAPSE_US: Micros = 200_000;

#[derive(Default)]
pub(super) struct Subflow {
    pub flight: Flight,
    pub arrivals: Arrivals,
    pub generation: u8,
    pub moved_at: Micros,
    /// The latest one-way delay, offset by the clocks' difference, and when it was learnt.
    pub delay: Option<(u32, Micros)>,
    pub stats: SubflowStats,
}

/// What a datagram amounted to.
pub(super) enum Heard {
    /// It was not authentic, or not new.
    Nothing,
    Frame,
    Close(Option<Reason>),
    Violation,
}

pub(super) struct Session {
    pub id: ConnectionId,
    pub remote: SocketAddr,
    pub is_caller: bool,
    pub sealing: Keys,
    opening: Keys,
    pub subflows: Vec<Subflow>,
    pub receiver: Receiver,
    pub acking: Acking,
    pub evidence: Evidence,
    pub balancer: Balancer,
    pub congestion: Congestion,
    pub mtu: Mtu,
    pub rtt: Rtt,
    /// The length of the IP and UDP headers.
    pub header_len: usize,
    /// Subflows whose move the owner has not been told of.
    pub moved: Mask,
    pub pings_due: Mask,
    /// The subflow of the column under way.
    pub column_subflow: usize,
    pub finish_announced: bool,
    /// Datagrams that await an ACK, and when the last one left.
    pub outstanding: usize,
    pub last_eliciting: Micros,
    pub timeout_at: Option<Micros>,
    pub timeouts_in_a_row: u32,
    /// When to ask again whether a closed window has opened, and the wait that led there.
    pub persist: Option<(Micros, Micros)>,
    /// Since when bytes have been under way without any of them arriving.
    pub stuck_since: Option<Micros>,
    pub pacing_at: Option<Micros>,
    /// Set while the stream is in use.
    pub idle_at: Option<Micros>,
    /// The memory that the last trim could not free.
    pub held_when_idle: usize,
    /// When stream bytes last came or went.
    pub last_busy: Option<Micros>,
    last_heard: Micros,
    last_keep_alive: Micros,
    keep_alive: Micros,
    pub peer_timeout: Micros,
    pub stats: Stats,
}

impl Session {
    pub fn new(
        config: &Config,
        id: ConnectionId,
        remote: SocketAddr,
        route: Route,
        agreement: Agreement,
        is_caller: bool,
    ) -> Self {
        let Agreement {
            peer,
            sealing,
            opening,
        } = agreement;
        let remote_port = if is_caller { remote.port() } else { 0 };
        let subflow = |_| Subflow {
            stats: SubflowStats {
                remote_port,
                ..SubflowStats::default()
            },
            ..Subflow::default()
        };
        let keep_alive = micros(config.keep_alive);
        Self {
            id,
            remote,
            is_caller,
            sealing,
            opening,
            subflows: (0..peer.subflows).map(subflow).collect(),
            receiver: Receiver::new(config, peer.code),
            acking: Acking::default(),
            evidence: Evidence::default(),
            balancer: Balancer::new(config.balance, peer.subflows.into(), is_caller, id.0),
            congestion: Congestion::new(config.cc, route),
            mtu: Mtu::new(Terms::new(config, route).mtu.min(peer.mtu)),
            rtt: Rtt::new(0),
            header_len: wire::ip_header_len(remote),
            moved: 0,
            pings_due: 0,
            column_subflow: 0,
            finish_announced: false,
            outstanding: 0,
            last_eliciting: 0,
            timeout_at: None,
            timeouts_in_a_row: 0,
            persist: None,
            stuck_since: None,
            pacing_at: None,
            idle_at: None,
            held_when_idle: 0,
            last_busy: None,
            last_heard: 0,
            last_keep_alive: 0,
            // The caller's pings come first, as only they can reopen a firewall.
            keep_alive: if is_caller {
                keep_alive
            } else {
                keep_alive + keep_alive / 8
            },
            peer_timeout: micros(config.peer_timeout),
            stats: Stats::default(),
        }
    }

    /// The caller's first pings prove its address and show the listener its ports.
    pub fn on_handshake_done(&mut self, now: Micros, rtt: Micros) {
        (self.rtt, self.last_heard) = (Rtt::new(rtt), now);
        self.ping_all();
    }

    /// Gives the controller the handshake's round-trip time, to size the first window by.
    pub fn seed_controller(&mut self, now: Micros) {
        let tally = Tally {
            rtt: Some(self.rtt.base()),
            ecn_seen: true,
            ..Tally::default()
        };
        self.congestion.on_ack(now, &tally, self.mtu.current);
    }

    pub fn ping_all(&mut self) {
        self.pings_due = self.balancer.reachable();
    }

    /// Whether all of this end's stream has left, and all of the peer's has come.
    pub fn is_finished(&mut self, sender: &Sender) -> bool {
        sender.final_len().is_some() && {
            self.receiver.repair();
            self.receiver.is_complete()
        }
    }

    pub fn on_datagram(
        &mut self,
        now: Micros,
        port: u16,
        ecn: Ecn,
        datagram: &mut [u8],
        sender: &mut Sender,
    ) -> Heard {
        let heard = self.open(now, port, ecn, datagram, sender);
        self.stats.datagrams_rejected += u64::from(heard.is_none());
        heard.unwrap_or(Heard::Nothing)
    }

    fn open(
        &mut self,
        now: Micros,
        port: u16,
        ecn: Ecn,
        datagram: &mut [u8],
        sender: &mut Sender,
    ) -> Option<Heard> {
        let size = datagram.len() + self.header_len;
        let Header {
            label, sequence, ..
        } = Header::decode(datagram)?;
        let arrivals = &self.subflows.get(label.subflow)?.arrivals;
        let expected = arrivals.known().end;
        let sequence =
            wire::expand(sequence, expected).filter(|&sequence| arrivals.is_new(sequence))?;
        let plaintext = self.opening.open(label.subflow, sequence, datagram)?;
        self.last_heard = now;
        if !self.is_caller && sequence >= expected {
            self.learn_port(now, label, port);
        }
        let Some((frame, urgent)) = Frame::decode(plaintext) else {
            return Some(Heard::Violation);
        };
        let is_shard = matches!(frame, Frame::Data { .. } | Frame::Parity { .. });
        let eliciting = !matches!(&frame, Frame::Ack(ack) if !ack.status.eliciting);
        let taken = match frame {
            Frame::Data { offset, bytes } => self.receiver.on_data(offset, bytes),
            Frame::Parity {
                start,
                len,
                index,
                bytes,
            } => self.receiver.on_parity(
                Block {
                    start,
                    len,
                    shard_len: bytes.len() as u32,
                },
                index,
                bytes,
            ),
            Frame::Ack(ack) => self.on_ack(now, &ack, sender),
            Frame::Ping => Ok(()),
            Frame::Close(reason) => return Some(Heard::Close(reason)),
        };
        self.acking.on_datagram(now, &self.rtt, eliciting, urgent);
        match taken {
            Ok(()) => {}
            Err(Rejection::NoRoom) => return None,
            Err(Rejection::Invalid) => return Some(Heard::Violation),
        }
        let subflow = &mut self.subflows[label.subflow];
        subflow.arrivals.record(now, sequence);
        subflow.stats.datagrams_received += 1;
        self.stats.wire_bytes_received += size as u64;
        self.acking.ecn_seen |= ecn != Ecn::NotEct;
        if is_shard {
            self.last_busy = Some(now);
            self.acking.marks = self.acking.marks.wrapping_add((ecn == Ecn::Ce).into());
        }
        Some(Heard::Frame)
    }

    /// The listener answers a subflow at the port of its newest datagram.
    fn learn_port(&mut self, now: Micros, label: Label, port: u16) {
        let subflow = &mut self.subflows[label.subflow];
        if subflow.stats.remote_port == 0 {
            self.balancer.on_first_heard(now, label.subflow);
            self.pings_due |= 1 << label.subflow;
        } else if (subflow.generation, subflow.stats.remote_port) != (label.generation, port) {
            self.balancer.on_moved(now, label.subflow);
            subflow.moved_at = now;
            (subflow.delay, subflow.stats.reroutes) = (None, subflow.stats.reroutes + 1);
        }
        (subflow.generation, subflow.stats.remote_port) = (label.generation, port);
    }

    /// The caller gives these subflows new ports, each at most once per base RTT.
    pub fn move_subflows(&mut self, now: Micros, mut which: Mask) {
        while let Some(index) = take_lowest(&mut which) {
            let subflow = &mut self.subflows[index];
            if now >= subflow.moved_at + self.rtt.base() {
                subflow.generation = (subflow.generation + 1) % Label::GENERATIONS;
                (subflow.moved_at, subflow.delay) = (now, None);
                subflow.stats.reroutes += 1;
                self.balancer.on_moved(now, index);
                self.moved |= 1 << index;
                self.pings_due |= 1 << index;
            }
        }
    }

    /// Acts on the balancer's verdicts. `before` is what was condemned already.
    pub fn reroute(&mut self, now: Micros, before: Mask) {
        let condemned = self.balancer.condemned();
        if self.is_caller {
            self.move_subflows(now, condemned);
        } else if condemned & !before != 0 {
            self.acking.announce();
        }
    }

    pub fn backed_off_timeout(&self) -> Micros {
        let timeout = self.rtt.timeout();
        (timeout << self.timeouts_in_a_row.min(12)).min(LONGEST_TIMEOUT_US.max(timeout))
    }

    /// When the peer is given up: it is silent, or it answers and no data gets through.
    pub fn deadline(&self) -> Micros {
        self.stuck_since
            .map_or(self.last_heard, |since| since.min(self.last_heard))
            + self.peer_timeout
    }

    /// The caller pings whatever it hears: light traffic uses too few of the subflows to
    /// keep a stateful firewall from forgetting the others.
    fn keep_alive_at(&self) -> Micros {
        let heard = if self.is_caller { 0 } else { self.last_heard };
        heard.max(self.last_keep_alive) + self.keep_alive
    }

    pub fn next_timer(&self) -> Micros {
        let persist_at = self.persist.map(|(at, _)| at);
        [
            self.acking.next_timer(),
            self.timeout_at,
            persist_at,
            self.pacing_at,
            self.idle_at,
        ]
        .into_iter()
        .flatten()
        .fold(self.deadline().min(self.keep_alive_at()), Micros::min)
    }

    pub fn on_timers(&mut self, now: Micros, sender: &mut Sender) {
        // Other timers can be overdue from the moment that they are set.
        let punctual = self.pacing_at.into_iter().chain(self.acking.next_timer());
        if let Some(due) = punctual.min().filter(|&due| due <= now) {
            self.rtt.on_timer(now, due);
        }
        self.receiver.repair();
        self.acking.watch(now, &self.rtt, self.receiver.hole());
        self.acking.on_timers(now);
        self.pacing_at.take_if(|at| *at <= now);
        if self.timeout_at.is_some_and(|at| at <= now) {
            self.on_timeout(now, sender);
        }
        if let Some((_, wait)) = self.persist.filter(|&(at, _)| at <= now) {
            let wait = (2 * wait).min(self.keep_alive);
            self.persist = Some((now + wait, wait));
            self.pings_due |= 1 << self.balancer.next_for_control();
        }
        if self.keep_alive_at() <= now {
            self.last_keep_alive = now;
            self.ping_all();
        }
        if self.idle_at.take_if(|at| *at <= now).is_some() && !self.is_busy(now) {
            self.trim(sender);
        }
    }

    pub fn is_busy(&self, now: Micros) -> bool {
        self.last_busy.is_some_and(|then| now < then + IDLE_US)
    }

    /// Nothing is declared lost here: the ACKs to these pings will tell what was.
    fn on_timeout(&mut self, now: Micros, sender: &mut Sender) {
        self.stats.timeouts += 1;
        self.timeouts_in_a_row += 1;
        self.timeout_at = Some(now + self.backed_off_timeout());
        self.ping_all();
        if self.timeouts_in_a_row == 1 {
            sender.resend_oldest(self.shard_len());
        } else if now >= self.last_heard + COLLAPSE_US {
            self.congestion.on_timeout();
        }
        let before = self.balancer.condemned();
        self.balancer.on_timeout(self.timeouts_in_a_row);
        self.reroute(now, before);
    }

    fn trim(&mut self, sender: &mut Sender) {
        sender.trim();
        self.receiver.trim();
        self.held_when_idle = sender.held_bytes() + self.receiver.held_bytes();
        for subflow in &mut self.subflows {
            subflow.flight.trim();
            subflow.arrivals.trim();
        }
    }

    pub fn stats(&self, sender: &Sender) -> Stats {
        let in_use = self.balancer.in_use();
        let subflows: Vec<_> = (self.subflows.iter().enumerate())
            .map(|(index, subflow)| SubflowStats {
                in_use: in_use >> index & 1 == 1,
                ..subflow.stats
            })
            .collect();
        let sum = |counter: fn(&SubflowStats) -> u64| subflows.iter().map(counter).sum();
        Stats {
            bytes_sent: sender.acked(),
            bytes_received: self.receiver.received(),
            datagrams_sent: sum(|subflow| subflow.datagrams_sent),
            datagrams_received: sum(|subflow| subflow.datagrams_received),
            datagrams_lost: sum(|subflow| subflow.datagrams_lost),
            reroutes: sum(|subflow| subflow.reroutes),
            parity_sent: sender.parity_sent,
            bytes_retransmitted: sender.bytes_resent,
            blocks_sent: sender.blocks_sent,
            blocks_repaired: self.receiver.blocks_repaired(),
            nacks_sent: self.acking.nacks,
            window_bytes: self.congestion.window(),
            in_flight_bytes: self.congestion.in_flight,
            pacing_bytes_per_second: self.congestion.pacing_rate(),
            buffered_bytes: (sender.held_bytes() + self.receiver.held_bytes()) as u64,
            rtt_us: self.rtt.smoothed as u32,
            base_rtt_us: self.rtt.base() as u32,
            mtu: self.mtu.current,
            cipher: self.sealing.cipher,
            controller: self.congestion.report(),
            subflows,
            ..self.stats
        }
    }
}
