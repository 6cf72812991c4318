//! A connection's phases, and its public interface.
//!
//! ```text
//! Dialing ──┐
//!           ├─► Open ─► Closing ─► Drained
//! Unproven ─┘
//! ```

mod acking;
mod liveness;
mod peer;
mod session;
mod sharing;
mod stream;
mod subflows;
mod timer;

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    task::Waker,
    time::{Duration, Instant},
};

use self::session::{Arrival, Heard, Session};
use crate::{
    Config, ConfigError, ConnectionId, Error, MAX_GREETING_LEN, Micros, Reason, Route, Stats,
    connection_id,
    handshake::{self, Agreement, Terms, dialer::Dialer, tickets::Ticket},
    micros,
    stream::send::Sender,
    wire::clear::Clear,
};

/// The size of buffer that [`Connection::poll_transmit`] can put to use.
pub const MAX_TRANSMIT_LEN: usize = 65_000;
/// Copies of a close, which is not acknowledged, on different subflows. A peer that misses a clean
/// one has all its bytes and asks again, but one that misses a reset may wait for ever.
const CLOSE_COPIES: u8 = 2;
const RESET_COPIES: u8 = 3;
/// A closed connection answers for this many timeouts, in which a peer that missed every copy times
/// out three times.
const LINGER_TIMEOUTS: u64 = 8;
/// One that is reset during an outage answers for this long, which is TCP's longest timeout.
const OUTAGE_LINGER_US: Micros = 120_000_000;
/// The least time in which a live peer is expected to answer, however busy its host.
const GRACE_US: Micros = 1_000_000;
/// A caller's proof that takes longer than this has met an outage, and says little of the path.
const LONGEST_RTT_GUESS_US: Micros = 1_000_000;

/// The ECN bits of a datagram that arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ecn {
    /// Not ECN-capable, or wiped on the way.
    NotEct,
    /// ECN-capable and unmarked.
    Ect,
    /// Marked by a congested queue.
    Ce,
}

impl Ecn {
    /// From the low two bits of a TOS or traffic-class byte.
    pub fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::NotEct,
            3 => Self::Ce,
            _ => Self::Ect,
        }
    }
}

/// Datagrams for one subflow, at the start of the buffer given to [`Connection::poll_transmit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// A caller sends each subflow from a port of its own. A listener has only one port.
    pub subflow: usize,
    /// Their destination.
    pub to: SocketAddr,
    /// Their total length.
    pub len: usize,
    /// The length of each but the last, which may be shorter.
    pub segment_len: usize,
    /// Whether to send them with ECT(0).
    pub ect: bool,
}

/// What the owner of a connection must know or do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The listener has answered the caller.
    Connected,
    /// The caller must send this subflow from another, random port, before its
    /// next transmit. Datagrams may reach the old port for a few round trips.
    MoveSubflow(usize),
    /// Both directions are finished and have arrived. There may be bytes left to read.
    Closed,
    /// The connection has failed. There may be bytes left to read.
    Failed(Error),
}

/// What a read would find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadState {
    /// This many bytes.
    Data(usize),
    /// Nothing yet.
    Blocked,
    /// The end of the stream: every byte that the peer wrote has been read.
    Finished,
    /// The stream was cut.
    Failed(Error),
}

enum Phase {
    Dialing(Box<Dialer>),
    /// The listener has answered, and sends nothing more until the caller proves its address.
    Unproven,
    Open,
    /// Telling the peer, again whenever it shows that it has not heard.
    Closing {
        reason: Option<Reason>,
        copies_due: u8,
        until: Micros,
    },
    Drained,
}

/// One end of a reliable two-way byte stream.
pub struct Connection {
    config: Arc<Config>,
    id: ConnectionId,
    remote: SocketAddr,
    route: Route,
    greeting: Vec<u8>,
    started: Instant,
    /// The latest time seen, so that the clock never runs backwards.
    now: Micros,
    phase: Phase,
    sender: Sender,
    /// Present once there are keys.
    session: Option<Session>,
    /// What a full handshake has left, until the peer has shown that it has the keys too.
    ticket: Option<Box<Ticket>>,
    origin: Option<(IpAddr, u8)>,
    /// Present until there is a session.
    waker: Option<Waker>,
    /// After an unauthenticated sign that the peer is gone, the connection fails at this time
    /// unless the peer has answered a ping.
    unreachable_at: Option<Micros>,
    error: Option<Error>,
    connected: Option<Event>,
    ended: Option<Event>,
}

impl Connection {
    fn new(
        config: Arc<Config>,
        now: Instant,
        id: ConnectionId,
        remote: SocketAddr,
        route: Route,
        greeting: Vec<u8>,
    ) -> Self {
        Self {
            sender: Sender::new(&config, Terms::new(&config, route).code),
            config,
            id,
            remote,
            route,
            greeting,
            started: now,
            now: 0,
            phase: Phase::Unproven,
            session: None,
            ticket: None,
            origin: None,
            waker: None,
            unreachable_at: None,
            error: None,
            connected: None,
            ended: None,
        }
    }

    /// Calls a listener, which gets `greeting` with the connection. The greeting is not secret.
    pub fn connect(
        config: Arc<Config>,
        now: Instant,
        remote: SocketAddr,
        route: Route,
        greeting: &[u8],
    ) -> Result<Self, ConfigError> {
        config.validate()?;
        ConfigError::check(
            "the greeting's length",
            greeting.len() as u64,
            0..=MAX_GREETING_LEN as u64,
        )?;
        let id = ConnectionId(u64::from_ne_bytes(handshake::random()));
        let terms = Terms::new(&config, route);
        let dialer = Dialer::new(&config, now, (id, remote), terms, greeting);
        Ok(Self {
            phase: Phase::Dialing(Box::new(dialer)),
            ..Self::new(config, now, id, remote, route, greeting.to_vec())
        })
    }

    pub(crate) fn answer(
        config: Arc<Config>,
        now: Instant,
        id: ConnectionId,
        remote: SocketAddr,
        route: Route,
        agreement: Agreement,
        greeting: Vec<u8>,
    ) -> Self {
        let mut connection = Self::new(config, now, id, remote, route, greeting);
        connection.start_session(agreement, false);
        connection
    }

    fn start_session(&mut self, agreement: Agreement, is_caller: bool) -> &mut Session {
        self.sender
            .on_status(0, agreement.peer.window_bytes.into(), false);
        self.ticket = agreement.ticket.map(Box::new);
        self.session.insert(Session::new(
            &self.config,
            self.id,
            self.remote,
            self.route,
            agreement,
            is_caller,
            self.started,
        ))
    }

    /// The same at both ends.
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// What the caller gave to [`Connection::connect`].
    pub fn greeting(&self) -> &[u8] {
        &self.greeting
    }

    /// The listener's address, or the one that the caller's first hello came from.
    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    /// The number of subflows.
    pub fn subflows(&self) -> usize {
        self.session
            .as_ref()
            .map_or(self.config.subflows.into(), |session| {
                session.subflow_count()
            })
    }

    /// Whether the handshake has ever completed.
    pub fn is_established(&self) -> bool {
        self.session.is_some() && !matches!(self.phase, Phase::Unproven)
    }

    /// Why the connection failed, if it has.
    pub fn error(&self) -> Option<Error> {
        self.error
    }

    /// Whether it has nothing more to do on the network. There may be bytes left to read.
    pub fn is_drained(&self) -> bool {
        matches!(self.phase, Phase::Drained)
    }

    /// The counters and gauges.
    pub fn stats(&self) -> Stats {
        self.session
            .as_ref()
            .map_or_else(Stats::default, |session| session.stats(&self.sender))
    }

    fn tick(&mut self, now: Instant) -> Micros {
        self.now = self
            .now
            .max(micros(now.saturating_duration_since(self.started)));
        self.now
    }

    /// Handles one datagram, which it decrypts in place. Feed it all that are
    /// waiting before reading or transmitting: ACKs and repairs are then batched.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        ecn: Ecn,
        datagram: &mut [u8],
    ) {
        self.handle_timestamped_datagram(now, now, from, ecn, datagram);
    }

    /// Like [`Connection::handle_datagram`], for a datagram that reached this host at `arrived`.
    /// The time that it then waited to be read is not counted as delay of the path.
    pub fn handle_timestamped_datagram(
        &mut self,
        now: Instant,
        arrived: Instant,
        from: SocketAddr,
        ecn: Ecn,
        datagram: &mut [u8],
    ) {
        let waited = micros(now.saturating_duration_since(arrived));
        let now = self.tick(now);
        let arrival = Arrival {
            time: now.saturating_sub(waited),
            port: from.port(),
            ecn,
        };
        if connection_id(datagram) != Some(self.id)
            || from.ip().to_canonical() != self.remote.ip().to_canonical()
        {
            return;
        }
        if let Some(clear) = Clear::decode(datagram) {
            return self.on_clear(now, clear);
        }
        let Some(session) = &mut self.session else {
            return;
        };
        if matches!(self.phase, Phase::Unproven) {
            session.on_handshake_done(now, now.min(LONGEST_RTT_GUESS_US));
        }
        let heard = match self.phase {
            Phase::Drained | Phase::Dialing(_) => return,
            _ => session.on_datagram(now, arrival, datagram, &mut self.sender),
        };
        match (&mut self.phase, heard) {
            (_, Heard::Nothing) => return,
            (Phase::Closing { .. }, Heard::Close(_)) => self.phase = Phase::Drained,
            (Phase::Closing { copies_due, .. }, _) => *copies_due = 1.max(*copies_due),
            (Phase::Unproven, Heard::Frame) => {
                self.on_established();
                self.keep_ticket(false);
            }
            (_, Heard::Frame) => self.keep_ticket(true),
            (_, Heard::Close(None)) if session.is_finished(&self.sender) => {
                self.end(None, Phase::Drained)
            }
            (_, Heard::Close(Some(reason))) => self.end(Some(Error::Reset(reason)), Phase::Drained),
            (_, Heard::Violation | Heard::Close(None)) => self.close(Some(Reason::Protocol)),
        }
        self.unreachable_at = None;
        self.close_if_complete();
    }

    fn on_clear(&mut self, now: Micros, clear: Clear) {
        match (&mut self.phase, clear) {
            (Phase::Dialing(dialer), Clear::Welcome { attempt, message }) => {
                let is_direct = dialer.is_direct();
                if let Some((agreement, rtt)) =
                    dialer.on_welcome(&self.config, now, attempt, message)
                {
                    let session = self.start_session(agreement, true);
                    session.on_handshake_done(now, rtt);
                    // The first subflow may be the reason for a second attempt.
                    if !is_direct {
                        session.introduce();
                    }
                    self.on_established();
                    self.connected = Some(Event::Connected);
                }
            }
            (Phase::Dialing(dialer), Clear::Retry(cookie)) => dialer.on_retry(now, cookie),
            (Phase::Dialing(dialer), Clear::Wait) => dialer.on_deferred(now),
            (Phase::Dialing(dialer), Clear::Refuse(reason)) => {
                let at = self.started + Duration::from_micros(now);
                if reason != Reason::Version || !dialer.on_version_refused(&self.config, now, at) {
                    self.end(Some(Error::Refused(reason)), Phase::Drained)
                }
            }
            (_, Clear::Unknown) => self.check_reachability(now),
            _ => {}
        }
    }

    /// Takes an ICMP port-unreachable error. It fails a handshake at once, and
    /// an open connection only if the peer then stays silent for about a second.
    pub fn handle_unreachable(&mut self, now: Instant) {
        let now = self.tick(now);
        match self.phase {
            Phase::Dialing(_) => self.end(Some(Error::Unreachable), Phase::Drained),
            _ => self.check_reachability(now),
        }
    }

    /// Takes the path MTU that the host has learnt from ICMP, which on IPv4 may be below 1280.
    pub fn handle_path_mtu(&mut self, now: Instant, mtu: u16) {
        let now = self.tick(now);
        if let Some(session) = &mut self.session {
            session.on_path_mtu(now, mtu);
        }
    }

    /// The caller has given a subflow another port of its own accord. Pings tell the listener.
    pub fn handle_port_change(&mut self) {
        if let Some(session) = &mut self.session {
            session.ping_all();
        }
    }

    fn check_reachability(&mut self, now: Micros) {
        if let (Phase::Open, Some(session), None) =
            (&self.phase, &mut self.session, self.unreachable_at)
        {
            session.ping_all();
            self.unreachable_at = Some(now + GRACE_US.max(4 * session.probe_timeout()));
        }
    }

    /// Aborts both directions. Keep polling until [`Connection::is_drained`], so that the peer is told.
    pub fn reset(&mut self, now: Instant, reason: Reason) {
        self.tick(now);
        match self.phase {
            Phase::Open => self.close(Some(reason)),
            Phase::Dialing(_) | Phase::Unproven => {
                self.end(Some(Error::LocalReset(reason)), Phase::Drained)
            }
            Phase::Closing { .. } | Phase::Drained => {}
        }
    }

    fn close_if_complete(&mut self) {
        if let (Phase::Open, Some(session)) = (&self.phase, &mut self.session)
            && self.sender.is_complete()
            && session.is_finished(&self.sender)
        {
            self.close(None);
        }
    }

    fn close(&mut self, reason: Option<Reason>) {
        let linger = match &self.session {
            Some(session) if reason.is_some() && session.has_timed_out() => OUTAGE_LINGER_US,
            Some(session) => LINGER_TIMEOUTS * session.probe_timeout(),
            None => 0,
        };
        self.end(
            reason.map(Error::LocalReset),
            Phase::Closing {
                reason,
                copies_due: reason.map_or(CLOSE_COPIES, |_| RESET_COPIES),
                until: self.now + linger,
            },
        );
    }

    fn end(&mut self, error: Option<Error>, phase: Phase) {
        (self.phase, self.error) = (phase, error);
        if let Some(session) = &mut self.session {
            session.on_ended(self.now, error);
        }
        self.ended = Some(error.map_or(Event::Closed, Event::Failed));
    }

    /// The next event. Events arise only in the `handle_` calls and in [`Connection::reset`].
    pub fn poll_event(&mut self) -> Option<Event> {
        (self.connected.take())
            .or_else(|| self.session.as_mut()?.poll_moved().map(Event::MoveSubflow))
            .or_else(|| self.ended.take())
    }

    /// Fills `buf` with up to `max_segments` datagrams for one subflow, which then count as sent.
    ///
    /// # Panics
    ///
    /// If `buf` is shorter than the route's MTU. [`MAX_TRANSMIT_LEN`] is the best length.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        buf: &mut [u8],
        max_segments: usize,
    ) -> Option<Transmit> {
        let now = self.tick(now);
        let room = buf.len().min(MAX_TRANSMIT_LEN);
        match (&mut self.phase, &mut self.session) {
            (Phase::Dialing(dialer), _) => {
                let (subflow, len) = dialer.poll_hello(buf)?;
                Some(Transmit {
                    subflow,
                    to: self.remote,
                    len,
                    segment_len: len,
                    ect: false,
                })
            }
            (Phase::Open, Some(session)) => {
                session.poll_transmit(now, &mut buf[..room], max_segments.max(1), &mut self.sender)
            }
            (
                Phase::Closing {
                    reason, copies_due, ..
                },
                Some(session),
            ) => {
                *copies_due = copies_due.checked_sub(1)?;
                Some(session.send_close(now, buf, *reason))
            }
            _ => None,
        }
    }

    /// When to call [`Connection::handle_timeout`]. Pacing needs a timer much finer than a millisecond.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let at = match (&self.phase, &self.session) {
            (Phase::Dialing(dialer), _) => dialer.retry_at.min(micros(self.config.connect_timeout)),
            (Phase::Open, Some(session)) => session
                .next_timer()?
                .min(self.unreachable_at.unwrap_or(Micros::MAX)),
            (Phase::Closing { until, .. }, _) => *until,
            _ => return None,
        };
        self.started.checked_add(Duration::from_micros(at))
    }

    /// Acts on the timers that have expired. It is harmless when early.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.handle_timeout_with(now, &|_| None);
    }

    /// Like [`Connection::handle_timeout`], for a caller whose connections share their ports. `port`
    /// gives each subflow's, and one keep-alive from a port then serves all its connections.
    pub fn handle_timeout_with(&mut self, now: Instant, port: &dyn Fn(usize) -> Option<u16>) {
        let now = self.tick(now);
        let error = match (&mut self.phase, &mut self.session) {
            (Phase::Dialing(_), _) if now >= micros(self.config.connect_timeout) => {
                Error::ConnectTimeout
            }
            (Phase::Dialing(dialer), _) if now >= dialer.retry_at => return dialer.attempt(now),
            (Phase::Open, _) if self.unreachable_at.is_some_and(|until| now >= until) => {
                Error::Unreachable
            }
            (Phase::Open, Some(session)) => match session.on_timers(now, &mut self.sender, port) {
                Ok(()) => return,
                Err(error) => error,
            },
            (
                Phase::Closing {
                    until,
                    copies_due: 0,
                    ..
                },
                _,
            ) if now >= *until => return self.phase = Phase::Drained,
            _ => return,
        };
        self.end(Some(error), Phase::Drained);
    }
}
