//! One UnoRC connection, with its sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use uno_config::{Ends, is_automatic};
use uno_control::Profile;
use uno_proto::{Connection, Error, Event, Reason, Transmit};

use super::arrival::{Arrival, Entrance};
use super::caller::Call;
use super::context::Context;
use super::fallback::{self, Progress};
use super::former_ports::FormerPorts;
use super::goodput::Goodput;
use super::host_queue::HostQueue;
use super::pinning::Pinning;
use super::pump::Pump;
use super::turn::{Next, TURN_BYTES};
use crate::error::Context as _;
use crate::host::Dial;
use crate::patience::{Patience, Signs, Verdict};
use crate::profile;
use crate::shared::{LocalLeg, Shared, Slot};
use crate::sites::SiteUse;
use crate::sync::lock;
use crate::sys::datagrams::Datagrams;

const ECT_0: u8 = 0b10;
/// A closed port answers every keep-alive. Errors further apart than this have other causes.
const LONGEST_ICMP_GAP: Duration = Duration::from_secs(60);
/// How often a connection's timers run while its socket is full.
const BLOCKED_RETRY: Duration = Duration::from_millis(1);

/// The sockets that a connection's datagrams leave by.
pub enum Outlet {
    /// A caller has a port for each subflow.
    Subflows(Vec<usize>),
    /// A listener answers from the port that was called.
    Port(SocketAddr),
}

impl Outlet {
    fn sockets(&self) -> usize {
        match self {
            Self::Subflows(ports) => ports.len(),
            Self::Port(_) => 1,
        }
    }

    fn socket(&self, cx: &Context, subflow: usize) -> Option<usize> {
        match self {
            Self::Subflows(ports) => ports.get(subflow).copied(),
            Self::Port(address) => cx.ports.get(address)?.sockets.first().copied(),
        }
    }

    /// The time before which no datagram still waits in these sockets.
    fn read_until(&self, cx: &Context) -> Instant {
        (0..self.sockets())
            .filter_map(|subflow| cx.sockets.all[self.socket(cx, subflow)?].read_until)
            .fold(cx.polled_at, Instant::min)
    }
}

/// The latest ICMP error for a connection, which may explain its failure.
#[derive(Clone, Copy)]
pub struct Icmp {
    pub errno: i32,
    at: Instant,
    /// Since when the peer's own host has been saying that nothing has the port.
    closed_since: Option<Instant>,
}

pub struct Link {
    pub connection: Box<Connection>,
    pub outlet: Outlet,
    /// The two programs' addresses.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub keyed: bool,
    pub site: SiteUse,
    pub patience: Patience,
    pub icmp: Option<Icmp>,
    /// TCP's error, once TCP would have given up.
    pub timeout_errno: Option<i32>,
    pub pinning: Pinning,
    pub former_ports: FormerPorts,
    /// Present if the program is shimmed.
    pub leg: Option<Arc<LocalLeg>>,
    /// Present during a caller's handshake.
    pub call: Option<Box<Call>>,
    /// Present until a listener's connection has been handed to its server.
    pub arrival: Option<(Arrival, Slot)>,
    /// Present while the program's socket is open.
    pub pump: Option<Pump>,
    /// The relay has given up bytes that it had acknowledged to the peer.
    pub has_lost_bytes: bool,
    pub goodput: Goodput,
    pub host_queue: HostQueue,
    /// What a full socket did not take.
    pub unsent: Option<Box<(Transmit, Vec<u8>)>>,
}

impl Link {
    pub fn new(
        connection: Box<Connection>,
        outlet: Outlet,
        [local, remote]: [SocketAddr; 2],
        profile: &Profile,
        shared: &Shared,
        now: Instant,
    ) -> Self {
        let limit = is_automatic(profile.peer_timeout).then_some(shared.retransmission_limit);
        let ends = match outlet {
            Outlet::Subflows(_) => Ends::outgoing(Some(local.ip()), remote),
            Outlet::Port(_) => Ends::incoming(local, remote.ip()),
        };
        Self {
            site: SiteUse::new(profile.policy(ends), &shared.caps, now),
            connection,
            outlet,
            local,
            remote,
            keyed: profile.key.is_some(),
            patience: Patience::new(limit, now),
            icmp: None,
            timeout_errno: None,
            pinning: Pinning::default(),
            former_ports: FormerPorts::default(),
            leg: None,
            call: None,
            arrival: None,
            pump: None,
            has_lost_bytes: false,
            goodput: Goodput::new(now),
            host_queue: HostQueue::default(),
            unsent: None,
        }
    }

    /// Starts a handshake from the program's address `local`.
    pub fn dial(
        local: SocketAddr,
        dial: &Dial,
        cx: &mut Context,
        now: Instant,
    ) -> io::Result<Self> {
        let Dial {
            remote,
            path,
            profile,
        } = dial;
        let config = profile::config(profile, &cx.shared, 1);
        let greeting = local.port().to_be_bytes();
        let connection = Connection::connect(config, now, *remote, path.route(profile), &greeting)
            .map_err(io::Error::other)?;
        let ports = acquire_ports(cx, local.ip(), connection.subflows());
        let outlet = Outlet::Subflows(ports.context("cannot open a UDP port")?);
        Ok(Self::new(
            Box::new(connection),
            outlet,
            [local, *remote],
            profile,
            &cx.shared,
            now,
        ))
    }

    /// One turn of work.
    pub fn run(&mut self, cx: &mut Context, task: usize, now: Instant) -> Next {
        if self.connection.poll_timeout().is_some_and(|at| at <= now) {
            let port = |subflow: usize| match &self.outlet {
                Outlet::Subflows(ports) => {
                    Some(cx.sockets.all[*ports.get(subflow)?].address.port())
                }
                Outlet::Port(_) => None,
            };
            self.connection.handle_timeout_with(now, &port);
        }
        self.record_paths_given_up(cx);
        while let Some(event) = self.connection.poll_event() {
            match (event, &mut self.outlet) {
                (Event::Connected, _) => self.on_connected(cx, task, now),
                (Event::MoveSubflow(subflow), Outlet::Subflows(ports))
                    if !self.pinning.is_pinned() =>
                {
                    (self.former_ports).on_move(subflow, ports[subflow], &mut cx.sockets);
                    cx.sockets.move_subflow(ports, subflow, &cx.registry);
                    cx.ports_released = true;
                }
                (Event::MoveSubflow(_) | Event::Closed | Event::Failed(_), _) => {}
            }
        }
        let mut wake_at = None;
        if let Some(mut call) = self.call.take() {
            match fallback::watch(&mut call, &mut self.connection, cx, task, now) {
                Progress::Until(at) => (self.call, wake_at) = (Some(call), Some(at)),
                Progress::FallBack(reason) => return Next::FallBack(call, reason),
                Progress::Abandoned => return Next::Done,
                Progress::Failed(errno) => {
                    call.fail(cx, errno);
                    return Next::Done;
                }
            }
        }

        let pumped = self.serve_program(cx, task, now);
        let more_to_send = self.transmit(cx, task);
        if let Some(pump) = &mut self.pump {
            pump.stream.acknowledge();
        }
        self.goodput.sample(&self.connection, now);

        let can_collect = |pump: &Pump| pump.can_collect(&self.connection);
        if more_to_send || self.pump.as_ref().is_some_and(can_collect) {
            return Next::Again;
        }
        let Some(judge_at) = self.judge_peer(now) else {
            return Next::Again;
        };
        if !self.has_program() && self.call.is_none() && self.connection.is_drained() {
            return Next::Done;
        }
        // A pacing timer that is due stays due until the socket and the site's limit take data again.
        let blocked_until = (self.unsent.as_ref()).map(|_| now + BLOCKED_RETRY);
        let timeout = match self.site.resumes_at(now) {
            Some(at) => Some(at),
            None => (self.connection.poll_timeout()).map(|at| at.max(blocked_until.unwrap_or(at))),
        };
        let pump_at = match pumped {
            Some(Next::Again) => return Next::Again,
            Some(Next::Sleep(at)) => at,
            _ => None,
        };
        let times = [timeout, pump_at, wake_at, judge_at];
        Next::Sleep(times.into_iter().flatten().min())
    }

    /// Gives up on the peer when TCP would. `None` if the task needs another turn at once.
    fn judge_peer(&mut self, now: Instant) -> Option<Option<Instant>> {
        if !self.connection.is_open() {
            return Some(None);
        }
        let signs = Signs {
            last_heard: self.connection.last_heard(),
            stalled_since: self.connection.stalled_since(),
            has_unacked_bytes: self.connection.unacked_bytes() > 0,
            traffic: self.connection.stream_bytes(),
            port_closed_for: self
                .current_icmp()
                .and_then(|icmp| Some(icmp.at - icmp.closed_since?)),
        };
        match self.patience.judge(signs, now) {
            Verdict::Wait(until) => return Some(until),
            Verdict::Ping => self.connection.ping(now),
            Verdict::TimedOut => {
                // TCP reports the ICMP error that it has put up with.
                let icmp = self.current_icmp().filter(|it| it.closed_since.is_none());
                self.timeout_errno = Some(icmp.map_or(libc::ETIMEDOUT, |icmp| icmp.errno));
                self.connection.abandon(Error::PeerTimeout);
            }
            Verdict::Vanished => self.connection.abandon(Error::Unreachable),
        }
        None
    }

    pub fn on_icmp(&mut self, errno: i32, is_port_closed: bool, at: Instant) {
        let earlier = self
            .current_icmp()
            .filter(|icmp| at < icmp.at + LONGEST_ICMP_GAP);
        let earlier = earlier.and_then(|icmp| icmp.closed_since);
        let closed_since = earlier.or(is_port_closed.then_some(at));
        self.icmp = Some(Icmp {
            errno,
            at,
            closed_since,
        });
    }

    /// The latest ICMP error, unless the peer has been heard since.
    fn current_icmp(&self) -> Option<Icmp> {
        self.icmp
            .filter(|icmp| icmp.at > self.connection.last_heard())
    }

    /// Whether a local program has the connection, or is about to get it.
    pub fn has_program(&self) -> bool {
        self.pump.is_some() || self.arrival.is_some()
    }

    fn serve_program(&mut self, cx: &mut Context, task: usize, now: Instant) -> Option<Next> {
        if let (Outlet::Port(port), Some(_)) = (&self.outlet, &self.leg)
            && let Some(pump) = self.pump.take_if(|pump| pump.stream.was_never_answered())
        {
            // Other callers took the room in the queue first. No byte has been written yet.
            self.arrival = Some((Arrival::new(*port, now), pump.slot));
        }
        if let Some((mut arrival, slot)) = self.arrival.take() {
            match arrival.enter(cx, task, [self.local, self.remote], now) {
                Entrance::Made(stream, leg) => {
                    (self.pump, self.leg) = (Some(Pump::new(stream, slot)), leg);
                    self.patience.options = cx.adopt(self.leg.as_ref(), task);
                }
                Entrance::NotBefore(at) => {
                    self.arrival = Some((arrival, slot));
                    return Some(Next::Sleep(Some(at)));
                }
                Entrance::Failed(error) => self.turn_away(cx, &error, now),
            }
        }
        let next = self.pump.as_mut()?.run(&mut self.connection, now);
        if let Some(pump) = self.pump.take_if(|_| matches!(next, Next::Done)) {
            self.has_lost_bytes = pump.is_losing_bytes(&mut self.connection);
            if let (Some(leg), Some(errno)) = (&self.leg, self.timeout_errno) {
                cx.explain_reset(leg, errno);
            }
        }
        Some(next)
    }

    fn turn_away(&mut self, cx: &Context, error: &io::Error, now: Instant) {
        self.has_lost_bytes = self.connection.stats().bytes_received > 0;
        // A listener that has just closed resets its callers under TCP too.
        if error.kind() == io::ErrorKind::ConnectionRefused {
            return self.connection.reset(now, Reason::NoListener);
        }
        lock(&cx.shared.history).record_failure(self.remote, error);
        self.connection.reset(now, Reason::Busy);
    }

    fn on_connected(&mut self, cx: &mut Context, task: usize, now: Instant) {
        let Some(call) = self.call.take() else { return };
        lock(&cx.shared.history).on_handshake_succeeded(self.remote, now);
        tracing::debug!(id = %self.connection.id(), local = %self.local, remote = %self.remote, "connected");
        cx.totals(&self.site.name).connected += 1;
        let Ok(caller) = call.caller.claim(cx) else {
            // The listener has no proof of this caller yet, so its server hears of nothing.
            return self.connection.abandon(Error::LocalReset(Reason::Aborted));
        };
        // Like TCP's ACK, the proof leaves before `connect` returns.
        self.transmit(cx, task);
        match caller.open(cx, task) {
            Ok(stream) => self.pump = Some(Pump::new(stream, call.slot)),
            Err(error) => {
                let why = format_args!("cannot complete the program's connect: {error}");
                lock(&cx.shared.history).record_failure(self.remote, why);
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
        let max_segments =
            (self.outlet.socket(cx, 0)).map_or(1, |key| cx.sockets.all[key].max_segments());
        let max_segments = self.site.max_segments(max_segments);
        let traffic_class = self.site.traffic_class(self.patience.options.traffic_class);
        self.connection.set_origin(self.local.ip(), traffic_class);
        self.connection.set_read_until(self.outlet.read_until(cx));
        let mut sent = 0;
        while sent < TURN_BYTES {
            // A stale send time would be read as queueing on the path.
            let now = Instant::now();
            if !self.site.admit(&mut self.connection, now) {
                return false;
            }
            let queued = |subflow| {
                cx.sockets.all[self.outlet.socket(cx, subflow)?].queued_for(self.remote.ip())
            };
            let (rate, sockets) = (self.connection.pacing_rate(), self.outlet.sockets());
            if let Some(until) = self.host_queue.delay(now, rate, (sockets, queued)) {
                self.connection.hold_shards(until);
            }
            let Some(transmit) = self
                .connection
                .poll_transmit(now, &mut cx.buffer, max_segments)
            else {
                return false;
            };
            sent += transmit.len;
            self.site.on_sent(&transmit, now);
            self.host_queue.on_sent(transmit.subflow, transmit.len);
            if !self.send(cx, task, &transmit) {
                let bytes = cx.buffer[..transmit.len].to_vec();
                self.unsent = Some(Box::new((transmit, bytes)));
                return false;
            }
        }
        true
    }

    /// Sends the start of the worker's buffer. False if the task must wait for room.
    fn send(&self, cx: &mut Context, task: usize, transmit: &Transmit) -> bool {
        let Some(key) = self.outlet.socket(cx, transmit.subflow) else {
            return true;
        };
        let is_wildcard = cx.sockets.all[key].address.ip().is_unspecified();
        let datagrams = Datagrams {
            destination: transmit.to,
            traffic_class: self.site.traffic_class(self.patience.options.traffic_class)
                | if transmit.ect { ECT_0 } else { 0 },
            contents: &cx.buffer[..transmit.len],
            segment_len: transmit.segment_len,
            source: is_wildcard.then_some(self.local.ip()),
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
