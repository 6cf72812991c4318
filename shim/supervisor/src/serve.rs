//! The supervisor's threads. A call may block, so one thread is always kept free for the next.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use uno_intercept::process::Process;

use crate::calls;
use crate::sys::seccomp::{Answer, Listener};

/// The kernel wakes every waiting thread for each call, so only a few are kept.
const MAX_IDLE_THREADS: usize = 3;

pub struct Server {
    shim: &'static Process,
    listener: Listener,
    idle_threads: AtomicUsize,
}

impl Server {
    pub fn start(shim: &'static Process, listener: Listener) -> io::Result<Arc<Self>> {
        let server = Arc::new(Self {
            shim,
            listener,
            idle_threads: AtomicUsize::new(0),
        });
        server.add_thread().map(|()| server)
    }

    /// Waits until the last process with the filter has ended.
    pub fn wait(&self) {
        while !self.is_unused(None) {}
    }

    fn is_unused(&self, timeout: Option<&Timespec>) -> bool {
        let mut hang_up = [PollFd::new(&self.listener, PollFlags::empty())];
        poll(&mut hang_up, timeout).is_ok() && hang_up[0].revents().contains(PollFlags::HUP)
    }

    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let server = Arc::clone(self);
        self.idle_threads.fetch_add(1, Relaxed);
        let started = std::thread::Builder::new().spawn(move || server.work());
        if started.is_err() {
            self.idle_threads.fetch_sub(1, Relaxed);
        }
        started.map(drop)
    }

    fn work(self: Arc<Self>) {
        loop {
            let call = match self.listener.receive() {
                Ok(call) => call,
                Err(_) if self.is_unused(Some(&Timespec::default())) => return,
                Err(_) => continue,
            };
            if self.idle_threads.fetch_sub(1, Relaxed) == 1 {
                // If no thread can start, the next call waits for this one.
                let _ = self.add_thread();
            }
            let answer = || calls::answer(self.shim, &self.listener, &call);
            let answer = catch_unwind(AssertUnwindSafe(answer)).unwrap_or(Answer::Fail(libc::EIO));
            // Counted as idle first, or a program's next call would start a needless thread.
            let stays = |idle| (idle < MAX_IDLE_THREADS).then_some(idle + 1);
            #[allow(deprecated, reason = "its new name, try_update, needs Rust 1.95")]
            let stays = self
                .idle_threads
                .fetch_update(Relaxed, Relaxed, stays)
                .is_ok();
            self.listener.answer(call.id, answer);
            if !stays {
                return;
            }
        }
    }
}
