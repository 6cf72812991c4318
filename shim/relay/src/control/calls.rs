//! Outgoing connections, up to where a worker takes them.

use std::fmt::Display;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Interest, Token};
use uno_control::{FallbackReason, Outcome, Pending, Profile, Reply};

use super::relay::{FORWARD, Forward, Relay};
use crate::error::Context;
use crate::hold::Held;
use crate::host::{local_address, tcp_socket};
use crate::shared::LocalLeg;
use crate::sync::lock;
use crate::worker::{Call, Caller, Worker};
use crate::{profile, sys};

const NO_ROUTE: &str = "cannot look up the route";

impl Relay {
    /// Decides, before the program's socket is touched, whether to try UnoRC.
    pub(super) fn route(
        &mut self,
        remote: SocketAddr,
        source: Option<IpAddr>,
        profile: &Profile,
    ) -> Reply {
        let path = match self.host.path(source, remote) {
            Ok(path) if path.is_local => return Reply::Outcome(Outcome::Plain),
            Ok(path) => path,
            Err(error) => {
                return match error.raw_os_error() {
                    // The kinds of route that lead nowhere. TCP would fail alike.
                    Some(
                        errno @ (libc::ENETUNREACH
                        | libc::EHOSTUNREACH
                        | libc::EACCES
                        | libc::EINVAL),
                    ) => Reply::Outcome(Outcome::Failed(errno)),
                    _ => self.decline_for(remote, profile, format_args!("{NO_ROUTE}: {error}")),
                };
            }
        };
        if let Some(reason) = self.remembered(remote, profile) {
            return self.decline(remote, profile, reason);
        }
        if self.shared.is_full() {
            return self.decline(remote, profile, FallbackReason::Limit);
        }
        let hold = match self.holds.address(path.source, remote) {
            Ok(hold) => hold,
            Err(error) => return self.decline_for(remote, profile, error),
        };
        match self.holds.check(hold) {
            Err(error) if profile.fallback => return self.decline_for(remote, profile, error),
            // The test may be wrong, and this call has no other way.
            Err(error) => lock(&self.shared.history).record_failure(remote, error),
            Ok(()) => {}
        }
        Reply::Hold(hold)
    }

    /// A program that may not fall back always tries the handshake.
    fn remembered(&self, remote: SocketAddr, profile: &Profile) -> Option<FallbackReason> {
        let reason = lock(&self.shared.history).remembered(remote, Instant::now())?;
        profile::refusal(profile, reason)
            .is_none()
            .then_some(reason)
    }

    fn decline_for(&self, remote: SocketAddr, profile: &Profile, error: impl Display) -> Reply {
        lock(&self.shared.history).record_failure(remote, error);
        self.decline(remote, profile, FallbackReason::LocalError)
    }

    fn decline(&self, remote: SocketAddr, profile: &Profile, reason: FallbackReason) -> Reply {
        let refusal = profile::refusal(profile, reason);
        lock(&self.shared.history).record(remote, reason, refusal.is_some());
        Reply::Outcome(refusal.map_or(Outcome::Plain, Outcome::Failed))
    }

    pub(super) fn take_pending(&mut self, pending: Pending, pid: u32) -> Reply {
        let Pending {
            cookie,
            local,
            hold,
            remote,
            blocking,
            profile,
        } = pending;
        let Some(slot) = self.shared.take_slot() else {
            return self.decline(remote, &profile, FallbackReason::Limit);
        };
        let path = match self.host.path(Some(local.ip()), remote).context(NO_ROUTE) {
            Ok(path) => path,
            Err(error) => return self.decline_for(remote, &profile, error),
        };
        let mut sockets = lock(&self.shared.pending);
        sockets.outcomes.remove(&cookie);
        if blocking {
            sockets.blocked.insert(cookie);
        }
        drop(sockets);
        let caller = Caller::Held(Held {
            cookie,
            local,
            hold,
        });
        let call = Box::new(Call {
            caller,
            leg: Some(Arc::new(LocalLeg {
                program: local,
                relay: hold,
                remote,
                pid: pid.into(),
            })),
            local,
            remote,
            path,
            profile,
            slot,
            started: Instant::now(),
            retry: None,
        });
        self.post(|worker| worker.call(call));
        Reply::Done
    }

    /// Gives `job` to the next worker in turn.
    fn post(&mut self, job: impl FnOnce(&mut Worker) + Send + 'static) {
        self.next_worker = (self.next_worker + 1) % self.workers.len();
        self.workers[self.next_worker].post(job);
    }

    pub(super) fn open_forward(
        &mut self,
        client: usize,
        local: SocketAddr,
        remote: SocketAddr,
        profile: Profile,
    ) -> io::Result<SocketAddr> {
        let listener = tcp_socket(local)?;
        listener.set_reuse_address(true)?;
        listener.bind(&local.into())?;
        listener.listen(uno_control::start::CONTROL_BACKLOG)?;
        sys::watch(
            &self.registry,
            &listener,
            Token(FORWARD + client),
            Interest::READABLE,
        )?;
        let address = local_address(&listener)?;
        self.forwards.insert(
            client,
            Forward {
                listener,
                remote,
                profile,
            },
        );
        Ok(address)
    }

    pub(super) fn accept_forwarded(&mut self, client: usize) {
        while let Some(forward) = self.forwards.get(&client)
            && let Ok((socket, from)) = forward
                .listener
                .accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
        {
            let (remote, profile) = (forward.remote, forward.profile.clone());
            // From here on, dropping the socket is a refusal.
            let _ = socket.set_linger(Some(Duration::ZERO));
            let (path, slot) = match (self.host.path(None, remote), self.shared.take_slot()) {
                (Ok(path), Some(slot)) => (path, slot),
                (path, slot) => {
                    let mut history = lock(&self.shared.history);
                    if let Err(error) = path.context(NO_ROUTE) {
                        history.record_failure(remote, error);
                    }
                    let reason = slot.map_or(FallbackReason::Limit, |_| FallbackReason::LocalError);
                    history.record(remote, reason, true);
                    continue;
                }
            };
            let local =
                SocketAddr::new(path.source, from.as_socket().map_or(0, |from| from.port()));
            let remembered = self.remembered(remote, &profile);
            let caller = Caller::Accepted(socket);
            let call = Box::new(Call {
                caller,
                local,
                remote,
                path,
                profile,
                slot,
                leg: None,
                started: Instant::now(),
                retry: None,
            });
            self.post(move |worker| match remembered {
                Some(reason) => worker.fall_back(call, reason),
                None => worker.call(call),
            });
        }
    }
}
