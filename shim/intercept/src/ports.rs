//! `bind`, where the program's ports meet the relay's.

use std::ffi::c_int;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{IPPROTO_IP, SO_REUSEADDR, SO_REUSEPORT, SOL_SOCKET};
use socket2::{Domain, Type};
use uno_control::{Client, Name, Reply, Request};

use crate::address::canonical;
use crate::process::sheltered;
use crate::real::{Errno, Result};
use crate::relays;
use crate::socket::Socket;

/// After this many ports that TCP has in use, the kernel is left to choose.
const ATTEMPTS: usize = 64;
/// From linux/in.h, since Linux 6.3.
const IP_LOCAL_PORT_RANGE: c_int = 51;
/// Anyone can bind a relay's name, so at most this many are asked, each for this long.
const MAX_OTHER_RELAYS: usize = 16;
const OTHER_RELAY_TIMEOUT: Duration = Duration::from_millis(200);

/// Binds a TCP socket that wants any port to one whose number is free for UDP too, as a
/// listener's relay needs that. False if the socket is as it was.
pub fn bind_with_free_udp_port(socket: Socket, to: SocketAddr) -> bool {
    if socket.has(IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT)
        || socket.has(IPPROTO_IP, IP_LOCAL_PORT_RANGE)
    {
        return false;
    }
    let free_udp_address = || {
        let udp = socket2::Socket::new(Domain::for_address(to), Type::DGRAM, None)?;
        if to.is_ipv6() {
            udp.set_only_v6(socket.has(libc::IPPROTO_IPV6, libc::IPV6_V6ONLY))?;
        }
        let udp = Socket::new(udp.as_raw_fd()).ok_or(Errno(libc::EBADF))?;
        udp.bind(to)?;
        udp.local().ok_or(Errno(libc::EBADF))
    };
    let bind = |_: &_| {
        // With either option, a port that is named could be shared with another socket.
        let sharing =
            [SO_REUSEADDR, SO_REUSEPORT].map(|name| socket.has(SOL_SOCKET, name).then_some(name));
        let set = |value| {
            sharing
                .iter()
                .flatten()
                .for_each(|&name| socket.set(SOL_SOCKET, name, value))
        };
        set(0);
        let mut results = (0..ATTEMPTS).map(|_| socket.bind(free_udp_address()?));
        let result = results.find(|&result| result != Err(Errno(libc::EADDRINUSE)));
        set(1);
        matches!(result, Some(Ok(_)))
    };
    sheltered(bind) == Some(true)
}

/// Gives the program a UDP port even if the relay has it. The relay is asked first, as a
/// socket with `SO_REUSEPORT` would join the relay's without an error.
pub fn bind_udp(
    socket: Socket,
    to: SocketAddr,
    native: impl Fn() -> Result<c_int>,
) -> Result<c_int> {
    let request = Request::Release {
        address: canonical(to),
        dual_stack: socket.is_dual_stack(to),
    };
    let is_shared = |_, reply| (reply == Reply::Released { shared: true }).then_some(());
    let shared = sheltered(|_| relays::ask_running(None, &request, is_shared).ok()?);
    if shared.flatten().is_none() || socket.has(SOL_SOCKET, SO_REUSEADDR) {
        return native().or_else(|errno| match errno {
            Errno(libc::EADDRINUSE) => {
                sheltered(|_| move_subflows_off(canonical(to), socket.is_dual_stack(to)));
                native()
            }
            _ => Err(errno),
        });
    }
    socket.set(SOL_SOCKET, SO_REUSEADDR, 1);
    let result = native();
    socket.set(SOL_SOCKET, SO_REUSEADDR, 0);
    result
}

/// Asks the relays of other users and containers to move their subflows off `address`.
fn move_subflows_off(address: SocketAddr, dual_stack: bool) {
    let ipv4 = dual_stack.then_some((Ipv4Addr::UNSPECIFIED, address.port()).into());
    for name in Name::all().into_iter().flatten().take(MAX_OTHER_RELAYS) {
        for address in [address].into_iter().chain(ipv4) {
            // A relay answers another user one request for each connection.
            if let Ok(Some(relay)) = Client::unchecked(name, OTHER_RELAY_TIMEOUT) {
                let _ = relay.ask(&Request::Vacate { address });
            }
        }
    }
}
