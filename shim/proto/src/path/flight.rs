//! The datagrams of one subflow that are neither acknowledged nor lost.

use std::collections::VecDeque;

use crate::{
    Micros,
    stream::stripe::ShardId,
    wire::{
        self,
        ack::{Entry, Fate},
    },
};

/// Records kept of ACKs, which the peer need not acknowledge.
const MAX_UNANSWERED: usize = 256;

/// What a datagram carried.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cargo {
    Shard(ShardId),
    Ack {
        eliciting: bool,
    },
    Ping,
    /// A ping that validates a subflow's path.
    Probe,
    /// A ping that tests a larger size.
    MtuProbe,
    /// A ping that tests whether the path carries ECN-capable packets.
    EcnProbe,
}

impl Cargo {
    /// Whether a sound path may drop it, so that its loss says nothing about the path's health.
    pub fn may_be_refused(self) -> bool {
        matches!(self, Self::MtuProbe | Self::EcnProbe)
    }

    pub fn is_eliciting(self) -> bool {
        !matches!(self, Self::Ack { eliciting: false })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sent {
    pub time: Micros,
    /// With IP and UDP headers.
    pub size: u16,
    pub cargo: Cargo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Arrived,
    /// Lost, and a later one on its subflow arrived.
    Skipped,
    /// Lost, and nothing later on its subflow has arrived.
    Vanished,
    /// The ACKs that covered it were all lost.
    Unknown,
}

/// What one ACK proves about the datagrams of a subflow that it does not show.
pub(crate) struct Deadlines {
    /// One sent before this, and overtaken on its own subflow, is lost.
    pub skipped: Micros,
    /// Any sent before this is lost.
    pub vanished: Micros,
}

#[derive(Default)]
pub(crate) struct Flight {
    /// The number of the first in `sent`.
    first: u64,
    sent: VecDeque<Sent>,
    /// Those that were overtaken and may yet come, with their numbers.
    overtaken: Vec<(u64, Sent)>,
    last_lost: Option<u64>,
}

impl Flight {
    pub fn next_sequence(&self) -> u64 {
        self.first + self.sent.len() as u64
    }

    pub fn push(&mut self, sent: Sent) {
        if self.sent.len() >= MAX_UNANSWERED && !self.sent[0].cargo.is_eliciting() {
            self.pop();
        }
        self.sent.push_back(sent);
    }

    fn pop(&mut self) -> Option<(u64, Sent)> {
        let sent = self.sent.pop_front()?;
        self.first += 1;
        Some((self.first - 1, sent))
    }

    /// The largest number that an entry reports, if it was ever sent.
    pub fn largest(&self, entry: &Entry) -> Option<u64> {
        wire::expand(entry.head.largest, self.first)
            .filter(|&largest| largest < self.next_sequence())
    }

    /// The datagram with this number, unless it has been overtaken or declared lost.
    pub fn get(&self, sequence: u64) -> Option<&Sent> {
        self.sent.get(sequence.checked_sub(self.first)? as usize)
    }

    /// The bytes still in flight that left ahead of this datagram in the same batch.
    pub fn bytes_ahead(&self, sequence: u64) -> u64 {
        let Some(own) = self.get(sequence) else {
            return 0;
        };
        let earlier = self.sent.range(..(sequence - self.first) as usize).rev();
        (earlier.take_while(|sent| sent.time == own.time))
            .map(|sent| u64::from(sent.size))
            .sum()
    }

    /// The shards that have been neither overtaken nor declared lost.
    pub fn shards(&self) -> impl Iterator<Item = ShardId> {
        self.sent.iter().filter_map(|sent| match sent.cargo {
            Cargo::Shard(shard) => Some(shard),
            _ => None,
        })
    }

    /// Reports each datagram whose fate an ACK settles. Returns whether a loss was
    /// spurious: a datagram that was reported lost has arrived after all.
    pub fn on_ack(
        &mut self,
        entry: Option<&Entry>,
        deadlines: &Deadlines,
        mut report: impl FnMut(Sent, Outcome),
    ) -> bool {
        let mut was_spurious = false;
        if let Some((entry, largest)) = entry.and_then(|entry| Some((entry, self.largest(entry)?)))
        {
            let fate = |sequence| {
                largest
                    .checked_sub(sequence)
                    .map_or(Fate::Missing, |depth| entry.fate(depth))
            };
            was_spurious = self
                .last_lost
                .take_if(|&mut lost| fate(lost) == Fate::Arrived)
                .is_some();
            while let Some((sequence, sent)) = (self.first <= largest).then(|| self.pop()).flatten()
            {
                match fate(sequence) {
                    Fate::Arrived => report(sent, Outcome::Arrived),
                    _ => self.overtaken.push((sequence, sent)),
                }
            }
            self.overtaken.retain(|&(sequence, sent)| {
                match fate(sequence) {
                    Fate::Arrived => report(sent, Outcome::Arrived),
                    _ if sent.time >= deadlines.skipped => return true,
                    Fate::Unknown => report(sent, Outcome::Unknown),
                    Fate::Missing => {
                        self.last_lost = Some(sequence);
                        report(sent, Outcome::Skipped);
                    }
                }
                false
            });
        }
        while let Some(&sent) = self
            .sent
            .front()
            .filter(|sent| sent.time < deadlines.vanished)
        {
            self.last_lost = self.pop().map(|(sequence, _)| sequence);
            report(sent, Outcome::Vanished);
        }
        was_spurious
    }

    /// Frees what an idle subflow does not need.
    pub fn trim(&mut self) {
        while self
            .sent
            .front()
            .is_some_and(|sent| !sent.cargo.is_eliciting())
        {
            self.pop();
        }
        self.sent.shrink_to_fit();
        self.overtaken.shrink_to_fit();
    }
}
