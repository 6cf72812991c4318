//! One UnoRC connection, with its sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use quinn_udp::EcnCodepoint;
use uno_proto::{Connection, Event, Reason, Transmit};

use super::caller::Call;
use super::context::Context;
use super::goodput::Goodput;
use super::pump::Pump;
use super::turn::{Next, TURN_BYTES};
use crate::error::Context as _;
use crate::profile;
use crate::sync::lock;

/// How often a connection's timers run while its socket is full.
const BLOCKED_RETRY: Duration = Duration::from_millis(1);

/// The sockets that a connection's datagrams leave by.
pub enum Outlet {
    /// A caller has a port for each subflow.
    Subflows(Vec<usize>),
    /// A listener answers from the port that was called.
    Port(SocketAddr),
}

pub struct Link {
    pub connection: Box<Connection>,
    pub outlet: Outlet,
    /// The two programs' addresses.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub keyed: bool,
    /// Present during a caller's handshake.
    pub call: Option<Box<Call>>,
    /// Present while the program's socket is open.
    pub pump: Option<Pump>,
    pub goodput: Goodput,
    /// What a full socket did not take.
    pub unsent: Option<Box<(Transmit, Vec<u8>)>>,
}

impl Link {
    /// Starts a handshake.
    pub fn call(
        call: Box<Call>,
        cx: &mut Context,
        now: Instant,
    ) -> Result<Self, (Box<Call>, io::Error)> {
        let config = profile::config(&call.profile, &cx.shared, 1);
        let (route, greeting) = (
            call.path.route(&call.profile),
            call.local.port().to_be_bytes(),
        );
        let started = Connection::connect(config, now, call.remote, route, &greeting)
            .map_err(io::Error::other)
            .and_then(|connection| {
                let ports = acquire_ports(cx, call.local.ip(), connection.subflows());
                Ok((connection, ports.context("cannot open a UDP port")?))
            });
        let (connection, ports) = match started {
            Ok(started) => started,
            Err(error) => return Err((call, error)),
        };
        Ok(Self {
            connection: Box::new(connection),
            outlet: Outlet::Subflows(ports),
            local: call.local,
            remote: call.remote,
            keyed: call.profile.key.is_some(),
            call: Some(call),
            pump: None,
            goodput: Goodput::new(now),
            unsent: None,
        })
    }

    /// One turn of work.
    pub fn run(&mut self, cx: &mut Context, task: usize, now: Instant) -> Next {
        if self.connection.poll_timeout().is_some_and(|at| at <= now) {
            self.connection.handle_timeout(now);
            if !self.connection.is_established()
                && let Some(call) = self.call.take_if(|call| call.is_overdue(cx, now))
            {
                return Next::HandshakeFailed(call, None);
            }
        }
        while let Some(event) = self.connection.poll_event() {
            match (event, &mut self.outlet) {
                (Event::Connected, _) => self.on_connected(cx, task, now),
                (Event::MoveSubflow(subflow), Outlet::Subflows(ports)) => {
                    cx.sockets.move_subflow(ports, subflow, &cx.registry);
                    cx.ports_released = true;
                }
                (Event::Failed(error), _) => {
                    if let Some(call) = self.call.take() {
                        return Next::HandshakeFailed(call, Some(error));
                    }
                }
                (Event::MoveSubflow(_) | Event::Closed, _) => {}
            }
        }

        let pumped = self
            .pump
            .as_mut()
            .map(|pump| pump.run(&mut self.connection, now));
        if matches!(pumped, Some(Next::Done)) {
            self.pump = None;
        }
        let more_to_send = self.transmit(cx, task);
        if let Some(pump) = &mut self.pump {
            pump.stream.acknowledge();
        }
        self.goodput.sample(&self.connection, now);

        let can_collect = |pump: &Pump| pump.can_collect(&self.connection);
        if more_to_send || self.pump.as_ref().is_some_and(can_collect) {
            return Next::Again;
        }
        if self.pump.is_none() && self.call.is_none() && self.connection.is_drained() {
            return Next::Done;
        }
        let timeout = self.connection.poll_timeout().map(|at| match self.unsent {
            // A pacing timer that is due stays due until the socket takes data again.
            Some(_) => at.max(now + BLOCKED_RETRY),
            None => at,
        });
        match pumped {
            Some(Next::Again) => Next::Again,
            Some(Next::Sleep(Some(at))) => Next::Sleep(Some(timeout.map_or(at, |t| t.min(at)))),
            _ => Next::Sleep(timeout),
        }
    }

    fn on_connected(&mut self, cx: &mut Context, task: usize, now: Instant) {
        let Some(call) = self.call.take() else { return };
        lock(&cx.shared.history).on_handshake_succeeded(self.remote);
        tracing::debug!(id = %self.connection.id(), local = %self.local, remote = %self.remote, "connected");
        cx.totals.connected += 1;
        match call.caller.open(cx, task) {
            Ok(stream) => self.pump = Some(Pump::new(stream, call.slot)),
            Err(error) => {
                // That kind means that the program has closed its socket.
                if error.kind() != io::ErrorKind::ConnectionAborted {
                    let why = format_args!("cannot complete the program's connect: {error}");
                    lock(&cx.shared.history).record_failure(self.remote, why);
                }
                self.connection.reset(now, Reason::Aborted);
            }
        }
    }

    /// Sends what the window and the pacer allow. True if the turn ended first.
    pub fn transmit(&mut self, cx: &mut Context, task: usize) -> bool {
        if let Some(unsent) = self.unsent.take() {
            let (transmit, bytes) = &*unsent;
            cx.buffer[..bytes.len()].copy_from_slice(bytes);
            if !self.send(cx, task, transmit) {
                self.unsent = Some(unsent);
                return false;
            }
        }
        let max_segments = self
            .socket(cx, 0)
            .map_or(1, |key| cx.sockets.all[key].max_segments());
        let mut sent = 0;
        while sent < TURN_BYTES {
            // A stale send time would be read as queueing on the path.
            let now = Instant::now();
            let Some(transmit) = self
                .connection
                .poll_transmit(now, &mut cx.buffer, max_segments)
            else {
                return false;
            };
            sent += transmit.len;
            if !self.send(cx, task, &transmit) {
                let bytes = cx.buffer[..transmit.len].to_vec();
                self.unsent = Some(Box::new((transmit, bytes)));
                return false;
            }
        }
        true
    }

    fn socket(&self, cx: &Context, subflow: usize) -> Option<usize> {
        match &self.outlet {
            Outlet::Subflows(ports) => ports.get(subflow).copied(),
            Outlet::Port(address) => cx.ports.get(address)?.sockets.first().copied(),
        }
    }

    /// Sends the start of the worker's buffer. False if the task must wait for room.
    fn send(&self, cx: &mut Context, task: usize, transmit: &Transmit) -> bool {
        let Some(key) = self.socket(cx, transmit.subflow) else {
            return true;
        };
        let is_wildcard = cx.sockets.all[key].address.ip().is_unspecified();
        let datagrams = quinn_udp::Transmit {
            destination: transmit.to,
            ecn: transmit.ect.then_some(EcnCodepoint::Ect0),
            contents: &cx.buffer[..transmit.len],
            segment_size: Some(transmit.segment_len),
            src_ip: is_wildcard.then_some(self.local.ip()),
        };
        if cx.sockets.send(key, &datagrams, self.call.is_some()) {
            return true;
        }
        cx.sockets.wait_for_room(key, task, &cx.registry);
        false
    }
}

fn acquire_ports(cx: &mut Context, source: IpAddr, count: usize) -> io::Result<Vec<usize>> {
    let mut ports = Vec::with_capacity(count);
    while ports.len() < count {
        match cx.sockets.acquire(source, &ports, &cx.registry) {
            Ok(port) => ports.push(port),
            Err(error) => {
                cx.release_ports(&ports);
                return Err(error);
            }
        }
    }
    Ok(ports)
}
