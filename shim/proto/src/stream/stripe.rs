//! Consecutive blocks that leave together, a column at a time.
//!
//! ```text
//!            column 0   column 1  …  column 8   column 9
//! block 0    data 0     data 1       parity 0   parity 1
//! block 1    data 0     data 1       parity 0   parity 1
//! ```
//!
//! A column is one batch of equal datagrams for one subflow. So each block is
//! spread over the subflows even with segmentation offload, and losing a whole
//! batch costs each block one shard.

use std::ops::Range;

use super::{
    codec::{Block, Code},
    pages::Pages,
};
use crate::wire::{DATA_HEADER_LEN, PARITY_HEADER_LEN, Writer};

/// One shard of one block that was sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShardId {
    /// The low bits of the block's number.
    pub block: u32,
    /// Data shards first, then parity from the full number of data shards on.
    pub column: u8,
}

pub(crate) struct Stripe {
    code: Code,
    pub range: Range<u64>,
    shard_len: u64,
    first_block: u32,
    /// The next shard to leave.
    column: usize,
    row: usize,
}

impl Stripe {
    /// `range` is not empty, and `first_block` numbers its first block.
    pub fn new(code: Code, range: Range<u64>, shard_len: usize, first_block: u32) -> Self {
        let shard_len = (shard_len as u64).min(range.end - range.start);
        Self {
            code,
            range,
            shard_len,
            first_block,
            column: 0,
            row: 0,
        }
    }

    fn block_len(&self) -> u64 {
        self.shard_len * self.code.data as u64
    }

    pub fn rows(&self) -> usize {
        (self.range.end - self.range.start).div_ceil(self.block_len()) as usize
    }

    pub fn block(&self, row: usize) -> Block {
        let start = self.range.start + row as u64 * self.block_len();
        let len = (self.range.end - start).min(self.block_len());
        Block {
            start,
            len: len as u32,
            shard_len: self.shard_len.min(len) as u32,
        }
    }

    /// The room that [`Stripe::write_shard`] needs to gather parity in.
    pub fn parity_len(&self) -> usize {
        self.rows() * self.code.parity * self.shard_len as usize
    }

    pub fn is_done(&self) -> bool {
        self.column == self.code.data + self.code.parity
    }

    pub fn is_at_parity(&self) -> bool {
        self.column >= self.code.data
    }

    pub fn is_at_column_start(&self) -> bool {
        self.row == 0
    }

    /// How many shards the current column has left. Only its last may be short.
    pub fn left_in_column(&self) -> usize {
        let rows = self.rows();
        let last_is_absent =
            !self.is_at_parity() && self.block(rows - 1).shard(self.column).is_empty();
        rows - usize::from(last_is_absent) - self.row
    }

    /// The length of the next shard's frame.
    pub fn frame_len(&self) -> usize {
        let block = self.block(self.row);
        if self.is_at_parity() {
            return PARITY_HEADER_LEN + block.shard_len as usize;
        }
        let shard = block.shard(self.column);
        DATA_HEADER_LEN + (shard.end - shard.start) as usize
    }

    /// Writes the next shard's frame. Data is coded on its way out, while it is in the cache.
    pub fn write_shard(
        &mut self,
        pages: &Pages,
        parity: &mut [u8],
        urgent: bool,
        out: &mut Writer,
    ) -> ShardId {
        let block = self.block(self.row);
        let stride = self.shard_len as usize;
        let parity =
            &mut parity[self.row * self.code.parity * stride..][..self.code.parity * stride];
        if let Some(index) = self.column.checked_sub(self.code.data) {
            out.parity_header(block.start, block.len, index as u8, urgent);
            out.put(&parity[index * stride..][..block.shard_len as usize]);
        } else {
            let range = block.shard(self.column);
            out.data_header(range.start, urgent);
            let shard = out.space((range.end - range.start) as usize);
            pages.read(range.start, shard);
            self.code.encode(self.column, shard, parity, stride);
        }
        let id = ShardId {
            block: self.first_block.wrapping_add(self.row as u32),
            column: self.column as u8,
        };
        self.row += 1;
        while !self.is_done() && self.left_in_column() == 0 {
            (self.column, self.row) = (self.column + 1, 0);
        }
        id
    }
}
