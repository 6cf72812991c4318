//! The sending half of the stream: what to send next, and what to send again.

use std::{
    collections::VecDeque,
    io::{self, IoSliceMut},
    ops::Range,
};

use uno_cc::diag::Limit;

use super::{
    FLOOR_BYTES,
    codec::{Block, Code},
    pages::{PAGE_LEN, Pages},
    ranges::Ranges,
    stripe::{ShardId, Stripe},
};
use crate::{Config, wire::Writer};

/// Bytes that may wait unsent: two of the largest stripes.
const MAX_BACKLOG: u64 = 1 << 20;
/// Enough slices for the backlog, however it is aligned.
const MAX_SLICES: usize = MAX_BACKLOG as usize / PAGE_LEN + 1;

struct SentBlock {
    block: Block,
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
    written: u64,
    /// The peer's flow-control limit.
    limit: u64,
    max_buffered: u64,
    /// The room offered to the next vectored read.
    offer: u64,
    finished: bool,
    finish_seen: bool,
    resend: Ranges,
    stripe: Option<Stripe>,
    parity: Vec<u8>,
    /// The blocks from the oldest unacknowledged one on.
    blocks: VecDeque<SentBlock>,
    pub blocks_sent: u64,
    pub parity_sent: u64,
    pub bytes_resent: u64,
}

impl Sender {
    pub fn new(config: &Config, code: Code) -> Self {
        Self {
            code,
            pages: Pages::new(config.memory.clone()),
            acked: 0,
            next: 0,
            written: 0,
            limit: 0,
            max_buffered: config.max_window_bytes as u64,
            offer: PAGE_LEN as u64,
            finished: false,
            finish_seen: false,
            resend: Ranges::default(),
            stripe: None,
            parity: Vec::new(),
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
        self.pages.held_bytes() + self.parity.capacity()
    }

    pub fn capacity(&self) -> usize {
        if self.finished {
            return 0;
        }
        let affordable =
            (self.acked + FLOOR_BYTES).max(self.written.saturating_add(self.pages.available()));
        let end = (self.next + MAX_BACKLOG)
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
        self.pages.reserve(range.clone(), range.end);
        let mut pages = self.pages.slices_mut(range);
        let mut count = 0;
        let mut slices: [IoSliceMut; MAX_SLICES] = std::array::from_fn(|_| {
            IoSliceMut::new(pages.next().inspect(|_| count += 1).unwrap_or_default())
        });
        let filled = fill(&mut slices[..count])?.min(len);
        self.written += filled as u64;
        if filled as u64 >= self.offer / 2 {
            self.offer = (2 * self.offer).min(MAX_BACKLOG);
        }
        Ok(filled)
    }

    /// How much room to make for a writer that does not know how much it has.
    pub fn offer(&self) -> usize {
        self.capacity().min(self.offer as usize)
    }

    pub fn finish(&mut self) {
        self.finished = true;
    }

    /// The stream's length, once all of it has left.
    pub fn final_len(&self) -> Option<u64> {
        (self.finished && self.next == self.written && self.stripe.is_none())
            .then_some(self.written)
    }

    pub fn is_complete(&self) -> bool {
        self.finish_seen && self.acked == self.written
    }

    /// Whether bytes that the peer has room for are under way.
    pub fn awaits_progress(&self) -> bool {
        self.acked < self.next.min(self.limit)
    }

    pub fn shards_per_block(&self) -> usize {
        self.code.data + self.code.parity
    }

    /// The blocks in the stripe under way.
    pub fn rows_under_way(&self) -> Option<usize> {
        self.stripe.as_ref().map(Stripe::rows)
    }

    fn candidate(&self) -> Range<u64> {
        self.resend.first().unwrap_or(self.next..self.written)
    }

    /// What keeps the stream from sending. [`Limit::Network`] means that it has a shard ready.
    pub fn limit(&self) -> Limit {
        match self.candidate() {
            _ if self.stripe.is_some() => Limit::Network,
            range if range.is_empty() && !self.finished && self.capacity() == 0 => {
                Limit::SendBuffer
            }
            range if range.is_empty() => Limit::Application,
            range if range.start >= self.limit => Limit::ReceiveWindow,
            _ => Limit::Network,
        }
    }

    /// The stripe under way, or a new one of at most `max_rows` blocks.
    pub fn stripe(&mut self, shard_len: usize, max_rows: usize) -> Option<&Stripe> {
        if self.stripe.is_none() {
            let Range { start, end } = self.candidate();
            let end = end
                .min(self.limit)
                .min(start + (max_rows * self.code.data * shard_len) as u64);
            if start >= end {
                return None;
            }
            if start < self.next {
                self.resend.remove_below(end);
                self.bytes_resent += end - start;
            }
            self.next = self.next.max(end);
            let stripe = Stripe::new(self.code, start..end, shard_len, self.blocks_sent as u32);
            self.blocks.extend((0..stripe.rows()).map(|row| SentBlock {
                block: stripe.block(row),
                lost: 0,
                resent: 0,
            }));
            self.blocks_sent += stripe.rows() as u64;
            if self.parity.len() < stripe.parity_len() {
                self.parity.resize(stripe.parity_len(), 0);
            }
            self.stripe = Some(stripe);
        }
        self.stripe.as_ref()
    }

    /// Writes the next shard of the stripe under way.
    pub fn write_shard(&mut self, urgent: bool, out: &mut Writer) -> ShardId {
        let stripe = self.stripe.as_mut().expect("a stripe is under way");
        self.parity_sent += u64::from(stripe.is_at_parity());
        let id = stripe.write_shard(&self.pages, &mut self.parity, urgent, out);
        self.stripe.take_if(|stripe| stripe.is_done());
        id
    }

    /// Takes in the peer's account of the stream, or says that it cannot be true.
    pub fn on_status(&mut self, received: u64, limit: u64, finish_seen: bool) -> bool {
        if received > self.next || (finish_seen && !self.finished) {
            return false;
        }
        self.acked = self.acked.max(received);
        self.limit = limit;
        self.finish_seen |= finish_seen;
        self.resend.remove_below(self.acked);
        self.stripe.take_if(|stripe| stripe.range.end <= self.acked);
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
            .map_or(self.acked, |stripe| stripe.range.start.min(self.acked))
    }

    /// Queues as much of a block's lost data as its parity does not make up for.
    pub fn on_lost(&mut self, shard: ShardId) {
        let oldest = (self.blocks_sent - self.blocks.len() as u64) as u32;
        let Some(sent) = self
            .blocks
            .get_mut(shard.block.wrapping_sub(oldest) as usize)
        else {
            return;
        };
        sent.lost |= 1 << shard.column;
        let missing = sent.lost & !sent.resent;
        if missing.count_ones() as usize > self.code.parity {
            // Not all of them are parity, and the data's columns come first.
            let column = missing.trailing_zeros() as usize;
            sent.resent |= 1 << column;
            let range = sent.block.shard(column);
            self.resend.insert(range.start.max(self.acked)..range.end);
        }
    }

    /// Queues the first `len` unacknowledged bytes again, unless they may not have left yet.
    pub fn resend_oldest(&mut self, len: usize) {
        if self.stripe.is_none() {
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
        if self.stripe.is_none() {
            self.parity = Vec::new();
        }
    }
}
