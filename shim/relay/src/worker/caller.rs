//! The local end of a connection that is being made.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::Socket;
use uno_control::{FallbackReason, Outcome, Profile};

use super::context::Context;
use super::stream::Stream;
use super::token::Source;
use crate::hold::Held;
use crate::host::Path;
use crate::shared::{LocalLeg, Slot};
use crate::sync::lock;

/// A silent peer keeps TCP trying for minutes, long after most callers have left.
pub const CALLER_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A host whose round-trip time is known gets this part of the connect timeout on top of it.
const MARGIN_PART: u32 = 16;

/// A request to connect.
pub struct Call {
    pub caller: Caller,
    /// Present if the caller is shimmed.
    pub leg: Option<Arc<LocalLeg>>,
    /// The caller's address, as the peer should see it.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub path: Path,
    pub profile: Profile,
    pub slot: Slot,
    /// When the current handshake began.
    pub started: Instant,
    pub retry: Option<Retry>,
}

/// A call's second handshake.
#[derive(Clone, Copy)]
pub struct Retry {
    /// Why the first one failed.
    pub reason: FallbackReason,
    /// How long it may take, if less than the connect timeout.
    pub timeout: Option<Duration>,
}

impl Call {
    pub(super) fn margin(&self) -> Duration {
        self.profile.connect_timeout / MARGIN_PART
    }

    /// Whether the handshake should have been answered by now. A host that has just refused
    /// a call may be silent only because it has used up its allowance of ICMP errors.
    pub(super) fn is_overdue(&self, cx: &Context, now: Instant) -> bool {
        let timeout = match self.retry {
            Some(retry) => retry.timeout,
            None => lock(&cx.shared.history)
                .refusal_time(self.remote.ip(), now)
                .map(|usual| usual + self.margin()),
        };
        timeout.is_some_and(|timeout| now >= self.started + timeout)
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
            lock(&cx.shared.history).record_failure(self.remote, why);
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

    /// The peer has answered. Returns the stream to the caller, as `task`'s.
    pub(super) fn open(self, cx: &mut Context, task: usize) -> io::Result<Stream> {
        let socket = match self {
            Self::Held(held) => {
                lock(&cx.shared.pending).blocked.remove(&held.cookie);
                held.complete(&mut cx.tcp_table)?
            }
            Self::Accepted(socket) => socket,
        };
        Stream::local(socket, &cx.registry, Source::Near.token(task))
    }
}
