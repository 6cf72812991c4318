//! Outgoing connections, up to where a worker takes them.

use std::fmt::Display;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use mio::{Interest, Token};
use uno_config::Ends;
use uno_control::{FallbackReason, Outcome, Pending, Profile, Reply, SocketOptions};

use super::relay::{FORWARD, Forward, Relay};
use crate::error::Context;
use crate::hold::Held;
use crate::host::{Dial, Path, local_address, local_socket};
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
        let path = self.host.path(source, remote);
        let ends = Ends::outgoing(path.as_ref().map_or(source, |it| Some(it.source)), remote);
        let profile = &*profile.for_connection(ends);
        let path = match path {
            Ok(path) if path.is_local => return Reply::Outcome(Outcome::Plain),
            Ok(path) => path,
            Err(error) => {
                // The kinds of route that lead nowhere.
                let errno = error.raw_os_error().filter(|errno| {
                    [
                        libc::ENETUNREACH,
                        libc::EHOSTUNREACH,
                        libc::EACCES,
                        libc::EINVAL,
                    ]
                    .contains(errno)
                });
                return match errno.filter(|_| !self.host.routes_tcp(source, remote)) {
                    // This is no fallback, since TCP will fail too.
                    Some(_) if profile.fallback => Reply::Outcome(Outcome::Plain),
                    Some(errno) => Reply::Outcome(Outcome::Failed(errno)),
                    None => self.decline_for(remote, profile, format_args!("{NO_ROUTE}: {error}")),
                };
            }
        };
        if let Some(reason) = self.remembered(remote, path, profile) {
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
    fn remembered(
        &mut self,
        remote: SocketAddr,
        path: Path,
        profile: &Profile,
    ) -> Option<FallbackReason> {
        let reason = lock(&self.shared.history).remembered(remote, Instant::now());
        let reason = reason.filter(|&reason| profile::refusal(profile, reason).is_none())?;
        if reason == FallbackReason::Timeout {
            let profile = profile.clone();
            self.post(move |worker| {
                worker.retest(&Dial {
                    remote,
                    path,
                    profile,
                })
            });
        }
        Some(reason)
    }

    pub(super) fn retest_silent_hosts(&mut self, now: Instant) {
        let due = lock(&self.shared.history).silences.take_due(now);
        for dial in due {
            self.post(move |worker| worker.retest(&dial));
        }
    }

    /// Passes the options of the socket with these `ends` on to its task.
    pub(super) fn set_options(&self, ends: [SocketAddr; 2], options: SocketOptions) -> Option<()> {
        let leg = self.shared.leg(ends)?;
        *lock(&leg.options) = options;
        let task = *lock(&leg.task);
        if let Some((worker, task)) = task {
            self.workers[worker].post(move |worker| worker.adopt_leg(task));
        }
        Some(())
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
        let ends = Ends::outgoing(Some(local.ip()), remote);
        let profile = profile.for_connection(ends).into_owned();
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
        let leg = self.shared.add_leg([local, hold], remote, pid);
        if let Some(options) = self.early_options.remove(&cookie) {
            *lock(&leg.options) = options;
        }
        let dial = Dial {
            remote,
            path,
            profile,
        };
        let call = Call::new(caller, Some(leg), local, dial, slot, &self.shared);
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
        let listener = local_socket(local)?;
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
            let Some(slot) = self.shared.take_slot() else {
                lock(&self.shared.history).record(remote, FallbackReason::Limit, true);
                continue;
            };
            let path = self.host.path(None, remote).context(NO_ROUTE);
            let ends = Ends::outgoing(path.as_ref().ok().map(|path| path.source), remote);
            let profile = profile.for_connection(ends).into_owned();
            let (path, remembered) = match path {
                Ok(path) => (path, self.remembered(remote, path, &profile)),
                Err(error) => {
                    lock(&self.shared.history).record_failure(remote, error);
                    (Path::unknown(remote), Some(FallbackReason::LocalError))
                }
            };
            let local =
                SocketAddr::new(path.source, from.as_socket().map_or(0, |from| from.port()));
            let dial = Dial {
                remote,
                path,
                profile,
            };
            let call = Call::new(
                Caller::Accepted(socket),
                None,
                local,
                dial,
                slot,
                &self.shared,
            );
            self.post(move |worker| match remembered {
                Some(reason) => worker.fall_back(call, reason),
                None => worker.call(call),
            });
        }
    }
}
