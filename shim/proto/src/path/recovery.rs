//! Loss detection and the probe timeout, over all subflows.
//!
//! A datagram is lost when an ACK shows it missing well after it was due. Both times are on the
//! receiver's clock, so neither a lost ACK nor a slow return path makes a datagram look late, and
//! each subflow is held to its own delay.

use super::{
    flight::{Deadlines, Flight, Outcome, Sent},
    rtt::Rtt,
};
use crate::{
    Micros,
    stream::stripe::ShardId,
    wire::{self, ack::Entry},
};

/// Two hosts' clocks drift apart by up to a millisecond in this time.
const DELAY_LIFETIME_US: Micros = 10_000_000;
/// The reordering window halves after this many round trips without a spurious loss, as in RFC 8985.
const REORDERING_RTTS: u64 = 16;
/// Even on a short path, a busy host can hold datagrams back for a few time slices.
const HOST_STALL_US: Micros = 20_000;
/// Timeouts double up to this, which bounds the wait after an outage.
const LONGEST_TIMEOUT_US: Micros = 2_000_000;

/// What an ACK tells about the newest datagram that has arrived on one subflow.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub sent: Micros,
    pub size: u16,
    /// Its one-way delay, offset by the clocks' difference.
    pub delay: u32,
    /// How long the receiver held it before it sent the ACK.
    pub ack_delay: Micros,
    /// The bytes that left ahead of it in its batch.
    pub bytes_ahead: u64,
}

#[derive(Default)]
struct Subflow {
    flight: Flight,
    /// The latest one-way delay, and when it was measured.
    delay: Option<(u32, Micros)>,
    moved_at: Option<Micros>,
}

pub(crate) struct Recovery {
    subflows: Vec<Subflow>,
    /// The sample of the most recently sent datagram that has arrived.
    newest: Option<Sample>,
    /// Extra time before a loss is declared, which grows with spurious losses.
    reordering_window: Micros,
    reordering_changed: Micros,
    /// Datagrams that await an ACK, and when the last one left.
    outstanding: usize,
    last_eliciting: Micros,
    timeouts_in_a_row: u32,
}

impl Recovery {
    pub fn new(subflows: usize) -> Self {
        Self {
            subflows: (0..subflows).map(|_| Subflow::default()).collect(),
            newest: None,
            reordering_window: 0,
            reordering_changed: 0,
            outstanding: 0,
            last_eliciting: 0,
            timeouts_in_a_row: 0,
        }
    }

    /// Records a datagram, and returns its number.
    pub fn on_sent(&mut self, subflow: usize, sent: Sent) -> u64 {
        if sent.cargo.is_eliciting() {
            (self.outstanding, self.last_eliciting) = (self.outstanding + 1, sent.time);
        }
        let flight = &mut self.subflows[subflow].flight;
        let sequence = flight.next_sequence();
        flight.push(sent);
        sequence
    }

    pub fn on_moved(&mut self, now: Micros, subflow: usize) {
        let subflow = &mut self.subflows[subflow];
        (subflow.delay, subflow.moved_at) = (None, Some(now));
    }

    /// What was sent from this time on took the path that the subflow has now.
    pub fn moved_at(&self, subflow: usize) -> Micros {
        self.subflows[subflow].moved_at.unwrap_or(0)
    }

    /// Whether an entry is about a subflow that exists, and a datagram that was sent.
    pub fn is_valid(&self, entry: &Entry) -> bool {
        (self.subflows.get(entry.head.label.subflow))
            .is_some_and(|subflow| subflow.flight.largest(entry).is_some())
    }

    /// The delays that an entry measures, unless an earlier ACK had its newest datagram.
    pub fn sample(&mut self, now: Micros, ack_time: u32, entry: &Entry) -> Option<Sample> {
        let subflow = &mut self.subflows[entry.head.label.subflow];
        let largest = subflow.flight.largest(entry)?;
        let &Sent {
            time: sent, size, ..
        } = subflow.flight.get(largest)?;
        let sample = Sample {
            sent,
            size,
            bytes_ahead: subflow.flight.bytes_ahead(largest),
            delay: entry.head.arrival_us.wrapping_sub(sent as u32),
            ack_delay: ack_time.wrapping_sub(entry.head.arrival_us).into(),
        };
        subflow.delay = Some((sample.delay, now));
        if self.newest.is_none_or(|newest| newest.sent <= sent) {
            self.newest = Some(sample);
        }
        Some(sample)
    }

    fn deadlines(&self, now: Micros, ack_time: u32, subflow: usize, rtt: &Rtt) -> Deadlines {
        let Some(newest) = self.newest else {
            return Deadlines {
                skipped: 0,
                vanished: 0,
            };
        };
        let subflow = &self.subflows[subflow];
        let own_delay = (subflow.delay).filter(|&(_, measured)| now < measured + DELAY_LIFETIME_US);
        let slower_by =
            own_delay.map_or(0, |(delay, _)| wire::distance(delay, newest.delay).max(0)) as Micros;
        // What was sent at this time would have arrived just as the ACK left.
        let since_newest = ack_time.wrapping_sub((newest.sent as u32).wrapping_add(newest.delay));
        let due = (newest.sent + Micros::from(since_newest))
            .saturating_sub(slower_by + self.reordering_window);
        // Datagrams much newer than any that arrived are not declared lost: all paths may have stalled.
        // Nor are any newer ones, while the link may be so slow that they are still in its queue.
        let horizon = match rtt.knows_packet_time() {
            true => newest.sent + rtt.block_timer() / 2,
            false => newest.sent,
        };
        // After a move, the new path may overtake what is still on the old one.
        let has_moved = (subflow.moved_at).is_some_and(|at| now < at + 2 * rtt.smoothed());
        let overtaken_for = rtt.block_timer() / if has_moved { 1 } else { 4 };
        let missing_for = match own_delay {
            Some(_) if !has_moved => rtt.known_path_timer(),
            _ => rtt.block_timer(),
        };
        Deadlines {
            skipped: due.saturating_sub(overtaken_for),
            vanished: due.saturating_sub(missing_for).min(horizon),
        }
    }

    /// Reports each datagram of a subflow that an ACK shows to have arrived or to be lost.
    /// Returns whether an earlier loss was spurious.
    pub fn on_ack(
        &mut self,
        now: Micros,
        ack_time: u32,
        (subflow, entry): (usize, Option<&Entry>),
        rtt: &Rtt,
        mut report: impl FnMut(Sent, Outcome),
    ) -> bool {
        let deadlines = self.deadlines(now, ack_time, subflow, rtt);
        let flight = &mut self.subflows[subflow].flight;
        let was_spurious = flight.on_ack(entry, &deadlines, |sent, outcome| {
            if sent.cargo.is_eliciting() {
                (self.outstanding, self.timeouts_in_a_row) = (self.outstanding - 1, 0);
            }
            report(sent, outcome);
        });
        self.adapt_reordering_window(now, was_spurious, rtt);
        was_spurious
    }

    fn adapt_reordering_window(&mut self, now: Micros, was_spurious: bool, rtt: &Rtt) {
        let (age, longest) = (
            now - self.reordering_changed,
            rtt.smoothed().max(HOST_STALL_US),
        );
        self.reordering_window = if was_spurious && age >= rtt.smoothed() {
            (2 * self.reordering_window)
                .max(rtt.block_timer() / 2)
                .min(longest)
        } else if self.reordering_window > 0 && age >= REORDERING_RTTS * longest {
            self.reordering_window / 2
        } else {
            return;
        };
        self.reordering_changed = now;
    }

    /// The shards of a subflow that have been neither overtaken nor declared lost.
    pub fn shards_in_flight(&self, subflow: usize) -> impl Iterator<Item = ShardId> {
        self.subflows[subflow].flight.shards()
    }

    pub fn outstanding(&self) -> usize {
        self.outstanding
    }

    /// When the probe timeout expires after an ACK that brought news.
    pub fn timeout_at(&self, rtt: &Rtt) -> Option<Micros> {
        (self.outstanding > 0).then(|| self.last_eliciting + rtt.timeout())
    }

    /// The probe timeout, doubled for each time that it has expired in a row.
    pub fn backed_off_timeout(&self, rtt: &Rtt) -> Micros {
        let timeout = rtt.timeout();
        (timeout << self.timeouts_in_a_row.min(12)).min(LONGEST_TIMEOUT_US.max(timeout))
    }

    pub fn has_timed_out(&self) -> bool {
        self.timeouts_in_a_row > 0
    }

    /// Returns how many timeouts there have been in a row.
    pub fn on_timeout(&mut self) -> u32 {
        self.timeouts_in_a_row += 1;
        self.timeouts_in_a_row
    }

    /// Frees what an idle connection does not need.
    pub fn trim(&mut self) {
        for subflow in &mut self.subflows {
            subflow.flight.trim();
        }
    }
}
