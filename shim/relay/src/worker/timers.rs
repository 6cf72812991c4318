//! A worker's deadlines, behind one kernel timer.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use crate::sys::timer::Timer;

/// Even an overdue deadline is slept for. Under a virtual clock, which stands still
/// while anything runs, this is what lets time pass.
const MIN_SLEEP: Duration = Duration::from_micros(1);

/// Deadlines only ever move earlier. Most would move later with every packet, and
/// waking once in vain costs less than reprogramming a timer each time.
pub struct Timers {
    deadlines: BTreeSet<(Instant, usize)>,
    timer: Timer,
    armed: Option<Instant>,
}

impl Timers {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            deadlines: BTreeSet::new(),
            timer: Timer::new()?,
            armed: None,
        })
    }

    /// Makes `key` due no later than `at`. `current` is its owner's copy of its deadline.
    pub fn advance(&mut self, key: usize, current: &mut Option<Instant>, at: Instant) {
        if current.is_none_or(|current| at < current) {
            self.cancel(key, current.replace(at));
            self.deadlines.insert((at, key));
        }
    }

    pub fn cancel(&mut self, key: usize, current: Option<Instant>) {
        if let Some(at) = current {
            self.deadlines.remove(&(at, key));
        }
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<usize> {
        self.deadlines.first().filter(|(at, _)| *at <= now)?;
        self.deadlines.pop_first().map(|(_, key)| key)
    }

    /// Has the kernel's timer fire by the first deadline. Call it before sleeping.
    pub fn arm(&mut self) -> io::Result<()> {
        let Some(&(first, _)) = self.deadlines.first() else {
            return Ok(());
        };
        let now = Instant::now();
        if self
            .armed
            .is_some_and(|armed| now < armed && armed <= first)
        {
            return Ok(());
        }
        let at = first.max(now + MIN_SLEEP);
        self.armed = Some(at);
        self.timer.set(at - now)
    }
}

impl AsFd for Timers {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}
