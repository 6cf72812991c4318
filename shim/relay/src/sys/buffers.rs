//! The sizes of the kernel's socket buffers.

use std::io;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use socket2::Socket;
use uno_control::sys::set_option;

/// Holds 10 ms at 10 Gb/s, for when a worker loses its core. It is a ceiling, not
/// an allocation, and without CAP_NET_ADMIN `net.core.rmem_max` lowers it.
const UDP_BYTES: i32 = 16 << 20;
/// What may wait for the relay to read it from a program. Left to itself the kernel would allow
/// tens of megabytes, which on a slow path are seconds of delay. With four times this, a thousand
/// busy connections take a host to `tcp_mem`, where the kernel drops their segments.
const LOCAL_BYTES: i32 = 128 << 10;
/// It stays large enough for one offloaded segment.
const LEAST_LOCAL_BYTES: i32 = 64 << 10;

/// How much may wait unsent behind a program that is not reading: enough to ride
/// out a wake-up at 10 Gb/s. The rest stays within the relay's own budget.
const UNSENT_BYTES: i32 = 256 << 10;
/// A control group pays for these buffers. Below this limit they shrink in proportion, as far
/// as a segment on loopback allows.
const AMPLE_MEMORY: u64 = 1 << 30;
const MOST_SHRINKAGE: u64 = 8;

static SHRINKAGE: AtomicI32 = AtomicI32::new(1);
static LIMIT: AtomicI32 = AtomicI32::new(i32::MAX);

/// Makes the relay ask for no larger buffer than this, as `rmem_max` and `wmem_max` would.
pub fn limit(bytes: i32) {
    LIMIT.store(bytes, Relaxed);
}

/// Sizes the buffers of new sockets for a control group of this many bytes.
pub fn fit(memory: u64) {
    SHRINKAGE.store(
        (AMPLE_MEMORY / memory.max(1)).clamp(1, MOST_SHRINKAGE) as i32,
        Relaxed,
    );
}

fn size(ample: i32) -> i32 {
    (ample / SHRINKAGE.load(Relaxed)).min(LIMIT.load(Relaxed))
}

pub fn unsent_bytes() -> u32 {
    (UNSENT_BYTES / SHRINKAGE.load(Relaxed)) as u32
}

pub fn size_udp(socket: &Socket) -> io::Result<()> {
    let bytes = size(UDP_BYTES);
    let set = |name| set_option(socket, libc::SOL_SOCKET, name, bytes);
    set(libc::SO_RCVBUFFORCE).or_else(|_| set(libc::SO_RCVBUF))?;
    set(libc::SO_SNDBUFFORCE).or_else(|_| set(libc::SO_SNDBUF))
}

/// For a TCP socket whose peer is a program on this host.
pub fn size_local(socket: &Socket) -> io::Result<()> {
    let bytes = size(LOCAL_BYTES).max(LEAST_LOCAL_BYTES);
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUF, bytes)
}
