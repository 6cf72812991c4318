//! What a connection knows of its peer's life, for an owner that decides when to give up.

use std::time::{Duration, Instant};

use super::{Connection, Phase};
use crate::{Error, GivenUp, Micros, micros};

impl Connection {
    pub(super) fn instant(&self, time: Micros) -> Instant {
        self.started + Duration::from_micros(time)
    }

    /// Whether it is established, and has neither closed nor failed.
    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }

    /// The bytes written here and those received, together.
    pub fn stream_bytes(&self) -> u64 {
        self.sender.written() + self.session.as_ref().map_or(0, |it| it.received_bytes())
    }

    /// When the latest authentic datagram came, or else when the connection was started.
    pub fn last_heard(&self) -> Instant {
        let session = self.session.as_ref();
        self.instant(session.map_or(0, |session| session.liveness().last_heard()))
    }

    /// Since when the peer has acknowledged nothing, although it has room for what was written.
    /// It is up to date once [`Connection::poll_transmit`] has had nothing more to send.
    pub fn stalled_since(&self) -> Option<Instant> {
        Some(self.instant(self.session.as_ref()?.liveness().stuck_since()?))
    }

    /// When the listener last told this caller to call again, because its program takes no more
    /// callers or it does not know the ticket.
    pub fn deferred_at(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Dialing(dialer) => dialer.deferred_at.map(|time| self.instant(time)),
            _ => None,
        }
    }

    /// Asks the peer for a sign of life now: by a ping, or by another round of hellos.
    pub fn ping(&mut self, now: Instant) {
        let now = self.tick(now);
        match (&mut self.phase, &mut self.session) {
            (Phase::Dialing(dialer), _) => dialer.hurry(now),
            (_, Some(session)) => session.ping(),
            (_, None) => {}
        }
    }

    /// Sends no shard before `until`, for an owner that limits the rate of many connections. ACKs
    /// and pings still leave.
    pub fn hold_shards(&mut self, until: Instant) {
        if let Some(session) = &mut self.session {
            let until = micros(until.saturating_duration_since(self.started));
            session.held_until = session.held_until.max(until);
        }
    }

    /// Says that datagrams which reached the host after `time` may still wait in a socket, so that
    /// ACKs do not show them as overdue. Without this call, none is taken to wait.
    pub fn set_read_until(&mut self, time: Instant) {
        if let Some(session) = &mut self.session {
            session.read_until = micros(time.saturating_duration_since(self.started));
        }
    }

    /// The bytes per second that all connections of its path may send together.
    pub fn pacing_rate(&self) -> u64 {
        (self.session.as_ref()).map_or(0, |session| session.pacing_rate())
    }

    /// A path that this end has given up. Ask before [`Connection::poll_event`], while the subflow
    /// still has that path's port.
    pub fn poll_given_up(&mut self) -> Option<GivenUp> {
        self.session.as_mut()?.poll_given_up()
    }

    /// Fails an open connection with `error`, without telling the peer.
    pub fn abandon(&mut self, error: Error) {
        if self.is_open() {
            self.end(Some(error), Phase::Drained);
        }
    }
}
