//! Choosing and building the next datagrams.

use uno_cc::diag::Limit;

use super::{BRIEF_BYTES, Session, Timer};
use crate::{
    Micros, Reason, Transmit,
    config::MIN_MTU,
    path::{
        congestion::charge,
        flight::{Cargo, Sent},
        rtt::JITTER_US,
        scheduler::Demand,
        take_lowest,
    },
    seal,
    stream::{
        FLOOR_BYTES,
        parity::Outlook,
        send::{Sender, Shape},
    },
    wire::{Header, PARITY_HEADER_LEN, Writer, ack::Status},
};

/// Gaps are reported for this many timeouts, by when the sender has seen or given up on them.
const GAP_LIFETIME_TIMEOUTS: u64 = 8;
/// A closed window is first probed after this many timeouts.
const PERSIST_TIMEOUTS: u64 = 4;
/// A shorter run would make blocks so short that their parity outweighs their data.
const SHORTEST_RUN: usize = 4;

/// The datagrams of one transmit, as they are built.
struct Batch<'a> {
    now: Micros,
    buf: &'a mut [u8],
    transmit: Transmit,
}

impl Session {
    pub(super) fn shard_len(&self) -> usize {
        self.subflows.frame_room(self.path.view.mtu) - PARITY_HEADER_LEN
    }

    fn batch<'a>(&self, now: Micros, buf: &'a mut [u8], subflow: usize) -> Batch<'a> {
        Batch {
            now,
            buf,
            transmit: Transmit {
                subflow,
                to: self.subflows.destination(subflow),
                len: 0,
                segment_len: 0,
                ect: self.ecn.is_capable(),
            },
        }
    }

    /// Seals the frame that `write` makes onto the end of a batch, and returns what it counts for in the window.
    fn append(
        &mut self,
        batch: &mut Batch,
        write: impl FnOnce(&mut Self, &mut Writer) -> Cargo,
    ) -> u64 {
        let buf = &mut batch.buf[batch.transmit.len..];
        let mut writer = Writer::new(&mut buf[Header::LEN..]);
        let cargo = write(self, &mut writer);
        let (len, subflow) = (writer.len + seal::OVERHEAD, batch.transmit.subflow);
        let sent = Sent {
            time: batch.now,
            size: self.subflows.packet_size(writer.len),
            cargo,
        };
        let sequence = self.recovery.on_sent(subflow, sent);
        self.subflows.seal(subflow, sequence, &mut buf[..len]);
        if cargo.is_eliciting() && !self.timers.is_running(Timer::Probe) {
            let timeout = self.recovery.backed_off_timeout(&self.rtt());
            self.timers.set(Timer::Probe, batch.now + timeout);
        }
        batch.transmit.len += len;
        batch.transmit.segment_len = batch.transmit.segment_len.max(len);
        charge(sent.size)
    }

    pub fn poll_transmit(
        &mut self,
        now: Micros,
        buf: &mut [u8],
        max_segments: usize,
        sender: &mut Sender,
    ) -> Option<Transmit> {
        self.watch_hole(now);
        if sender.written().max(self.receiver.received()) > BRIEF_BYTES {
            self.introduce();
        }
        let rtt = self.rtt();
        (self.receiver).tune_window(now, rtt.smoothed().max(rtt.ack_delay()));
        if self.receiver.owes_credit() {
            self.acking.announce();
        }
        if sender.final_len().is_some() {
            self.acking.announce_finish();
        }
        let full_len = self.subflows.frame_room(self.path.view.mtu) + seal::OVERHEAD;
        let max_segments = max_segments.min(buf.len() / full_len).max(1);
        let transmit = (self.send_ack(now, buf, sender))
            .or_else(|| self.send_ping(now, buf))
            .or_else(|| self.send_keep_alive(now, buf))
            .or_else(|| self.send_shards(now, buf, max_segments, sender))
            .or_else(|| self.send_probes(now, buf, max_segments, sender));
        if transmit.is_none() {
            self.on_nothing_to_send(now, sender);
        }
        transmit
    }

    /// Notes why nothing more can be sent, and sets the timers that follow from it.
    fn on_nothing_to_send(&mut self, now: Micros, sender: &Sender) {
        let limit = sender.limit();
        // The path has not been tested at a rate that the owner does not allow.
        let is_held = now < self.held_until && limit == Limit::Network;
        (self.path).set_limit(now, if is_held { Limit::SendBuffer } else { limit });
        if limit == Limit::ReceiveWindow {
            let wait = PERSIST_TIMEOUTS * self.rtt().timeout();
            self.liveness.start_persisting(now, wait, &mut self.timers);
        } else {
            self.timers.set(Timer::Persist, None);
        }
        if !sender.awaits_progress() {
            self.liveness.on_progress(&mut self.timers);
        } else if self.liveness.await_progress(now, &mut self.timers)
            && self.liveness.is_in_outage(now)
        {
            let timeout = self.recovery.backed_off_timeout(&self.rtt());
            self.timers.advance(Timer::Probe, now + timeout);
        }
        (self.liveness).watch_memory(now, self.held_bytes(sender), &mut self.timers);
    }

    /// The time that an ACK speaks for. The peer takes what is missing well before then for lost, so
    /// it must not be much later than the owner's last look at its sockets.
    fn ack_time(&self, now: Micros) -> Micros {
        let known = self.read_until.max(self.subflows.latest_arrival());
        now.min(known.saturating_add(JITTER_US / 2))
    }

    fn send_ack(&mut self, now: Micros, buf: &mut [u8], sender: &Sender) -> Option<Transmit> {
        let status = self.acking.poll(now, &mut self.timers)?;
        let status = Status {
            time_us: self.ack_time(now) as u32,
            final_len: sender.final_len(),
            finish_seen: self.receiver.knows_end(),
            received: self.receiver.received(),
            limit: self.receiver.advertise(),
            ..status
        };
        let room = self.subflows.frame_room(self.path.view.mtu.min(MIN_MTU)) - Status::MAX_LEN;
        let stale = now.saturating_sub(GAP_LIFETIME_TIMEOUTS * self.rtt().timeout());
        let to_move = if self.subflows.is_caller() {
            0
        } else {
            self.balancer.failed()
        };
        let subflow = self.balancer.next_for_control();
        let mut batch = self.batch(now, buf, subflow);
        self.append(&mut batch, |session, writer| {
            status.encode(writer);
            session.subflows.write_entries(writer, room, to_move, stale);
            Cargo::Ack {
                eliciting: status.eliciting,
            }
        });
        Some(batch.transmit)
    }

    fn pings(&mut self, mut batch: Batch, count: usize, len: usize, cargo: Cargo) -> Transmit {
        for _ in 0..count {
            self.append(&mut batch, |_, writer| {
                writer.ping(len);
                cargo
            });
        }
        batch.transmit
    }

    fn send_ping(&mut self, now: Micros, buf: &mut [u8]) -> Option<Transmit> {
        let subflow = take_lowest(&mut self.pings_due)?;
        Some(self.pings(self.batch(now, buf, subflow), 1, 1, Cargo::Ping))
    }

    fn send_keep_alive(&mut self, now: Micros, buf: &mut [u8]) -> Option<Transmit> {
        let subflow = take_lowest(&mut self.keep_alives_due)?;
        let mut batch = self.batch(now, buf, subflow);
        self.append(&mut batch, |_, writer| {
            writer.keep_alive();
            Cargo::Ack { eliciting: false }
        });
        Some(batch.transmit)
    }

    /// Probes are sent only while the stream is in use, and MTU probes only once it is no longer
    /// brief. On a slow link, jumbo probes and shards would take longer than a short stream itself.
    fn send_probes(
        &mut self,
        now: Micros,
        buf: &mut [u8],
        max_segments: usize,
        sender: &Sender,
    ) -> Option<Transmit> {
        if !self.liveness.is_busy(now) {
            return None;
        }
        // A receiver has nothing in flight, but its ACKs need the link.
        let is_idle = self.path.in_flight() == 0
            && sender.limit() == Limit::Application
            && !self.liveness.is_receiving(now, self.rtt().timeout());
        let pay = || self.path.pay_for_validation(is_idle);
        if let Some(probes) = self
            .balancer
            .poll_probes(now, &self.path.view.rtt, max_segments, pay)
        {
            if probes.is_last {
                self.pings_due |= self.balancer.reference_subflows();
            }
            let len = if probes.full_size {
                self.subflows.frame_room(self.path.view.mtu)
            } else {
                1
            };
            let batch = self.batch(now, buf, probes.subflow);
            return Some(self.pings(batch, probes.count, len, Cargo::Probe));
        }
        if self.ecn.poll_probe(now) {
            let mut batch = self.batch_for_probe(now, buf);
            batch.transmit.ect = true;
            return Some(self.pings(batch, 1, 1, Cargo::EcnProbe));
        }
        let size = (sender.written() > BRIEF_BYTES).then(|| self.path.poll_mtu_probe(now))??;
        let (batch, len) = (
            self.batch_for_probe(now, buf),
            self.subflows.frame_room(size),
        );
        Some(self.pings(batch, 1, len, Cargo::MtuProbe))
    }

    /// A plain ping follows the probe on its subflow, and brings the ACK that shows a lost probe.
    fn batch_for_probe<'a>(&mut self, now: Micros, buf: &'a mut [u8]) -> Batch<'a> {
        let subflow = self.balancer.next_for_control();
        self.pings_due |= 1 << subflow;
        self.batch(now, buf, subflow)
    }

    /// How far the program may write ahead of what has been sent.
    pub fn backlog(&self, now: Micros, sender: &Sender) -> u64 {
        // Before the first shard, the controller may not have been started.
        let least = if sender.has_sent() { 0 } else { FLOOR_BYTES };
        self.path.backlog(now, least)
    }

    /// The shape of a new stripe, for the current rate and window.
    fn shape(&self, outlook: Outlook, max_segments: usize, sender: &Sender) -> Shape {
        if !self.balancer.allows_batches() {
            return Shape::Columns { rows: 1 };
        }
        let view = &self.path.view;
        let shards = view.turn_len().unwrap_or(view.run_len()).min(max_segments);
        if shards >= SHORTEST_RUN && sender.is_amid_bulk(outlook) {
            return Shape::Run { shards };
        }
        let width = sender.shards_per_block();
        // A stripe that outlasted its turn would keep its blocks incomplete until the next one.
        let rows = (view.column_len(width).min(max_segments))
            .min(view.turn_len().map_or(usize::MAX, |turn| turn / width))
            .min(sender.unsent_blocks(self.shard_len()))
            .max(1);
        Shape::Columns { rows }
    }

    /// Whether the scheduler allows another batch.
    fn admit(&mut self, now: Micros, shape: Shape, sender: &Sender) -> bool {
        let demand = Demand {
            stripe: match (sender.rows_under_way(), shape) {
                (Some(1), _) | (None, Shape::Columns { rows: 1 }) => Some(0),
                (None, Shape::Columns { rows }) => Some(rows * sender.shards_per_block()),
                (None, Shape::Run { shards }) => Some(shards),
                // A stripe under way is finished, as none of its blocks is complete until then.
                (Some(_), _) => None,
            },
            message_bytes: sender.message_bytes(),
        };
        let verdict = self.path.admit(now, demand);
        self.timers.set(Timer::Pacing, verdict.err().flatten());
        verdict.is_ok()
    }

    /// One batch of a stripe.
    fn send_shards(
        &mut self,
        now: Micros,
        buf: &mut [u8],
        max_segments: usize,
        sender: &mut Sender,
    ) -> Option<Transmit> {
        self.timers.set(Timer::Pacing, None);
        let outlook = Outlook {
            now,
            rtt: self.rtt().smoothed(),
            loss_rate: self.path.view.loss_rate,
        };
        if !sender.prepare(outlook) {
            return None;
        }
        if now < self.held_until {
            self.timers.set(Timer::Pacing, self.held_until);
            return None;
        }
        self.path.prepare(now, !sender.has_sent());
        // Another connection may have found a larger MTU.
        let full_len = self.subflows.frame_room(self.path.view.mtu) + seal::OVERHEAD;
        let max_segments = max_segments.min(buf.len() / full_len).max(1);
        let shape = self.shape(outlook, max_segments, sender);
        if !self.admit(now, shape, sender) {
            return None;
        }
        let stripe = sender.stripe(outlook, self.shard_len(), shape)?;
        let subflow = match stripe.subflow {
            Some(subflow) if !stripe.is_at_batch_start() => subflow,
            Some(previous) if stripe.is_resumed() => self.balancer.next_after(previous),
            _ => self.balancer.next_for_shards(),
        };
        stripe.subflow = Some(subflow);
        let frame_len = stripe.frame_len();
        let count = (stripe.left_in_batch().min(max_segments))
            .min(buf.len() / (frame_len + seal::OVERHEAD));
        let bytes = count as u64 * charge(self.subflows.packet_size(frame_len));
        let urgent = self.path.wants_ack(bytes);
        let mut batch = self.batch(now, buf, subflow);
        let bytes = (1..=count)
            .map(|nth| {
                self.append(&mut batch, |_, writer| {
                    Cargo::Shard(sender.write_shard(now, urgent && nth == count, writer))
                })
            })
            .sum();
        self.path.on_sent(now, bytes, sender.limit());
        self.acking.on_sending(now, &self.rtt());
        self.liveness.on_shard(now);
        Some(batch.transmit)
    }

    pub fn send_close(&mut self, now: Micros, buf: &mut [u8], reason: Option<Reason>) -> Transmit {
        let subflow = self.balancer.next_for_control();
        let mut batch = self.batch(now, buf, subflow);
        self.append(&mut batch, |_, writer| {
            writer.close(reason);
            Cargo::Ack { eliciting: false }
        });
        batch.transmit
    }
}
