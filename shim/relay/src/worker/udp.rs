//! A worker's UDP sockets.
//!
//! A caller's subflow is a source port. Connections share those ports, as the
//! connection id tells their datagrams apart, so that a connection costs one
//! descriptor and not eleven.

use std::collections::HashSet;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use mio::{Interest, Registry, Token};
use quinn_udp::{RecvMeta, UdpSocketState};
use slab::Slab;
use socket2::{Domain, Socket, Type};
use uno_control::sys::set_option;
use uno_proto::Ecn;

use super::token::Source;
use crate::host::{bind_any_port, local_address, overlap};
use crate::sys::{self, datagrams::Datagrams};

/// A subflow that moves gets a port of its own, until there are this many. New connections
/// share ports once there are half as many: twice the most subflows that one may have.
pub const MAX_PORTS: usize = 4 * uno_proto::MAX_SUBFLOWS;
/// An unused port still receives stragglers, and saves the next connection its setup.
pub const PORT_LINGER: Duration = Duration::from_secs(5);
const STRAGGLER_TIME: Duration = Duration::from_millis(500);
/// The pool may grow to this many times its size, rather than hand out a retired port.
const OVERDRAFT: usize = 2;
/// After so many batches in a row to one peer, a socket's queued bytes are taken to be for it.
const BATCHES_TO_ONE_PEER: u8 = 4;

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
    sys::buffers::size_udp(&socket)?;
    Ok(socket)
}

fn ephemeral_socket(source: IpAddr) -> io::Result<Socket> {
    let socket = socket(SocketAddr::new(source, 0))?;
    bind_any_port(&socket, source)?;
    Ok(socket)
}

/// What the IP and UDP headers said of a datagram.
#[derive(Clone, Copy)]
pub struct Envelope {
    /// The key of the caller's port that it came to.
    pub socket: Option<usize>,
    pub from: SocketAddr,
    pub to: IpAddr,
    pub ecn: Ecn,
    /// When it reached this host.
    pub arrived: Instant,
}

pub struct Udp {
    pub socket: Socket,
    state: UdpSocketState,
    pub address: SocketAddr,
    /// The listening port that it serves. A caller's socket has a `usage` instead.
    pub port: Option<SocketAddr>,
    usage: Option<Usage>,
    /// False once a route has refused a segmented send, as one under IPsec does before Linux 6.11.
    can_segment: bool,
    /// Whether a hello may be fragmented, for a path below 1280 and a call that cannot fall back.
    pub fragments_hellos: bool,
    /// The tasks that wait for room to send.
    waiting: Vec<usize>,
    /// Since when it has had more datagrams than each of its turns could read.
    pub backlogged_since: Option<Instant>,
    /// When the last datagram that has been read arrived, while more wait behind it.
    pub read_until: Option<Instant>,
    /// The longest message of its last read, which receive offload makes of many datagrams.
    pub message_len: usize,
    /// Where it last sent to, and how many batches in a row have gone there.
    latest_peer: Option<(IpAddr, u8)>,
}

/// The use of a caller's port.
struct Usage {
    subflows: usize,
    last_used: Instant,
    /// A subflow has moved away from it, so it is not handed out again.
    is_retired: bool,
}

impl Udp {
    fn configure(socket: &Socket) -> io::Result<UdpSocketState> {
        let state = UdpSocketState::new(socket.into())?;
        let names = [libc::IP_RECVERR, libc::IPV6_RECVERR];
        sys::socket::set_ip_option(socket, local_address(socket)?, names, 1)?;
        Ok(state)
    }

    pub fn max_segments(&self) -> usize {
        if self.can_segment {
            self.state.max_gso_segments()
        } else {
            1
        }
    }

    /// The bytes that it has in the host's transmit queue. A socket that serves several peers gives
    /// no answer, because a slow route to one of them must not hold up the others.
    pub fn queued_for(&self, peer: IpAddr) -> Option<usize> {
        let (latest, batches) = self.latest_peer?;
        (latest == peer && batches >= BATCHES_TO_ONE_PEER)
            .then(|| sys::socket::untransmitted_bytes(&self.socket).ok())?
    }

    pub fn receive(&self, to: &mut [IoSliceMut<'_>], meta: &mut [RecvMeta]) -> io::Result<usize> {
        self.state.recv((&self.socket).into(), to, meta)
    }

    fn rebind(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        let socket = ephemeral_socket(self.address.ip())?;
        // Tasks may be waiting for room. The first event ends that interest.
        sys::watch(
            registry,
            &socket,
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        (self.state, self.address) = (Self::configure(&socket)?, local_address(&socket)?);
        self.socket = socket;
        Ok(())
    }

    fn send(&mut self, transmit: &Datagrams<'_>, is_hello: bool) -> io::Result<()> {
        let (is_segmented, to) = (transmit.is_segmented(), transmit.destination.ip());
        self.latest_peer = Some(match self.latest_peer {
            Some((peer, batches)) if peer == to => (peer, batches.saturating_add(1)),
            _ => (to, 1),
        });
        if is_hello && self.fragments_hellos && self.address.is_ipv4() {
            let set = |udp: &Self, mode| {
                set_option(&udp.socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, mode)
            };
            set(self, libc::IP_PMTUDISC_DONT)?;
            let sent = self.send_once(transmit);
            return set(self, libc::IP_PMTUDISC_PROBE).and(sent);
        }
        if !is_segmented || self.can_segment {
            match self.send_once(transmit) {
                Err(error) if is_segmented && error.raw_os_error() == Some(libc::EIO) => {
                    tracing::info!(port = %self.address, "sending without segmentation offload: {error}");
                    self.can_segment = false;
                }
                sent => return sent,
            }
        }
        // If the socket fills up halfway, the batch is sent again, and the peer drops the repeats.
        transmit
            .contents
            .chunks(transmit.segment_len)
            .try_for_each(|contents| {
                self.send_once(&Datagrams {
                    contents,
                    ..*transmit
                })
            })
    }

    fn send_once(&self, transmit: &Datagrams<'_>) -> io::Result<()> {
        let mut may_repeat = true;
        while let Err(error) = transmit.send(&self.socket) {
            match error.raw_os_error() {
                Some(libc::EINVAL | libc::EIO | libc::EAGAIN | libc::ENOBUFS) => {}
                // An ICMP error for an earlier datagram fails the next call, whoever it is for.
                _ if std::mem::take(&mut may_repeat) => continue,
                _ => {}
            }
            return Err(error);
        }
        Ok(())
    }
}

pub struct Sockets {
    pub all: Slab<Udp>,
    /// The keys of the callers' ports.
    ports: Vec<usize>,
    max_ports: usize,
    /// The peers whose path a datagram was lately too big for.
    pub too_big_for: HashSet<IpAddr>,
}

impl Sockets {
    pub fn new(max_ports: usize) -> Self {
        Self {
            all: Slab::new(),
            ports: Vec::new(),
            max_ports,
            too_big_for: HashSet::new(),
        }
    }

    /// False if there is no room. Any other failure is a loss like one on the wire.
    pub fn send(&mut self, key: usize, transmit: &Datagrams<'_>, is_hello: bool) -> bool {
        let Err(error) = self.all[key].send(transmit, is_hello) else {
            return true;
        };
        // A segmented send that exceeds the device's MTU gives either.
        if let Some(libc::EMSGSIZE | libc::EINVAL) = error.raw_os_error() {
            self.too_big_for.insert(transmit.destination.ip());
        }
        error.kind() != ErrorKind::WouldBlock
    }

    /// Gives each caller's port that conflicts with `address` another number. Returns their keys.
    pub fn rebind(&mut self, address: SocketAddr, registry: &Registry) -> Vec<usize> {
        let rebind = |&key: &usize| {
            let udp = &mut self.all[key];
            let token = Source::Udp.token(key);
            overlap(udp.address, address) && udp.rebind(registry, token).is_ok()
        };
        self.ports.iter().copied().filter(rebind).collect()
    }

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
            usage: None,
            can_segment: true,
            fragments_hellos: false,
            waiting: Vec::new(),
            backlogged_since: None,
            read_until: None,
            message_len: 0,
            latest_peer: None,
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
    pub fn acquire(
        &mut self,
        source: IpAddr,
        taken: &[usize],
        registry: &Registry,
    ) -> io::Result<usize> {
        let is_free = |usage: &Usage| usage.subflows == 0 && !usage.is_retired;
        let key = match self.pick(source, taken, is_free) {
            Some(key) => key,
            None => (self.open_or_share(source, taken, self.max_ports / 2, registry))
                // A doubtful path is better than no connection.
                .or_else(|error| self.pick(source, taken, |_| true).ok_or(error))?,
        };
        self.share(key);
        Ok(key)
    }

    /// Puts one more subflow on a port.
    pub fn share(&mut self, key: usize) {
        self.update(key, |usage| usage.subflows += 1);
    }

    /// Gives up `taken[subflow]` for a new port, which is likely to mean a new path.
    pub fn move_subflow(&mut self, taken: &mut [usize], subflow: usize, registry: &Registry) {
        let old = taken[subflow];
        let source = self.all[old].address.ip();
        if let Ok(new) = self.open_or_share(source, taken, self.max_ports, registry) {
            self.share(new);
            self.update(old, |usage| usage.is_retired = true);
            self.release(old);
            taken[subflow] = new;
        }
    }

    pub fn release(&mut self, key: usize) {
        self.update(key, |usage| {
            usage.subflows -= 1;
            usage.last_used = Instant::now();
        });
    }

    /// Closes the ports that have long been unused. True if others are unused too.
    pub fn reap(&mut self, now: Instant) -> bool {
        let mut lingering = false;
        self.ports.retain(|&key| {
            let unused = self.all[key].usage.as_ref().filter(|it| it.subflows == 0);
            let expired = unused.map(|usage| usage.last_used + PORT_LINGER <= now);
            lingering |= expired == Some(false);
            expired != Some(true) || self.all.try_remove(key).is_none()
        });
        lingering
    }

    fn update(&mut self, key: usize, change: impl FnOnce(&mut Usage)) {
        self.all[key].usage.as_mut().map(change);
    }

    fn pick(
        &self,
        source: IpAddr,
        taken: &[usize],
        fits: impl Fn(&Usage) -> bool,
    ) -> Option<usize> {
        let fits = |key: &usize| {
            let udp = &self.all[*key];
            udp.address.ip() == source
                && udp.usage.as_ref().is_some_and(&fits)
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
        let shared = self.pick(source, taken, |usage| !usage.is_retired);
        if self.ports.len() >= max_ports {
            if let Some(key) = self.renew_retired(source, registry).or(shared) {
                return Ok(key);
            }
            // Every port is retired and still in use, as when a path has just failed.
            if self.ports.len() >= OVERDRAFT * self.max_ports {
                return Err(io::Error::other(
                    "all UDP ports of the pool lead to failed paths",
                ));
            }
        }
        self.open(source, registry)
            .or_else(|error| shared.ok_or(error))
    }

    /// Gives a new number to a retired port whose stragglers have had time to arrive.
    fn renew_retired(&mut self, source: IpAddr, registry: &Registry) -> Option<usize> {
        let is_spent = |usage: &Usage| {
            usage.is_retired && usage.subflows == 0 && usage.last_used.elapsed() > STRAGGLER_TIME
        };
        let key = self.pick(source, &[], is_spent)?;
        self.all[key]
            .rebind(registry, Source::Udp.token(key))
            .ok()?;
        self.update(key, |usage| usage.is_retired = false);
        Some(key)
    }

    fn open(&mut self, source: IpAddr, registry: &Registry) -> io::Result<usize> {
        let key = self.add(ephemeral_socket(source)?, registry)?;
        self.all[key].usage = Some(Usage {
            subflows: 0,
            last_used: Instant::now(),
            is_retired: false,
        });
        self.ports.push(key);
        Ok(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_pool_hands_out_no_retired_port() -> io::Result<()> {
        let (poll, source) = (mio::Poll::new()?, IpAddr::from([127, 0, 0, 1]));
        let (mut sockets, mut retired) = (Sockets::new(8), HashSet::new());
        let mut subflows = [0; 16];
        for subflow in &mut subflows {
            *subflow = sockets.acquire(source, &[], poll.registry())?;
        }
        for subflow in subflows.chunks_mut(1).take(12) {
            retired.insert(subflow[0]);
            sockets.move_subflow(subflow, 0, poll.registry());
            let new = sockets.acquire(source, &[], poll.registry())?;
            for key in [subflow[0], new] {
                assert!(
                    sockets.all[key]
                        .usage
                        .as_ref()
                        .is_some_and(|it| !it.is_retired)
                );
            }
        }
        assert!(retired.len() >= 4 && sockets.ports.len() >= 8);
        Ok(())
    }
}
