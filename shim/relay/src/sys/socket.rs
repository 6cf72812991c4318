//! Socket calls that `socket2` and `quinn-udp` leave out.

use std::ffi::c_int;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::{io, mem};

use socket2::{SockAddr, SockAddrStorage, Socket};
use uno_control::sys::{check, set_option};

/// Sets an option that IPv4 and IPv6 each have under a name of their own.
pub fn set_ip_option(
    socket: &Socket,
    family: SocketAddr,
    [v4, v6]: [c_int; 2],
    value: c_int,
) -> io::Result<()> {
    match family {
        SocketAddr::V4(_) => set_option(socket, libc::IPPROTO_IP, v4, value),
        SocketAddr::V6(_) => set_option(socket, libc::IPPROTO_IPV6, v6, value),
    }
}

pub fn set_ttl(socket: &Socket, family: SocketAddr, ttl: u8) -> io::Result<()> {
    let names = [libc::IP_TTL, libc::IPV6_UNICAST_HOPS];
    set_ip_option(socket, family, names, ttl.into())
}

/// Bytes written to a TCP socket that have not left it.
pub fn unsent_bytes(socket: &Socket) -> io::Result<usize> {
    queue_len(socket, libc::SIOCOUTQNSD as _)
}

/// Bytes written to a TCP socket that its peer has not acknowledged. A FIN counts as one.
pub fn unacked_bytes(socket: &Socket) -> io::Result<usize> {
    queue_len(socket, libc::TIOCOUTQ)
}

/// The memory of a UDP socket's datagrams that wait in a qdisc or in the device.
pub fn untransmitted_bytes(socket: &Socket) -> io::Result<usize> {
    queue_len(socket, libc::TIOCOUTQ)
}

fn queue_len(socket: &Socket, request: libc::Ioctl) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: both requests write one integer.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), request, &mut bytes) })?;
    Ok(bytes as usize)
}

/// Reads from a TCP socket without consuming.
pub fn peek(socket: &Socket, to: &mut [u8]) -> io::Result<usize> {
    let (fd, len) = (socket.as_raw_fd(), to.len());
    // SAFETY: the buffer is writable for its length.
    check(unsafe { libc::recv(fd, to.as_mut_ptr().cast(), len, libc::MSG_PEEK) }).map(|n| n as _)
}

/// Consumes up to `len` bytes of a TCP socket without copying them.
pub fn discard(socket: &Socket, len: usize) -> io::Result<usize> {
    let fd = socket.as_raw_fd();
    // SAFETY: with MSG_TRUNC, TCP does not touch the buffer.
    check(unsafe { libc::recv(fd, std::ptr::null_mut(), len, libc::MSG_TRUNC) }).map(|n| n as _)
}

/// Has the kernel give each datagram for `socket`'s `SO_REUSEPORT` group to the
/// member that was bound `n`th, where `n` is the big-endian word at `offset` in the
/// payload, modulo `members`.
pub fn steer(socket: &Socket, offset: u32, members: u32) -> io::Result<()> {
    let step = |code: u32, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k,
    };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset),
        step(libc::BPF_ALU | libc::BPF_MOD | libc::BPF_K, members),
        step(libc::BPF_RET | libc::BPF_A, 0),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    let (fd, name) = (socket.as_raw_fd(), libc::SO_ATTACH_REUSEPORT_CBPF);
    let (value, len) = ((&raw const program).cast(), size_of_val(&program) as _);
    // SAFETY: the program and its steps outlive the call.
    check(unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, name, value, len) }).map(drop)
}

/// An error that an earlier datagram has caused.
pub struct DatagramError<'a> {
    pub errno: c_int,
    /// ICMP says that the port is closed or filtered.
    pub is_refusal: bool,
    /// The destination itself says that the port is closed.
    pub is_port_closed: bool,
    /// The datagram's destination, and as much of its start as was quoted.
    pub to: Option<SocketAddr>,
    pub quoted: &'a [u8],
}

/// Takes one error off a UDP socket's queue, with `quoted` as room for the datagram's start.
pub fn take_error<'a>(socket: &Socket, quoted: &'a mut [u8]) -> io::Result<DatagramError<'a>> {
    let mut part = libc::iovec {
        iov_base: quoted.as_mut_ptr().cast(),
        iov_len: quoted.len(),
    };
    // Room for the error, the offender's address and the options of a normal receive.
    let mut control = [0_u64; 32];
    let mut name = SockAddrStorage::zeroed();
    // SAFETY: zero is a valid header. It points at buffers that outlive the call,
    // and the CMSG macros stay within the part of `control` that the kernel filled.
    // An error's message is whole unless the kernel says that it cut one short.
    unsafe {
        let mut header: libc::msghdr = mem::zeroed();
        (header.msg_iov, header.msg_iovlen) = (&mut part, 1);
        (header.msg_name, header.msg_namelen) = ((&raw mut name).cast(), name.size_of());
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of_val(&control) as _;
        let fd = socket.as_raw_fd();
        let len = check(libc::recvmsg(fd, &mut header, libc::MSG_ERRQUEUE))?;
        let mut error: libc::sock_extended_err = mem::zeroed();
        let mut offender = None;
        let mut message = libc::CMSG_FIRSTHDR(&header);
        while let Some(found) = message.as_ref() {
            if let (libc::IPPROTO_IP, libc::IP_RECVERR) | (libc::IPPROTO_IPV6, libc::IPV6_RECVERR) =
                (found.cmsg_level, found.cmsg_type)
                && header.msg_flags & libc::MSG_CTRUNC == 0
            {
                // The reference `found` covers the header alone, and not the data after it.
                let data = libc::CMSG_DATA(message);
                error = data.cast::<libc::sock_extended_err>().read_unaligned();
                // The address of the error's sender follows, in the family of the socket.
                let sender = data.add(size_of::<libc::sock_extended_err>());
                offender = Some(match found.cmsg_level {
                    libc::IPPROTO_IP => {
                        let address = sender.cast::<libc::sockaddr_in>().read_unaligned();
                        IpAddr::from(address.sin_addr.s_addr.to_ne_bytes())
                    }
                    _ => sender
                        .cast::<libc::sockaddr_in6>()
                        .read_unaligned()
                        .sin6_addr
                        .s6_addr
                        .into(),
                });
            }
            message = libc::CMSG_NXTHDR(&header, message);
        }
        let to = SockAddr::new(name, header.msg_namelen).as_socket();
        Ok(DatagramError {
            errno: error.ee_errno as c_int,
            is_refusal: is_refusal(error),
            is_port_closed: error.ee_errno as c_int == libc::ECONNREFUSED
                && offender == to.map(|to| to.ip()),
            to,
            quoted: &quoted[..quoted.len().min(len as usize)],
        })
    }
}

/// "No route" does not count: it may be true of one path only.
fn is_refusal(error: libc::sock_extended_err) -> bool {
    match (error.ee_origin, error.ee_type) {
        // Destination unreachable: protocol, port, or prohibited in one of three ways.
        (libc::SO_EE_ORIGIN_ICMP, 3) => matches!(error.ee_code, 2 | 3 | 9 | 10 | 13),
        // Destination unreachable: prohibited, port, or failed a policy.
        (libc::SO_EE_ORIGIN_ICMP6, 1) => matches!(error.ee_code, 1 | 4 | 5),
        _ => false,
    }
}

/// The speed of the device with this index, if its driver knows one.
pub fn device_speed_mbps(socket: &Socket, index: u32) -> Option<u32> {
    const ETHTOOL_GSET: u32 = 1;
    // `struct ethtool_cmd` as words: the link modes are word 1, and the speed's
    // halves lead words 3 and 7.
    let mut command = [0_u32; 11];
    command[0] = ETHTOOL_GSET;
    // SAFETY: zero is a valid request, its name has the room that if_indextoname
    // needs, and `command` has the size that this ethtool command writes.
    unsafe {
        let mut request: libc::ifreq = mem::zeroed();
        libc::if_indextoname(index, request.ifr_name.as_mut_ptr()).as_ref()?;
        request.ifr_ifru.ifru_data = command.as_mut_ptr().cast();
        check(libc::ioctl(
            socket.as_raw_fd(),
            libc::SIOCETHTOOL as _,
            &mut request,
        ))
        .ok()?;
    }
    let half = |word: u32| {
        let [first, second, ..] = word.to_ne_bytes();
        u32::from(u16::from_ne_bytes([first, second]))
    };
    true_speed_mbps(half(command[7]) << 16 | half(command[3]), command[1])
}

/// Drops the speeds that a driver reports when it knows none.
fn true_speed_mbps(reported: u32, link_modes: u32) -> Option<u32> {
    /// What veth and tun, which have no link modes, say unless they are told otherwise.
    const PLACEHOLDER_MBPS: u32 = 10_000;
    const TUN_BEFORE_LINUX_6_2_MBPS: u32 = 10;
    match (reported, link_modes) {
        (0 | u32::MAX, _) | (PLACEHOLDER_MBPS | TUN_BEFORE_LINUX_6_2_MBPS, 0) => None,
        (speed, _) => Some(speed),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_tun_device_has_no_speed_and_a_slow_nic_has_one() {
        const TEN_BASE_T: u32 = 0b11;
        assert_eq!(true_speed_mbps(10, 0), None);
        assert_eq!(true_speed_mbps(10, TEN_BASE_T), Some(10));
        assert_eq!(true_speed_mbps(25_000, 0), Some(25_000));
    }
}
