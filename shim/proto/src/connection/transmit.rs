//! Choosing and building the next datagrams.

use std::net::SocketAddr;

use uno_cc::diag::Limit;

use super::{
    Transmit,
    session::{IDLE_US, Session},
};
use crate::{
    Micros, Reason,
    config::MIN_MTU,
    path::{
        congestion::charge,
        flight::{Cargo, Sent},
        take_lowest,
    },
    seal,
    stream::send::Sender,
    wire::{
        Header, Label, PARITY_HEADER_LEN, Writer,
        ack::{Head, Status},
    },
};

/// Gaps are reported for this many timeouts, by when the sender has seen or given up on them.
const GAP_LIFETIME_TIMEOUTS: u64 = 8;

/// The datagrams of one transmit, as they are built.
struct Batch<'a> {
    now: Micros,
    buf: &'a mut [u8],
    transmit: Transmit,
}

impl Session {
    /// The longest frame that the MTU `size` has room for.
    fn frame_room(&self, size: u16) -> usize {
        usize::from(size) - self.header_len - seal::OVERHEAD
    }

    pub fn shard_len(&self) -> usize {
        self.frame_room(self.mtu.current) - PARITY_HEADER_LEN
    }

    fn batch<'a>(&self, now: Micros, buf: &'a mut [u8], subflow: usize) -> Batch<'a> {
        let mut to: SocketAddr = self.remote;
        to.set_port(self.subflows[subflow].stats.remote_port);
        Batch {
            now,
            buf,
            transmit: Transmit {
                subflow,
                to,
                len: 0,
                segment_len: 0,
                ect: true,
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
        let len = writer.len + seal::OVERHEAD;
        let index = batch.transmit.subflow;
        let subflow = &mut self.subflows[index];
        let sequence = subflow.flight.next_sequence();
        let label = Label {
            subflow: index,
            generation: subflow.generation,
        };
        Header {
            id: self.id,
            label,
            sequence: sequence as u32,
        }
        .encode(buf);
        self.sealing.seal(index, sequence, &mut buf[..len]);

        let size = len + self.header_len;
        subflow.flight.push(Sent {
            time: batch.now,
            size: size as u16,
            cargo,
        });
        subflow.stats.datagrams_sent += 1;
        self.stats.wire_bytes_sent += size as u64;
        if cargo.is_eliciting() {
            (self.outstanding, self.last_eliciting) = (self.outstanding + 1, batch.now);
            if self.timeout_at.is_none() {
                self.timeout_at = Some(batch.now + self.backed_off_timeout());
            }
        }
        batch.transmit.len += len;
        batch.transmit.segment_len = batch.transmit.segment_len.max(len);
        charge(size as u16)
    }

    pub fn poll_transmit(
        &mut self,
        now: Micros,
        buf: &mut [u8],
        max_segments: usize,
        sender: &mut Sender,
    ) -> Option<Transmit> {
        self.receiver.repair();
        self.receiver
            .tune_window(now, self.rtt.smoothed.max(self.rtt.ack_delay()));
        self.acking.watch(now, &self.rtt, self.receiver.hole());
        if self.receiver.owes_credit() || (sender.final_len().is_some() && !self.finish_announced) {
            self.acking.announce();
        }
        // Datagrams as large as the MTU, per batch.
        let max_segments = max_segments
            .min(buf.len() / (usize::from(self.mtu.current) - self.header_len))
            .max(1);
        let transmit = (self.send_ack(now, buf, sender))
            .or_else(|| self.send_ping(now, buf))
            .or_else(|| self.send_shards(now, buf, max_segments, sender))
            .or_else(|| self.send_probes(now, buf, max_segments, sender));
        if transmit.is_none() {
            self.rest(now, sender);
        }
        transmit
    }

    /// Notes why nothing more can be sent, and sets the timers that follow from it.
    fn rest(&mut self, now: Micros, sender: &Sender) {
        let limit = sender.limit();
        self.congestion.set_limit(limit);
        self.persist = match limit {
            Limit::ReceiveWindow => self
                .persist
                .or(Some((now + 4 * self.rtt.timeout(), 4 * self.rtt.timeout()))),
            _ => None,
        };
        let held = sender.held_bytes() + self.receiver.held_bytes();
        if self.idle_at.is_none() && (self.is_busy(now) || held != self.held_when_idle) {
            self.idle_at = Some(now + IDLE_US);
        }
    }

    fn send_ack(&mut self, now: Micros, buf: &mut [u8], sender: &Sender) -> Option<Transmit> {
        let status = Status {
            final_len: sender.final_len(),
            finish_seen: self.receiver.knows_end(),
            received: self.receiver.received(),
            ..self.acking.poll(now)?
        };
        let status = Status {
            limit: self.receiver.advertise(),
            ..status
        };
        self.finish_announced |= status.eliciting && status.final_len.is_some();
        let size = self.mtu.current.min(MIN_MTU);
        let room = (self.frame_room(size) - Status::MAX_LEN) / self.subflows.len();
        let stale = now.saturating_sub(GAP_LIFETIME_TIMEOUTS * self.rtt.timeout());
        let condemned = if self.is_caller {
            0
        } else {
            self.balancer.condemned()
        };
        let subflow = self.balancer.next_for_control();
        let mut batch = self.batch(now, buf, subflow);
        self.append(&mut batch, |session, writer| {
            status.encode(writer);
            for (index, subflow) in session.subflows.iter_mut().enumerate() {
                let arrivals = &mut subflow.arrivals;
                let Some(largest) = arrivals.known().end.checked_sub(1) else {
                    continue;
                };
                let head = Head {
                    label: Label {
                        subflow: index,
                        generation: subflow.generation,
                    },
                    wants_move: condemned >> index & 1 == 1,
                    largest: largest as u32,
                    arrival_us: arrivals.latest_at as u32,
                };
                head.encode(writer, room, arrivals.known(), arrivals.gaps());
                arrivals.forget(stale);
            }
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

    /// Paths are probed only while the stream is in use, and their MTU only once it matters.
    fn send_probes(
        &mut self,
        now: Micros,
        buf: &mut [u8],
        max_segments: usize,
        sender: &Sender,
    ) -> Option<Transmit> {
        if !self.is_busy(now) {
            return None;
        }
        if let Some(probes) = self.balancer.poll_probes(now, &self.rtt, max_segments) {
            if probes.is_last {
                self.pings_due |= self.balancer.witnesses();
            }
            let len = if probes.full_size {
                self.frame_room(self.mtu.current)
            } else {
                1
            };
            return Some(self.pings(
                self.batch(now, buf, probes.subflow),
                probes.count,
                len,
                Cargo::Probe,
            ));
        }
        let size =
            (sender.written() > self.shard_len() as u64).then(|| self.mtu.poll_probe(now))??;
        let subflow = self.balancer.next_for_control();
        // This ping brings the ACK that tells of the probe's loss.
        self.pings_due |= 1 << subflow;
        Some(self.pings(
            self.batch(now, buf, subflow),
            1,
            self.frame_room(size),
            Cargo::MtuProbe,
        ))
    }

    /// One column of a stripe, if the window and the pacer allow it.
    fn send_shards(
        &mut self,
        now: Micros,
        buf: &mut [u8],
        max_segments: usize,
        sender: &mut Sender,
    ) -> Option<Transmit> {
        self.pacing_at = None;
        if sender.limit() != Limit::Network {
            return None;
        }
        self.congestion
            .set_backlog(sender.written() - sender.acked());
        let width = sender.shards_per_block();
        let max_rows = if self.balancer.allows_batches() {
            self.congestion
                .batch(width, self.rtt.host_noise())
                .min(max_segments)
        } else {
            1
        };
        let has_room = match (sender.rows_under_way(), max_rows) {
            (Some(1), _) | (None, 1) => self.congestion.has_room_for(0),
            (None, rows) => self.congestion.has_room_for(rows * width),
            // To stop now would stall every block of the stripe.
            (Some(_), _) => true,
        };
        if !has_room {
            return None;
        }
        self.pacing_at = self.congestion.paced_until(now);
        if self.pacing_at.is_some() {
            return None;
        }
        self.congestion.before_sending(now, self.mtu.current);

        let stripe = sender.stripe(self.shard_len(), max_rows)?;
        let len = stripe.frame_len() + seal::OVERHEAD;
        let count = stripe
            .left_in_column()
            .min(max_segments)
            .min(buf.len() / len);
        if stripe.is_at_column_start() {
            self.column_subflow = self.balancer.next_for_shards();
        }
        let urgent = self
            .congestion
            .wants_ack(count as u64 * charge((len + self.header_len) as u16));
        let mut batch = self.batch(now, buf, self.column_subflow);
        let bytes = (1..=count)
            .map(|nth| {
                self.append(&mut batch, |_, writer| {
                    Cargo::Shard(sender.write_shard(urgent && nth == count, writer))
                })
            })
            .sum();
        self.congestion.on_sent(now, count, bytes, sender.limit());
        self.acking.on_sending(now, &self.rtt);
        self.last_busy = Some(now);
        if sender.awaits_progress() {
            self.stuck_since.get_or_insert(now);
        }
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
