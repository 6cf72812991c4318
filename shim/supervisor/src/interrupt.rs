//! Blocking calls, which the supervisor makes for the program, stay interruptible.
//!
//! A suspended thread handles no signal until its call has been answered, and the kernel
//! does not tell the supervisor that one is pending. So while a call blocks, a second
//! thread looks at the program's thread from time to time.

use std::ffi::c_int;
use std::io;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;
use uno_intercept::real::{Errno, Result};
use uno_intercept::socket::Socket;

use crate::sys::signal::Interruptible;
use crate::thread::Thread;

/// The interval between two looks doubles from the first of these to the second, which bounds
/// the delay of a signal. An idle server that blocks in `accept` costs 20 looks a second.
const FIRST_INTERVAL: Duration = Duration::from_millis(2);
const LONGEST_INTERVAL: Duration = Duration::from_millis(50);
/// The kernel's own code for an interrupted call. On the way back to the program it becomes
/// `EINTR` or a restart, as the signal's handler asks.
const ERESTARTSYS: c_int = 512;

/// The socket's timeout that bounds a call.
#[derive(Clone, Copy)]
pub enum Timeout {
    Receive,
    Send,
}

/// Runs `call`, and interrupts it if `socket` is blocking and `thread` gets a signal or ends.
pub fn when_signalled<T>(
    thread: &Thread,
    socket: Socket,
    timeout: Timeout,
    call: impl FnOnce() -> Result<T>,
) -> Result<T> {
    if !socket.is_blocking() {
        return call();
    }
    let worker = Interruptible::current();
    let (finished, working) = io::pipe()?;
    let (result, was_signalled) = std::thread::scope(|scope| {
        // Dropped on a panic too, so that the scope can end.
        let working = working;
        let watcher = std::thread::Builder::new()
            .spawn_scoped(scope, || watch(thread, &worker, &finished))?;
        let result = call();
        drop(working);
        io::Result::Ok((result, watcher.join().unwrap_or(false)))
    })?;
    let limit = || match timeout {
        Timeout::Receive => SockRef::from(&socket).read_timeout(),
        Timeout::Send => SockRef::from(&socket).write_timeout(),
    };
    match result {
        // The kernel never restarts a call that has a timeout.
        Err(Errno(libc::EINTR)) if was_signalled && matches!(limit(), Ok(None)) => {
            Err(Errno(ERESTARTSYS))
        }
        result => result,
    }
}

/// Returns when `finished` is closed, with whether it has interrupted the worker.
fn watch(thread: &Thread, worker: &Interruptible, finished: &io::PipeReader) -> bool {
    let (mut interval, mut must_stop) = (FIRST_INTERVAL, false);
    loop {
        let mut events = [
            PollFd::new(finished, PollFlags::IN),
            PollFd::new(&thread.pidfd, PollFlags::IN),
        ];
        let watched = if must_stop { 1 } else { 2 };
        let timeout = Timespec::try_from(interval).unwrap_or_default();
        let _ = poll(&mut events[..watched], Some(&timeout));
        if !events[0].revents().is_empty() {
            return must_stop;
        }
        must_stop = must_stop || thread.ensure_waiting().is_err() || thread.is_signalled();
        interval = (2 * interval).min(LONGEST_INTERVAL);
        if must_stop {
            // This is repeated, as the worker may not have entered its blocking call yet.
            worker.interrupt();
            interval = FIRST_INTERVAL;
        }
    }
}
