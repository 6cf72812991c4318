//! Which datagrams of one subflow have arrived: the source of ACKs and the guard against replay.

use std::{collections::VecDeque, ops::Range};

use crate::Micros;

/// Gaps that can still be filled. A datagram from before them is dropped.
const MAX_GAPS: usize = 128;

#[derive(Default)]
pub(crate) struct Arrivals {
    /// Everything in here has arrived, but for the gaps. Nothing before it is accepted.
    known: Range<u64>,
    /// Oldest first, each with the time when it opened.
    gaps: VecDeque<(Range<u64>, Micros)>,
    /// When the datagram with the largest number came.
    latest_at: Micros,
}

impl Arrivals {
    pub fn known(&self) -> Range<u64> {
        self.known.clone()
    }

    pub fn latest_at(&self) -> Micros {
        self.latest_at
    }

    /// Newest first.
    pub fn gaps(&self) -> impl Iterator<Item = Range<u64>> {
        self.gaps.iter().rev().map(|(gap, _)| gap.clone())
    }

    fn gap_of(&self, sequence: u64) -> Option<usize> {
        self.gaps
            .iter()
            .rposition(|(gap, _)| gap.contains(&sequence))
    }

    pub fn is_new(&self, sequence: u64) -> bool {
        sequence >= self.known.end || self.gap_of(sequence).is_some()
    }

    pub fn record(&mut self, now: Micros, sequence: u64) {
        if sequence >= self.known.end {
            if sequence > self.known.end {
                self.gaps.push_back((self.known.end..sequence, now));
            }
            (self.known.end, self.latest_at) = (sequence + 1, now);
        } else if let Some(index) = self.gap_of(sequence) {
            let (gap, opened) = self.gaps.remove(index).expect("just found");
            for part in [sequence + 1..gap.end, gap.start..sequence] {
                if !part.is_empty() {
                    self.gaps.insert(index, (part, opened));
                }
            }
        }
        if self.gaps.len() > MAX_GAPS {
            self.close_oldest();
        }
    }

    fn close_oldest(&mut self) {
        if let Some((gap, _)) = self.gaps.pop_front() {
            self.known.start = gap.end;
        }
    }

    /// Gives up on the gaps that opened before `time`, to keep ACKs short.
    pub fn forget(&mut self, time: Micros) {
        while self.gaps.front().is_some_and(|&(_, opened)| opened < time) {
            self.close_oldest();
        }
    }

    pub fn trim(&mut self) {
        self.gaps.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::wire::{
        Frame, Label, Writer,
        ack::{Fate, Head, Status},
    };

    #[test]
    fn nothing_is_accepted_twice_and_an_ack_never_lies() {
        let mut rng = fastrand::Rng::with_seed(1);
        for room in [20, 36, 115] {
            let (mut arrivals, mut seen) = (Arrivals::default(), HashSet::new());
            for step in 0..1500 {
                let sequence = step + rng.u64(..400);
                if arrivals.is_new(sequence) {
                    assert!(seen.insert(sequence));
                    arrivals.record(step, sequence);
                }
                arrivals.forget(step.saturating_sub(300));
                let mut buf = [0; 200];
                let mut writer = Writer::new(&mut buf);
                Status::default().encode(&mut writer);
                let head = Head {
                    label: Label {
                        subflow: 1,
                        generation: 2,
                    },
                    wants_move: true,
                    largest: 3,
                    arrival_us: 4,
                };
                head.encode(&mut writer, room, arrivals.known(), arrivals.gaps());
                let len = writer.len;
                let Some((Frame::Ack(ack), _)) = Frame::decode(&buf[..len]) else {
                    panic!("not an ACK")
                };
                let entry = ack.entries().next().unwrap();
                assert_eq!((entry.head, entry.fate(0)), (head, Fate::Arrived));
                let largest = arrivals.known().end - 1;
                for depth in 0..largest.min(200) {
                    let fate = entry.fate(depth);
                    assert!(
                        fate == Fate::Unknown
                            || (fate == Fate::Arrived) == seen.contains(&(largest - depth))
                    );
                }
            }
        }
    }
}
