//! A worker's share of a listening UDP port: who may call, and where calls go.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use socket2::Socket;
use uno_control::sys::set_option;
use uno_control::{Profile, RELAYED_TTL};
use uno_proto::{Connection, ConnectionId, Incoming, Listener, Reason};

use super::link::{Link, Outlet};
use super::pump::Pump;
use super::receive::Envelope;
use super::report::Goodput;
use super::stream::Stream;
use super::{Context, Source, Task, Worker, udp};
use crate::host::{local_address, start_connect, tcp_socket};
use crate::profile;
use crate::shared::lock;
use crate::sys::socket::set_ip_option;

/// Some servers trust callers from below this port, which only root can bind. Any
/// user can write such a port into a greeting, so that claim is not passed on.
const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

/// What stands behind a port.
#[derive(Clone, PartialEq, Eq)]
pub struct Service {
    pub profile: Profile,
    pub target: Target,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Target {
    /// The shimmed listeners with these cookies, and nothing else that has the port.
    Listeners(Vec<u64>),
    /// Whatever listens at this address, or else at the one that was called.
    Exposed(Option<SocketAddr>),
}

pub struct Port {
    /// The listening socket, or else those that [`Worker::linger`] opened.
    pub sockets: Vec<usize>,
    pub service: Arc<Service>,
    /// False when the port only sees its connections out.
    pub is_open: bool,
    listener: Listener,
    /// Callers choose their ids, so this keeps the default hasher.
    pub tasks: HashMap<ConnectionId, usize>,
}

impl Worker {
    /// Starts or goes on listening at `address`. `socket` replaces the port's sockets.
    pub fn serve(
        &mut self,
        address: SocketAddr,
        service: Arc<Service>,
        socket: Option<Socket>,
    ) -> io::Result<()> {
        let config = profile::config(
            &service.profile,
            &self.cx.shared,
            self.cx.shared.workers.len(),
        );
        let listener = Listener::new(config, Instant::now()).map_err(io::Error::other)?;
        if let Some(port) = self.cx.ports.get_mut(&address) {
            if port.service.profile != service.profile {
                port.listener = listener;
            }
            (port.service, port.is_open) = (service, true);
        } else {
            let port = Port {
                sockets: Vec::new(),
                service,
                is_open: true,
                listener,
                tasks: HashMap::new(),
            };
            self.cx.ports.insert(address, port);
        }
        socket.map_or(Ok(()), |socket| self.cx.add_to_port(address, socket))
    }

    /// Takes no more callers at `address`. True while it has connections.
    pub fn stop_serving(&mut self, address: SocketAddr) -> bool {
        self.cx.ports.get_mut(&address).is_some_and(|port| {
            port.is_open = false;
            !port.tasks.is_empty()
        })
    }

    /// Closes the port's sockets, and forgets it unless it has connections.
    pub fn vacate(&mut self, address: SocketAddr) {
        if !self.stop_serving(address) {
            let port = self.cx.ports.remove(&address);
            self.close_sockets(port.map(|port| port.sockets));
        } else {
            let sockets = self
                .cx
                .ports
                .get_mut(&address)
                .map(|port| std::mem::take(&mut port.sockets));
            self.close_sockets(sockets);
        }
    }

    fn close_sockets(&mut self, keys: Option<Vec<usize>>) {
        for key in keys.into_iter().flatten() {
            for task in self.cx.sockets.remove(key) {
                self.wake(task);
            }
        }
    }

    /// Keeps a vacated port's connections alive beside a program that binds it: a
    /// connected socket for each subflow takes precedence over the program's.
    /// True if there are any.
    pub fn linger(&mut self, address: SocketAddr) -> bool {
        let tasks = self
            .cx
            .ports
            .get(&address)
            .into_iter()
            .flat_map(|port| port.tasks.values());
        let mut subflows = BTreeSet::new();
        for &task in tasks {
            if let Task::Link(link) = &self.tasks[task].task {
                let ports = link
                    .connection
                    .stats()
                    .subflows
                    .into_iter()
                    .map(|s| s.remote_port);
                let known = ports.filter(|&port| port != 0);
                subflows.extend(
                    known.map(|port| (link.local, SocketAddr::new(link.remote.ip(), port))),
                );
            }
        }
        for &(local, remote) in &subflows {
            // A subflow without a socket is a dead path, which the transport survives.
            let _ = udp::socket(local).and_then(|socket| {
                socket.set_reuse_address(true)?;
                socket.bind(&local.into())?;
                socket.connect(&remote.into())?;
                self.cx.add_to_port(address, socket)
            });
        }
        !subflows.is_empty()
    }

    /// Handles a datagram at the port `address` that belongs to no connection.
    pub(super) fn on_stranger(
        &mut self,
        address: SocketAddr,
        envelope: Envelope,
        datagram: &mut [u8],
        now: Instant,
    ) {
        let cx = &mut self.cx;
        let Some(port) = cx.ports.get_mut(&address) else {
            return;
        };
        let called = SocketAddr::new(envelope.to, address.port());
        let service = &*port.service;
        let admit = |from: SocketAddr| {
            let mut is_listening = || match &service.target {
                Target::Listeners(cookies) => {
                    let found = cx.tcp_table.cookie(called, SocketAddr::new(called.ip(), 0));
                    found.is_ok_and(|found| found.is_some_and(|cookie| cookies.contains(&cookie)))
                }
                Target::Exposed(_) => true,
            };
            let verdict = if !service.profile.peers.contains(from.ip()) || called.ip().is_loopback()
            {
                Err(Reason::Forbidden)
            } else if !port.is_open || !is_listening() {
                Err(Reason::NoListener)
            } else if cx.shared.is_full() {
                Err(Reason::Busy)
            } else {
                let path = cx.host.path(Some(called.ip()), from);
                path.map(|path| path.route(&service.profile))
                    .or(Err(Reason::Busy))
            };
            cx.totals.refused += u64::from(verdict.is_err());
            verdict
        };
        match port
            .listener
            .handle_datagram(now, envelope.from, envelope.ecn, datagram, admit)
        {
            Incoming::Nothing => {}
            Incoming::Reply(contents) => {
                if let Some(&key) = port.sockets.first() {
                    cx.sockets.all[key].send(&quinn_udp::Transmit {
                        destination: envelope.from,
                        ecn: None,
                        contents,
                        segment_size: None,
                        src_ip: Some(called.ip()),
                    });
                }
            }
            Incoming::Connection(connection) => {
                let (task, service) = (self.tasks.vacant_key(), Arc::clone(&port.service));
                port.tasks.insert(connection.id(), task);
                let link = accept(cx, task, connection, &service, [address, called], now);
                self.spawn(Task::Link(link));
            }
        }
    }
}

impl Context {
    fn add_to_port(&mut self, address: SocketAddr, socket: Socket) -> io::Result<()> {
        let key = self.sockets.add(socket, &self.registry)?;
        self.sockets.all[key].port = Some(address);
        self.note_buffer_size(key);
        self.ports
            .entry(address)
            .and_modify(|port| port.sockets.push(key));
        Ok(())
    }
}

/// Connects a proven caller to the program.
fn accept(
    cx: &mut Context,
    task: usize,
    mut connection: Box<Connection>,
    service: &Service,
    [port, called]: [SocketAddr; 2],
    now: Instant,
) -> Link {
    let mut remote = connection.remote();
    let claimed = connection
        .greeting()
        .first_chunk()
        .map(|&port| u16::from_be_bytes(port));
    if let Some(claimed @ FIRST_UNPRIVILEGED_PORT..) = claimed {
        remote.set_port(claimed);
    }
    let pump = cx.shared.take_slot().ok_or(Reason::Busy).and_then(|slot| {
        let socket = match service.target {
            Target::Listeners(_) => connect_to_listener(cx, called, remote),
            Target::Exposed(target) => connect_from(None, target.unwrap_or(called), |_| Ok(())),
        };
        let stream =
            socket.and_then(|socket| Stream::local(socket, &cx.registry, Source::Near.token(task)));
        stream
            .map(|stream| Pump::new(stream, slot))
            .or(Err(Reason::NoListener))
    });
    cx.totals.accepted += 1;
    let pump = pump.map_err(|reason| connection.reset(now, reason)).ok();
    Link {
        connection,
        outlet: Outlet::Port(port),
        local: called,
        remote,
        keyed: service.profile.key.is_some(),
        call: None,
        pump,
        goodput: Goodput::new(now),
        unsent: None,
    }
}

/// Connects from the called address to itself, not from loopback: a process without
/// the shim that inherits the socket should not take the caller for localhost.
fn connect_to_listener(cx: &Context, called: SocketAddr, remote: SocketAddr) -> io::Result<Socket> {
    // The program may accept, and ask for the origin, before `connect` has returned.
    let mut origins = lock(&cx.shared.origins);
    let socket = connect_from(Some(called.ip()), called, |socket| {
        let names = [libc::IP_TTL, libc::IPV6_UNICAST_HOPS];
        set_ip_option(socket, called, names, RELAYED_TTL.into())
    })?;
    origins.insert((local_address(&socket)?, called), remote);
    Ok(socket)
}

fn connect_from(
    source: Option<IpAddr>,
    to: SocketAddr,
    prepare: impl FnOnce(&Socket) -> io::Result<()>,
) -> io::Result<Socket> {
    let socket = tcp_socket(to)?;
    prepare(&socket)?;
    if let Some(source) = source {
        set_option(&socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    start_connect(&socket, to)?;
    // With nobody listening, an ephemeral port can meet itself.
    if local_address(&socket)? == to {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(socket)
}
