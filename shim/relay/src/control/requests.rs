//! What each control request does, and who may make it.

use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mio::{Interest, Token};
use socket2::Socket;
use uno_control::{FallbackReason, Outcome, Pending, Profile, Reply, Request, Status};

use super::clients::Rank;
use super::{FORWARD, Relay};
use crate::hold::{self, Held};
use crate::host::{local_address, tcp_socket};
use crate::ledger::millis;
use crate::shared::lock;
use crate::worker::{Call, Caller, Mailbox};
use crate::{profile, sys};

/// A TCP port whose clients are carried to one remote address.
pub struct Forward {
    listener: Socket,
    remote: SocketAddr,
    profile: Profile,
}

impl Relay {
    pub(super) fn answer(&mut self, request: Request, rank: Rank, client: usize) -> Reply {
        let is_allowed = match (&request, rank) {
            (_, Rank::Owner) | (Request::Status, Rank::Root) => true,
            (Request::Origin { token, to, .. }, _) => {
                self.listeners.has_token(*token, Some(to.port()))
            }
            (Request::PlainCaller { token, .. }, _) => self.listeners.has_token(*token, None),
            _ => false,
        };
        if !is_allowed {
            return Reply::Error("this relay belongs to another user".to_owned());
        }
        if !matches!(request, Request::Status | Request::Release { .. }) {
            self.last_busy = Instant::now();
        }
        self.carry_out(request, client)
            .unwrap_or_else(|error| Reply::Error(error.to_string()))
    }

    fn carry_out(&mut self, request: Request, client: usize) -> io::Result<Reply> {
        match request {
            Request::Status => return Ok(Reply::Status(Box::new(self.status()))),
            Request::Route {
                remote,
                source,
                profile,
            } => return Ok(self.route(remote, source, &profile)),
            Request::Pending(pending) => return Ok(self.take_pending(pending)),
            Request::Outcome { cookie } => {
                let mut verdicts = lock(&self.shared.verdicts);
                verdicts.blocked.remove(&cookie);
                return Ok(verdicts
                    .outcomes
                    .remove(&cookie)
                    .map_or(Reply::Done, Reply::Outcome));
            }
            Request::Answered {
                remote,
                open,
                memory,
            } => {
                let until = Instant::now().checked_add(memory);
                lock(&self.shared.ledger).on_plain_answer(remote, open, until);
            }
            Request::Note {
                address,
                reason,
                refused,
            } => {
                lock(&self.shared.ledger).record(address, reason, refused);
            }
            Request::Listen(listen) => self.listeners.register(listen)?,
            Request::Origin { from, to, .. } => {
                let origin = lock(&self.shared.origins).remove(&(from, to));
                return origin
                    .map(Reply::Origin)
                    .ok_or(io::Error::other("no such connection"));
            }
            Request::PlainCaller {
                cookie,
                ip,
                refused,
                ..
            } => {
                lock(&self.shared.ledger).record(
                    (ip, 0).into(),
                    FallbackReason::PlainCaller,
                    refused,
                );
                if !self.listeners.has_cookie(cookie) {
                    return Err(io::Error::other("no such listener"));
                }
            }
            Request::Release {
                address,
                dual_stack,
            } => {
                let shared = self.listeners.release(address, dual_stack);
                return Ok(Reply::Released { shared });
            }
            Request::Forward {
                local,
                remote,
                profile,
            } => {
                let opened = self.open_forward(client, local, remote, profile);
                return opened
                    .map(Reply::Leased)
                    .map_err(|error| about("TCP", local, &error));
            }
            Request::Expose {
                address,
                target,
                profile,
            } => {
                let exposed = self.listeners.expose(client, address, target, profile);
                return exposed
                    .map(|()| Reply::Leased(address))
                    .map_err(|error| about("UDP", address, &error));
            }
        }
        Ok(Reply::Done)
    }

    pub(super) fn on_client_gone(&mut self, client: usize) {
        self.forwards.remove(&client);
        self.listeners.end_lease(client);
    }

    /// Decides, before the program's socket is touched, whether to try UnoRC.
    fn route(&mut self, remote: SocketAddr, source: Option<IpAddr>, profile: &Profile) -> Reply {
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
                    _ => self.decline(remote, profile, FallbackReason::LocalError),
                };
            }
        };
        if let Some(reason) = self.remembered(remote, profile) {
            return self.decline(remote, profile, reason);
        }
        if self.shared.is_full() {
            return self.decline(remote, profile, FallbackReason::Limit);
        }
        let hold = match self.holds.entry(path.source) {
            Entry::Occupied(hold) => local_address(hold.get()),
            Entry::Vacant(vacant) => {
                hold::listen(path.source).and_then(|hold| local_address(vacant.insert(hold)))
            }
        };
        hold.map_or_else(
            |_| self.decline(remote, profile, FallbackReason::LocalError),
            Reply::Hold,
        )
    }

    /// A program that may not fall back always tries the handshake.
    fn remembered(&self, remote: SocketAddr, profile: &Profile) -> Option<FallbackReason> {
        let reason = lock(&self.shared.ledger).remembered(remote, Instant::now())?;
        profile::refusal(profile, reason)
            .is_none()
            .then_some(reason)
    }

    fn decline(&self, remote: SocketAddr, profile: &Profile, reason: FallbackReason) -> Reply {
        let refusal = profile::refusal(profile, reason);
        lock(&self.shared.ledger).record(remote, reason, refusal.is_some());
        Reply::Outcome(refusal.map_or(Outcome::Plain, Outcome::Failed))
    }

    fn take_pending(&mut self, pending: Pending) -> Reply {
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
        let Ok(path) = self.host.path(Some(local.ip()), remote) else {
            return self.decline(remote, &profile, FallbackReason::LocalError);
        };
        let mut verdicts = lock(&self.shared.verdicts);
        verdicts.outcomes.remove(&cookie);
        if blocking {
            verdicts.blocked.insert(cookie);
        }
        drop(verdicts);
        let caller = Caller::Held(Held {
            cookie,
            local,
            hold,
        });
        let call = Box::new(Call {
            caller,
            local,
            remote,
            path,
            profile,
            slot,
        });
        self.next_worker().post(|worker| worker.call(call));
        Reply::Done
    }

    fn next_worker(&mut self) -> &Mailbox {
        self.next_worker = (self.next_worker + 1) % self.shared.workers.len();
        &self.shared.workers[self.next_worker]
    }

    fn open_forward(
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
                (_, slot) => {
                    let reason = slot.map_or(FallbackReason::Limit, |_| FallbackReason::LocalError);
                    lock(&self.shared.ledger).record(remote, reason, true);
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
            });
            self.next_worker().post(move |worker| match remembered {
                Some(reason) => worker.fall_back(call, reason),
                None => worker.call(call),
            });
        }
    }

    fn status(&self) -> Status {
        let mut status = Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uid: uno_control::sys::user(),
            uptime_ms: millis(self.started.elapsed()),
            workers: self.shared.workers.len() as u32,
            buffered_bytes: self.shared.memory.used_bytes() as u64,
            udp_buffer_bytes: self.shared.udp_buffer_bytes.load(Relaxed),
            limits: self.shared.limits,
            listeners: self.listeners.status(),
            ..Status::default()
        };
        for worker in &self.shared.workers {
            let (totals, connections) = worker.ask(|worker| worker.report());
            status.totals.connected += totals.connected;
            status.totals.accepted += totals.accepted;
            status.totals.failed += totals.failed;
            status.totals.refused += totals.refused;
            status.totals.counters += totals.counters;
            status.connections.extend(connections);
        }
        status
            .connections
            .sort_by_key(|connection| std::cmp::Reverse(connection.age_ms));
        let ledger = lock(&self.shared.ledger);
        (status.totals.fallbacks, status.fallbacks) = (ledger.fallbacks, ledger.status());
        status
    }
}

fn about(protocol: &str, address: SocketAddr, error: &io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot listen on {protocol} {address}: {error}"),
    )
}
