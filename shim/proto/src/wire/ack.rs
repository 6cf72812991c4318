//! The ACK frame: all of one end's state, so that any ACK replaces those before it.

use std::ops::Range;

use super::{ACK, Label, Reader, Writer};

const ELICITING: u8 = 1;
const FINISHED: u8 = 2;
const FINISH_SEEN: u8 = 4;
const ECN_SEEN: u8 = 8;
/// In the byte that counts an entry's runs.
const MOVE: u8 = 0x80;

/// The most gaps in one entry.
pub(crate) const MAX_GAPS: usize = 32;
/// The longest run: what three bytes of seven bits hold.
const MAX_RUN: u64 = (1 << 21) - 1;

/// The fields of an ACK that concern the whole connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Status {
    /// Counts ACKs, so that one that was overtaken can be ignored.
    pub number: u32,
    /// The clock of the ACK's sender.
    pub time_us: u32,
    /// The stream has arrived up to here.
    pub received: u64,
    /// The stream may be sent up to here.
    pub limit: u64,
    /// Shards that arrived marked, wrapping.
    pub marks: u32,
    /// Expiries of the block timer, wrapping. An ACK that raises it is a NACK.
    pub nacks: u8,
    /// The length of the stream that the ACK's sender has finished.
    pub final_len: Option<u64>,
    /// The ACK's sender knows the length of the stream that it receives.
    pub finish_seen: bool,
    /// ECN bits survive the path.
    pub ecn_seen: bool,
    /// This ACK must itself be acknowledged.
    pub eliciting: bool,
}

impl Status {
    pub const MAX_LEN: usize = 39;

    pub fn encode(&self, writer: &mut Writer) {
        let bit = |set, bit| if set { bit } else { 0 };
        let flags = bit(self.eliciting, ELICITING)
            | bit(self.final_len.is_some(), FINISHED)
            | bit(self.finish_seen, FINISH_SEEN)
            | bit(self.ecn_seen, ECN_SEEN);
        writer
            .put(&[ACK, flags, self.nacks])
            .put(&self.number.to_be_bytes())
            .put(&self.time_us.to_be_bytes())
            .put(&self.marks.to_be_bytes())
            .put(&self.received.to_be_bytes())
            .put(&self.limit.to_be_bytes());
        if let Some(len) = self.final_len {
            writer.put(&len.to_be_bytes());
        }
    }
}

/// A received ACK, whose entries are known to be well formed.
pub(crate) struct Ack<'a> {
    pub status: Status,
    entries: &'a [u8],
}

impl<'a> Ack<'a> {
    pub(super) fn decode(mut reader: Reader<'a>) -> Option<Self> {
        let flags = reader.u8()?;
        let status = Status {
            nacks: reader.u8()?,
            number: reader.u32()?,
            time_us: reader.u32()?,
            marks: reader.u32()?,
            received: reader.offset()?,
            limit: reader.offset()?,
            final_len: if flags & FINISHED != 0 {
                Some(reader.offset()?)
            } else {
                None
            },
            finish_seen: flags & FINISH_SEEN != 0,
            ecn_seen: flags & ECN_SEEN != 0,
            eliciting: flags & ELICITING != 0,
        };
        let entries = reader.0;
        while !reader.0.is_empty() {
            Entry::decode(&mut reader)?;
        }
        Some(Self { status, entries })
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let mut reader = Reader(self.entries);
        std::iter::from_fn(move || Entry::decode(&mut reader))
    }
}

/// The fixed fields of what an ACK says about one subflow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub label: Label,
    /// The listener asks for this generation of the subflow to be moved.
    pub wants_move: bool,
    /// The low bits of the largest number received.
    pub largest: u32,
    /// When that datagram arrived, on the clock of [`Status::time_us`].
    pub arrival_us: u32,
}

impl Head {
    const LEN: usize = 10;

    /// Writes an entry of at most `room` bytes, with as many of `gaps`, newest
    /// first, as fit. All else in `known` has arrived.
    pub fn encode(
        &self,
        writer: &mut Writer,
        room: usize,
        known: Range<u64>,
        gaps: impl Iterator<Item = Range<u64>>,
    ) {
        /// A gap's two runs and the closing run, at their longest.
        const WORST_LEN: usize = 9;
        let start = writer.len;
        writer
            .put(&[self.label.to_byte(), 0])
            .put(&self.largest.to_be_bytes())
            .put(&self.arrival_us.to_be_bytes());
        let (mut top, mut bottom, mut count) = (known.end, known.start, 0);
        for gap in gaps {
            let (arrived, missing) = (top - gap.end, gap.end - gap.start);
            if count == MAX_GAPS
                || writer.len - start + WORST_LEN > room
                || arrived.max(missing) > MAX_RUN
            {
                bottom = gap.end;
                break;
            }
            put_run(writer, arrived);
            put_run(writer, missing);
            (top, count) = (gap.start, count + 1);
        }
        put_run(writer, (top - bottom).min(MAX_RUN));
        writer.buf[start + 1] = count as u8 | if self.wants_move { MOVE } else { 0 };
        debug_assert!(writer.len - start <= room.max(Self::LEN + 3));
    }
}

fn put_run(writer: &mut Writer, mut run: u64) {
    while run >= 0x80 {
        writer.put(&[run as u8 | 0x80]);
        run >>= 7;
    }
    writer.put(&[run as u8]);
}

fn take_run(reader: &mut Reader) -> Option<u64> {
    let mut run = 0;
    for shift in [0, 7, 14] {
        let byte = reader.u8()?;
        run |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(run);
        }
    }
    None
}

/// What an ACK says about one datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Arrived,
    Missing,
    /// Older than the entry reaches.
    Unknown,
}

/// What an ACK says about one subflow.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub head: Head,
    runs: &'a [u8],
}

impl<'a> Entry<'a> {
    fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        let (label, count) = (Label::from_byte(reader.u8()?), reader.u8()?);
        let head = Head {
            label,
            wants_move: count & MOVE != 0,
            largest: reader.u32()?,
            arrival_us: reader.u32()?,
        };
        let rest = reader.0;
        for _ in 0..=2 * (count & !MOVE) {
            take_run(reader)?;
        }
        Some(Self {
            head,
            runs: &rest[..rest.len() - reader.0.len()],
        })
    }

    /// The fate of the datagram `depth` before the largest.
    pub fn fate(&self, mut depth: u64) -> Fate {
        let mut reader = Reader(self.runs);
        let mut arrived = true;
        while let Some(run) = take_run(&mut reader) {
            if depth < run {
                return if arrived {
                    Fate::Arrived
                } else {
                    Fate::Missing
                };
            }
            (depth, arrived) = (depth - run, !arrived);
        }
        Fate::Unknown
    }
}
