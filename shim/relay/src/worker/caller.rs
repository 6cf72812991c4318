//! The local end of a connection that is being made.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::Socket;
use uno_control::{Outcome, Profile};

use super::stream::Stream;
use super::{Context, Source};
use crate::hold::Held;
use crate::host::Path;
use crate::shared::{Slot, lock};

/// A request to connect.
pub struct Call {
    pub caller: Caller,
    /// The caller's address, as the peer should see it.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub path: Path,
    pub profile: Profile,
    pub slot: Slot,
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
                lock(&cx.shared.verdicts).blocked.remove(&held.cookie);
                held.complete(&mut cx.tcp_table)?
            }
            Self::Accepted(socket) => socket,
        };
        Stream::local(socket, &cx.registry, Source::Near.token(task))
    }

    /// Makes the caller's `connect` fail with `errno`.
    pub(super) fn fail(self, cx: &mut Context, errno: i32) {
        match self {
            Self::Held(held) => {
                let mut verdicts = lock(&cx.shared.verdicts);
                verdicts.blocked.remove(&held.cookie);
                verdicts
                    .outcomes
                    .insert(held.cookie, Outcome::Failed(errno));
                drop(verdicts);
                // Should even this fail, the program's own timeout ends the wait.
                let _ = held.reset(&mut cx.tcp_table);
            }
            Self::Accepted(socket) => {
                let _ = socket.set_linger(Some(Duration::ZERO));
            }
        }
    }

    /// Has the shim connect by plain TCP itself, if it is still there to do so.
    pub(super) fn hand_back(&self, cx: &mut Context) -> bool {
        let Self::Held(held) = self else {
            return false;
        };
        let mut verdicts = lock(&cx.shared.verdicts);
        if !verdicts.blocked.remove(&held.cookie) {
            return false;
        }
        verdicts.outcomes.insert(held.cookie, Outcome::Plain);
        drop(verdicts);
        let _ = held.reset(&mut cx.tcp_table);
        true
    }
}
