//! How other threads get work done on a worker.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};

use mio::{Poll, Waker};

use super::token::Source;

/// Bounds what a flood of misdirected datagrams can hold.
const CAPACITY: usize = 1024;

type Job<W> = Box<dyn FnOnce(&mut W) + Send>;

/// Takes jobs for a worker of type `W`.
pub struct Mailbox<W> {
    jobs: SyncSender<Job<W>>,
    waker: Waker,
}

pub struct Inbox<W> {
    jobs: Receiver<Job<W>>,
    pub(super) poll: Poll,
}

pub fn mailbox<W>() -> io::Result<(Mailbox<W>, Inbox<W>)> {
    let (poll, (sender, receiver)) = (Poll::new()?, mpsc::sync_channel(CAPACITY));
    let waker = Waker::new(poll.registry(), Source::Alarm.token(0))?;
    Ok((
        Mailbox {
            jobs: sender,
            waker,
        },
        Inbox {
            jobs: receiver,
            poll,
        },
    ))
}

impl<W> Inbox<W> {
    pub(super) fn next(&self) -> Option<Job<W>> {
        self.jobs.try_recv().ok()
    }
}

impl<W> Mailbox<W> {
    /// Queues `job`, waiting for room. Only the control thread may wait for a worker.
    pub fn post(&self, job: impl FnOnce(&mut W) + Send + 'static) {
        if self.jobs.send(Box::new(job)).is_ok() {
            let _ = self.waker.wake();
        }
    }

    /// Queues `job`, or drops it if the worker is that far behind.
    pub fn offer(&self, job: impl FnOnce(&mut W) + Send + 'static) {
        if self.jobs.try_send(Box::new(job)).is_ok() {
            let _ = self.waker.wake();
        }
    }

    /// Runs `job` and waits for its result.
    pub fn ask<T: Send + 'static>(&self, job: impl FnOnce(&mut W) -> T + Send + 'static) -> T {
        let (sender, result) = mpsc::sync_channel(1);
        self.post(move |worker| drop(sender.send(job(worker))));
        result.recv().expect("a worker ends only with the process")
    }
}
