//! Parity that waits for the rest of its block.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use super::{
    codec::{Block, Code},
    pages::{Charge, Pages},
    ranges::Ranges,
};
use crate::{MemoryBudget, config::MAX_MTU};

/// The least that a shard is charged, so that tiny ones pay for their bookkeeping.
const MIN_CHARGE: usize = 256;
/// Buffers kept for reuse: the parity of two of the largest batches.
const MAX_SPARE: usize = 256;

struct Shard {
    block: Block,
    index: u8,
    bytes: Vec<u8>,
}

pub(super) struct Repairer {
    code: Code,
    /// Sorted by block and index.
    shards: VecDeque<Shard>,
    spare: Vec<Vec<u8>>,
    /// Covers all that arrived since the last look.
    news: Option<Range<u64>>,
    charge: Charge,
    longest_shard: usize,
    pub blocks_repaired: u64,
}

impl Repairer {
    pub fn new(code: Code, budget: Arc<MemoryBudget>) -> Self {
        Self {
            code,
            shards: VecDeque::new(),
            spare: Vec::new(),
            news: None,
            charge: Charge::new(budget),
            longest_shard: 0,
            blocks_repaired: 0,
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.charge.bytes()
    }

    pub fn note_shard_len(&mut self, len: usize) {
        self.longest_shard = self.longest_shard.max(len);
    }

    /// No block of which a shard has arrived is longer, unless that was its short last one.
    pub fn longest_block(&self) -> u64 {
        (self.code.data * self.longest_shard) as u64
    }

    /// The start of the first block that waits.
    pub fn oldest(&self) -> Option<u64> {
        self.shards.front().map(|shard| shard.block.start)
    }

    pub fn is_valid(&self, block: Block, index: u8) -> bool {
        (1..=u32::from(MAX_MTU).min(block.len)).contains(&block.shard_len)
            && block.data_shards() <= self.code.data
            && usize::from(index) < self.code.parity
    }

    pub fn note_arrival(&mut self, range: Range<u64>) {
        if !self.shards.is_empty() {
            let news = self.news.get_or_insert(range.clone());
            *news = news.start.min(range.start)..news.end.max(range.end);
        }
    }

    /// Keeps a shard, unless more than `max_bytes` or the budget would be held.
    pub fn store(&mut self, block: Block, index: u8, bytes: &[u8], max_bytes: u64) -> bool {
        let Err(place) = self
            .shards
            .binary_search_by_key(&(block, index), |shard| (shard.block, shard.index))
        else {
            return true;
        };
        let mut buffer = self.spare.pop().unwrap_or_default();
        if buffer.capacity() < bytes.len() {
            self.charge.shrink(buffer.capacity());
            let cost = bytes.len().max(MIN_CHARGE);
            let held = (self.charge.bytes() + cost) as u64;
            if held > max_bytes
                || (held > self.charge.floor() / 4 && self.charge.available() < cost)
            {
                return false;
            }
            buffer = Vec::with_capacity(cost);
            self.charge.grow(buffer.capacity());
        }
        buffer.clear();
        buffer.extend_from_slice(bytes);
        self.shards.insert(
            place,
            Shard {
                block,
                index,
                bytes: buffer,
            },
        );
        self.note_shard_len(bytes.len());
        self.note_arrival(block.range());
        true
    }

    /// Completes the blocks that have enough shards, and forgets the complete ones.
    pub fn run(&mut self, pages: &mut Pages, arrived: &mut Ranges) {
        let Some(news) = self.news.take() else { return };
        let earliest = news.start.saturating_sub(self.longest_block());
        let mut at = self
            .shards
            .partition_point(|shard| shard.block.start < earliest);
        while let Some(block) = self
            .shards
            .get(at)
            .map(|shard| shard.block)
            .filter(|block| block.start < news.end)
        {
            let parity = at..at
                + self
                    .shards
                    .range(at..)
                    .take_while(|shard| shard.block == block)
                    .count();
            let missing = (0..block.data_shards())
                .filter(|&index| !arrived.contains(&block.shard(index)))
                .count();
            if missing > parity.len() {
                at = parity.end;
                continue;
            }
            if missing > 0 && self.rebuild(block, parity.clone(), pages, arrived) {
                arrived.insert(block.range());
                self.blocks_repaired += 1;
                // A resent block overlaps the one that it stands in for.
                self.note_arrival(block.range());
            }
            for shard in self.shards.drain(parity) {
                if self.spare.len() < MAX_SPARE {
                    self.spare.push(shard.bytes);
                } else {
                    self.charge.shrink(shard.bytes.capacity());
                }
            }
        }
    }

    pub fn has_news(&self) -> bool {
        self.news.is_some()
    }

    fn rebuild(
        &self,
        block: Block,
        parity: Range<usize>,
        pages: &mut Pages,
        arrived: &Ranges,
    ) -> bool {
        let len = |range: &Range<u64>| (range.end - range.start) as usize;
        let load =
            |pages: &Pages, index: usize, row: &mut [u8]| match index.checked_sub(self.code.data) {
                Some(index) => (self.shards.range(parity.clone()))
                    .find(|shard| usize::from(shard.index) == index)
                    .map(|shard| row.copy_from_slice(&shard.bytes))
                    .is_some(),
                None => match block.shard(index) {
                    range if range.is_empty() => true,
                    range if arrived.contains(&range) => {
                        pages.read(range.start, &mut row[..len(&range)]);
                        true
                    }
                    _ => false,
                },
            };
        let store = |pages: &mut Pages, index: usize, row: &[u8]| {
            let range = block.shard(index);
            pages.write(range.start, &row[..len(&range)]);
        };
        self.code
            .repair(block.shard_len as usize, pages, load, store)
    }

    pub fn trim(&mut self) {
        let freed = std::mem::take(&mut self.spare)
            .iter()
            .map(Vec::capacity)
            .sum();
        self.charge.shrink(freed);
        self.shards.shrink_to_fit();
    }
}
