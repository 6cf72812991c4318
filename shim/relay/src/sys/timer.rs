//! A timer with nanosecond steps. `epoll_wait` counts in milliseconds, and pacing cannot.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use uno_control::sys::check;

use super::descriptor::owned;

pub struct Timer(OwnedFd);

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = libc::TFD_NONBLOCK | libc::TFD_CLOEXEC;
        // SAFETY: the descriptor is new.
        unsafe { owned(libc::timerfd_create(libc::CLOCK_MONOTONIC, flags)) }.map(Self)
    }

    /// Fires once, after `delay`, which must not be zero. Setting it makes it
    /// unreadable again, so an edge-triggered watcher never has to read it.
    pub fn set(&self, delay: Duration) -> io::Result<()> {
        let time = |span: Duration| libc::timespec {
            tv_sec: span.as_secs() as _,
            tv_nsec: span.subsec_nanos() as _,
        };
        let setting = libc::itimerspec {
            it_interval: time(Duration::ZERO),
            it_value: time(delay),
        };
        let fd = self.0.as_raw_fd();
        // SAFETY: `setting` outlives the call, and the old one is not asked for.
        check(unsafe { libc::timerfd_settime(fd, 0, &setting, std::ptr::null_mut()) }).map(drop)
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
