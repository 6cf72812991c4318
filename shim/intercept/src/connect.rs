//! `connect` to a peer.
//!
//! The socket is pointed at the relay's *hold address*, a listener on the socket's
//! own source address that drops every SYN. The kernel keeps the socket pending,
//! with all that follows for polling, timeouts and signals. When the peer answers,
//! the relay completes the connection from its side; if the peer refuses, the relay
//! resets it, and [`explain`] turns that `ECONNRESET` into the true error.

use std::ffi::c_int;
use std::io;
use std::net::SocketAddr;

use uno_config::Ends;
use uno_control::{FallbackReason, Name, Outcome, Pending, Reply, Request};

use crate::address::{canonical, like};
use crate::process::{self, Process, sheltered};
use crate::real::{Errno, Result};
use crate::socket::Socket;
use crate::tag::Tag;
use crate::{descriptors, exit, options, pacing, relays, source};

/// What `connect` gives when plain TCP is forbidden and the shim cannot work.
const FORBIDDEN: Errno = Errno(libc::EACCES);
const RESET: Errno = Errno(libc::ECONNRESET);
const REFUSED: Errno = Errno(libc::ECONNREFUSED);
const INTERRUPTED: Errno = Errno(libc::EINTR);
const IN_PROGRESS: Errno = Errno(libc::EINPROGRESS);

/// Where a socket is pending.
#[derive(Clone, Copy)]
struct Hold {
    address: SocketAddr,
    relay: Name,
    /// Its congestion control has been replaced.
    was_paced: bool,
}

impl Hold {
    /// Makes `socket` as it was before it was held.
    fn release(self, socket: Socket) {
        socket.disconnect();
        Tag::erase(socket);
        if self.was_paced {
            pacing::resume(socket);
        }
    }
}

enum Plan {
    Held(Hold),
    Plain,
    Fail(Errno),
}

impl From<Outcome> for Plan {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Plain => Self::Plain,
            Outcome::Failed(errno) => Self::Fail(Errno(errno)),
        }
    }
}

/// `native` is the program's own call, which connects to `to` by plain TCP, or
/// waits for and reports on an attempt that is under way.
pub fn connect(
    socket: Socket,
    to: SocketAddr,
    native: impl Fn() -> Result<c_int>,
) -> Result<c_int> {
    let is_ours =
        |process: &&Process| process.is_peer(to.ip()) && to.port() != 0 && socket.is_stream();
    let ends = || Ends::outgoing(source::of_call(socket, to), to);
    if process::get().is_some_and(Process::has_peers) && pacing::is_left_stopped(socket) {
        sheltered(|_| pacing::resume(socket));
    }
    let process = process::get().filter(is_ours);
    let process = process.and_then(|process| process.for_connection(ends));
    let Some(process) = process.as_deref() else {
        return native();
    };
    let explained = || native().map_err(|errno| explain(socket, errno));
    if !socket.is_idle() || socket.local().is_none_or(|at| at.is_ipv4() != to.is_ipv4()) {
        return explained();
    }

    let blocking = socket.is_blocking();
    let (plan, interrupted) = sheltered(|signals| {
        let plan = descriptors::with_spare(Some(socket), || hold(process, socket, to, blocking));
        if let Ok(Plan::Held(hold)) = plan {
            exit::on_connection(hold.relay);
        }
        let plan = plan.unwrap_or_else(|error| {
            process.warn(error);
            without_relay(process)
        });
        (plan, blocking && signals.would_have_interrupted())
    })
    .unwrap_or((without_relay(process), false));

    match plan {
        Plan::Fail(errno) => Err(explain(socket, errno)),
        Plan::Plain if interrupted => socket.without_blocking(explained).map_err(|errno| {
            if errno == IN_PROGRESS {
                INTERRUPTED
            } else {
                errno
            }
        }),
        // A refusal makes the relay forget that this server lacked the shim. If it comes after
        // this call has returned, `explain` finds the server's address in the tag.
        Plan::Plain => explained().inspect_err(|&errno| match errno {
            REFUSED => report_answer(process, to, false),
            IN_PROGRESS => _ = Tag::plain(to).write(socket),
            _ => {}
        }),
        Plan::Held(_) if !blocking => Err(IN_PROGRESS),
        Plan::Held(hold) if interrupted => {
            give_up(process, (socket, hold), to, INTERRUPTED, native)
        }
        // A second call waits for the attempt that is under way.
        Plan::Held(hold) => match socket.connect(like(hold.address, to)) {
            // The socket's send timeout has passed. To the program this was the first call.
            Err(Errno(libc::EALREADY)) => give_up(process, (socket, hold), to, IN_PROGRESS, native),
            Err(errno) => give_up(process, (socket, hold), to, errno, native),
            connected => connected,
        },
    }
}

fn without_relay(process: &Process) -> Plan {
    if process.may_fall_back() {
        Plan::Plain
    } else {
        Plan::Fail(FORBIDDEN)
    }
}

/// Leaves the socket pending at the relay, or else as it was.
fn hold(process: &Process, socket: Socket, to: SocketAddr, blocking: bool) -> io::Result<Plan> {
    let Some(profile) = process.profile() else {
        return Ok(without_relay(process));
    };
    let remote = canonical(to);
    let unsupported = || {
        process.note(remote, FallbackReason::UnsupportedSocket);
        Ok(without_relay(process))
    };
    let can_be_held = socket.can_be_carried() && socket.lower_default_ttl();
    let Some(cookie) = socket.cookie().filter(|_| can_be_held) else {
        return unsupported();
    };
    let source = socket.local().map(|local| local.ip().to_canonical());
    let (relay, reply) = process.ask(&Request::Route {
        remote,
        source: source.filter(|ip| !ip.is_unspecified()),
        profile: profile.clone(),
    })?;
    let hold = match reply {
        _ if !socket.shares_network_with(&relay) => return unsupported(),
        Reply::Hold(hold) => hold,
        Reply::Outcome(outcome) => return Ok(outcome.into()),
        other => return Err(other.unexpected()),
    };

    // Fast Open would put the SYN off until the first write.
    socket.set(libc::IPPROTO_TCP, libc::TCP_FASTOPEN_CONNECT, 0);
    match socket.without_blocking(|| socket.connect(like(hold, to))) {
        Err(IN_PROGRESS) => {}
        // The source port, or every port, is in use towards this hold address, or the host has
        // just lost that address.
        Err(Errno(libc::EADDRNOTAVAIL | libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EPERM))
            if process.may_fall_back() =>
        {
            return unsupported();
        }
        Err(errno) => return Ok(Plan::Fail(errno)),
        Ok(_) => return Ok(Plan::Fail(Errno(libc::EISCONN))),
    }
    if let Some(request) = options::early(socket, cookie, remote) {
        // An earlier release hangs up on it, so it gets a connection of its own.
        relays::pass_options(Some(relay.name()), &request);
    }
    let is_tagged = Tag::connection(remote, hold).write(socket);
    // Only the tag can tell a later `connect` to undo this.
    let held = Hold {
        address: hold,
        relay: relay.name(),
        was_paced: is_tagged && pacing::stop(socket),
    };
    let plan = match socket.local() {
        Some(local) if is_tagged || socket.is_foreign() => relay
            .ask(&Request::Pending(Pending {
                cookie,
                local: canonical(local),
                hold,
                remote,
                blocking,
                profile: profile.clone(),
            }))
            .and_then(|reply| match reply {
                Reply::Done => Ok(Plan::Held(held)),
                Reply::Outcome(outcome) => Ok(outcome.into()),
                other => Err(other.unexpected()),
            }),
        _ => unsupported(),
    };
    if !matches!(plan, Ok(Plan::Held(_))) {
        held.release(socket);
    }
    plan
}

/// A blocking `connect` has stopped waiting, with `errno`. If the relay has chosen
/// plain TCP by now, that is the shim's to do; from now on it is the relay's.
fn give_up(
    process: &Process,
    (socket, hold): (Socket, Hold),
    to: SocketAddr,
    errno: Errno,
    native: impl Fn() -> Result<c_int>,
) -> Result<c_int> {
    let is_pending = matches!(errno, INTERRUPTED | IN_PROGRESS);
    match outcome(socket) {
        Some(Outcome::Plain) if errno == RESET || is_pending => {}
        Some(Outcome::Failed(cause)) if errno == RESET => return Err(Errno(cause)),
        Some(Outcome::Failed(cause)) if is_pending => {
            socket.disconnect();
            return Err(Errno(cause));
        }
        _ => return Err(errno),
    }
    sheltered(|_| hold.release(socket));
    if is_pending {
        let started = socket.without_blocking(native);
        // Its answer will not be seen here.
        report_answer(process, to, true);
        return started.map_err(|error| if error == IN_PROGRESS { errno } else { error });
    }
    let result = native();
    if let Ok(_) | Err(REFUSED) = result {
        report_answer(process, to, result.is_ok());
    }
    result
}

/// Tells the relay whether plain TCP has found the port open.
fn report_answer(process: &Process, to: SocketAddr, open: bool) {
    sheltered(|_| {
        let answered = Request::Answered {
            remote: canonical(to),
            open,
            memory: process.profile()?.fallback_memory,
        };
        relays::ask_running(None, &answered, |_, _| None::<()>).ok()
    });
}

/// The true error behind one that the kernel reports for `socket`.
pub fn explain(socket: Socket, errno: Errno) -> Errno {
    if errno == REFUSED
        && let Some(tag @ Tag::Connection { remote, .. }) = Tag::read(socket)
        && tag == Tag::plain(remote)
        && let Some(process) = process::get()
    {
        Tag::erase(socket);
        report_answer(process, remote, false);
    }
    let may_be_held = || match Tag::read(socket) {
        Some(tag) => matches!(tag, Tag::Connection { .. }),
        None => socket.is_foreign(),
    };
    if errno != RESET || !may_be_held() {
        return errno;
    }
    match outcome(socket) {
        Some(Outcome::Failed(cause)) => Errno(cause),
        _ => errno,
    }
}

/// The true error behind one from a read or a write. Signal handlers make those calls, so this
/// does not allocate, and a descriptor that the relay does not carry costs it one `fstat`.
pub fn explain_transfer(fd: c_int, errno: Errno) -> Errno {
    let is_carried = |socket: &Socket| Tag::read(*socket).is_some_and(Tag::is_carried);
    let ask = |cookie| {
        sheltered(|_| {
            relays::ask_briefly(&Request::Outcome { cookie }, |reply| match reply {
                Reply::Outcome(Outcome::Failed(cause)) => Some(Errno(cause)),
                _ => None,
            })
        })?
    };
    let socket = Socket::new(fd).filter(|socket| errno == RESET && is_carried(socket));
    socket
        .and_then(|socket| ask(socket.cookie()?))
        .unwrap_or(errno)
}

fn outcome(socket: Socket) -> Option<Outcome> {
    let cookie = socket.cookie()?;
    let pick = |_, reply| match reply {
        Reply::Outcome(outcome) => Some(outcome),
        _ => None,
    };
    sheltered(|_| relays::ask_running(None, &Request::Outcome { cookie }, pick))?.ok()?
}
