//! Tells the relay of the socket options that it acts on in the program's place.

use std::ffi::c_int;
use std::net::SocketAddr;

use uno_control::{Name, OptionsRequest, SocketOptions};

use crate::address::canonical;
use crate::process::{self, sheltered};
use crate::socket::Socket;
use crate::tag::Tag;
use crate::{pacing, relays};

/// Whether [`after_set`] wants to know of this option.
pub fn is_relayed(level: c_int, name: c_int) -> bool {
    SocketOptions::NAMES.contains(&(level, name))
}

/// The program has set such an option.
pub fn after_set(socket: Socket) {
    if process::get().is_some_and(|process| process.has_peers())
        && match Tag::read(socket) {
            Some(tag) => matches!(tag, Tag::Connection { .. }),
            None => socket.is_foreign(),
        }
        && let Some(relay) = socket.dialled()
    {
        sheltered(|_| pass_on(socket, relay, None, |_| true));
    }
}

/// An accepted socket has the options of its listener, which is registered with `name`.
pub(crate) fn after_accept(socket: Socket, relay: SocketAddr, name: Option<Name>) {
    sheltered(|_| {
        pacing::stop(socket);
        pass_on(socket, relay, name, SocketOptions::is_any_set)
    });
}

fn pass_on(
    socket: Socket,
    relay: SocketAddr,
    first: Option<Name>,
    is_news: fn(SocketOptions) -> bool,
) -> Option<()> {
    let [local, relay] = [socket.local()?, relay].map(canonical);
    let options = SocketOptions::read(socket, local.is_ipv4()).ok();
    let options = options.filter(|&it| is_news(it) && local.ip() == relay.ip())?;
    let request = OptionsRequest::Connected {
        local,
        relay,
        options,
    };
    relays::pass_options(first, &request)
}

/// The request that gets a socket's options to the relay before its first hello, if one is needed.
pub(crate) fn early(socket: Socket, cookie: u64, remote: SocketAddr) -> Option<OptionsRequest> {
    let options = SocketOptions::read(socket, remote.is_ipv4()).ok()?;
    options
        .is_any_set()
        .then_some(OptionsRequest::Early { cookie, options })
}
