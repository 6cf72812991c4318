//! What a sender does with an ACK.

use super::{Session, Timer};
use crate::{
    MAX_SUBFLOWS, Micros,
    path::{
        Mask,
        congestion::charge,
        flight::{Cargo, Outcome, Sent},
        rtt::Samples,
        signal::LossPlace,
        take_lowest,
    },
    stream::{receive::Rejection, send::Sender},
    wire::{
        self, Label,
        ack::{Ack, Entry},
    },
};

/// A delay that the peer reports later than this would measure the clocks' drift.
const LONGEST_ACK_DELAY_US: Micros = 1_000_000;
/// Among this many senders, a connection's turns are so far apart that it frees its records between them.
const MANY_SENDERS: u64 = 256;

type Entries<'a> = [Option<Entry<'a>>; MAX_SUBFLOWS];

impl Session {
    /// The ACK reached this host at `arrived`, in a datagram with the label `carrier`.
    pub(super) fn on_ack(
        &mut self,
        now: Micros,
        (arrived, carrier): (Micros, Label),
        ack: &Ack,
        sender: &mut Sender,
    ) -> Result<(), Rejection> {
        let status = ack.status;
        if wire::distance(status.number, self.peer_status.number) <= 0 {
            return Ok(());
        }
        let mut entries: Entries = [None; MAX_SUBFLOWS];
        let mut asked_to_move: Mask = 0;
        for entry in ack.entries() {
            if !self.recovery.is_valid(&entry) {
                return Err(Rejection::Invalid);
            }
            let label = entry.head.label;
            asked_to_move |= Mask::from(entry.head.wants_move && self.subflows.is_current(label))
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
            self.liveness.on_progress(&mut self.timers);
        }
        let previous = std::mem::replace(&mut self.peer_status, status);
        self.stats.nacks_received += u64::from(status.nacks.wrapping_sub(previous.nacks));

        let carrier = self.subflows.is_current(carrier).then_some(carrier.subflow);
        self.signal.begin(arrived, carrier, &status);
        self.take_samples(now, arrived, &entries);
        let outstanding = self.recovery.outstanding();
        for (subflow, entry) in entries.iter().enumerate().take(self.subflows.count()) {
            self.settle(now, subflow, entry.as_ref(), sender);
        }
        if self.recovery.outstanding() < outstanding {
            (self.timers).set(Timer::Probe, self.recovery.timeout_at(&self.rtt()));
        }
        self.react(now, sender);
        if self.subflows.is_caller() {
            self.move_subflows(now, asked_to_move);
        }
        Ok(())
    }

    /// Measures delays by each subflow's newest datagram.
    fn take_samples(&mut self, now: Micros, arrived: Micros, entries: &Entries) {
        let mut samples = None;
        for entry in entries.iter().flatten() {
            let subflow = entry.head.label.subflow;
            let Some(sample) = self.recovery.sample(now, self.peer_status.time_us, entry) else {
                continue;
            };
            if sample.ack_delay < LONGEST_ACK_DELAY_US {
                self.balancer.on_delay(subflow, sample.sent, sample.delay);
            }
            let rtt = arrived.checked_sub(sample.sent + sample.ack_delay);
            if let Some(rtt) = rtt.filter(|_| sample.ack_delay <= 2 * self.rtt().follow_up()) {
                samples = Some(Samples::add(samples, rtt, sample.size));
                self.subflows.note_rtt(subflow, rtt);
                if sample.sent >= self.recovery.moved_at(subflow) {
                    let batch_wait = self.path.view.batch_time(sample.bytes_ahead);
                    self.signal
                        .on_sample(now, subflow, &sample, rtt, batch_wait);
                }
            }
        }
        self.path.on_samples(now, samples);
    }

    /// Tells each part which of a subflow's datagrams have arrived, and which are lost.
    fn settle(&mut self, now: Micros, subflow: usize, entry: Option<&Entry>, sender: &mut Sender) {
        let (rtt, timeout) = (&self.rtt(), self.rtt().timeout());
        let moved_at = self.recovery.moved_at(subflow);
        let batch_time = self.path.view.longest_batch_time();
        let ack_time = self.peer_status.time_us;
        let report = |sent: Sent, outcome| {
            let arrived = outcome == Outcome::Arrived;
            let is_lost = matches!(outcome, Outcome::Skipped | Outcome::Vanished);
            if is_lost && !sent.cargo.may_be_refused() {
                self.subflows.count_loss(subflow);
            }
            if arrived {
                self.ecn.on_delivered(now);
            }
            self.balancer.on_outcome(subflow, &sent, outcome);
            match sent.cargo {
                Cargo::Shard(shard) => {
                    let bytes = charge(sent.size);
                    if (self.black_hole).on_shard(self.path.view.mtu, &sent, arrived, timeout) {
                        self.path.change_mtu(now, |mtu, _| mtu.on_black_hole());
                    }
                    if arrived {
                        return self.signal.on_arrived(bytes);
                    }
                    sender.on_lost(shard);
                    let place = if sent.time < moved_at {
                        LossPlace::FormerPath
                    } else if self
                        .balancer
                        .is_overloaded(subflow, sent.time, rtt, batch_time)
                    {
                        self.balancer.on_overflow(now, subflow, rtt);
                        LossPlace::Queue
                    } else {
                        LossPlace::Unknown
                    };
                    self.signal.on_lost(subflow, sent.time, bytes, place);
                }
                Cargo::Ack { eliciting: true } if !arrived => self.acking.on_announcement_lost(),
                Cargo::MtuProbe => self.path.on_mtu_probe(now, sent.size, arrived),
                Cargo::EcnProbe => {
                    self.ecn.on_probe(now, arrived);
                    self.path.on_ecn_probe(arrived);
                }
                Cargo::Ack { .. } | Cargo::Ping | Cargo::Probe => {}
            }
        };
        if self
            .recovery
            .on_ack(now, ack_time, (subflow, entry), rtt, report)
        {
            self.signal.on_spurious_loss(subflow);
        }
    }

    /// Lets the balancer and the controller act on the ACK as a whole.
    fn react(&mut self, now: Micros, sender: &mut Sender) {
        let (acked_bytes, marked_bytes) = self.signal.count_marks(&self.peer_status);
        self.stats.marked_bytes += marked_bytes;
        let failed = self.balancer.failed();
        let silent = self.balancer.suspects().silent & self.balancer.in_use();
        (self.balancer).review(now, &self.path.view.rtt, acked_bytes, marked_bytes);
        // Shards in flight on a silent subflow count as lost now. Waiting would cost a round trip.
        let mut abandoned = silent & !self.balancer.in_use();
        while let Some(subflow) = take_lowest(&mut abandoned) {
            (self.recovery.shards_in_flight(subflow)).for_each(|shard| sender.on_lost(shard));
        }
        let queued_rtt = self.rtt().base() + self.rtt().margin();
        let (suspects, is_bulk) = (self.balancer.suspects(), self.path.view.is_bulk);
        let mut feedback = self.signal.finish(suspects, is_bulk, queued_rtt);
        feedback.ecn_seen &= self.ecn.is_capable();
        self.path.on_ack(now, feedback, self.balancer.take_credit());
        if self.path.in_flight() == 0 {
            // Every shard is accounted for, so whatever the peer still lacks, it could not repair.
            sender.resend_oldest(self.shard_len());
            if self.path.view.others >= MANY_SENDERS {
                self.recovery.trim();
            }
        }
        (self.balancer)
            .fail_drained(|subflow| self.recovery.shards_in_flight(subflow).next().is_none());
        self.reroute(now, failed);
    }
}
