//! Sparse stream buffers, and the memory that they share.

use std::{
    cell::RefCell,
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use super::FLOOR_BYTES;

/// Small enough that a connection with a page each way stays under 64 KiB.
pub(crate) const PAGE_LEN: usize = 16 << 10;
/// Pages that a thread keeps for reuse: 4 MiB, more than one batch of ACKs frees.
const MAX_POOLED: usize = 256;

thread_local! {
    /// Free pages, for any connection that this thread runs. They count against no budget, and
    /// keep their old bytes, which no reader sees: only ranges that were written are read.
    static POOL: RefCell<Vec<Box<[u8]>>> = const { RefCell::new(Vec::new()) };
}

/// Frees the pages that the calling thread keeps for reuse, at most 4 MiB.
pub fn free_pooled_pages() {
    POOL.take();
}

/// A limit on the memory in the buffers of many connections.
///
/// Once it is spent, windows shrink to a floor of at most 256 KiB, which each direction of
/// each connection may hold regardless.
#[derive(Debug)]
pub struct MemoryBudget {
    limit_bytes: AtomicUsize,
    floor_bytes: AtomicUsize,
    used_bytes: AtomicUsize,
}

impl MemoryBudget {
    /// A budget of which nothing is used.
    pub fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            limit_bytes: limit_bytes.into(),
            floor_bytes: (FLOOR_BYTES as usize).into(),
            used_bytes: AtomicUsize::new(0),
        })
    }

    /// What the buffers hold now.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    /// The limit.
    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes.load(Relaxed)
    }

    /// Changes the limit and the floor, which is taken as within 32 to 256 KiB.
    pub fn resize(&self, limit_bytes: usize, floor_bytes: usize) {
        self.limit_bytes.store(limit_bytes, Relaxed);
        let floor_bytes = floor_bytes.clamp(2 * PAGE_LEN, FLOOR_BYTES as usize);
        self.floor_bytes.store(floor_bytes, Relaxed);
    }
}

/// One buffer's share of a budget, returned when it is dropped.
pub(crate) struct Charge {
    budget: Arc<MemoryBudget>,
    bytes: usize,
}

impl Charge {
    pub fn new(budget: Arc<MemoryBudget>) -> Self {
        Self { budget, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// What is left of the whole budget.
    pub fn available(&self) -> usize {
        self.budget
            .limit_bytes()
            .saturating_sub(self.budget.used_bytes())
    }

    /// What a stream may hold although the budget is spent.
    pub fn floor(&self) -> u64 {
        self.budget.floor_bytes.load(Relaxed) as u64
    }

    pub fn grow(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.budget.used_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn shrink(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.budget.used_bytes.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink(self.bytes);
    }
}

/// Bytes by stream offset. Only reserved ranges may be read or written.
pub(crate) struct Pages {
    /// The number of the page at the front of `table`.
    first: u64,
    table: VecDeque<Option<Box<[u8]>>>,
    charge: Charge,
}

const fn page_of(offset: u64) -> u64 {
    offset / PAGE_LEN as u64
}

/// The parts of successive pages that `range` covers.
fn spans(range: Range<u64>) -> impl Iterator<Item = Range<usize>> {
    let mut at = range.start;
    std::iter::from_fn(move || {
        let start = (at % PAGE_LEN as u64) as usize;
        let len = (range.end - at).min((PAGE_LEN - start) as u64);
        at += len;
        (len > 0).then_some(start..start + len as usize)
    })
}

impl Pages {
    pub fn new(budget: Arc<MemoryBudget>) -> Self {
        Self {
            first: 0,
            table: VecDeque::new(),
            charge: Charge::new(budget),
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.charge.bytes()
    }

    /// How much more could be reserved within the budget.
    pub fn available(&self) -> u64 {
        (self.charge.available() / PAGE_LEN * PAGE_LEN) as u64
    }

    pub fn floor(&self) -> u64 {
        self.charge.floor()
    }

    fn index(&self, offset: u64) -> usize {
        (page_of(offset) - self.first) as usize
    }

    /// Half of the whole budget.
    pub fn half_budget(&self) -> u64 {
        self.charge.budget.limit_bytes() as u64 / 2
    }

    /// Whether a range that is not empty has memory.
    pub fn is_reserved(&self, range: &Range<u64>) -> bool {
        (self.index(range.start)..=self.index(range.end - 1))
            .all(|index| self.table.get(index).is_some_and(Option::is_some))
    }

    /// Backs a range that is not empty with memory, and leaves `spare` bytes of the budget. Below
    /// `guaranteed`, the budget is no obstacle.
    pub fn reserve(&mut self, range: Range<u64>, guaranteed: u64, spare: u64) -> bool {
        let (first, last) = (self.index(range.start), self.index(range.end - 1));
        if self.table.len() <= last {
            self.table.resize(last + 1, None);
        }
        for index in first..=last {
            if self.table[index].is_some() {
                continue;
            }
            let start = (self.first + index as u64) * PAGE_LEN as u64;
            if start >= guaranteed && self.available() <= spare {
                return false;
            }
            self.charge.grow(PAGE_LEN);
            let page = POOL.with_borrow_mut(Vec::pop);
            self.table[index] = Some(page.unwrap_or_else(|| vec![0; PAGE_LEN].into()));
        }
        true
    }

    pub fn slices(&self, range: Range<u64>) -> impl Iterator<Item = &[u8]> {
        let pages = self.table.range(self.index(range.start)..);
        spans(range)
            .zip(pages)
            .map(|(span, page)| &page.as_ref().expect("reserved")[span])
    }

    pub fn slices_mut(&mut self, range: Range<u64>) -> impl Iterator<Item = &mut [u8]> {
        let pages = self.table.range_mut(self.index(range.start)..);
        spans(range)
            .zip(pages)
            .map(|(span, page)| &mut page.as_mut().expect("reserved")[span])
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) {
        let mut done = 0;
        for slice in self.slices(offset..offset + out.len() as u64) {
            out[done..done + slice.len()].copy_from_slice(slice);
            done += slice.len();
        }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        let mut done = 0;
        for slice in self.slices_mut(offset..offset + bytes.len() as u64) {
            slice.copy_from_slice(&bytes[done..done + slice.len()]);
            done += slice.len();
        }
    }

    /// Gives up the pages that lie wholly below `offset`.
    pub fn release(&mut self, offset: u64) {
        while self.first < page_of(offset) {
            self.first += 1;
            let page = self.table.pop_front().flatten();
            self.recycle(page);
        }
    }

    /// Gives up the pages that lie wholly at or above `offset`.
    pub fn truncate(&mut self, offset: u64) {
        while self.table.len() as u64 > offset.div_ceil(PAGE_LEN as u64).saturating_sub(self.first)
        {
            let page = self.table.pop_back().flatten();
            self.recycle(page);
        }
    }

    fn recycle(&mut self, page: Option<Box<[u8]>>) {
        let Some(page) = page else { return };
        self.charge.shrink(PAGE_LEN);
        POOL.with_borrow_mut(|pool| {
            if pool.len() < MAX_POOLED {
                pool.push(page);
            }
        });
    }

    /// Frees all memory but the pages that `keep` touches.
    pub fn trim(&mut self, keep: Range<u64>) {
        self.release(keep.start);
        self.truncate(if keep.is_empty() { 0 } else { keep.end });
        self.table.shrink_to_fit();
    }
}
