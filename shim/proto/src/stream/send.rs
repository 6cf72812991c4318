//! The sending half of the stream: what to send next, and what to send again.

use std::{
    collections::VecDeque,
    io::{self, IoSliceMut},
    ops::Range,
};

use uno_cc::diag::Limit;

use super::{
    codec::{Block, Code},
    pages::{PAGE_LEN, Pages},
    parity::{Outlook, Schedule},
    ranges::Ranges,
    stripe::{ShardId, Stripe},
};
use crate::{Config, Micros, Stats, wire::Writer};

/// The most bytes that may wait unsent: two of the largest stripes.
const MAX_BACKLOG: u64 = 1 << 20;
/// Runs need no more than one turn of the relay sends. Bytes that wait longer leave the core's cache
/// before they are sealed.
const RUN_BACKLOG: u64 = 384 << 10;
/// Enough slices for the backlog, however it is aligned.
const MAX_SLICES: usize = MAX_BACKLOG as usize / PAGE_LEN + 1;

/// The most data that a new stripe takes, and how it leaves.
#[derive(Clone, Copy)]
pub(crate) enum Shape {
    Columns { rows: usize },
    Run { shards: usize },
}

struct SentBlock {
    block: Block,
    /// The parity shards that have left, or belong to the stripe under way.
    parity: usize,
    /// A bit for each column that was lost, and for each that was then resent.
    lost: u64,
    resent: u64,
}

pub(crate) struct Sender {
    code: Code,
    pages: Pages,
    /// The peer has the stream up to here.
    acked: u64,
    /// The first byte that no stripe has taken.
    next: u64,
    /// The stream has left up to here, at least once.
    sent: u64,
    written: u64,
    /// The peer's flow-control limit.
    limit: u64,
    max_buffered: u64,
    /// The most unsent bytes that the shape of the latest stripe has use for.
    max_backlog: u64,
    /// The room offered to the next vectored read.
    offer: u64,
    /// The last write used all the room that it had, so the program has more to write.
    is_writer_waiting: bool,
    finished: bool,
    finish_seen: bool,
    resend: Ranges,
    stripe: Option<Stripe>,
    schedule: Schedule,
    /// The blocks from the oldest unacknowledged one on.
    blocks: VecDeque<SentBlock>,
    blocks_sent: u64,
    parity_sent: u64,
    bytes_resent: u64,
}

impl Sender {
    pub fn new(config: &Config, code: Code) -> Self {
        Self {
            code,
            pages: Pages::new(config.memory.clone()),
            acked: 0,
            next: 0,
            sent: 0,
            written: 0,
            limit: 0,
            max_buffered: config.max_window_bytes as u64,
            max_backlog: MAX_BACKLOG,
            offer: PAGE_LEN as u64,
            is_writer_waiting: false,
            finished: false,
            finish_seen: false,
            resend: Ranges::default(),
            stripe: None,
            schedule: Schedule::new(code, config.adaptive_parity),
            blocks: VecDeque::new(),
            blocks_sent: 0,
            parity_sent: 0,
            bytes_resent: 0,
        }
    }

    pub fn acked(&self) -> u64 {
        self.acked
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn held_bytes(&self) -> usize {
        self.pages.held_bytes()
    }

    /// The unacknowledged bytes, unless the program has more to write.
    pub fn message_bytes(&self) -> Option<u64> {
        (!self.is_writer_waiting).then_some(self.written - self.acked)
    }

    pub fn has_sent(&self) -> bool {
        self.next > 0
    }

    /// The blocks that the bytes which have never been sent would make.
    pub fn unsent_blocks(&self, shard_len: usize) -> usize {
        ((self.written - self.next) as usize).div_ceil(self.code.data * shard_len)
    }

    /// How many bytes a write would take, if at most `backlog` may wait unsent.
    pub fn capacity(&self, backlog: u64) -> usize {
        if self.finished {
            return 0;
        }
        let affordable = (self.acked + self.pages.floor())
            .max(self.written.saturating_add(self.pages.available()));
        let end = (self.next + backlog.min(self.max_backlog))
            .min(self.acked + self.max_buffered)
            .min(affordable);
        end.saturating_sub(self.written) as usize
    }

    /// Lets `fill` append up to `len` bytes, which is not 0 and within the capacity.
    pub fn append(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [IoSliceMut<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let range = self.written..self.written + len as u64;
        self.pages.reserve(range.clone(), range.end, 0);
        let mut pages = self.pages.slices_mut(range);
        let mut count = 0;
        let mut slices: [IoSliceMut; MAX_SLICES] = std::array::from_fn(|_| {
            IoSliceMut::new(pages.next().inspect(|_| count += 1).unwrap_or_default())
        });
        self.is_writer_waiting = false;
        let result = fill(&mut slices[..count]);
        drop(pages);
        self.written += result.as_ref().map_or(0, |&filled| filled.min(len)) as u64;
        self.pages.truncate(self.written);
        let filled = result?.min(len);
        self.is_writer_waiting = filled == len;
        if filled as u64 >= self.offer / 2 {
            self.offer = (2 * self.offer).min(MAX_BACKLOG);
        }
        Ok(filled)
    }

    /// For a writer that knows whether it has more than the last write took.
    pub fn set_writer_waiting(&mut self, is_waiting: bool) {
        self.is_writer_waiting = is_waiting;
    }

    /// How much room to make for a writer that does not know how much it has.
    pub fn offer(&self) -> usize {
        self.offer as usize
    }

    pub fn finish(&mut self) {
        (self.finished, self.is_writer_waiting) = (true, false);
    }

    /// The stream's length, once all of it has left. A resend does not take that back, because an
    /// ACK without the length could then overtake the one that announced it.
    pub fn final_len(&self) -> Option<u64> {
        (self.finished && self.sent.max(self.acked) == self.written).then_some(self.written)
    }

    pub fn is_complete(&self) -> bool {
        self.finish_seen && self.acked == self.written
    }

    /// Whether the peer has yet to acknowledge bytes that it has room for, or the stream's end.
    pub fn awaits_progress(&self) -> bool {
        self.acked < self.written.min(self.limit)
            || (self.finished && self.acked == self.written && !self.finish_seen)
    }

    pub fn shards_per_block(&self) -> usize {
        self.code.data + self.code.parity
    }

    /// Whether a stripe is under way that has not been deferred.
    fn is_amid_data(&self) -> bool {
        (self.stripe.as_ref()).is_some_and(|stripe| !stripe.is_resumed())
    }

    /// The blocks in the stripe under way.
    pub fn rows_under_way(&self) -> Option<usize> {
        self.stripe.as_ref().map(Stripe::rows)
    }

    fn candidate(&self) -> Range<u64> {
        self.resend.first().unwrap_or(self.next..self.written)
    }

    /// What keeps the stream from sending. [`Limit::Network`] means that it has a shard ready:
    /// data, or else deferred parity if the program has no more data.
    pub fn limit(&self) -> Limit {
        if self.stripe.is_some() || (self.is_out_of_data() && self.schedule.has_deferred()) {
            return Limit::Network;
        }
        self.data_limit()
    }

    fn is_out_of_data(&self) -> bool {
        self.data_limit() == Limit::Application
    }

    fn data_limit(&self) -> Limit {
        match self.candidate() {
            _ if self.is_amid_data() => Limit::Network,
            range if range.is_empty() && self.is_writer_waiting => Limit::SendBuffer,
            range if range.is_empty() => Limit::Application,
            range if range.start >= self.limit => Limit::ReceiveWindow,
            _ => Limit::Network,
        }
    }

    /// Brings the parity schedule up to date. Returns whether a shard is ready.
    pub fn prepare(&mut self, outlook: Outlook) -> bool {
        if self.is_out_of_data() || self.data_limit() == Limit::ReceiveWindow {
            self.schedule.on_sender_waiting();
        }
        self.schedule.expire(outlook);
        self.limit() == Limit::Network
    }

    fn is_in_long_transfer(&self, outlook: Outlook) -> bool {
        self.is_writer_waiting && self.schedule.is_in_long_transfer(outlook)
    }

    /// Whether the next stripe is new data from the middle of a long transfer.
    pub fn is_amid_bulk(&self, outlook: Outlook) -> bool {
        self.is_in_long_transfer(outlook) && self.resend.first().is_none()
    }

    /// The stripe under way, or a new one, or deferred parity.
    pub fn stripe(
        &mut self,
        outlook: Outlook,
        shard_len: usize,
        shape: Shape,
    ) -> Option<&mut Stripe> {
        if self.stripe.is_none() {
            self.stripe =
                (self.start_stripe(outlook, shard_len, shape)).or_else(|| self.resume_stripe());
        }
        self.stripe.as_mut()
    }

    fn start_stripe(&mut self, outlook: Outlook, shard_len: usize, shape: Shape) -> Option<Stripe> {
        let Range { start, end } = self.candidate();
        let is_resend = start < self.next;
        let max_shards = match shape {
            Shape::Columns { rows } => rows * self.code.data,
            Shape::Run { shards } => shards,
        };
        let mut len =
            (end.min(self.limit).saturating_sub(start)).min((max_shards * shard_len) as u64);
        if self.is_writer_waiting && !is_resend && len > shard_len as u64 {
            // A short shard would waste part of a datagram, and more bytes are about to come.
            len -= len % shard_len as u64;
        }
        if len == 0 {
            return None;
        }
        let end = start + len;
        if is_resend {
            self.resend.remove_below(end);
            self.bytes_resent += end - start;
        }
        self.next = self.next.max(end);
        let data_shards = ((end - start) as usize)
            .div_ceil(shard_len)
            .min(self.code.data);
        let parity = self.schedule.immediate(outlook, data_shards, is_resend);
        let first_block = self.blocks_sent as u32;
        let stripe = Stripe::new(self.code, start..end, shard_len, first_block, parity);
        self.blocks.extend((0..stripe.rows()).map(|row| SentBlock {
            block: stripe.block(row),
            parity,
            lost: 0,
            resent: 0,
        }));
        self.blocks_sent += stripe.rows() as u64;
        let (stripe, max_backlog) = match shape {
            Shape::Columns { .. } => (stripe, MAX_BACKLOG),
            Shape::Run { .. } => (stripe.into_run(), RUN_BACKLOG),
        };
        self.max_backlog = max_backlog;
        Some(stripe)
    }

    fn resume_stripe(&mut self) -> Option<Stripe> {
        let stripe = self.schedule.resume(self.acked)?;
        let first = self.index_of(stripe.first_block());
        for sent in self.blocks.iter_mut().skip(first).take(stripe.rows()) {
            sent.parity = self.code.parity;
        }
        Some(stripe)
    }

    /// Writes the next shard of the stripe under way.
    pub fn write_shard(&mut self, now: Micros, urgent: bool, out: &mut Writer) -> ShardId {
        let stripe = self.stripe.as_mut().expect("a stripe is under way");
        self.parity_sent += u64::from(stripe.is_at_parity());
        let id = stripe.write_shard(&self.pages, urgent, out);
        let paused = self.stripe.take_if(|stripe| stripe.is_paused());
        if let Some(stripe) = paused {
            self.sent = self.sent.max(stripe.range().end);
            if stripe.has_unsent_parity() {
                self.schedule.defer(now, stripe);
            }
        }
        id
    }

    /// Takes in an ACK's stream offsets. Returns `false` if they cover what was never sent.
    pub fn on_status(&mut self, received: u64, limit: u64, finish_seen: bool) -> bool {
        if received > self.next || (finish_seen && !self.finished) {
            return false;
        }
        self.acked = self.acked.max(received);
        self.limit = limit;
        self.finish_seen |= finish_seen;
        self.resend.remove_below(self.acked);
        self.stripe
            .take_if(|stripe| stripe.range().end <= self.acked);
        while self
            .blocks
            .front()
            .is_some_and(|sent| sent.block.range().end <= self.acked)
        {
            self.blocks.pop_front();
        }
        self.pages.release(self.needed_from());
        true
    }

    fn needed_from(&self) -> u64 {
        self.stripe
            .as_ref()
            .map_or(self.acked, |stripe| stripe.range().start.min(self.acked))
    }

    /// Where a block is in `blocks`. One that has been acknowledged is out of range.
    fn index_of(&self, block: u32) -> usize {
        block.wrapping_sub((self.blocks_sent - self.blocks.len() as u64) as u32) as usize
    }

    /// Queues as much of a block's lost data as its parity does not make up for.
    pub fn on_lost(&mut self, shard: ShardId) {
        let index = self.index_of(shard.block);
        let Some(sent) = self.blocks.get_mut(index) else {
            return;
        };
        sent.lost |= 1 << shard.column;
        let missing = sent.lost & !sent.resent;
        if missing.count_ones() as usize > sent.parity {
            // Not all of them are parity, and the data's columns come first.
            let column = missing.trailing_zeros() as usize;
            sent.resent |= 1 << column;
            let range = sent.block.shard(column);
            self.resend.insert(range.start.max(self.acked)..range.end);
        }
    }

    /// Queues the first `len` unacknowledged bytes again, unless they may not have left yet.
    pub fn resend_oldest(&mut self, len: usize) {
        if !self.is_amid_data() {
            self.resend
                .insert(self.acked..self.next.min(self.acked + len as u64));
        }
    }

    /// Frees what an idle stream does not need.
    pub fn trim(&mut self) {
        self.pages.trim(self.needed_from()..self.written);
        self.offer = PAGE_LEN as u64;
        self.resend.trim();
        self.blocks.shrink_to_fit();
        self.schedule.trim();
    }

    pub fn report(&self, stats: &mut Stats) {
        stats.bytes_sent = self.acked;
        stats.parity_sent = self.parity_sent;
        stats.bytes_retransmitted = self.bytes_resent;
        stats.blocks_sent = self.blocks_sent;
    }
}
