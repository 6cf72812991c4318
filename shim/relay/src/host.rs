//! What this host knows about the way to a peer.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeFrom;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use uno_control::Profile;
use uno_control::sys::{RENO, option, set_algorithm};
use uno_proto::Route;

use crate::sys::netlink::{Egress, RouteTable};
use crate::sys::socket::device_speed_mbps;

/// The transport then assumes a rate, which it exceeds if the path can.
const UNKNOWN_RATE: u32 = 0;
/// Asking a driver for its speed takes a global lock, so a burst of connections
/// asks once. A change of route is still seen soon.
const MEMORY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Path {
    /// The address that TCP would send from.
    pub source: IpAddr,
    /// The peer is this very host.
    pub is_local: bool,
    mtu: u16,
    speed_mbps: Option<u32>,
}

/// What it takes to call a peer.
#[derive(Clone)]
pub struct Dial {
    pub remote: SocketAddr,
    pub path: Path,
    pub profile: Profile,
}

impl Path {
    /// For a call that only TCP will make, from whichever address it likes.
    pub fn unknown(remote: SocketAddr) -> Self {
        Self {
            source: unspecified(remote),
            is_local: false,
            mtu: 0,
            speed_mbps: None,
        }
    }

    pub fn route(&self, profile: &Profile) -> Route {
        let rate = profile.line_rate_mbps.or(self.speed_mbps);
        Route {
            mtu: self.mtu,
            line_rate_mbps: rate.unwrap_or(UNKNOWN_RATE),
            is_rate_stated: profile.line_rate_mbps.is_some(),
        }
    }
}

pub struct Host {
    routes: RouteTable,
    paths: HashMap<(IpAddr, IpAddr), Path>,
    cleared: Instant,
}

impl Host {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            routes: RouteTable::new()?,
            paths: HashMap::new(),
            cleared: Instant::now(),
        })
    }

    /// Fails as a `connect` from `source` would, if UDP has no route.
    pub fn path(&mut self, source: Option<IpAddr>, remote: SocketAddr) -> io::Result<Path> {
        if self.cleared.elapsed() > MEMORY {
            (self.paths, self.cleared) = (HashMap::new(), Instant::now());
        }
        // The host's address may have changed a moment ago, so that is never remembered.
        let source = match source {
            Some(source) => source,
            None => local_address(&routed_socket(None, remote)?)?.ip(),
        };
        if let Some(&path) = self.paths.get(&(source, remote.ip())) {
            return Ok(path);
        }
        let path = self.look_up(source, remote)?;
        self.paths.insert((source, remote.ip()), path);
        Ok(path)
    }

    /// Whether TCP has a route, as a rule may give it alone.
    pub fn routes_tcp(&mut self, source: Option<IpAddr>, remote: SocketAddr) -> bool {
        let source = source.unwrap_or(unspecified(remote));
        self.routes
            .egress(source, remote, libc::IPPROTO_TCP)
            .is_ok()
    }

    fn look_up(&mut self, source: IpAddr, remote: SocketAddr) -> io::Result<Path> {
        let probe = routed_socket(Some(source), remote)?;
        let mtu = mtu_of(&probe, remote)?;
        let egress = self.routes.egress(source, remote, libc::IPPROTO_UDP).ok();
        Ok(Path {
            source,
            is_local: matches!(egress, Some(Egress::Local)),
            mtu,
            speed_mbps: match egress {
                Some(Egress::Device { index }) => device_speed_mbps(&probe, index),
                _ => None,
            },
        })
    }
}

/// Connecting a UDP socket picks a route and sends nothing.
fn routed_socket(source: Option<IpAddr>, remote: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(remote), Type::DGRAM, None)?;
    bind_any_port(&socket, source.unwrap_or(unspecified(remote)))?;
    socket.connect(&remote.into())?;
    Ok(socket)
}

/// The wildcard address in the family of `address`.
pub fn unspecified(address: SocketAddr) -> IpAddr {
    match address {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// Binds a socket to an ephemeral port, or to another high one if the range is used up.
/// A program needs none of the relay's own ports under TCP, and must not fail for lack of them.
pub fn bind_any_port(socket: &Socket, ip: IpAddr) -> io::Result<()> {
    const ATTEMPTS: usize = 64;
    const DYNAMIC_PORTS: RangeFrom<u16> = 49_152..;
    let others = std::iter::repeat_with(|| fastrand::u16(DYNAMIC_PORTS)).take(ATTEMPTS);
    for port in [0].into_iter().chain(others) {
        match socket.bind(&SocketAddr::new(ip, port).into()) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            bound => return bound,
        }
    }
    Err(io::Error::from_raw_os_error(libc::EADDRINUSE))
}

fn mtu_of(routed: &Socket, remote: SocketAddr) -> io::Result<u16> {
    let mtu = match remote {
        SocketAddr::V4(_) => option(routed, libc::IPPROTO_IP, libc::IP_MTU)?,
        SocketAddr::V6(_) => option(routed, libc::IPPROTO_IPV6, libc::IPV6_MTU)?,
    };
    Ok(mtu.try_into().unwrap_or(u16::MAX))
}

/// The path MTU that the kernel has for `remote` now, from its device or from ICMP.
pub fn path_mtu(source: IpAddr, remote: SocketAddr) -> io::Result<u16> {
    mtu_of(&routed_socket(Some(source), remote)?, remote)
}

/// Whether two sockets bound to these would conflict.
pub fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    (one.port(), one.is_ipv4()) == (other.port(), other.is_ipv4())
        && (one.ip() == other.ip() || one.ip().is_unspecified() || other.ip().is_unspecified())
}

pub fn local_address(socket: &Socket) -> io::Result<SocketAddr> {
    let address = socket.local_addr()?.as_socket();
    address.ok_or(io::ErrorKind::Unsupported.into())
}

/// A non-blocking TCP socket of the family of `address`.
pub fn tcp_socket(address: SocketAddr) -> io::Result<Socket> {
    Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )
}

/// The same, for a connection with a program on this host. Its segments have Ethernet's size.
///
/// Loopback's are half of the largest window. A reader that has stalled may reopen less than that,
/// and the sender then waits for its persist timer, for up to two minutes. Nagle's algorithm would
/// also hold back that much of what a program writes before it aborts.
pub fn local_socket(address: SocketAddr) -> io::Result<Socket> {
    const SEGMENT_BYTES: u32 = 1460;
    let socket = tcp_socket(address)?;
    socket.set_tcp_mss(SEGMENT_BYTES)?;
    // Once the host's default has begun to pace a socket, no other algorithm ends that.
    let _ = set_algorithm(&socket, RENO);
    Ok(socket)
}

/// Starts a non-blocking `connect`.
pub fn start_connect(socket: &Socket, to: SocketAddr) -> io::Result<()> {
    match socket.connect(&to.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(()),
    }
}
