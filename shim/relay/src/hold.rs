//! Keeps a program's `connect` pending, then completes or fails it.
//!
//! The program's SYN goes to a listener that drops it for its TTL, which leaves the
//! socket in SYN-SENT. A second socket on the listener's address then connects *to
//! the program*: TCP's simultaneous open. None of this needs a privilege, or a copy
//! of the program's descriptor.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::Socket;
use uno_control::HOLD_MIN_TTL;

use crate::error::Context;
use crate::host::{bind_any_port, local_address, local_socket, start_connect, tcp_socket};
use crate::recent::Recent;
use crate::syn_probe::SynProbe;
use crate::sync::await_loopback;
use crate::sys::netlink::TcpTable;
use crate::sys::socket::{set_ip_option, set_ttl};

/// TCP has a whole range of source ports for each destination, and so has each hold address.
/// This many are more than a relay's connections and their TIME-WAIT entries can fill.
const HOLDS_PER_SOURCE: usize = 32;
/// Destinations whose hold address is remembered.
const DESTINATIONS: usize = 4096;
/// How long a segment over loopback may take before it counts as dropped.
const LOOPBACK_WAIT: Duration = Duration::from_millis(60);
/// A change of the firewall is noticed within this time.
const TEST_INTERVAL: Duration = Duration::from_secs(2);

/// The listeners at which programs' connections wait.
pub struct Holds {
    sources: HashMap<IpAddr, Source>,
    /// A destination keeps its hold address, so that no two connections to it share a port.
    assigned: Recent<(IpAddr, SocketAddr), SocketAddr>,
    table: TcpTable,
}

#[derive(Default)]
struct Source {
    listeners: Vec<Socket>,
    next: usize,
    /// When the self-test last ran, and whether it passed.
    tested: Option<(Instant, bool)>,
}

impl Holds {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            sources: HashMap::new(),
            assigned: Recent::new(DESTINATIONS),
            table: TcpTable::new()?,
        })
    }

    /// Where a connection from `source` to `remote` waits.
    pub fn address(&mut self, source: IpAddr, remote: SocketAddr) -> io::Result<SocketAddr> {
        let hold = match self.assigned.remove(&(source, remote)) {
            Some(hold) => hold,
            None => self.sources.entry(source).or_default().next_hold(source)?,
        };
        self.assigned.insert((source, remote), hold);
        Ok(hold)
    }

    /// Fails if a connection that waits at `hold` could not be completed.
    pub fn check(&mut self, hold: SocketAddr) -> io::Result<()> {
        let tested = &mut self.sources.entry(hold.ip()).or_default().tested;
        tested.take_if(|(at, _)| at.elapsed() > TEST_INTERVAL);
        let test = || {
            // A lack of descriptors or ports says nothing of the firewall.
            let has_passed = self_test(hold, &mut self.table).unwrap_or(true);
            (Instant::now(), has_passed)
        };
        match tested.get_or_insert_with(test) {
            (_, true) => Ok(()),
            (_, false) => Err(io::Error::other(format!(
                "this host's firewall blocks TCP from {} to itself",
                hold.ip()
            ))),
        }
    }
}

impl Source {
    fn next_hold(&mut self, source: IpAddr) -> io::Result<SocketAddr> {
        if self.listeners.len() < HOLDS_PER_SOURCE {
            match listen(source).context("cannot open a hold address") {
                Ok(listener) => self.listeners.push(listener),
                Err(error) if self.listeners.is_empty() => return Err(error),
                Err(_) => {}
            }
        }
        let hold = local_address(&self.listeners[self.next % self.listeners.len()]);
        self.next += 1;
        hold
    }
}

fn listen(source: IpAddr) -> io::Result<Socket> {
    let address = SocketAddr::new(source, 0);
    let socket = tcp_socket(address)?;
    bind_any_port(&socket, source)?;
    // Set after `bind`, which would otherwise be free to share another listener's port.
    socket.set_reuse_port(true)?;
    let names = [libc::IP_MINTTL, libc::IPV6_MINHOPCOUNT];
    set_ip_option(&socket, address, names, HOLD_MIN_TTL.into())?;
    socket.listen(0)?;
    Ok(socket)
}

/// Holds and completes a connection of the relay's own. True if that works.
fn self_test(hold: SocketAddr, table: &mut TcpTable) -> io::Result<bool> {
    let socket = tcp_socket(hold)?;
    socket.set_linger(Some(Duration::ZERO))?;
    set_ttl(&socket, hold, HOLD_MIN_TTL - 1)?;
    start_connect(&socket, hold)?;
    let held = Held {
        cookie: socket.cookie()?,
        local: local_address(&socket)?,
        hold,
    };
    if !held.is_waiting(table) {
        return Ok(false);
    }
    let counterpart = held.complete()?;
    counterpart.set_linger(Some(Duration::ZERO))?;
    Ok(await_loopback(LOOPBACK_WAIT, || socket.peer_addr().is_ok()))
}

/// A program's pending socket.
#[derive(Clone, Copy)]
pub struct Held {
    pub cookie: u64,
    pub local: SocketAddr,
    pub hold: SocketAddr,
}

impl Held {
    /// False once the program has closed it, even if a new socket has its port.
    pub fn is_waiting(&self, table: &mut TcpTable) -> bool {
        table
            .cookie(self.local, self.hold)
            .is_ok_and(|found| found == Some(self.cookie))
    }

    /// Connects one that has just been found waiting, and returns the relay's end.
    pub fn complete(&self) -> io::Result<Socket> {
        let socket = self.counterpart()?;
        start_connect(&socket, self.local)?;
        Ok(socket)
    }

    /// Fails it with `ECONNRESET`, without its ever having been writable.
    ///
    /// A SYN moves it to SYN-RECEIVED, and its answer is met with a reset in place of the
    /// ACK. Each segment is one that connection tracking expects.
    pub fn reset(&self, table: &mut TcpTable) -> io::Result<()> {
        if self.is_waiting(table) {
            let probe = SynProbe::start_on(self.counterpart()?, self.local)?;
            await_loopback(LOOPBACK_WAIT, || probe.answer().is_some());
        }
        Ok(())
    }

    fn counterpart(&self) -> io::Result<Socket> {
        let socket = local_socket(self.hold)?;
        socket.set_reuse_port(true)?;
        socket.bind(&self.hold.into())?;
        Ok(socket)
    }
}
