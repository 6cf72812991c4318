//! The few system calls that neither `std` nor `socket2` offers.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

/// The effective user, whose relay this process uses.
pub fn user() -> u32 {
    // SAFETY: geteuid has no preconditions.
    unsafe { libc::geteuid() }
}

/// The user at the other end of a Unix socket.
pub fn peer_user(socket: impl AsFd) -> io::Result<u32> {
    let [_pid, uid, _gid] = options(socket, libc::SOL_SOCKET, libc::SO_PEERCRED)?;
    Ok(uid as u32)
}

/// Reads an integer socket option.
pub fn option(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<c_int> {
    options(socket, level, name).map(|[value]| value)
}

/// Reads the first `N` integers of a socket option. It bypasses libc's
/// `getsockopt`, which the shim replaces.
pub fn options<const N: usize>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
) -> io::Result<[c_int; N]> {
    let mut values = [0; N];
    let mut len = size_of_val(&values) as libc::socklen_t;
    let (fd, to) = (socket.as_fd().as_raw_fd(), values.as_mut_ptr());
    // SAFETY: the kernel writes at most `len` bytes, the size of `values`.
    check(unsafe { libc::syscall(libc::SYS_getsockopt, fd, level, name, to, &raw mut len) })?;
    Ok(values)
}

/// Sets an integer socket option.
pub fn set_option(socket: impl AsFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of::<c_int>() as _);
    // SAFETY: `value` outlives the call and is `len` bytes long.
    check(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) }).map(drop)
}

/// Turns a system call's negative result into `errno`.
pub fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}
