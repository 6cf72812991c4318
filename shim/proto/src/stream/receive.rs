//! The receiving half of the stream: reassembly and flow control.

use std::{
    io::{self, IoSlice},
    ops::Range,
};

use super::{
    codec::{Block, Code},
    pages::Pages,
    ranges::Ranges,
    repair::Repairer,
};
use crate::{Config, Micros};

/// Pages offered to one vectored write: 1 MiB.
const MAX_SLICES: usize = 64;
/// Bounds the bookkeeping that a peer can cause with scattered bytes.
const MAX_RANGES: usize = 1 << 15;
/// The window in round trips of reading: one in flight, up to two stalled
/// behind a resent block, and one to grow into.
const WINDOW_RTTS: u64 = 4;

/// Why a shard was not taken.
pub(crate) enum Rejection {
    /// There is no room for it now. Left unacknowledged, it counts as lost.
    NoRoom,
    /// No correct peer sends it.
    Invalid,
}

pub(crate) struct Receiver {
    pages: Pages,
    arrived: Ranges,
    repairer: Repairer,
    /// Bytes before this offset have been freed. It trails `read`, as a repair needs a whole block.
    kept: u64,
    read: u64,
    /// The end of the last shard or block heard of.
    highest: u64,
    final_len: Option<u64>,
    window: u64,
    max_window: u64,
    /// When the current measurement of the reader's speed began, and `read` then.
    mark: (Micros, u64),
    advertised: u64,
}

impl Receiver {
    pub fn new(config: &Config, code: Code) -> Self {
        Self {
            pages: Pages::new(config.memory.clone()),
            arrived: Ranges::default(),
            repairer: Repairer::new(code, config.memory.clone()),
            kept: 0,
            read: 0,
            highest: 0,
            final_len: None,
            window: config.initial_window_bytes as u64,
            max_window: config.max_window_bytes as u64,
            mark: (0, 0),
            advertised: config.initial_window_bytes as u64,
        }
    }

    /// The stream has arrived up to here.
    pub fn received(&self) -> u64 {
        self.arrived
            .first()
            .filter(|first| first.start == 0)
            .map_or(0, |first| first.end)
    }

    /// Where the stream is stuck, if later bytes are known to have been sent.
    pub fn hole(&self) -> Option<u64> {
        Some(self.received()).filter(|&received| received < self.highest)
    }

    pub fn readable(&self) -> usize {
        (self.received() - self.read) as usize
    }

    pub fn knows_end(&self) -> bool {
        self.final_len.is_some()
    }

    pub fn is_complete(&self) -> bool {
        self.final_len == Some(self.received())
    }

    pub fn blocks_repaired(&self) -> u64 {
        self.repairer.blocks_repaired
    }

    pub fn held_bytes(&self) -> usize {
        self.pages.held_bytes() + self.repairer.held_bytes()
    }

    /// The memory that it must leave to others. Readers that have fallen behind share only half of
    /// the budget, so that they cannot shrink the windows of those that keep up.
    fn spare(&self) -> u64 {
        match self.readable() as u64 >= self.pages.floor() {
            true => self.pages.half_budget(),
            false => 0,
        }
    }

    fn make_room(&mut self, range: Range<u64>) -> Result<(), Rejection> {
        if range.end > (self.read + self.window).min(self.final_len.unwrap_or(u64::MAX)) {
            return Err(Rejection::Invalid);
        }
        let too_scattered = self.arrived.len() >= MAX_RANGES && range.start > self.received();
        if too_scattered || range.start < self.kept {
            return Err(Rejection::NoRoom);
        }
        self.highest = self.highest.max(range.end);
        let has_room = self.pages.is_reserved(&range)
            || (self.pages).reserve(range, self.read + self.pages.floor(), self.spare());
        has_room.then_some(()).ok_or(Rejection::NoRoom)
    }

    pub fn on_data(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Rejection> {
        let range = offset.max(self.received())..offset + bytes.len() as u64;
        self.repairer.note_shard_len(bytes.len());
        if !range.is_empty() {
            self.make_room(range.clone())?;
            self.pages
                .write(range.start, &bytes[(range.start - offset) as usize..]);
            self.arrived.insert(range.clone());
            self.repairer.note_arrival(range);
        }
        Ok(())
    }

    pub fn on_parity(&mut self, block: Block, index: u8, bytes: &[u8]) -> Result<(), Rejection> {
        if !self.repairer.is_valid(block, index) {
            return Err(Rejection::Invalid);
        }
        if self.arrived.contains(&block.range()) {
            return Ok(());
        }
        self.make_room(block.range())?;
        self.repairer
            .store(block, index, bytes, self.window)
            .then_some(())
            .ok_or(Rejection::NoRoom)
    }

    pub fn on_finish(&mut self, len: u64) -> Result<(), Rejection> {
        let consistent = len >= self.highest && *self.final_len.get_or_insert(len) == len;
        consistent.then_some(()).ok_or(Rejection::Invalid)
    }

    /// Rebuilds missing shards from parity. It is called after a whole batch of datagrams, and not
    /// after each, so that no CPU time goes into a shard that is only a moment late.
    pub fn repair(&mut self) {
        while self.repairer.has_news() {
            self.repairer.run(&mut self.pages, &mut self.arrived);
        }
    }

    pub fn read_with(
        &mut self,
        drain: impl FnOnce(&[IoSlice<'_>]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        if self.readable() == 0 {
            return Ok(0);
        }
        let mut slices = [IoSlice::new(&[]); MAX_SLICES];
        let (mut count, mut offered) = (0, 0);
        for (slot, slice) in slices
            .iter_mut()
            .zip(self.pages.slices(self.read..self.received()))
        {
            *slot = IoSlice::new(slice);
            (count, offered) = (count + 1, offered + slice.len());
        }
        let len = drain(&slices[..count])?.min(offered);
        self.read += len as u64;
        let needed = self
            .received()
            .saturating_sub(self.repairer.longest_block());
        self.kept = self.kept.max(
            needed
                .min(self.read)
                .min(self.repairer.oldest().unwrap_or(u64::MAX)),
        );
        self.pages.release(self.kept);
        Ok(len)
    }

    /// Widens the window to what the reader has shown that it can take in a round trip.
    pub fn tune_window(&mut self, now: Micros, rtt: Micros) {
        let elapsed = now.saturating_sub(self.mark.0).max(rtt).max(1);
        let per_rtt = (self.read - self.mark.1).saturating_mul(rtt) / elapsed;
        self.window = self
            .window
            .max(per_rtt.saturating_mul(WINDOW_RTTS).min(self.max_window));
        if now >= self.mark.0 + rtt {
            self.mark = (now, self.read);
        }
    }

    /// How far the peer may send. It falls back when memory runs short.
    fn limit(&self) -> u64 {
        let affordable = match self.pages.available().saturating_sub(self.spare()) {
            0 => self.received(),
            available => self.highest.saturating_add(available),
        };
        affordable.clamp(self.read + self.pages.floor(), self.read + self.window)
    }

    /// Whether to send a window update: the peer is near its limit, and the limit can rise by much.
    pub fn owes_credit(&self) -> bool {
        let limit = self.limit();
        let window = limit - self.read;
        !self.knows_end()
            && limit >= self.advertised + window / 4
            && self.advertised < self.highest + window / 2
    }

    pub fn advertise(&mut self) -> u64 {
        self.advertised = self.limit();
        self.advertised
    }

    /// Frees what an idle stream does not need.
    pub fn trim(&mut self) {
        self.repair();
        if self.hole().is_none() {
            self.kept = self.read;
        }
        self.pages.trim(self.kept..self.highest);
        self.arrived.trim();
        self.repairer.trim();
    }
}
