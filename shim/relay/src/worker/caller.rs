//! The local end of a connection that is being made.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::Socket;
use uno_control::{Outcome, SocketOptions};

use super::context::Context;
use super::stream::Stream;
use super::token::Source;
use crate::hold::Held;
use crate::host::Dial;
use crate::race::{Race, Rules};
use crate::shared::{LocalLeg, Shared, Slot};
use crate::syn_probe::SynProbe;
use crate::sync::lock;

/// A silent peer keeps TCP trying for minutes, long after most callers have left.
pub const CALLER_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A request to connect.
pub struct Call {
    pub caller: Caller,
    /// Present if the caller is shimmed.
    pub leg: Option<Arc<LocalLeg>>,
    /// The caller's address, as the peer should see it.
    pub local: SocketAddr,
    pub dial: Dial,
    pub slot: Slot,
    pub race: Race,
    /// Present until TCP has answered it.
    pub probe: Option<SynProbe>,
    pub started: Instant,
    /// When to look whether the caller is still there.
    pub check_at: Instant,
}

impl Call {
    pub fn new(
        caller: Caller,
        leg: Option<Arc<LocalLeg>>,
        local: SocketAddr,
        dial: Dial,
        slot: Slot,
        shared: &Shared,
    ) -> Box<Self> {
        let (mut history, now) = (lock(&shared.history), Instant::now());
        let rules = Rules {
            may_fall_back: dial.profile.fallback,
            connect_timeout: dial.profile.connect_timeout,
            is_rationing: history.is_rationing(dial.remote.ip(), now),
            was_closed: dial.profile.fallback && history.was_closed(dial.remote),
        };
        Box::new(Self {
            caller,
            leg,
            local,
            dial,
            slot,
            race: Race::new(rules, now),
            probe: None,
            started: now,
            check_at: now + CALLER_CHECK_INTERVAL,
        })
    }

    /// The options of the program's socket.
    pub(super) fn options(&self) -> SocketOptions {
        (self.leg.as_ref()).map_or_else(SocketOptions::default, |leg| *lock(&leg.options))
    }

    /// Makes the caller's `connect` fail with `errno`.
    pub(super) fn fail(self, cx: &mut Context, errno: i32) {
        match &self.caller {
            Caller::Held(held) => {
                let mut pending = lock(&cx.shared.pending);
                pending.blocked.remove(&held.cookie);
                pending.outcomes.insert(held.cookie, Outcome::Failed(errno));
                drop(pending);
                self.reset(held, cx);
            }
            Caller::Accepted(socket) => drop(socket.set_linger(Some(Duration::ZERO))),
        }
    }

    /// Has the shim connect by plain TCP itself, if it is still there to do so.
    pub(super) fn hand_back(&self, cx: &mut Context) -> bool {
        let Caller::Held(held) = &self.caller else {
            return false;
        };
        let mut pending = lock(&cx.shared.pending);
        if !pending.blocked.remove(&held.cookie) {
            return false;
        }
        pending.outcomes.insert(held.cookie, Outcome::Plain);
        drop(pending);
        self.reset(held, cx);
        true
    }

    /// Should this fail, the program's own timeout ends the wait.
    fn reset(&self, held: &Held, cx: &mut Context) {
        if let Err(error) = held.reset(&mut cx.tcp_table) {
            let why = format_args!("cannot end a pending connect: {error}");
            lock(&cx.shared.history).record_failure(self.dial.remote, why);
        }
    }
}

pub enum Caller {
    /// A shimmed program, pending in `connect`.
    Held(Held),
    /// A client that a forwarded port has accepted.
    Accepted(Socket),
}

impl Caller {
    pub(super) fn is_waiting(&self, cx: &mut Context) -> bool {
        match self {
            Self::Held(held) => held.is_waiting(&mut cx.tcp_table),
            Self::Accepted(_) => true,
        }
    }

    /// The peer has answered. Fails with `ConnectionAborted` if the caller has left.
    pub(super) fn claim(self, cx: &mut Context) -> io::Result<Claimed> {
        if let Self::Held(held) = &self {
            lock(&cx.shared.pending).blocked.remove(&held.cookie);
        }
        match self.is_waiting(cx) {
            true => Ok(Claimed(self)),
            false => Err(io::ErrorKind::ConnectionAborted.into()),
        }
    }
}

/// A caller that still waited when the peer answered.
pub(super) struct Claimed(Caller);

impl Claimed {
    /// Returns the stream to the caller, as `task`'s.
    pub(super) fn open(self, cx: &mut Context, task: usize) -> io::Result<Stream> {
        let socket = match self.0 {
            Caller::Held(held) => held.complete()?,
            Caller::Accepted(socket) => socket,
        };
        Stream::local(socket, &cx.registry, Source::Near.token(task))
    }
}
