//! How other threads get work done on a worker.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};

use mio::{Poll, Waker};

use super::{Source, Worker};

/// Bounds what a flood of misdirected datagrams can hold.
const CAPACITY: usize = 1024;

type Job = Box<dyn FnOnce(&mut Worker) + Send>;

pub struct Mailbox {
    jobs: SyncSender<Job>,
    waker: Waker,
}

pub struct Inbox {
    jobs: Receiver<Job>,
    pub(super) poll: Poll,
}

pub fn mailbox() -> io::Result<(Mailbox, Inbox)> {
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

impl Inbox {
    pub(super) fn next(&self) -> Option<Job> {
        self.jobs.try_recv().ok()
    }
}

impl Mailbox {
    /// Queues `job`, waiting for room. Only the control thread may wait for a worker.
    pub fn post(&self, job: impl FnOnce(&mut Worker) + Send + 'static) {
        if self.jobs.send(Box::new(job)).is_ok() {
            let _ = self.waker.wake();
        }
    }

    /// Queues `job`, or drops it if the worker is that far behind.
    pub fn offer(&self, job: impl FnOnce(&mut Worker) + Send + 'static) {
        if self.jobs.try_send(Box::new(job)).is_ok() {
            let _ = self.waker.wake();
        }
    }

    /// Runs `job` and waits for its result.
    pub fn ask<T: Send + 'static>(&self, job: impl FnOnce(&mut Worker) -> T + Send + 'static) -> T {
        let (sender, result) = mpsc::sync_channel(1);
        self.post(move |worker| drop(sender.send(job(worker))));
        result.recv().expect("a worker ends only with the process")
    }
}
