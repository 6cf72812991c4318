//! A worker's UDP sockets.
//!
//! A caller's subflow is a source port. Connections share those ports, as the
//! connection id tells their datagrams apart, so that a connection costs one
//! descriptor and not eleven.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use mio::{Interest, Registry};
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use slab::Slab;
use socket2::{Domain, Socket, Type};
use uno_control::sys::set_option;

use super::Source;
use crate::host::local_address;
use crate::sys;

/// New connections share source ports once there are this many: twice the most
/// subflows that one may have.
const SHARED_PORTS: usize = 2 * uno_proto::MAX_SUBFLOWS;
/// A subflow that moves gets a port of its own, until there are this many.
pub const MAX_PORTS: usize = 2 * SHARED_PORTS;
/// An unused port still receives stragglers, and saves the next connection its setup.
pub const PORT_LINGER: Duration = Duration::from_secs(5);
/// Holds 10 ms at 10 Gb/s, for when the worker loses its core. It is a ceiling, not
/// an allocation, and without CAP_NET_ADMIN `net.core.rmem_max` lowers it.
const BUFFER_BYTES: i32 = 16 << 20;

/// A UDP socket of the family of `address`.
pub fn socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    for names in [
        [libc::SO_RCVBUFFORCE, libc::SO_RCVBUF],
        [libc::SO_SNDBUFFORCE, libc::SO_SNDBUF],
    ] {
        let set = |name| set_option(&socket, libc::SOL_SOCKET, name, BUFFER_BYTES);
        set(names[0]).or_else(|_| set(names[1]))?;
    }
    Ok(socket)
}

pub struct Udp {
    pub socket: Socket,
    state: UdpSocketState,
    pub address: SocketAddr,
    /// The listening port that it serves. A caller's socket has a lease instead.
    pub port: Option<SocketAddr>,
    lease: Option<Lease>,
    /// The tasks that wait for room to send.
    waiting: Vec<usize>,
    /// Since when it has had more datagrams than each of its turns could read.
    pub backlogged_since: Option<Instant>,
}

/// The use of a caller's port.
struct Lease {
    subflows: usize,
    last_used: Instant,
    /// A subflow has moved away from it, so it is not handed out again.
    is_suspect: bool,
}

impl Udp {
    fn configure(socket: &Socket) -> io::Result<UdpSocketState> {
        let state = UdpSocketState::new(socket.into())?;
        let names = [libc::IP_RECVERR, libc::IPV6_RECVERR];
        sys::socket::set_ip_option(socket, local_address(socket)?, names, 1)?;
        Ok(state)
    }

    pub fn max_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    pub fn receive(&self, to: &mut [IoSliceMut<'_>], meta: &mut [RecvMeta]) -> io::Result<usize> {
        self.state.recv((&self.socket).into(), to, meta)
    }

    /// False if there is no room. Any other failure is a loss like one on the wire.
    pub fn send(&mut self, transmit: &Transmit<'_>) -> bool {
        // An ICMP error for an earlier datagram fails the next call, whoever it is for.
        for _ in 0..2 {
            let Err(error) = self.state.try_send((&self.socket).into(), transmit) else {
                break;
            };
            match error.raw_os_error() {
                _ if error.kind() == ErrorKind::WouldBlock => return false,
                // quinn-udp now takes the kernel for one without offloads or ECN, but
                // the cause is a route or an address that has gone.
                Some(libc::EINVAL) => {
                    if let Ok(state) = Self::configure(&self.socket) {
                        self.state = state;
                    }
                    break;
                }
                Some(libc::ENOBUFS) => break,
                _ => {}
            }
        }
        true
    }
}

#[derive(Default)]
pub struct Sockets {
    pub all: Slab<Udp>,
    /// The keys of the callers' ports.
    ports: Vec<usize>,
}

impl Sockets {
    /// Adds a bound socket.
    pub fn add(&mut self, socket: Socket, registry: &Registry) -> io::Result<usize> {
        let (state, address) = (Udp::configure(&socket)?, local_address(&socket)?);
        let token = Source::Udp.token(self.all.vacant_key());
        sys::watch(registry, &socket, token, Interest::READABLE)?;
        Ok(self.all.insert(Udp {
            socket,
            state,
            address,
            port: None,
            lease: None,
            waiting: Vec::new(),
            backlogged_since: None,
        }))
    }

    /// Closes a socket, and returns the tasks that were waiting on it.
    pub fn remove(&mut self, key: usize) -> Vec<usize> {
        self.all.remove(key).waiting
    }

    /// Has `task` woken when the socket has room. Until then a UDP socket is not
    /// watched for that, as it would report every datagram that leaves.
    pub fn wait_for_room(&mut self, key: usize, task: usize, registry: &Registry) {
        let udp = &mut self.all[key];
        if udp.waiting.is_empty() {
            let both = Interest::READABLE | Interest::WRITABLE;
            let _ = sys::rewatch(registry, &udp.socket, Source::Udp.token(key), both);
        }
        if !udp.waiting.contains(&task) {
            udp.waiting.push(task);
        }
    }

    /// The socket has room. Returns the tasks to wake.
    pub fn on_room(&mut self, key: usize, registry: &Registry) -> Vec<usize> {
        let udp = &mut self.all[key];
        let _ = sys::rewatch(
            registry,
            &udp.socket,
            Source::Udp.token(key),
            Interest::READABLE,
        );
        std::mem::take(&mut udp.waiting)
    }

    /// A port on `source` for a subflow, other than those in `taken`.
    pub fn lease(
        &mut self,
        source: IpAddr,
        taken: &[usize],
        registry: &Registry,
    ) -> io::Result<usize> {
        let is_free = |lease: &Lease| lease.subflows == 0 && !lease.is_suspect;
        let key = match self.pick(source, taken, is_free) {
            Some(key) => key,
            None => self.open_or_share(source, taken, SHARED_PORTS, registry)?,
        };
        self.update(key, |lease| lease.subflows += 1);
        Ok(key)
    }

    /// Gives up `taken[subflow]` for a new port, which is likely to mean a new path.
    pub fn relet(&mut self, taken: &mut [usize], subflow: usize, registry: &Registry) {
        let old = taken[subflow];
        let source = self.all[old].address.ip();
        if let Ok(new) = self.open_or_share(source, taken, MAX_PORTS, registry) {
            self.update(new, |lease| lease.subflows += 1);
            self.update(old, |lease| lease.is_suspect = true);
            self.release(old);
            taken[subflow] = new;
        }
    }

    pub fn release(&mut self, key: usize) {
        self.update(key, |lease| {
            lease.subflows -= 1;
            lease.last_used = Instant::now();
        });
    }

    /// Closes the ports that have long been unused. True if others are unused too.
    pub fn reap(&mut self, now: Instant) -> bool {
        let mut lingering = false;
        self.ports.retain(|&key| {
            let unused = self.all[key].lease.as_ref().filter(|l| l.subflows == 0);
            let expired = unused.map(|lease| lease.last_used + PORT_LINGER <= now);
            lingering |= expired == Some(false);
            expired != Some(true) || self.all.try_remove(key).is_none()
        });
        lingering
    }

    fn update(&mut self, key: usize, change: impl FnOnce(&mut Lease)) {
        self.all[key].lease.as_mut().map(change);
    }

    fn pick(
        &self,
        source: IpAddr,
        taken: &[usize],
        fits: impl Fn(&Lease) -> bool,
    ) -> Option<usize> {
        let fits = |key: &usize| {
            let udp = &self.all[*key];
            udp.address.ip() == source
                && udp.lease.as_ref().is_some_and(&fits)
                && !taken.contains(key)
        };
        let count = self.ports.iter().copied().filter(fits).count();
        self.ports
            .iter()
            .copied()
            .filter(fits)
            .nth(fastrand::usize(..count.max(1)))
    }

    fn open_or_share(
        &mut self,
        source: IpAddr,
        taken: &[usize],
        max_ports: usize,
        registry: &Registry,
    ) -> io::Result<usize> {
        let shared = self.pick(source, taken, |_| true);
        match shared {
            Some(key) if self.ports.len() >= max_ports => Ok(key),
            _ => self
                .open(source, registry)
                .or_else(|error| shared.ok_or(error)),
        }
    }

    fn open(&mut self, source: IpAddr, registry: &Registry) -> io::Result<usize> {
        let address = SocketAddr::new(source, 0);
        let socket = socket(address)?;
        socket.bind(&address.into())?;
        let key = self.add(socket, registry)?;
        self.all[key].lease = Some(Lease {
            subflows: 0,
            last_used: Instant::now(),
            is_suspect: false,
        });
        self.ports.push(key);
        Ok(key)
    }
}
