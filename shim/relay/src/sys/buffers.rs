//! The sizes of the kernel's socket buffers.

use std::io;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use socket2::Socket;
use uno_control::sys::set_option;

/// Holds 10 ms at 10 Gb/s, for when a worker loses its core. It is a ceiling, not
/// an allocation, and without CAP_NET_ADMIN `net.core.rmem_max` lowers it.
const UDP_BYTES: i32 = 16 << 20;
/// What may wait for the relay to read it from a program. Left to itself the kernel would allow
/// tens of megabytes, which on a slow path are seconds of delay.
const LOCAL_BYTES: i32 = 512 << 10;

static LIMIT: AtomicI32 = AtomicI32::new(i32::MAX);

/// Makes the relay ask for no larger buffer than this, as `rmem_max` and `wmem_max` would.
pub fn limit(bytes: i32) {
    LIMIT.store(bytes, Relaxed);
}

pub fn size_udp(socket: &Socket) -> io::Result<()> {
    let bytes = UDP_BYTES.min(LIMIT.load(Relaxed));
    let set = |name| set_option(socket, libc::SOL_SOCKET, name, bytes);
    set(libc::SO_RCVBUFFORCE).or_else(|_| set(libc::SO_RCVBUF))?;
    set(libc::SO_SNDBUFFORCE).or_else(|_| set(libc::SO_SNDBUF))
}

/// For a TCP socket whose peer is a program on this host.
pub fn size_local(socket: &Socket) -> io::Result<()> {
    let bytes = LOCAL_BYTES.min(LIMIT.load(Relaxed));
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUF, bytes)
}
