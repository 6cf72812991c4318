//! A session's dealings with the other connections to its peer.

use std::{
    net::IpAddr,
    task::Waker,
    time::{Duration, Instant},
};

use uno_cc::diag::Ignored;

use super::{Session, Timer};
use crate::{
    Error, Micros, PathCache,
    path::{keep_alive::Duty, member::Member},
};

impl Session {
    /// Moves to the path of the connections that have the same peer and `origin`.
    pub fn join(
        &mut self,
        paths: &PathCache,
        (started, now): (Instant, Micros),
        origin: Option<(IpAddr, u8)>,
    ) {
        self.path_key.origin = origin;
        let path = paths.path(self.path_key, started + Duration::from_micros(now));
        let mut member = Member::new(path, started);
        if member.on_handshake(now, self.rtt().base()) {
            self.ecn.suspend();
        }
        member.on_heard(self.liveness.last_heard());
        member.succeed(now, &mut self.path);
        self.path = member;
        if self.subflows.is_caller() && self.shares_keep_alives() {
            let port = self.subflows.destination(0).port();
            let first = (self.path).join_rounds(now, (port, self.liveness.keep_alive()));
            self.timers.set(Timer::KeepAlive, first);
        }
    }

    pub fn set_waker(&mut self, waker: Waker) {
        self.path.set_waker(waker);
    }

    pub fn pacing_rate(&self) -> u64 {
        self.path.view.pacing_rate()
    }

    pub fn ignored_signals(&self) -> Ignored {
        self.path.ignored()
    }

    /// A relay that gives no id may be one of several at its address, and knows no keep-alive frame.
    fn shares_keep_alives(&self) -> bool {
        self.path_key.relay.is_some()
    }

    pub(super) fn is_vouched_for(&mut self, now: Micros) -> bool {
        self.shares_keep_alives()
            && (self.liveness).is_vouched_for(now, self.path.last_heard(), &mut self.timers)
    }

    pub(super) fn on_keep_alive(&mut self, now: Micros, port: &dyn Fn(usize) -> Option<u16>) {
        let (duty, next) = match self.shares_keep_alives() {
            true => (self.path).on_keep_alive(now, (0..self.subflows.count()).map(port)),
            false => (Duty::PingAll, None),
        };
        match next {
            Some(at) => self.timers.set(Timer::KeepAlive, at),
            None => self.liveness.restart_keep_alive(now, &mut self.timers),
        }
        match duty {
            Duty::PingAll => self.ping_all(),
            Duty::Refresh(subflows) => self.keep_alives_due = subflows,
        }
    }

    /// The connection has ended, and takes nothing more from the others.
    pub fn on_ended(&mut self, now: Micros, error: Option<Error>) {
        if error == Some(Error::Unreachable) {
            self.path.on_forgotten(now, self.liveness.keep_alive());
        }
        self.path.on_ended(now);
    }
}
