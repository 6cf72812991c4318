//! Moves bytes, ends of file and resets between a program and its UnoRC connection.

use std::time::{Duration, Instant};

use uno_proto::{Connection, Error, ReadState, Reason};

use super::stream::{Grace, Input, Stream};
use super::turn::{Next, TURN_BYTES};
use crate::shared::Slot;

/// An aborting program's last bytes are given up after this many round trips without progress.
/// Its writes returned sooner than over TCP, which would have delivered more of them by then.
const ABORT_RTTS: u32 = 4;

pub struct Pump {
    pub stream: Stream,
    grace: Option<Grace>,
    pub slot: Slot,
}

impl Pump {
    pub fn new(stream: Stream, slot: Slot) -> Self {
        Self {
            stream,
            grace: None,
            slot,
        }
    }

    /// One turn in each direction. After [`Next::Done`], drop the pump.
    pub fn run(&mut self, connection: &mut Connection, now: Instant) -> Next {
        let more_to_deliver = self.deliver(connection);
        self.collect(connection);
        if more_to_deliver {
            return Next::Again;
        }
        let check_at = match (self.stream.error(), connection.error()) {
            (None, _) if self.stream.is_settled() => None,
            (None, None) => {
                if connection.is_delivered() && !self.stream.is_finished() {
                    self.stream.watch_for_departure();
                }
                return Next::Sleep(None);
            }
            (Some(_), None) => self.after_local_reset(connection, now),
            // As in TCP, a stream that has arrived whole waits for its reader, however late.
            (None, Some(error)) if self.awaits_reader(connection, error) => {
                return Next::Sleep(None);
            }
            (None, Some(_)) => self.after_remote_failure(connection, now),
            (Some(_), Some(_)) => None,
        };
        check_at.map_or(Next::Done, |at| Next::Sleep(Some(at)))
    }

    /// Whether the program has more bytes, and the connection room for them.
    pub fn can_collect(&self, connection: &Connection) -> bool {
        self.stream.can_read() && connection.error().is_none() && connection.write_capacity() > 0
    }

    /// Whether dropping the pump now loses received bytes that no program has turned down.
    pub fn is_losing_bytes(&self, connection: &mut Connection) -> bool {
        match self.stream.error() {
            Some(_) => !self.stream.is_connected() && connection.stats().bytes_received > 0,
            None => !self.is_flushed(connection),
        }
    }

    fn is_flushed(&self, connection: &mut Connection) -> bool {
        self.stream.delivery().1 && !matches!(connection.read_state(), ReadState::Data(_))
    }

    /// From the peer to the program. True if the turn ended before the data did.
    fn deliver(&mut self, connection: &mut Connection) -> bool {
        let mut moved = 0;
        while moved < TURN_BYTES {
            let result = match connection.read_state() {
                // Dropped, or the peer's writer would wait for ever behind the reset.
                ReadState::Data(_) if self.stream.error().is_some() => {
                    connection.read_with(|parts| Ok(parts.iter().map(|part| part.len()).sum()))
                }
                ReadState::Data(_) if self.stream.can_write() => {
                    connection.read_with(|parts| Ok(self.stream.write(parts)))
                }
                ReadState::Finished => {
                    self.stream.finish();
                    return false;
                }
                ReadState::Data(_) | ReadState::Blocked | ReadState::Failed(_) => return false,
            };
            moved += result.unwrap_or(0);
        }
        true
    }

    /// From the program to the peer. It takes more than one turn sends, so that a busy
    /// sender does not seem to run dry, which would close a block early.
    fn collect(&mut self, connection: &mut Connection) {
        if connection.error().is_some() && self.stream.can_read() {
            // This notices a FIN, which the connection has no more use for.
            self.stream.peek(&mut [0]);
        }
        let mut moved = 0;
        while moved < 2 * TURN_BYTES && self.can_collect(connection) {
            let result = connection.write_with(|parts| Ok(self.stream.read(parts)));
            let Ok(len) = result else { break };
            moved += len;
            if self.stream.input() == Input::Ended {
                connection.finish();
            }
        }
    }

    /// The program's socket is gone. Sends what it had written, then resets the peer.
    fn after_local_reset(&mut self, connection: &mut Connection, now: Instant) -> Option<Instant> {
        let is_sent = match self.stream.input() {
            Input::Open => false,
            Input::Ended => connection.is_delivered(),
            Input::Cut => connection.unacked_bytes() == 0,
        };
        let (stats, grace) = (
            connection.stats(),
            self.grace.get_or_insert(Grace::new(now)),
        );
        let check_at = if is_sent {
            None
        } else if self.stream.failed_after_fin() {
            grace.extend(now, stats.bytes_sent, Grace::LONG)
        } else {
            let rtt = Duration::from_micros(stats.rtt_us.into());
            grace.extend(now, stats.bytes_sent, Grace::SHORT + ABORT_RTTS * rtt)
        };
        if check_at.is_none() {
            // For this reason the peer's relay leaves its program alone until that writes.
            let is_absent = !self.stream.is_connected() || self.stream.has_departed();
            connection.reset(
                now,
                if is_absent {
                    Reason::NoListener
                } else {
                    Reason::Aborted
                },
            );
        }
        check_at
    }

    /// Whether the whole of the peer's stream has arrived, and the program need not hear of `error`.
    fn awaits_reader(&self, connection: &Connection, error: Error) -> bool {
        let is_news = self.stream.has_unread_bytes()
            || connection.unacked_bytes() > 0
            || matches!(error, Error::Reset(Reason::Aborted));
        self.stream.is_closed() || (connection.has_peer_finished() && !is_news)
    }

    /// The connection has failed. Delivers what had arrived, then resets the program.
    fn after_remote_failure(
        &mut self,
        connection: &mut Connection,
        now: Instant,
    ) -> Option<Instant> {
        if self.is_flushed(connection) {
            return None;
        }
        // A program that is writing must hear of the failure soon, whatever it has yet to read.
        let is_writing = self.stream.has_unread_bytes();
        let limit = if is_writing {
            Grace::SHORT
        } else {
            Grace::ENDLESS
        };
        let grace = self.grace.get_or_insert(Grace::new(now));
        grace.extend(now, self.stream.delivery().0, limit)
    }
}
