//! A worker's share of a listening UDP port: who may call, and where calls go.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use socket2::Socket;
use uno_control::FIRST_UNPRIVILEGED_PORT;
use uno_proto::{Connection, Incoming, Listener, Reason};

use super::context::{Context, Port, Service, Target};
use super::goodput::Goodput;
use super::link::{Link, Outlet};
use super::pump::Pump;
use super::stream::Stream;
use super::tasks::{Task, Worker};
use super::token::Source;
use super::udp::{self, Envelope};
use crate::error::Context as _;
use crate::profile;
use crate::servers::{self, Servers};
use crate::shared::LocalLeg;
use crate::sync::lock;

impl Worker {
    /// Starts or goes on listening at `address`. `socket` replaces the port's sockets.
    pub fn serve(
        &mut self,
        address: SocketAddr,
        service: Arc<Service>,
        socket: Option<Socket>,
    ) -> io::Result<()> {
        let config = profile::config(&service.profile, &self.cx.shared, self.workers.len());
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
                servers: Servers::default(),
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

    /// Moves this worker's subflows off the ports that conflict with `address`.
    pub fn move_subflows_off(&mut self, address: SocketAddr) {
        let moved = self.cx.sockets.rebind(address, &self.cx.registry);
        if moved.is_empty() {
            return;
        }
        for task in self.calls.values().copied().collect::<Vec<_>>() {
            if let Task::Link(Link {
                connection,
                outlet: Outlet::Subflows(ports),
                ..
            }) = &mut self.tasks[task].task
                && ports.iter().any(|key| moved.contains(key))
            {
                connection.handle_port_change();
                self.wake(task);
            }
        }
    }

    /// Handles a datagram at the port `address` that belongs to no connection.
    pub(super) fn on_new_caller(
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
                    let mut found = servers::listeners_at(&mut cx.tcp_table, called).flatten();
                    found.any(|listener| cookies.contains(&listener.cookie))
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
                // The test is worth its cost only where the caller can fall back.
                let is_blocked = service.profile.fallback
                    && matches!(service.target, Target::Listeners(_))
                    && !port.servers.is_reachable(&mut cx.tcp_table, called);
                let path = match is_blocked {
                    true => Err(io::Error::other(format!(
                        "this host's firewall blocks TCP from the relay to {called}"
                    ))),
                    false => cx
                        .host
                        .path(Some(called.ip()), from)
                        .context("no route back to the caller"),
                };
                path.map(|path| path.route(&service.profile))
                    .map_err(|error| {
                        lock(&cx.shared.history).record_failure(from, error);
                        Reason::Busy
                    })
            };
            if let Err(reason) = verdict {
                cx.totals.refused += 1;
                tracing::debug!(%from, %called, "refused a caller: {reason}");
            }
            verdict
        };
        match port
            .listener
            .handle_datagram(now, envelope.from, envelope.ecn, datagram, admit)
        {
            Incoming::Nothing => {}
            Incoming::Reply(contents) => {
                if let Some(&key) = port.sockets.first() {
                    let reply = quinn_udp::Transmit {
                        destination: envelope.from,
                        ecn: None,
                        contents,
                        segment_size: None,
                        src_ip: Some(called.ip()),
                    };
                    cx.sockets.send(key, &reply, false);
                }
            }
            Incoming::Connection(connection) => {
                let (task, service) = (self.tasks.vacant_key(), Arc::clone(&port.service));
                port.tasks.insert(connection.id(), task);
                let (link, leg) = accept(cx, task, connection, &service, [address, called], now);
                self.spawn(Task::Link(link), leg);
            }
        }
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
) -> (Link, Option<Arc<LocalLeg>>) {
    let mut remote = connection.remote();
    let claimed = connection
        .greeting()
        .first_chunk()
        .map(|&port| u16::from_be_bytes(port));
    // Some servers trust callers from a privileged port. Any user can write such a port
    // into a greeting, so that claim is not passed on.
    if let Some(claimed @ FIRST_UNPRIVILEGED_PORT..) = claimed {
        remote.set_port(claimed);
    }
    tracing::debug!(id = %connection.id(), local = %called, %remote, "accepted");
    let mut leg = None;
    let mut open = || {
        let slot = cx.shared.take_slot();
        let slot = slot.ok_or_else(|| io::Error::other(Reason::Busy.to_string()))?;
        let socket = match (&service.target, cx.ports.get_mut(&port)) {
            (Target::Listeners(cookies), Some(Port { servers, .. })) => {
                let (socket, local_leg) =
                    servers.connect(&cx.shared, &mut cx.tcp_table, cookies, [called, remote])?;
                leg = Some(local_leg);
                socket
            }
            (Target::Listeners(_), None) => return Err(io::ErrorKind::ConnectionRefused.into()),
            (Target::Exposed(to), _) => servers::connect_exposed(&cx.shared, to.unwrap_or(called))?,
        };
        let stream = Stream::local(socket, &cx.registry, Source::Near.token(task))?;
        Ok(Pump::new(stream, slot))
    };
    let pump = open().map_err(|error: io::Error| {
        // A listener that has just closed resets its callers under TCP too.
        if error.kind() == io::ErrorKind::ConnectionRefused {
            return connection.reset(now, Reason::NoListener);
        }
        lock(&cx.shared.history).record_failure(remote, error);
        connection.reset(now, Reason::Busy);
    });
    cx.totals.accepted += 1;
    let link = Link {
        connection,
        outlet: Outlet::Port(port),
        local: called,
        remote,
        keyed: service.profile.key.is_some(),
        call: None,
        pump: pump.ok(),
        goodput: Goodput::new(now),
        unsent: None,
    };
    (link, leg)
}
