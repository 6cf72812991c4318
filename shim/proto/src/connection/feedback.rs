//! What a sender concludes from an ACK.

use super::session::Session;
use crate::{
    MAX_SUBFLOWS, Micros,
    path::{
        Mask,
        congestion::{Tally, charge},
        flight::{Cargo, Deadlines, Outcome},
        take_lowest,
    },
    stream::{receive::Rejection, send::Sender},
    wire::{
        self,
        ack::{Ack, Entry, Status},
    },
};

/// Two hosts' clocks drift apart by up to a millisecond in this time.
const DELAY_LIFETIME_US: Micros = 10_000_000;
/// Patience halves after this many round trips without a mistake, as in RFC 8985.
const PATIENCE_RTTS: u64 = 16;
/// Even on a short path, a busy host can hold datagrams back for a few time slices.
const HOST_STALL_US: Micros = 20_000;

/// What earlier ACKs have shown.
#[derive(Default)]
pub(super) struct Evidence {
    status: Status,
    /// When the newest datagram that arrived was sent, and its one-way delay.
    newest: Option<(Micros, u32)>,
    /// Extra time before a loss is declared, learnt from mistakes, and when it last changed.
    patience: (Micros, Micros),
}

type Entries<'a> = [Option<Entry<'a>>; MAX_SUBFLOWS];

impl Session {
    pub fn on_ack(&mut self, now: Micros, ack: &Ack, sender: &mut Sender) -> Result<(), Rejection> {
        let status = ack.status;
        if wire::distance(status.number, self.evidence.status.number) <= 0 {
            return Ok(());
        }
        let mut entries: Entries = [None; MAX_SUBFLOWS];
        let mut asked_to_move: Mask = 0;
        for entry in ack.entries() {
            let label = entry.head.label;
            let subflow = self.subflows.get(label.subflow).ok_or(Rejection::Invalid)?;
            subflow.flight.largest(&entry).ok_or(Rejection::Invalid)?;
            asked_to_move |=
                Mask::from(entry.head.wants_move && label.generation == subflow.generation)
                    << label.subflow;
            entries[label.subflow] = Some(entry);
        }
        let acked_before = sender.acked();
        if !sender.on_status(status.received, status.limit, status.finish_seen) {
            return Err(Rejection::Invalid);
        }
        if let Some(len) = status.final_len {
            self.receiver.on_finish(len)?;
        }
        if sender.acked() > acked_before || status.limit <= sender.acked() {
            self.stuck_since = None;
        }
        let previous = std::mem::replace(&mut self.evidence.status, status);
        self.stats.nacks_received += u64::from(status.nacks.wrapping_sub(previous.nacks));

        let mut tally = Tally {
            rtt: self.take_samples(now, &entries),
            ecn_seen: status.ecn_seen,
            host_noise: self.rtt.host_noise(),
            ..Tally::default()
        };
        let outstanding = self.outstanding;
        for (index, entry) in entries.iter().enumerate().take(self.subflows.len()) {
            self.settle(now, index, entry.as_ref(), &mut tally, sender);
        }
        let marks = u64::from(status.marks.wrapping_sub(previous.marks)).min(tally.acked_shards);
        tally.marked_bytes = tally.acked_bytes * marks / tally.acked_shards.max(1);
        self.stats.marked_bytes += tally.marked_bytes;
        if self.outstanding < outstanding {
            self.timeouts_in_a_row = 0;
            self.timeout_at =
                (self.outstanding > 0).then(|| self.last_eliciting + self.rtt.timeout());
        }

        let (condemned, silent) = (self.balancer.condemned(), self.balancer.silent());
        self.balancer
            .review(now, &self.rtt, tally.acked_bytes, tally.marked_bytes);
        // What has gone the same way since would hold the stream up for another round trip.
        let mut abandoned = silent & !self.balancer.in_use();
        while let Some(index) = take_lowest(&mut abandoned) {
            (self.subflows[index].flight.shards()).for_each(|shard| sender.on_lost(shard));
        }
        tally.queueing = tally.rtt.map(|rtt| rtt.saturating_sub(self.rtt.base()));
        let usual = self.rtt.smoothed.saturating_sub(self.rtt.base());
        tally.is_calm = usual.min(tally.queueing.unwrap_or(usual)) < tally.host_noise;
        tally.is_queued = !tally.is_calm && tally.queueing > Some(self.rtt.margin());
        tally.unexplained_bytes = self.balancer.take_unexplained_loss(tally.is_queued);
        self.congestion.heed_scout(now, &mut tally, self.rtt.base());
        self.congestion.on_ack(now, &tally, self.mtu.current);
        if self.balancer.condemned() & !condemned != 0 && !tally.is_queued {
            self.congestion.on_path_convicted(now);
        }
        if self.congestion.in_flight == 0 {
            // Every shard is accounted for, so whatever the peer still lacks, it could not repair.
            sender.resend_oldest(self.shard_len());
        }
        self.balancer
            .condemn_drained(|index| self.subflows[index].flight.shards().next().is_none());
        self.reroute(now, condemned);
        if self.is_caller {
            let already_moved = self.moved;
            self.move_subflows(now, asked_to_move & !already_moved);
        }
        Ok(())
    }

    /// Learns delays from each subflow's newest datagram. Returns the least round-trip time.
    fn take_samples(&mut self, now: Micros, entries: &Entries) -> Option<Micros> {
        let mut span: Option<(Micros, Micros)> = None;
        for (index, (subflow, entry)) in self.subflows.iter_mut().zip(entries).enumerate() {
            let Some(entry) = entry else { continue };
            let Some(sent) = subflow
                .flight
                .largest(entry)
                .and_then(|largest| subflow.flight.get(largest))
            else {
                continue;
            };
            let delay = entry.head.arrival_us.wrapping_sub(sent.time as u32);
            if self
                .evidence
                .newest
                .is_none_or(|(time, _)| time <= sent.time)
            {
                self.evidence.newest = Some((sent.time, delay));
            }
            // A datagram that waited long for its ACK would measure the clocks' drift.
            let held = Micros::from(
                self.evidence
                    .status
                    .time_us
                    .wrapping_sub(entry.head.arrival_us),
            );
            if let Some(rtt) = (now - sent.time)
                .checked_sub(held)
                .filter(|_| held <= 2 * self.rtt.follow_up())
            {
                subflow.stats.rtt_us = rtt as u32;
                span =
                    Some(span.map_or((rtt, rtt), |(least, most)| (least.min(rtt), most.max(rtt))));
            }
            subflow.delay = Some((delay, now));
            if held < DELAY_LIFETIME_US / 10 {
                self.balancer.on_delay(index, sent.time, delay);
            }
        }
        let (fastest, slowest) = span?;
        self.rtt.update(now, fastest, slowest);
        Some(fastest.max(1))
    }

    fn deadlines(&self, now: Micros, index: usize) -> Deadlines {
        let Some((newest, usual_delay)) = self.evidence.newest else {
            return Deadlines {
                skipped: 0,
                vanished: 0,
            };
        };
        let own_delay = self.subflows[index]
            .delay
            .filter(|&(_, learnt)| now < learnt + DELAY_LIFETIME_US);
        let slower_by =
            own_delay.map_or(0, |(delay, _)| wire::distance(delay, usual_delay).max(0)) as Micros;
        // What was sent at this time would have arrived just as the ACK left.
        let since_newest = self
            .evidence
            .status
            .time_us
            .wrapping_sub((newest as u32).wrapping_add(usual_delay));
        let due = (newest + Micros::from(since_newest))
            .saturating_sub(slower_by + self.evidence.patience.0);
        // Of datagrams much newer than any that arrived, silence proves nothing: all paths may have stalled.
        let horizon = newest + self.rtt.block_timer() / 2;
        // After a move, the new path may overtake what is still on the old one.
        let has_moved = self.subflows[index].stats.reroutes > 0
            && now < self.subflows[index].moved_at + 2 * self.rtt.smoothed;
        let overtaken_for = self.rtt.block_timer() / if has_moved { 1 } else { 4 };
        let missing_for = match own_delay {
            Some(_) if !has_moved => self.rtt.known_path_timer(),
            _ => self.rtt.block_timer(),
        };
        Deadlines {
            skipped: due.saturating_sub(overtaken_for),
            vanished: due.saturating_sub(missing_for).min(horizon),
        }
    }

    /// Hands the fate of a subflow's datagrams to all who wait for it.
    fn settle(
        &mut self,
        now: Micros,
        index: usize,
        entry: Option<&Entry>,
        tally: &mut Tally,
        sender: &mut Sender,
    ) {
        let deadlines = self.deadlines(now, index);
        let timeout = self.rtt.timeout();
        let subflow = &mut self.subflows[index];
        let misjudged = subflow.flight.judge(entry, &deadlines, |sent, outcome| {
            let arrived = outcome == Outcome::Arrived;
            let lost = matches!(outcome, Outcome::Skipped | Outcome::Vanished);
            self.outstanding -= usize::from(sent.cargo.is_eliciting());
            subflow.stats.datagrams_lost +=
                u64::from(lost && !matches!(sent.cargo, Cargo::MtuProbe));
            self.balancer.on_outcome(index, &sent, outcome);
            match sent.cargo {
                Cargo::Shard(shard) => {
                    self.mtu.on_shard(sent.size, sent.time, arrived, timeout);
                    self.congestion
                        .on_shard(sent.time, charge(sent.size), arrived);
                    if arrived {
                        tally.acked_shards += 1;
                        tally.acked_bytes += charge(sent.size);
                    } else {
                        tally.lost_bytes += charge(sent.size);
                        sender.on_lost(shard);
                        let is_crowded = self.balancer.is_crowded(index, sent.time, &self.rtt);
                        if is_crowded {
                            self.congestion.on_overflow(now, sent.time);
                        }
                        let is_answered = self.congestion.has_slowed_since(sent.time);
                        if is_answered && is_crowded {
                            self.balancer.on_overflow(now, index, &self.rtt);
                        }
                        if !is_answered && sent.time >= subflow.moved_at {
                            self.balancer.on_shard_lost(index, charge(sent.size));
                        }
                    }
                }
                Cargo::Ack { eliciting: true } if !arrived => self.acking.on_announcement_lost(),
                Cargo::MtuProbe => self.mtu.on_probe(now, sent.size, arrived),
                Cargo::Ack { .. } | Cargo::Ping | Cargo::Probe => {}
            }
        });
        if misjudged {
            self.balancer.on_misjudged(index);
        }
        let (patience, changed) = self.evidence.patience;
        if misjudged && now >= changed + self.rtt.smoothed {
            let longer = (2 * patience).max(self.rtt.block_timer() / 2);
            self.evidence.patience = (longer.min(self.rtt.smoothed.max(HOST_STALL_US)), now);
        } else if patience > 0
            && now >= changed + PATIENCE_RTTS * self.rtt.smoothed.max(HOST_STALL_US)
        {
            self.evidence.patience = (patience / 2, now);
        }
    }
}
