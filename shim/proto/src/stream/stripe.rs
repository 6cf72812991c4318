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
//!
//! Inside a long transfer no parity is sent, so columns would protect nothing. All the data of a
//! stripe then leaves in order as one batch: a *run*. That takes a slow flow fewer system calls, and
//! a fast one fewer cache misses.
//!
//! A stripe may pause before any of its parity columns, and resume later or never.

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
    range: Range<u64>,
    shard_len: u64,
    first_block: u32,
    /// The next shard to leave.
    column: usize,
    row: usize,
    /// The stripe pauses before this column.
    end_column: usize,
    is_run: bool,
    is_resumed: bool,
    /// The subflow of the latest column. The next column takes the subflow after it, so that
    /// even parity that is sent much later avoids the subflows of its data.
    pub subflow: Option<usize>,
}

impl Stripe {
    /// `range` is not empty, and `first_block` numbers its first block. The stripe pauses after
    /// `parity` columns of parity.
    pub fn new(
        code: Code,
        range: Range<u64>,
        shard_len: usize,
        first_block: u32,
        parity: usize,
    ) -> Self {
        let shard_len = (shard_len as u64).min(range.end - range.start);
        Self {
            code,
            range,
            shard_len,
            first_block,
            column: 0,
            row: 0,
            end_column: code.data + parity,
            is_run: false,
            is_resumed: false,
            subflow: None,
        }
    }

    /// Makes all the data leave as one batch.
    pub fn into_run(self) -> Self {
        Self {
            is_run: true,
            ..self
        }
    }

    fn is_amid_run(&self) -> bool {
        self.is_run && !self.is_at_parity()
    }

    /// Goes on with the remaining parity of the blocks that start at `offset` or later, if any do.
    pub fn resume(mut self, offset: u64) -> Option<Self> {
        let skipped = (offset.saturating_sub(self.range.start)).div_ceil(self.block_len());
        self.range.start += skipped * self.block_len();
        self.first_block = self.first_block.wrapping_add(skipped as u32);
        (self.end_column, self.is_resumed) = (self.code.data + self.code.parity, true);
        (!self.range.is_empty()).then_some(self)
    }

    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    pub fn range(&self) -> &Range<u64> {
        &self.range
    }

    pub fn first_block(&self) -> u32 {
        self.first_block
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

    pub fn is_paused(&self) -> bool {
        self.column == self.end_column
    }

    pub fn has_unsent_parity(&self) -> bool {
        self.column < self.code.data + self.code.parity
    }

    pub fn is_at_parity(&self) -> bool {
        self.column >= self.code.data
    }

    pub fn is_at_batch_start(&self) -> bool {
        self.row == 0 && (self.column == 0 || !self.is_amid_run())
    }

    /// How many shards the current column or run has left. Only its last may be short.
    pub fn left_in_batch(&self) -> usize {
        if self.is_amid_run() {
            let shards = (self.range.end - self.range.start).div_ceil(self.shard_len) as usize;
            return shards - (self.row * self.code.data + self.column);
        }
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

    /// Writes the next shard's frame. Parity is computed only now, straight into the datagram.
    pub fn write_shard(&mut self, pages: &Pages, urgent: bool, out: &mut Writer) -> ShardId {
        let block = self.block(self.row);
        if let Some(index) = self.column.checked_sub(self.code.data) {
            out.parity_header(block.start, block.len, index as u8, urgent);
            let shards = (0..block.data_shards()).map(|column| pages.slices(block.shard(column)));
            (self.code).encode(index, shards, out.space(block.shard_len as usize));
        } else {
            let range = block.shard(self.column);
            out.data_header(range.start, urgent);
            pages.read(range.start, out.space((range.end - range.start) as usize));
        }
        let id = ShardId {
            block: self.first_block.wrapping_add(self.row as u32),
            column: self.column as u8,
        };
        self.advance();
        id
    }

    fn advance(&mut self) {
        if self.is_amid_run() {
            (self.column, self.row) = match self.column + 1 {
                _ if self.left_in_batch() == 1 => (self.code.data, 0),
                column if column == self.code.data => (0, self.row + 1),
                column => (column, self.row),
            };
            return;
        }
        self.row += 1;
        while !self.is_paused() && self.left_in_batch() == 0 {
            (self.column, self.row) = (self.column + 1, 0);
        }
    }
}
