//! A TCP socket of the relay's, and what edge-triggered polling has said of it.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::{Interest, Registry, Token};
use socket2::{Socket, TcpKeepalive};
use uno_control::sys::option;

use crate::sys;

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// A read of this much may have opened the window for more, which then arrives at once.
const LARGE_READ_BYTES: usize = 32 << 10;

/// The state of the incoming direction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Open,
    /// Read up to a FIN.
    Ended,
    /// Read up to an error.
    Cut,
}

/// Dropping it resets the connection unless both directions ended cleanly, and so
/// does the relay's death before the FIN: a cut stream never looks like an end of file.
pub struct Stream {
    socket: Socket,
    input: Input,
    /// The first error. The kernel reports it only once.
    error: Option<i32>,
    connected: bool,
    readable: bool,
    writable: bool,
    /// A FIN, an error or urgent data is queued, so a short read may not be the last.
    read_until_empty: bool,
    finished: bool,
    /// Bytes have been read since [`Stream::acknowledge`].
    owes_ack: bool,
    is_probing: bool,
    discarded_bytes: u64,
    written_bytes: u64,
}

impl Stream {
    /// Takes a socket that is connected or connecting.
    pub fn new(socket: Socket, registry: &Registry, token: Token) -> io::Result<Self> {
        socket.set_linger(Some(Duration::ZERO))?;
        socket.set_tcp_nodelay(true)?;
        socket.set_out_of_band_inline(true)?;
        socket.set_tcp_notsent_lowat(sys::buffers::unsent_bytes())?;
        let interest = Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY;
        sys::watch(registry, &socket, token, interest)?;
        Ok(Self {
            socket,
            input: Input::Open,
            error: None,
            connected: false,
            readable: false,
            writable: false,
            read_until_empty: false,
            finished: false,
            owes_ack: false,
            is_probing: false,
            discarded_bytes: 0,
            written_bytes: 0,
        })
    }

    /// Takes a socket whose peer is on this host.
    pub fn local(socket: Socket, registry: &Registry, token: Token) -> io::Result<Self> {
        sys::buffers::size_local(&socket)?;
        Self::new(socket, registry, token)
    }

    pub fn on_event(&mut self, event: &Event) {
        if event.is_error()
            && let Ok(Some(error)) = self.socket.take_error()
        {
            self.fail(&error);
        }
        let is_ending = event.is_read_closed() || event.is_error();
        self.read_until_empty |= is_ending || event.is_priority();
        self.readable |= is_ending || event.is_readable();
        self.writable |= event.is_writable();
        // A connection that is reset at once has still been made.
        self.connected |= event.is_writable()
            && matches!(self.error, None | Some(libc::ECONNRESET | libc::EPIPE));
    }

    fn fail(&mut self, error: &io::Error) {
        self.error
            .get_or_insert(error.raw_os_error().unwrap_or(libc::EIO));
        (self.readable, self.read_until_empty) = (true, true);
    }

    pub fn error(&self) -> Option<i32> {
        self.error
    }

    /// Whether the peer had closed in good order before the error.
    pub fn failed_after_fin(&self) -> bool {
        self.input == Input::Ended || self.error == Some(libc::EPIPE)
    }

    pub fn input(&self) -> Input {
        self.input
    }

    pub fn is_connected(&self) -> bool {
        self.connected
    }

    pub fn can_read(&self) -> bool {
        self.readable && self.input == Input::Open
    }

    /// Whether there are bytes to read, and not just a FIN.
    pub fn has_unread_bytes(&self) -> bool {
        self.can_read() && sys::socket::peek(&self.socket, &mut [0]).is_ok_and(|len| len > 0)
    }

    pub fn can_write(&self) -> bool {
        self.writable && self.error.is_none()
    }

    /// Whether the outgoing direction has ended cleanly.
    pub fn is_finished(&self) -> bool {
        self.finished
    }

    /// Whether both directions have ended cleanly.
    pub fn is_closed(&self) -> bool {
        self.finished && self.input == Input::Ended
    }

    /// Whether it is closed, and the peer's socket has every byte. If it were dropped before
    /// that, the kernel would wait only a few minutes for a reader.
    pub fn is_settled(&self) -> bool {
        self.is_closed() && sys::socket::unacked_bytes(&self.socket).unwrap_or(0) == 0
    }

    /// Whether every SYN went unanswered.
    pub fn was_never_answered(&self) -> bool {
        !self.connected && self.error == Some(libc::ETIMEDOUT)
    }

    /// Has the kernel probe a peer that has sent its FIN. If its program has closed, and not just
    /// shut down, its socket ends after `tcp_fin_timeout`, and the next probe meets a reset.
    pub fn watch_for_departure(&mut self) {
        if !std::mem::replace(&mut self.is_probing, true) {
            let probes = TcpKeepalive::new().with_time(PROBE_INTERVAL);
            let _ = self
                .socket
                .set_tcp_keepalive(&probes.with_interval(PROBE_INTERVAL));
        }
    }

    /// Whether the error is the answer to such a probe.
    pub fn has_departed(&self) -> bool {
        let info = option(&self.socket, libc::IPPROTO_TCP, libc::TCP_INFO);
        let [_state, _congestion, _retransmits, probes] = info.unwrap_or(0).to_ne_bytes();
        self.is_probing && probes > 0 && self.delivery().1
    }

    /// Leaves what is unsent to the kernel, in place of a reset, once it is dropped.
    pub fn orphan(&mut self) {
        self.input = Input::Ended;
    }

    /// Returns 0 when there is nothing to read, for now or for good.
    pub fn read(&mut self, to: &mut [IoSliceMut<'_>]) -> usize {
        let room: usize = to.iter().map(|part| part.len()).sum();
        let result = (&self.socket).read_vectored(to);
        let len = self.after_read(result);
        // This saves the call that would only say so.
        if len < room.min(LARGE_READ_BYTES) && !self.read_until_empty {
            self.readable = false;
        }
        len
    }

    /// Like [`Stream::read`], but leaves the bytes until [`Stream::discard`].
    pub fn peek(&mut self, to: &mut [u8]) -> usize {
        self.after_read(sys::socket::peek(&self.socket, to))
    }

    pub fn discard(&mut self, len: usize) -> usize {
        let len = self.after_read(sys::socket::discard(&self.socket, len));
        self.discarded_bytes += len as u64;
        len
    }

    /// How much [`Stream::discard`] has consumed.
    pub fn discarded_bytes(&self) -> u64 {
        self.discarded_bytes
    }

    fn after_read(&mut self, result: io::Result<usize>) -> usize {
        match result {
            Ok(0) if self.error.is_none() || self.failed_after_fin() => self.input = Input::Ended,
            Ok(0) => self.input = Input::Cut,
            Ok(len) => {
                self.owes_ack = true;
                return len;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
            Err(error) => {
                self.fail(&error);
                self.input = Input::Cut;
            }
        }
        0
    }

    /// Acknowledges at once when all has been read. On loopback nearly every write is less
    /// than a segment, so Nagle's algorithm would hold the next one for a delayed ACK's 40 ms.
    pub fn acknowledge(&mut self) {
        if !self.readable && std::mem::take(&mut self.owes_ack) {
            let _ = self.socket.set_tcp_quickack(true);
        }
    }

    /// Returns 0 when nothing can be written, for now or for good.
    pub fn write(&mut self, from: &[IoSlice<'_>]) -> usize {
        match self
            .socket
            .send_vectored_with_flags(from, libc::MSG_NOSIGNAL)
        {
            Ok(len) => {
                self.written_bytes += len as u64;
                return len;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.writable = false,
            Err(error) => self.fail(&error),
        }
        0
    }

    /// Sends a FIN. Before the socket has connected it does nothing: call it again.
    pub fn finish(&mut self) {
        if self.connected && !self.finished && self.error.is_none() {
            // If this fails, an event is on its way with the reason.
            self.finished = self.socket.shutdown(Shutdown::Write).is_ok();
            // The stream is whole, so should the relay end now, the kernel delivers what is left.
            let _ = self.socket.set_linger(None);
        }
    }

    /// Bytes that have left the socket, and whether that is all that were written.
    pub fn delivery(&self) -> (u64, bool) {
        let unsent = sys::socket::unsent_bytes(&self.socket).unwrap_or(0) as u64;
        (self.written_bytes.saturating_sub(unsent), unsent == 0)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if !self.is_closed() {
            let _ = self.socket.set_linger(Some(Duration::ZERO));
        }
    }
}

/// The wait before a reset, in which what was sent earlier may still get through.
/// No event says when it has, so it is checked at doubling intervals.
pub struct Grace {
    progress: u64,
    since: Instant,
}

impl Grace {
    /// Outlasts a delayed ACK or a busy scheduler.
    pub const SHORT: Duration = Duration::from_millis(250);
    /// For data whose sender has closed in good order, and so expects it to be delivered.
    pub const LONG: Duration = Duration::from_secs(60);
    /// For data that the relay has acknowledged, and that its reader may still want.
    pub const ENDLESS: Duration = Duration::MAX;
    const FIRST_CHECK: Duration = Duration::from_millis(1);
    const LONGEST_CHECK: Duration = Duration::from_millis(500);

    pub fn new(now: Instant) -> Self {
        Self {
            progress: 0,
            since: now,
        }
    }

    /// When to look again, or `None` if `progress` has stood still for `limit`.
    pub fn extend(&mut self, now: Instant, progress: u64, limit: Duration) -> Option<Instant> {
        if progress != self.progress {
            (self.progress, self.since) = (progress, now);
        }
        let waited = now.saturating_duration_since(self.since);
        let left = limit.checked_sub(waited).filter(|left| !left.is_zero())?;
        Some(
            now + waited
                .clamp(Self::FIRST_CHECK, Self::LONGEST_CHECK)
                .min(left),
        )
    }
}
