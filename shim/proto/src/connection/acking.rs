//! When to send an ACK, and the receiver's block timer.

use super::{
    Ecn,
    timer::{Timer, Timers},
};
use crate::{Micros, path::rtt::Rtt, wire::ack::Status};

/// Copies, on different subflows, of an ACK that the peer is waiting for.
const COPIES: u8 = 2;

#[derive(Default)]
pub(super) struct Acking {
    copies_due: u8,
    /// The next copies must themselves be acknowledged.
    eliciting: bool,
    /// Where the stream is stuck.
    hole: Option<u64>,
    /// Datagrams have come that no ACK has covered.
    has_news: bool,
    /// An ACK that must be acknowledged has carried the length of this end's stream.
    is_finish_announced: bool,
    last_sent: Micros,
    number: u32,
    nacks: u64,
    marks: u32,
    ecn_seen: bool,
}

impl Acking {
    pub fn on_datagram(&mut self, urgent: bool) {
        self.has_news = true;
        if urgent {
            self.send(1);
        }
    }

    /// A datagram has come that must be acknowledged.
    pub fn on_eliciting(&self, now: Micros, rtt: &Rtt, timers: &mut Timers) {
        timers.start(Timer::Ack, now + rtt.ack_delay());
        timers.set(Timer::EarlyFollowUp, now + rtt.known_path_timer() * 3 / 2);
        timers.set(Timer::LateFollowUp, now + rtt.follow_up());
    }

    pub fn on_ecn(&mut self, ecn: Ecn, is_shard: bool) {
        self.ecn_seen |= ecn != Ecn::NotEct;
        self.marks = self.marks.wrapping_add((is_shard && ecn == Ecn::Ce).into());
    }

    fn send(&mut self, copies: u8) {
        self.copies_due = self.copies_due.max(copies);
    }

    /// Sends this end's state, again and again until it has arrived.
    pub fn announce(&mut self) {
        self.eliciting = true;
        self.send(COPIES);
    }

    /// All of this end's stream has left.
    pub fn announce_finish(&mut self) {
        if !std::mem::replace(&mut self.is_finish_announced, true) {
            self.announce();
        }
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
    pub fn watch(&mut self, now: Micros, rtt: &Rtt, hole: Option<u64>, timers: &mut Timers) {
        if std::mem::replace(&mut self.hole, hole) != hole {
            timers.set(Timer::Block, hole.map(|_| now + rtt.follow_up()));
        }
    }

    pub fn on_ack_timer(&mut self) {
        self.send(1);
    }

    pub fn on_block_timer(&mut self) {
        self.nacks += 1;
        self.send(COPIES);
    }

    pub fn nacks(&self) -> u64 {
        self.nacks
    }

    /// The part of a due ACK's status that is neither the stream's nor its time.
    pub fn poll(&mut self, now: Micros, timers: &mut Timers) -> Option<Status> {
        self.copies_due = self.copies_due.checked_sub(1)?;
        let eliciting = self.eliciting;
        self.eliciting &= self.copies_due > 0;
        (self.has_news, self.last_sent) = (false, now);
        timers.set(Timer::Ack, None);
        self.number = self.number.wrapping_add(1);
        Some(Status {
            number: self.number,
            marks: self.marks,
            nacks: self.nacks as u8,
            ecn_seen: self.ecn_seen,
            eliciting,
            ..Status::default()
        })
    }
}
