//! Keeps the host's congestion control from pacing a program's connection to the relay.
//!
//! That connection never leaves the host. An algorithm that paces, as BBR does, arms a
//! timer for each of its segments and starves the relay now and then, which costs a fast stream a
//! quarter of its rate. So the socket gets Reno, unless the program has chosen an algorithm.

use socket2::{Domain, Type};
use uno_control::sys::{self, Algorithm, RENO};

use crate::socket::Socket;
use crate::tag::Tag;

const CUBIC: Algorithm = *b"cubic\0\0\0\0\0\0\0\0\0\0\0";

/// What a new socket gets.
fn host_default() -> Option<Algorithm> {
    sys::algorithm(socket2::Socket::new(Domain::IPV4, Type::STREAM, None).ok()?).ok()
}

/// For a socket that the relay carries. True if its algorithm has been replaced.
pub(crate) fn stop(socket: Socket) -> bool {
    sys::algorithm(socket).is_ok_and(|own| {
        ![RENO, CUBIC].contains(&own)
            && host_default() == Some(own)
            && sys::set_algorithm(socket, RENO).is_ok()
    })
}

/// Undoes [`stop`], for a socket that may yet use the network itself.
pub(crate) fn resume(socket: Socket) {
    let _ = host_default().map(|default| sys::set_algorithm(socket, default));
}

/// Whether an earlier `connect` through the relay has left Reno on this idle socket.
pub(crate) fn is_left_stopped(socket: Socket) -> bool {
    sys::algorithm(socket).is_ok_and(|own| own == RENO)
        && socket.is_idle()
        && Tag::read(socket).is_some_and(Tag::is_carried)
}
