//! The server's side: `listen`, `accept`, and `bind` of a UDP port that the relay has.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use libc::{SO_REUSEADDR, SOL_SOCKET, sockaddr, socklen_t};
use socket2::SockAddr;
use uno_control::{FallbackReason, Listen, RELAYED_TTL, Reply, Request, sys};

use crate::address::{self, canonical, like};
use crate::process::{self, Process, sheltered};
use crate::real::{Errno, Result};
use crate::socket::Socket;
use crate::tag::Tag;

pub fn listen(socket: Socket, native: impl Fn() -> Result<c_int>) -> Result<c_int> {
    let Some(process) = process::get().filter(|process| process.has_peers()) else {
        return native();
    };
    // Register first where possible: a caller that found TCP open and UDP closed
    // would take this host for one without the shim.
    let is_bound = socket.local().is_some_and(|address| address.port() != 0);
    if is_bound {
        register(process, socket);
    }
    let result = native()?;
    if !is_bound {
        register(process, socket);
    }
    Ok(result)
}

/// Registers the listeners that systemd has opened for this process.
pub fn adopt_activated() {
    const FIRST_FD: c_int = 3;
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    let process = process::get().filter(|process| process.has_peers());
    let (Some(process), Some(count)) = (process, number("LISTEN_FDS")) else {
        return;
    };
    if number("LISTEN_PID") == Some(std::process::id()) {
        let passed = (FIRST_FD..).take(count.min(u16::MAX.into()) as usize);
        passed
            .filter_map(Socket::new)
            .filter(|socket| socket.has(SOL_SOCKET, libc::SO_ACCEPTCONN))
            .for_each(|socket| register(process, socket));
    }
}

/// Whether peers could reach a socket that is bound to `address`.
pub fn is_reachable(address: SocketAddr) -> bool {
    let ip = address.ip().to_canonical();
    address.port() != 0 && (ip.is_unspecified() || address::is_routable(ip))
}

fn register(process: &Process, socket: Socket) {
    let Some(bound) = socket
        .local()
        .filter(|&at| is_reachable(at) && socket.is_stream())
    else {
        return;
    };
    sheltered(|_| {
        let profile = process.profile()?.clone();
        let address = canonical(bound);
        if !socket.can_be_carried() {
            process.note(address, FallbackReason::UnsupportedSocket);
            return None;
        }
        let token = match Tag::read(socket) {
            Some(Tag::Listener { token, .. }) => token,
            _ => process::random()?,
        };
        // Another user's socket takes no tag. `accept` then asks its own user's relay.
        let user = sys::user();
        let _ = Tag::Listener { user, token }.write(socket);
        let request = Request::Listen(Listen {
            cookie: socket.cookie()?,
            token,
            address,
            dual_stack: socket.is_dual_stack(bound),
            profile,
        });
        process.ask(&request).map_err(|why| process.warn(why)).ok()
    });
}

/// Calls `native` until it gives a connection that the program may have. Returns
/// the new descriptor, and the address to show for it.
pub fn accept(
    listener: Socket,
    native: impl Fn(*mut sockaddr, *mut socklen_t) -> Result<c_int>,
) -> Result<(c_int, SockAddr)> {
    loop {
        let (accepted, seen) = address::receive(&native)?;
        let (Some(socket), Some(from)) = (Socket::new(accepted), seen.as_socket()) else {
            return Ok((accepted, seen));
        };
        if let Some(peer) = admit(listener, socket, from)? {
            return Ok((accepted, if peer == from { seen } else { peer.into() }));
        }
    }
}

/// Looks at a connection that the kernel has accepted `from` somewhere, and gives
/// the address to show. `None` means that it has been closed, and the program
/// should get the next one.
fn admit(listener: Socket, socket: Socket, from: SocketAddr) -> Result<Option<SocketAddr>> {
    let (Some(process), Some(to)) = (process::get(), socket.local()) else {
        return Ok(Some(from));
    };
    let peer = if from.ip() != to.ip() {
        let is_plain_peer = process.is_peer(from.ip()) && socket.is_stream();
        if is_plain_peer {
            notice_plain_caller(process, listener, from);
        }
        Ok((!is_plain_peer || process.may_fall_back()).then_some(from))
    } else if socket.handshake_ttl(from) == Some(RELAYED_TTL.into()) {
        // It must never pass for the local caller that it looks like.
        sheltered(|_| origin(listener, from, to))
            .unwrap_or(Ok(None))
            .map(|remote| remote.filter(|&remote| Tag::connection(remote, from).write(socket)))
    } else {
        Ok(Some(from))
    };
    if !matches!(peer, Ok(Some(_))) {
        socket.reject();
    }
    peer
}

/// The user who registered `listener`, if the program has changed user since, and its token.
fn registration(listener: Socket) -> (Option<u32>, u64) {
    match Tag::read(listener) {
        Some(Tag::Listener { user, token }) => ((user != sys::user()).then_some(user), token),
        _ => (None, 0),
    }
}

/// Asks who is behind the relay's connection `from` one local address `to` another.
fn origin(listener: Socket, from: SocketAddr, to: SocketAddr) -> Result<Option<SocketAddr>> {
    let (other_user, token) = registration(listener);
    let request = Request::Origin {
        token,
        from: canonical(from),
        to: canonical(to),
    };
    for user in other_user.into_iter().chain([sys::user()]) {
        match process::ask_running(user, &request).map_err(Errno::from) {
            Ok(Reply::Origin(remote)) => return Ok(Some(like(remote, from))),
            // Servers know to pause on this.
            Err(errno @ Errno(libc::EMFILE | libc::ENFILE)) => return Err(errno),
            _ => {}
        }
    }
    Ok(None)
}

/// A peer that comes by plain TCP may be the only sign that the relay is gone, or
/// has never heard of an inherited listener.
fn notice_plain_caller(process: &Process, listener: Socket, from: SocketAddr) {
    static LAST_SECOND: AtomicU64 = AtomicU64::new(0);

    let (other_user, token) = registration(listener);
    let request = Request::PlainCaller {
        token,
        cookie: listener.cookie().unwrap_or_default(),
        ip: from.ip().to_canonical(),
        refused: !process.may_fall_back(),
    };
    let user = other_user.unwrap_or_else(sys::user);
    if sheltered(|_| process::ask_running(user, &request).is_ok()) == Some(true) {
        return;
    }
    // A relay that cannot start must not cost every `accept` an attempt.
    let second = SystemTime::now().duration_since(UNIX_EPOCH);
    let second = second.map_or(0, |time| time.as_secs());
    if LAST_SECOND.swap(second, Relaxed) != second {
        register(process, listener);
    }
}

/// Gives the program a UDP port even if the relay listens on it. The relay is asked
/// first, as a socket with `SO_REUSEPORT` would join the relay's without an error.
pub fn bind(socket: Socket, to: SocketAddr, native: impl Fn() -> Result<c_int>) -> Result<c_int> {
    if to.port() == 0 || !socket.is_udp() || process::get().is_none() {
        return native();
    }
    let request = Request::Release {
        address: canonical(to),
        dual_stack: socket.is_dual_stack(to),
    };
    let reply = sheltered(|_| process::ask_running(sys::user(), &request));
    let shared = matches!(reply, Some(Ok(Reply::Released { shared: true })));
    if !shared || socket.has(SOL_SOCKET, SO_REUSEADDR) {
        return native();
    }
    socket.set(SOL_SOCKET, SO_REUSEADDR, 1);
    let result = native();
    socket.set(SOL_SOCKET, SO_REUSEADDR, 0);
    result
}
