//! The relay's connections to the servers on this host.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::Socket;
use uno_control::RELAYED_TTL;

use crate::error::Context;
use crate::host::{local_address, local_socket, start_connect, unspecified};
use crate::local_ports::MAX_ATTEMPTS;
use crate::shared::{LocalLeg, Shared};
use crate::syn_probe::SynProbe;
use crate::sync::{await_loopback, lock};
use crate::sys::netlink::{TcpSocket, TcpState, TcpTable};
use crate::sys::socket::set_ttl;

/// A lookup finds one of a group of `SO_REUSEPORT` listeners, chosen by the caller's
/// port. This many lookups are taken to show all of them.
const GROUP_LOOKUPS: u16 = 64;
/// How long the answer holds that a group is all shimmed, and that the firewall lets the relay in.
const GROUP_LIFETIME: Duration = Duration::from_millis(100);
const FIREWALL_LIFETIME: Duration = Duration::from_secs(2);
const FULL: TcpState = TcpState::Listening { is_full: true };
const LOOPBACK_WAIT: Duration = Duration::from_millis(30);

/// The listeners at `address`, with repeats. It ends at once if there are none.
pub fn listeners_at(
    table: &mut TcpTable,
    address: SocketAddr,
) -> impl Iterator<Item = io::Result<TcpSocket>> {
    let from = move |port| SocketAddr::new(address.ip(), port);
    (0..GROUP_LOOKUPS).map_while(move |port| table.find(address, from(port)).transpose())
}

/// Whether the listeners at `address` that are `ours` have room in an accept queue. `None` if
/// there are none.
pub fn has_room(
    table: &mut TcpTable,
    address: SocketAddr,
    ours: impl FnMut(&TcpSocket) -> bool,
) -> Option<bool> {
    /// A lone listener answers every lookup, and must not cost them all.
    const LOOKUPS: usize = 4;
    let mut found = listeners_at(table, address)
        .flatten()
        .filter(ours)
        .take(LOOKUPS)
        .peekable();
    found.peek()?;
    Some(found.any(|listener| listener.state != FULL))
}

/// What a worker has lately found out about the servers behind one UDP port.
#[derive(Default)]
pub struct Servers {
    all_shimmed: Option<(Instant, bool)>,
    reachable: Option<(Instant, bool)>,
    /// The TOS byte of the shimmed listener that was last seen.
    pub traffic_class: u8,
}

impl Servers {
    /// Like [`has_room`], for the shimmed listeners with these `cookies`.
    pub fn have_room(
        &mut self,
        table: &mut TcpTable,
        cookies: &[u64],
        called: SocketAddr,
    ) -> Option<bool> {
        has_room(table, called, |found| {
            let is_shimmed = cookies.contains(&found.cookie);
            if is_shimmed {
                self.traffic_class = found.traffic_class;
            }
            is_shimmed
        })
    }

    /// False if the firewall keeps this host's own connections from the listener at `called`.
    pub fn is_reachable(&mut self, table: &mut TcpTable, called: SocketAddr) -> bool {
        cached(&mut self.reachable, FIREWALL_LIFETIME, || {
            let Ok(probe) = SynProbe::start(called.ip(), called, 0) else {
                return true;
            };
            // A listener with a full queue ignores a SYN too.
            let mut answer = None;
            await_loopback(LOOPBACK_WAIT, || {
                let mut listeners = listeners_at(table, called).flatten();
                answer = (probe.answer().map(|answer| answer.is_ok()))
                    .or_else(|| listeners.any(|found| found.state == FULL).then_some(true));
                answer.is_some()
            });
            answer == Some(true)
        })
    }

    /// Connects to one of the shimmed listeners with these `cookies`, for the caller `remote`.
    ///
    /// The connection is from the called address, not from loopback: a process without the
    /// shim that inherits the socket should not take the caller for localhost. Its port is
    /// one that the kernel maps to a shimmed member of an `SO_REUSEPORT` group.
    ///
    /// A full accept queue gives `WouldBlock`. The kernel might drop the handshake's last segment,
    /// and later reset a connection that has taken bytes.
    pub fn connect(
        &mut self,
        shared: &Shared,
        table: &mut TcpTable,
        cookies: &[u64],
        [called, remote]: [SocketAddr; 2],
    ) -> io::Result<(Socket, Arc<LocalLeg>)> {
        let is_shimmed = |found: TcpSocket| cookies.contains(&found.cookie);
        // The program may accept, and ask for the origin, before `connect` has returned.
        let mut unaccepted = lock(&shared.unaccepted);
        if self.have_room(table, cookies, called) == Some(false) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let socket = connect_from(shared, called.ip(), called, |socket, from, is_reused| {
            set_ttl(socket, called, RELAYED_TTL)?;
            let found = table.find(called, from)?;
            let found = found.ok_or(ErrorKind::ConnectionRefused)?;
            Ok(match found.state {
                _ if is_reused && unaccepted.contains_key(&(from, called)) => false,
                TcpState::Listening { is_full } => !is_full && is_shimmed(found),
                // This entry hides which listener would be chosen.
                TcpState::TimeWait => cached(&mut self.all_shimmed, GROUP_LIFETIME, || {
                    listeners_at(table, called).flatten().all(is_shimmed)
                }),
                TcpState::Writable | TcpState::Closing => false,
            })
        })?;
        let leg = shared.add_leg([called, local_address(&socket)?], remote, 0);
        // The program reports the other options when it accepts.
        lock(&leg.options).traffic_class = self.traffic_class;
        unaccepted.insert((leg.relay, called), Arc::clone(&leg));
        Ok((socket, leg))
    }
}

fn cached(
    slot: &mut Option<(Instant, bool)>,
    lifetime: Duration,
    find: impl FnOnce() -> bool,
) -> bool {
    slot.take_if(|(at, _)| at.elapsed() > lifetime);
    let dated = || {
        let answer = find();
        (Instant::now(), answer)
    };
    slot.get_or_insert_with(dated).1
}

/// Connects to a server that `uno forward` exposes. A full accept queue gives `WouldBlock`.
pub fn connect_exposed(
    shared: &Shared,
    table: &mut TcpTable,
    to: SocketAddr,
) -> io::Result<Socket> {
    if has_room(table, to, |_| true) == Some(false) {
        return Err(ErrorKind::WouldBlock.into());
    }
    connect_from(shared, unspecified(to), to, |_, _, _| Ok(true))
}

/// Tries source ports until one connects. `prepare` gets each bound socket, its address, and
/// whether the relay chose the port, and may turn it down.
fn connect_from(
    shared: &Shared,
    source: IpAddr,
    to: SocketAddr,
    mut prepare: impl FnMut(&Socket, SocketAddr, bool) -> io::Result<bool>,
) -> io::Result<Socket> {
    let (now, open) = (Instant::now(), shared.connections() as usize);
    let mut attempt = |port| {
        let socket = local_socket(to)?;
        socket.set_reuse_address(true)?;
        socket.bind(&SocketAddr::new(source, port).into())?;
        let from = local_address(&socket)?;
        // With nobody listening, a socket can connect to itself.
        if from.port() == to.port() || !prepare(&socket, from, port != 0)? {
            return Err(ErrorKind::AddrInUse.into());
        }
        start_connect(&socket, to)?;
        lock(&shared.local_ports).on_used(from.port(), now);
        io::Result::Ok(socket)
    };
    for number in 0..MAX_ATTEMPTS {
        let port = lock(&shared.local_ports).candidate(number, open, now);
        match attempt(port) {
            Err(e) if matches!(e.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable) => {}
            result => return result.context(format_args!("cannot connect to the server at {to}")),
        }
    }
    let why = format!("no source port leads to the server at {to}");
    Err(io::Error::new(ErrorKind::AddrInUse, why))
}
