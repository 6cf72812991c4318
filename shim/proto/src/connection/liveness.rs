//! Whether the peer is alive, and whether the stream is in use.

use super::timer::{Timer, Timers};
use crate::{Config, Micros, micros};

/// After this long without stream bytes, buffers are freed and paths are no longer probed.
pub(super) const IDLE_US: Micros = 1_000_000;
/// In an outage, probes are this part of its length apart, and so delay its end by no more.
const OUTAGE_PART: u64 = 32;

pub(super) struct Liveness {
    is_caller: bool,
    keep_alive: Micros,
    peer_timeout: Micros,
    last_heard: Micros,
    /// When another connection was last found to have heard from the peer.
    vouched_at: Micros,
    /// Since when bytes or the stream's end have been under way without any of them arriving.
    stuck_since: Option<Micros>,
    /// The latest wait of the persist timer.
    persist_wait: Micros,
    /// When stream bytes last came or went.
    last_busy: Option<Micros>,
    /// When they last came.
    last_received: Option<Micros>,
    /// The memory that the last trim could not free.
    held_when_idle: usize,
}

impl Liveness {
    pub fn new(config: &Config, is_caller: bool) -> Self {
        let keep_alive = micros(config.keep_alive);
        Self {
            is_caller,
            // The caller's pings come first, as only they can reopen a firewall.
            keep_alive: keep_alive + if is_caller { 0 } else { keep_alive / 8 },
            peer_timeout: micros(config.peer_timeout),
            last_heard: 0,
            vouched_at: 0,
            stuck_since: None,
            persist_wait: 0,
            last_busy: None,
            last_received: None,
            held_when_idle: 0,
        }
    }

    pub fn last_heard(&self) -> Micros {
        self.last_heard
    }

    pub fn stuck_since(&self) -> Option<Micros> {
        self.stuck_since
    }

    /// Whether a keep-alive has gone unanswered.
    pub fn is_in_outage(&self, now: Micros) -> bool {
        now > self.last_heard + self.keep_alive
    }

    /// The least time between probe timeouts, which grows with an outage.
    pub fn probe_interval(&self, now: Micros) -> Micros {
        let since = self.last_heard.max(self.stuck_since.unwrap_or(0));
        (now.saturating_sub(since) / OUTAGE_PART).min(self.keep_alive)
    }

    /// An authentic datagram has arrived.
    pub fn on_heard(&mut self, now: Micros, timers: &mut Timers) {
        self.last_heard = now;
        // Traffic does not restart the caller's timer. Light traffic uses only some of the subflows,
        // and a stateful firewall would forget the others.
        if !self.is_caller || !timers.is_running(Timer::KeepAlive) {
            self.restart_keep_alive(now, timers);
        }
        self.set_peer_timeout(timers);
    }

    /// The peer timeout has expired. Returns `true`, and sets it again, if that was only for
    /// silence, and the peer answered another connection at `heard`.
    pub fn is_vouched_for(&mut self, now: Micros, heard: Micros, timers: &mut Timers) -> bool {
        self.vouched_at = heard;
        self.set_peer_timeout(timers);
        timers.take_expired(Timer::PeerTimeout, now).is_none()
    }

    pub fn keep_alive(&self) -> Micros {
        self.keep_alive
    }

    pub fn restart_keep_alive(&self, now: Micros, timers: &mut Timers) {
        timers.set(Timer::KeepAlive, now + self.keep_alive);
    }

    /// Something is under way that the peer must acknowledge. True if nothing was before.
    pub fn await_progress(&mut self, now: Micros, timers: &mut Timers) -> bool {
        let is_new = self.stuck_since.is_none();
        self.stuck_since.get_or_insert(now);
        self.set_peer_timeout(timers);
        is_new
    }

    pub fn on_progress(&mut self, timers: &mut Timers) {
        self.stuck_since = None;
        self.set_peer_timeout(timers);
    }

    fn set_peer_timeout(&self, timers: &mut Timers) {
        let heard = self.last_heard.max(self.vouched_at);
        let since = heard.min(self.stuck_since.unwrap_or(Micros::MAX));
        timers.set(Timer::PeerTimeout, since + self.peer_timeout);
    }

    /// The peer's window is closed.
    pub fn start_persisting(&mut self, now: Micros, first_wait: Micros, timers: &mut Timers) {
        if !timers.is_running(Timer::Persist) {
            self.persist_wait = first_wait;
            timers.set(Timer::Persist, now + first_wait);
        }
    }

    pub fn on_persist_timer(&mut self, now: Micros, timers: &mut Timers) {
        self.persist_wait = (2 * self.persist_wait).min(self.keep_alive);
        timers.set(Timer::Persist, now + self.persist_wait);
    }

    /// A shard has been sent.
    pub fn on_shard(&mut self, now: Micros) {
        self.last_busy = Some(now);
    }

    pub fn on_shard_received(&mut self, now: Micros) {
        (self.last_busy, self.last_received) = (Some(now), Some(now));
    }

    pub fn is_receiving(&self, now: Micros, within: Micros) -> bool {
        self.last_received.is_some_and(|then| now < then + within)
    }

    pub fn is_busy(&self, now: Micros) -> bool {
        self.last_busy.is_some_and(|then| now < then + IDLE_US)
    }

    /// Starts the idle timer if there may be memory to free when it expires.
    pub fn watch_memory(&self, now: Micros, held_bytes: usize, timers: &mut Timers) {
        if self.is_busy(now) || held_bytes != self.held_when_idle {
            timers.start(Timer::Idle, now + IDLE_US);
        }
    }

    pub fn on_trimmed(&mut self, held_bytes: usize) {
        self.held_when_idle = held_bytes;
    }
}
