//! When to send an ACK, and the receiver's block timer.

use crate::{Micros, path::rtt::Rtt, wire::ack::Status};

/// Copies, on different subflows, of an ACK that the peer is waiting for.
const COPIES: u8 = 2;

#[derive(Default)]
pub(super) struct Acking {
    copies_due: u8,
    /// The next copies must themselves be acknowledged.
    eliciting: bool,
    delayed_until: Option<Micros>,
    /// More ACKs after a lull repeat the last, and show what never came: first on the paths
    /// whose delay the sender knows, then on any.
    follow_ups_at: [Option<Micros>; 2],
    /// Where the stream is stuck, and when the block timer expires, unless it has.
    hole: Option<(u64, Option<Micros>)>,
    /// Datagrams have come that no ACK has covered.
    has_news: bool,
    last_sent: Micros,
    number: u32,
    pub nacks: u64,
    pub marks: u32,
    pub ecn_seen: bool,
}

impl Acking {
    pub fn on_datagram(&mut self, now: Micros, rtt: &Rtt, eliciting: bool, urgent: bool) {
        self.has_news = true;
        if urgent {
            self.send(1);
        }
        if eliciting {
            self.delayed_until.get_or_insert(now + rtt.ack_delay());
            self.follow_ups_at =
                [rtt.known_path_timer() * 3 / 2, rtt.follow_up()].map(|wait| Some(now + wait));
        }
    }

    fn send(&mut self, copies: u8) {
        self.copies_due = self.copies_due.max(copies);
    }

    /// Sends this end's state, again and again until it has arrived.
    pub fn announce(&mut self) {
        self.eliciting = true;
        self.send(COPIES);
    }

    pub fn on_announcement_lost(&mut self) {
        self.eliciting = true;
        self.send(1);
    }

    /// A sender acknowledges the peer's ACKs now and then, which is how an end
    /// that only receives learns its round-trip time and its bad subflows.
    pub fn on_sending(&mut self, now: Micros, rtt: &Rtt) {
        if self.has_news && now >= self.last_sent + rtt.follow_up() {
            self.send(1);
        }
    }

    /// Starts the block timer whenever the stream gets stuck at a new place.
    pub fn watch(&mut self, now: Micros, rtt: &Rtt, hole: Option<u64>) {
        if hole != self.hole.map(|(offset, _)| offset) {
            self.hole = hole.map(|offset| (offset, Some(now + rtt.follow_up())));
        }
    }

    pub fn next_timer(&self) -> Option<Micros> {
        [
            self.delayed_until,
            self.follow_ups_at[0],
            self.follow_ups_at[1],
            self.hole.and_then(|(_, at)| at),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn on_timers(&mut self, now: Micros) {
        let expired = |timer: &mut Option<Micros>| timer.take_if(|at| *at <= now).is_some();
        let [early, late] = &mut self.follow_ups_at;
        if expired(&mut self.delayed_until) | expired(early) | expired(late) {
            self.send(1);
        }
        if self.hole.as_mut().is_some_and(|(_, timer)| expired(timer)) {
            self.nacks += 1;
            self.send(COPIES);
        }
    }

    /// The part of a due ACK's status that is not the stream's.
    pub fn poll(&mut self, now: Micros) -> Option<Status> {
        self.copies_due = self.copies_due.checked_sub(1)?;
        let eliciting = self.eliciting;
        self.eliciting &= self.copies_due > 0;
        (self.delayed_until, self.has_news, self.last_sent) = (None, false, now);
        self.number = self.number.wrapping_add(1);
        Some(Status {
            number: self.number,
            time_us: now as u32,
            marks: self.marks,
            nacks: self.nacks as u8,
            ecn_seen: self.ecn_seen,
            eliciting,
            ..Status::default()
        })
    }
}
