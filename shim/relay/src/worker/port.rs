//! A worker's share of a listening UDP port: who may call, and where calls go.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use socket2::Socket;
use uno_config::Ends;
use uno_control::{FIRST_UNPRIVILEGED_PORT, Profile};
use uno_proto::{Admission, Connection, Incoming, Reason};

use super::arrival::Arrival;
use super::context::{Context, Port, Service, Target};
use super::link::{Link, Outlet};
use super::site_listeners::SiteListeners;
use super::tasks::{Task, Worker};
use super::udp::{self, Envelope};
use crate::error::Context as _;
use crate::host::{Host, Path};
use crate::servers::{self, Servers};
use crate::sites::traffic_class;
use crate::sync::lock;
use crate::sys::datagrams::Datagrams;

impl Worker {
    /// Starts or goes on listening at `address`, perhaps as its only worker. `socket` replaces the
    /// port's sockets.
    pub fn serve(
        &mut self,
        (address, is_alone): (SocketAddr, bool),
        service: Arc<Service>,
        socket: Option<Socket>,
    ) -> io::Result<()> {
        if let Some(port) = self.cx.ports.get_mut(&address) {
            if port.service.profile != service.profile {
                port.listeners = SiteListeners::default();
            }
            (port.service, port.is_open, port.is_alone) = (service, true, is_alone);
        } else {
            let port = Port {
                sockets: Vec::new(),
                service,
                is_open: true,
                is_alone,
                listeners: SiteListeners::default(),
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
        let (service, ends) = (&*port.service, Ends::incoming(called, envelope.from.ip()));
        let workers = (
            &*cx.shared,
            if port.is_alone { 1 } else { self.workers.len() },
        );
        let (listener, profile) = match port.listeners.get(&service.profile, ends, workers, now) {
            Ok(found) => found,
            Err(error) => return lock(&cx.shared.history).record_failure(envelope.from, error),
        };
        let policy = service.profile.policy(ends);
        let has_waited = uno_proto::is_late_hello(datagram);
        let overtakes = || lock(&cx.shared.overflow).admits(address, has_waited, now);
        let admit = |from: SocketAddr| {
            let mut has_room = |table: &mut _| match &service.target {
                Target::Listeners(cookies) => port.servers.have_room(table, cookies, called),
                Target::Exposed(to) => {
                    servers::has_room(table, to.unwrap_or(called), |_| true).or(Some(true))
                }
            };
            // A port that is exposed by name needs no listing.
            let is_peer = profile.peers.contains(from.ip())
                && (policy.is_carried || matches!(service.target, Target::Exposed(_)));
            let reason = if !is_peer || called.ip().is_loopback() {
                Reason::Forbidden
            } else {
                match port.is_open.then(|| has_room(&mut cx.tcp_table)).flatten() {
                    None => Reason::NoListener,
                    Some(has_room) if !overtakes().unwrap_or(has_room) => return Admission::Defer,
                    Some(_) if cx.shared.is_full() => Reason::Busy,
                    Some(_) => {
                        // The test is worth its cost only where the caller can fall back.
                        let is_blocked = profile.fallback
                            && matches!(service.target, Target::Listeners(_))
                            && !port.servers.is_reachable(&mut cx.tcp_table, called);
                        match way_back(&mut cx.host, [called, from], is_blocked) {
                            Ok(path) => return Admission::Admit(path.route(profile)),
                            Err(error) => lock(&cx.shared.history).record_failure(from, error),
                        }
                        Reason::Busy
                    }
                }
            };
            cx.ledger.account(policy.name()).totals.refused += 1;
            tracing::debug!(%from, %called, "refused a caller: {reason}");
            Admission::Refuse(reason)
        };
        let incoming =
            listener.handle_datagram_with(now, envelope.from, envelope.ecn, datagram, admit);
        // As in TCP, the answer to a call and all that follows have the listener's DSCP.
        let class = port.servers.traffic_class;
        match incoming {
            Incoming::Nothing => {}
            Incoming::Reply(contents) => {
                if let Some(&key) = port.sockets.first() {
                    let reply = Datagrams {
                        traffic_class: traffic_class(class, policy.egress.dscp),
                        ..Datagrams::reply(called.ip(), envelope.from, contents)
                    };
                    cx.sockets.send(key, &reply, false);
                }
            }
            Incoming::Connection(connection) => {
                port.tasks.insert(connection.id(), self.tasks.vacant_key());
                let profile = Arc::clone(profile);
                let mut link = accept(cx, connection, &profile, [address, called], now);
                link.patience.options.traffic_class = class;
                self.spawn(Task::Link(link));
            }
        }
    }
}

fn way_back(
    host: &mut Host,
    [called, from]: [SocketAddr; 2],
    is_blocked: bool,
) -> io::Result<Path> {
    if is_blocked {
        let why = format!("this host's firewall blocks TCP from the relay to {called}");
        return Err(io::Error::other(why));
    }
    host.path(Some(called.ip()), from)
        .context("no route back to the caller")
}

/// Takes a proven caller in.
fn accept(
    cx: &mut Context,
    connection: Box<Connection>,
    profile: &Profile,
    [port, called]: [SocketAddr; 2],
    now: Instant,
) -> Link {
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
    let mut link = Link::new(
        connection,
        Outlet::Port(port),
        [called, remote],
        profile,
        &cx.shared,
        now,
    );
    cx.totals(&link.site.name).accepted += 1;
    match cx.shared.take_slot() {
        Some(slot) => link.arrival = Some((Arrival::new(port, now), slot)),
        None => {
            lock(&cx.shared.history).record_failure(remote, Reason::Busy);
            link.connection.reset(now, Reason::Busy);
        }
    }
    link
}
