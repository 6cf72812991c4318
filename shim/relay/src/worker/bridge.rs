//! Plain TCP on behalf of a caller that cannot fall back by itself.
//!
//! A non-blocking socket cannot be pointed elsewhere without its pollers seeing an
//! error. So the relay makes the TCP connection, and copies between the two.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use mio::event::Event;
use socket2::Socket;
use uno_control::SocketOptions;
use uno_control::sys::set_option;

use super::caller::{CALLER_CHECK_INTERVAL, Call};
use super::context::Context;
use super::stream::{Grace, Input, Stream};
use super::token::Source;
use super::turn::{Next, TURN_BYTES};
use crate::host::{start_connect, tcp_socket};
use crate::shared::{LocalLeg, Slot};
use crate::sync::lock;

/// From linux/in.h, since Linux 6.3.
const IP_LOCAL_PORT_RANGE: i32 = 51;

pub struct Bridge {
    /// Present if the program is shimmed.
    pub leg: Option<Arc<LocalLeg>>,
    is_ipv4: bool,
    /// Present until the peer has answered.
    call: Option<Box<Call>>,
    near: Option<(Stream, Slot)>,
    far: Stream,
    grace: Option<Grace>,
    /// What the program had written when the peer failed. If it writes more, it must be told.
    written_at_failure: Option<u64>,
}

impl Bridge {
    /// Starts connecting, or fails the caller.
    pub fn new(call: Box<Call>, cx: &mut Context, task: usize) -> Option<Self> {
        let far = connect(&call, true)
            .or_else(|_| connect(&call, false))
            .and_then(|socket| Stream::new(socket, &cx.registry, Source::Far.token(task)));
        match far {
            Ok(far) => Some(Self {
                leg: call.leg.clone(),
                is_ipv4: call.local.is_ipv4(),
                call: Some(call),
                near: None,
                far,
                grace: None,
                written_at_failure: None,
            }),
            Err(error) => {
                call.fail(cx, error.raw_os_error().unwrap_or(libc::EIO));
                None
            }
        }
    }

    /// The streams to the program and to the peer, once both are connected.
    pub fn streams(&self) -> Option<[&Stream; 2]> {
        Some([&self.near.as_ref()?.0, &self.far])
    }

    pub fn set_options(&self, options: SocketOptions) {
        options.write(&self.far, self.is_ipv4);
    }

    pub fn on_event(&mut self, source: Source, event: &Event) {
        match (source, &mut self.near) {
            (Source::Far, _) => self.far.on_event(event),
            (_, Some((near, _))) => near.on_event(event),
            (_, None) => {}
        }
    }

    pub fn run(&mut self, cx: &mut Context, task: usize, now: Instant) -> Next {
        let next = self.take_turn(cx, task, now);
        if let (Next::Done, Some(leg), Some(_)) = (&next, &self.leg, &self.near)
            && let Some(errno) = self.far.error()
            && !matches!(errno, libc::ECONNRESET | libc::EPIPE)
        {
            cx.explain_reset(leg, errno);
        }
        next
    }

    fn take_turn(&mut self, cx: &mut Context, task: usize, now: Instant) -> Next {
        let is_answered = self.far.is_connected() || self.far.error().is_some();
        if let Some(call) = self.call.take_if(|_| is_answered) {
            self.on_answer(*call, cx, task, now);
        }
        let Some((near, _)) = &mut self.near else {
            return match &self.call {
                Some(call) if call.caller.is_waiting(cx) => {
                    Next::Sleep(Some(now + CALLER_CHECK_INTERVAL))
                }
                _ => Next::Done,
            };
        };
        let (far, before) = (&mut self.far, near.discarded_bytes());
        if copy(near, far, &mut cx.buffer) | copy(far, near, &mut cx.buffer) {
            return Next::Again;
        }
        near.acknowledge();
        if far.is_finished() && !near.is_finished() {
            near.watch_for_departure();
        }
        let (failed, other, is_for_program) = match (near.error(), far.error()) {
            (None, None) if near.is_settled() && far.is_settled() => return Next::Done,
            (None, None) => return Next::Sleep(None),
            (Some(_), None) if near.has_departed() => {
                far.orphan();
                return Next::Done;
            }
            (Some(_), None) => (near, far, false),
            (None, Some(_)) => (far, near, true),
            (Some(_), Some(_)) => return Next::Done,
        };
        // Pass on what came before the reset, then the reset.
        let (progress, is_flushed) = other.delivery();
        if is_flushed && failed.input() != Input::Open {
            return Next::Done;
        }
        let written = other.discarded_bytes();
        let limit = if is_for_program && written == *self.written_at_failure.get_or_insert(before) {
            Grace::ENDLESS
        } else if failed.failed_after_fin() {
            Grace::LONG
        } else {
            Grace::SHORT
        };
        let grace = self.grace.get_or_insert(Grace::new(now));
        grace
            .extend(now, progress, limit)
            .map_or(Next::Done, |at| Next::Sleep(Some(at)))
    }

    fn on_answer(&mut self, call: Call, cx: &mut Context, task: usize, now: Instant) {
        let failure = self.far.error().filter(|_| !self.far.is_connected());
        if let None | Some(libc::ECONNREFUSED) = failure {
            let until = now.checked_add(call.dial.profile.fallback_memory);
            lock(&cx.shared.history).on_plain_answer(call.dial.remote, failure.is_none(), until);
        }
        match failure {
            Some(errno) => call.fail(cx, errno),
            None => {
                self.near = call
                    .caller
                    .claim(cx)
                    .and_then(|caller| caller.open(cx, task))
                    .ok()
                    .map(|near| (near, call.slot))
            }
        }
    }
}

/// With `same_port`, the peer sees the very port that the caller has. The kernel lets
/// `connect` share it, though not `bind`, unless the caller chose it.
fn connect(call: &Call, same_port: bool) -> io::Result<Socket> {
    let (local, remote) = (call.local, call.dial.remote);
    let socket = tcp_socket(remote)?;
    call.options().write(&socket, remote.is_ipv4());
    set_option(&socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)?;
    if same_port {
        let only = u32::from(local.port()) << 16 | u32::from(local.port());
        set_option(&socket, libc::IPPROTO_IP, IP_LOCAL_PORT_RANGE, only as i32)?;
    }
    socket.bind(&SocketAddr::new(local.ip(), 0).into())?;
    start_connect(&socket, remote)?;
    Ok(socket)
}

/// Consumes only what `to` takes, so a bridge holds no data. True if there is more.
fn copy(from: &mut Stream, to: &mut Stream, buffer: &mut [u8]) -> bool {
    let mut copied = 0;
    while from.can_read() && copied < TURN_BYTES {
        copied += match to.error() {
            // Or its writer would wait for ever behind the reset.
            Some(_) => from.discard(TURN_BYTES),
            None if to.can_write() => match from.peek(buffer) {
                0 => 0,
                len => match to.write(&[IoSlice::new(&buffer[..len])]) {
                    0 => 0,
                    written => from.discard(written),
                },
            },
            None => break,
        };
    }
    if from.input() == Input::Ended {
        to.finish();
    }
    copied >= TURN_BYTES
}
