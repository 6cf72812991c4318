//! Socket addresses on their way from and to the program's memory.

use std::net::{IpAddr, SocketAddr};
use std::ptr;

use libc::{sockaddr, socklen_t};
use socket2::{SockAddr, SockAddrStorage};

use crate::real::{self, Errno};

/// The kernel takes a `sockaddr_in6` without its last field, the scope.
const MIN_IPV6_LEN: usize = 24;

/// Whether the kernel could read the byte at `pointer`. A program that passes a
/// wild pointer must get `EFAULT`, as without the shim, and not a crash.
fn is_readable(pointer: *const u8) -> bool {
    const KERNEL_SIGSET_LEN: usize = 8;
    // An aligned word never straddles a page.
    let word = pointer.addr() & !(KERNEL_SIGSET_LEN - 1);
    // SAFETY: the kernel copies the set in, then refuses the unknown operation.
    unsafe {
        libc::syscall(
            libc::SYS_rt_sigprocmask,
            -1,
            word,
            0_usize,
            KERNEL_SIGSET_LEN,
        )
    };
    word != 0 && Errno::last() != Errno(libc::EFAULT)
}

/// The program's address, if it is a well-formed IPv4 or IPv6 one.
///
/// # Safety
/// What is mapped at `from` stays mapped during the call.
pub unsafe fn read(from: *const sockaddr, len: socklen_t) -> Option<SocketAddr> {
    let (from, len) = (from.cast::<u8>(), len as usize);
    if !(size_of::<libc::sockaddr_in>()..=size_of::<SockAddrStorage>()).contains(&len)
        || !is_readable(from)
        || !is_readable(from.wrapping_add(len - 1))
    {
        return None;
    }
    let copy = |to: *mut sockaddr, _| {
        // SAFETY: both ends of the source are readable, and it fits the storage.
        unsafe { ptr::copy_nonoverlapping(from, to.cast(), len) };
        Ok(())
    };
    let address = receive(copy).ok()?.1.as_socket()?;
    (address.is_ipv4() || len >= MIN_IPV6_LEN).then_some(address)
}

/// Calls `call` with room for any address, as `accept` and `getsockname` want it.
pub fn receive<T>(
    call: impl FnOnce(*mut sockaddr, *mut socklen_t) -> real::Result<T>,
) -> real::Result<(T, SockAddr)> {
    let mut storage = SockAddrStorage::zeroed();
    let room = storage.size_of();
    let mut len = room;
    let result = call((&raw mut storage).cast(), &raw mut len)?;
    // SAFETY: the storage is initialised throughout, and the length is within it.
    Ok((result, unsafe { SockAddr::new(storage, len.min(room)) }))
}

/// Where the program wants an address.
pub struct Output {
    to: *mut sockaddr,
    len: *mut socklen_t,
    room: socklen_t,
}

impl Output {
    /// `None` if either starts in unmapped memory, which the kernel is left to refuse.
    ///
    /// # Safety
    /// `to` and `len` are as for accept(2), for as long as the result lives.
    pub unsafe fn new(to: *mut sockaddr, len: *mut socklen_t) -> Option<Self> {
        if to.is_null() {
            return Some(Self { to, len, room: 0 });
        }
        // SAFETY: `len` has just been found readable.
        let room = is_readable(len.cast()).then(|| unsafe { len.read_unaligned() })?;
        let usable = room == 0 || (i32::try_from(room).is_ok() && is_readable(to.cast()));
        usable.then_some(Self { to, len, room })
    }

    /// Stores as much as fits, and the whole length, as the kernel does.
    pub fn write(&self, address: &SockAddr) {
        if self.to.is_null() {
            return;
        }
        let len = address.len().min(self.room) as usize;
        // SAFETY: the program offered `room` bytes, and the address has `len`.
        unsafe {
            ptr::copy_nonoverlapping(address.as_ptr().cast::<u8>(), self.to.cast(), len);
            self.len.write_unaligned(address.len());
        }
    }
}

/// The address with IPv4 unmapped, and without flow label or scope.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The address as a socket of the same family as `model` shows it.
pub fn like(address: SocketAddr, model: SocketAddr) -> SocketAddr {
    match (address.ip().to_canonical(), model) {
        (IpAddr::V4(ip), SocketAddr::V6(_)) => (ip.to_ipv6_mapped(), address.port()).into(),
        (ip, _) => (ip, address.port()).into(),
    }
}

/// Whether another datacenter could have this address, or reach it.
pub fn is_routable(ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    let link_only = match ip {
        IpAddr::V4(ip) => ip.is_link_local() || ip.is_broadcast(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    };
    !(link_only || ip.is_loopback() || ip.is_unspecified() || ip.is_multicast())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_not_routable_in_any_spelling() {
        for text in ["127.0.0.1", "::1", "::ffff:127.9.9.9", "0.0.0.0", "fe80::1"] {
            assert_eq!(text.parse().map(is_routable), Ok(false), "{text}");
        }
        assert_eq!("::ffff:10.2.0.1".parse().map(is_routable), Ok(true));
    }

    #[test]
    fn a_wild_pointer_is_not_followed() {
        let address = SocketAddr::from(([10, 2, 0, 1], 80));
        let raw = SockAddr::from(address);
        // SAFETY: nothing is unmapped meanwhile.
        unsafe {
            assert_eq!(read(raw.as_ptr().cast(), raw.len()), Some(address));
            assert_eq!(read(raw.as_ptr().cast(), raw.len() - 1), None);
            assert_eq!(read(ptr::null(), raw.len()), None);
            assert_eq!(read(ptr::without_provenance(64), raw.len()), None);
        }
    }
}
