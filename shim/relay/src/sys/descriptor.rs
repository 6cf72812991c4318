//! Owning a new descriptor, and having the poller watch one.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use uno_control::sys::check;

/// Takes ownership of a system call's new descriptor.
///
/// # Safety
/// `result` is negative, or a descriptor that nothing else owns.
pub(super) unsafe fn owned(result: c_int) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    check(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Has `registry` report edges of `fd`, until it is closed.
pub fn watch(registry: &Registry, fd: impl AsFd, token: Token, what: Interest) -> io::Result<()> {
    registry.register(&mut SourceFd(&fd.as_fd().as_raw_fd()), token, what)
}

/// Changes what is reported of a descriptor that is being watched.
pub fn rewatch(registry: &Registry, fd: impl AsFd, token: Token, what: Interest) -> io::Result<()> {
    registry.reregister(&mut SourceFd(&fd.as_fd().as_raw_fd()), token, what)
}
