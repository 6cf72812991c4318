//! A connection that has keys. Each part keeps its own state, and the session passes events
//! between them: incoming datagrams and timers here, ACKs in `feedback`, sending in `transmit`, and
//! what it does for the other connections to its peer in `sharing`.

mod feedback;
mod sharing;
mod transmit;

use std::{net::SocketAddr, sync::Arc, time::Instant};

use super::{
    Ecn,
    acking::Acking,
    liveness::{IDLE_US, Liveness},
    subflows::{PortChange, Subflows},
    timer::{Timer, Timers},
};
use crate::{
    Config, ConnectionId, Error, GivenUp, Micros, Reason, Route, Stats,
    handshake::{Agreement, Terms},
    path::{
        Mask, balance::Balancer, ecn::EcnValidation, member::Member, mtu::BlackHole,
        recovery::Recovery, rtt::Rtt, signal::Signal, take_lowest,
    },
    peers::PathKey,
    stream::{
        codec::Block,
        receive::{Receiver, Rejection},
        send::Sender,
    },
    wire::{Frame, ack::Status},
};

/// A resumed connection pings all its subflows only once it has lasted this long, or has carried
/// this much. Most are over before that, and the pings would cost more than their data.
const BRIEF_US: Micros = 1_000_000;
const BRIEF_BYTES: u64 = 16 << 10;

/// How a datagram came.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    /// When it reached the host, which may be well before it is handled.
    pub time: Micros,
    pub port: u16,
    pub ecn: Ecn,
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
    subflows: Subflows,
    receiver: Receiver,
    acking: Acking,
    recovery: Recovery,
    balancer: Balancer,
    signal: Signal,
    path: Member,
    path_key: PathKey,
    black_hole: BlackHole,
    ecn: EcnValidation,
    liveness: Liveness,
    timers: Timers,
    /// The newest ACK from the peer.
    peer_status: Status,
    pings_due: Mask,
    /// The owner allows no shard before this time.
    pub held_until: Micros,
    /// The owner has passed on all datagrams that reached the host before this time.
    pub read_until: Micros,
    keep_alives_due: Mask,
    /// It has been resumed, and has not pinged all its subflows.
    is_brief: bool,
    /// The counters that belong to none of the parts.
    stats: Stats,
}

impl Session {
    pub fn new(
        config: &Config,
        id: ConnectionId,
        remote: SocketAddr,
        route: Route,
        agreement: Agreement,
        is_caller: bool,
        started: Instant,
    ) -> Self {
        let Agreement {
            peer,
            relay,
            sealing,
            opening,
            is_resumed,
            ..
        } = agreement;
        let path_key = PathKey {
            remote: remote.ip().to_canonical(),
            relay,
            origin: None,
            key: config.key,
            params: config.cc,
            route,
            mtu: Terms::new(config, route).mtu.min(peer.mtu),
        };
        // A caller whose address is not proven must not touch the path of others.
        let path = Arc::new(config.paths.own_path(path_key, started));
        let count = peer.subflows.into();
        Self {
            subflows: Subflows::new(id, remote, is_caller, count, [sealing, opening]),
            receiver: Receiver::new(config, peer.code),
            acking: Acking::default(),
            recovery: Recovery::new(count),
            balancer: Balancer::new(config.balance, count, is_caller, id.0),
            signal: Signal::new(count),
            path: Member::new(path, started),
            path_key,
            black_hole: BlackHole::default(),
            ecn: EcnValidation::default(),
            liveness: Liveness::new(config, is_caller),
            timers: Timers::default(),
            peer_status: Status::default(),
            pings_due: 0,
            held_until: 0,
            read_until: Micros::MAX,
            keep_alives_due: 0,
            is_brief: is_resumed,
            stats: Stats::default(),
        }
    }

    /// The caller's first pings prove its address and show the listener its ports.
    pub fn on_handshake_done(&mut self, now: Micros, rtt: Micros) {
        self.path.on_handshake(now, rtt);
        self.liveness.on_heard(now, &mut self.timers);
        if self.is_brief {
            self.pings_due = self.subflows.is_caller().into();
            self.timers
                .set(Timer::Introduction, now + BRIEF_US.max(4 * rtt));
        } else {
            self.ping_all();
        }
    }

    /// Ends the time in which a resumed connection does without its other subflows.
    pub fn introduce(&mut self) {
        if std::mem::take(&mut self.is_brief) {
            self.timers.set(Timer::Introduction, None);
            self.ping_all();
        }
    }

    fn rtt(&self) -> Rtt {
        self.path.view.rtt
    }

    pub fn ping_all(&mut self) {
        self.pings_due = self.balancer.reachable();
    }

    /// Asks the peer for a sign of life. If that is lost, the probe timeout tries every subflow.
    pub fn ping(&mut self) {
        self.pings_due |= 1 << self.balancer.next_for_control();
    }

    pub fn liveness(&self) -> &Liveness {
        &self.liveness
    }

    pub fn subflow_count(&self) -> usize {
        self.subflows.count()
    }

    pub fn poll_moved(&mut self) -> Option<usize> {
        self.subflows.poll_moved()
    }

    pub fn poll_given_up(&mut self) -> Option<GivenUp> {
        self.balancer.verdicts.take()
    }

    pub fn probe_timeout(&self) -> Micros {
        self.rtt().timeout()
    }

    /// Whether nothing has been acknowledged since a probe timeout.
    pub fn has_timed_out(&self) -> bool {
        self.recovery.has_timed_out()
    }

    /// The incoming stream, with all that parity can repair.
    pub fn receiver(&mut self) -> &mut Receiver {
        self.receiver.repair();
        &mut self.receiver
    }

    pub fn on_path_mtu(&mut self, now: Micros, mtu: u16) {
        (self.path).change_mtu(now, |state, now| state.on_reported(now, mtu));
    }

    pub fn received_bytes(&self) -> u64 {
        self.receiver.received()
    }

    pub fn has_peer_finished(&self) -> bool {
        self.receiver.is_complete()
    }

    /// Whether all of this end's stream has left, and all of the peer's has come.
    pub fn is_finished(&mut self, sender: &Sender) -> bool {
        sender.final_len().is_some() && self.receiver().is_complete()
    }

    pub fn on_datagram(
        &mut self,
        now: Micros,
        arrival: Arrival,
        datagram: &mut [u8],
        sender: &mut Sender,
    ) -> Heard {
        let heard = self.receive(now, arrival, datagram, sender);
        self.stats.datagrams_rejected += u64::from(heard.is_none());
        heard.unwrap_or(Heard::Nothing)
    }

    fn receive(
        &mut self,
        now: Micros,
        arrival: Arrival,
        datagram: &mut [u8],
        sender: &mut Sender,
    ) -> Option<Heard> {
        let opened = self.subflows.open(arrival.port, datagram)?;
        self.liveness.on_heard(now, &mut self.timers);
        self.path.on_heard(now);
        let subflow = opened.label.subflow;
        match opened.port_change {
            Some(PortChange::FirstHeard) => {
                self.balancer.on_first_heard(now, subflow);
                self.pings_due |= Mask::from(!self.is_brief) << subflow;
            }
            Some(PortChange::Moved) => self.on_moved(now, subflow),
            None => {}
        }
        let Some((frame, urgent)) = Frame::decode(opened.frame) else {
            return Some(Heard::Violation);
        };
        let is_shard = matches!(frame, Frame::Data { .. } | Frame::Parity { .. });
        let eliciting = match &frame {
            Frame::Ack(ack) => ack.status.eliciting,
            Frame::KeepAlive => false,
            _ => true,
        };
        let taken = match frame {
            Frame::Data { offset, bytes } => self.receiver.on_data(offset, bytes),
            Frame::Parity {
                start,
                len,
                index,
                bytes,
            } => {
                let block = Block {
                    start,
                    len,
                    shard_len: bytes.len() as u32,
                };
                self.receiver.on_parity(block, index, bytes)
            }
            Frame::Ack(ack) => self.on_ack(now, (arrival.time, opened.label), &ack, sender),
            Frame::Ping => {
                if arrival.ecn == Ecn::NotEct {
                    self.ecn.on_not_ect_ping(now);
                }
                Ok(())
            }
            Frame::KeepAlive => Ok(()),
            Frame::Close(reason) => return Some(Heard::Close(reason)),
        };
        self.acking.on_datagram(urgent);
        if eliciting {
            self.acking.on_eliciting(now, &self.rtt(), &mut self.timers);
        }
        match taken {
            Ok(()) => {}
            Err(Rejection::NoRoom) => return None,
            Err(Rejection::Invalid) => return Some(Heard::Violation),
        }
        self.subflows.accept(arrival.time, &opened);
        self.acking.on_ecn(arrival.ecn, is_shard);
        if is_shard {
            self.liveness.on_shard_received(now);
        }
        Some(Heard::Frame)
    }

    /// A subflow has a new port, so nothing is known about its path.
    fn on_moved(&mut self, now: Micros, subflow: usize) {
        self.balancer.on_moved(now, subflow);
        self.recovery.on_moved(now, subflow);
        self.signal.on_moved(subflow);
    }

    /// The caller gives these subflows new ports, each at most once per base RTT.
    fn move_subflows(&mut self, now: Micros, mut which: Mask) {
        while let Some(subflow) = take_lowest(&mut which) {
            if self.subflows.try_move(now, subflow, self.rtt().base()) {
                self.on_moved(now, subflow);
                self.pings_due |= 1 << subflow;
            }
        }
    }

    /// Moves the failed subflows, or asks the caller to. `known` had failed before.
    fn reroute(&mut self, now: Micros, known: Mask) {
        let failed = self.balancer.failed();
        if self.subflows.is_caller() {
            self.move_subflows(now, failed);
        } else if failed & !known != 0 {
            self.acking.announce();
        }
    }

    fn watch_hole(&mut self, now: Micros) {
        let hole = self.receiver().hole();
        self.acking.watch(now, &self.rtt(), hole, &mut self.timers);
    }

    pub fn next_timer(&self) -> Option<Micros> {
        self.timers.next()
    }

    /// `port` gives the local port of a caller's subflow, if it is known.
    pub fn on_timers(
        &mut self,
        now: Micros,
        sender: &mut Sender,
        port: &dyn Fn(usize) -> Option<u16>,
    ) -> Result<(), Error> {
        self.watch_hole(now);
        for timer in Timer::ALL {
            let Some(due) = self.timers.take_expired(timer, now) else {
                continue;
            };
            if timer.measures_lateness() {
                self.path.on_timer(now, due);
            }
            match timer {
                Timer::PeerTimeout if self.is_vouched_for(now) => {}
                Timer::PeerTimeout => return Err(Error::PeerTimeout),
                Timer::Ack | Timer::EarlyFollowUp | Timer::LateFollowUp => {
                    self.acking.on_ack_timer()
                }
                Timer::Block => self.acking.on_block_timer(),
                Timer::Probe => self.on_probe_timeout(now, sender),
                Timer::Persist => {
                    self.liveness.on_persist_timer(now, &mut self.timers);
                    self.ping();
                }
                Timer::Introduction => self.introduce(),
                Timer::KeepAlive => self.on_keep_alive(now, port),
                Timer::Idle if !self.liveness.is_busy(now) => self.trim(sender),
                Timer::Idle => self.trim_unused_direction(now, sender),
                Timer::Pacing => {}
            }
        }
        Ok(())
    }

    /// Nothing is declared lost here: the ACKs to these pings will tell what was.
    fn on_probe_timeout(&mut self, now: Micros, sender: &mut Sender) {
        self.stats.timeouts += 1;
        let in_a_row = self.recovery.on_timeout();
        let timeout = self.recovery.backed_off_timeout(&self.rtt());
        let wait = timeout.max(self.liveness.probe_interval(now));
        self.timers.set(Timer::Probe, now + wait);
        self.ecn.on_timeout(in_a_row);
        self.ping_all();
        if in_a_row == 1 {
            sender.resend_oldest(self.shard_len());
        } else {
            self.path.on_silence(now);
        }
        let failed = self.balancer.failed();
        self.balancer.on_timeout(in_a_row);
        self.reroute(now, failed);
    }

    fn held_bytes(&self, sender: &Sender) -> usize {
        sender.held_bytes() + self.receiver.held_bytes()
    }

    /// Bulk in one direction often follows a few bytes in the other, whose page is then of no use.
    fn trim_unused_direction(&mut self, now: Micros, sender: &mut Sender) {
        if !self.liveness.is_receiving(now, IDLE_US) {
            self.receiver.trim();
        } else if sender.acked() == sender.written() {
            sender.trim();
        }
    }

    fn trim(&mut self, sender: &mut Sender) {
        sender.trim();
        self.receiver.trim();
        self.recovery.trim();
        self.subflows.trim();
        self.liveness.on_trimmed(self.held_bytes(sender));
    }

    pub fn stats(&self, sender: &Sender) -> Stats {
        let mut stats = Stats {
            bytes_received: self.receiver.received(),
            blocks_repaired: self.receiver.blocks_repaired(),
            nacks_sent: self.acking.nacks(),
            buffered_bytes: self.held_bytes(sender) as u64,
            ..self.stats.clone()
        };
        self.path.report(&mut stats);
        sender.report(&mut stats);
        self.subflows.report(self.balancer.in_use(), &mut stats);
        stats
    }
}
