//! A TCP sender with exact SACK, RACK (RFC 8985), a tail loss probe and timeouts.

use crate::algorithm::{self, Control, Feedback, Host};
use crate::cc::diag::Limit;
use crate::setup::{Algorithm, MS, Network};
use std::collections::VecDeque;

/// The peer's receive window starts at this, and grows by what it receives.
pub const INITIAL_RECEIVE_WINDOW: u64 = 64 << 10;
const MIN_TIMEOUT: u64 = 200 * MS;
const MAX_BURST_BYTES: u64 = 64 << 10;
/// The line of a host that does not know its rate.
const FASTEST_MBPS: u32 = 100_000;

/// One transmission.
#[derive(Clone, Copy)]
struct Sent {
    at: u64,
    is_acked: bool,
    /// For a sample of the delivery rate: the sender's progress when this left.
    before: Progress,
    is_app_limited: bool,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    delivered: u64,
    acked_at: u64,
    /// When the last acknowledged packet was sent.
    sent_at: u64,
}

pub struct Sender {
    pub control: Box<dyn Control>,
    mss: u64,
    offloads: bool,
    /// The line's time for one packet.
    pub packet_time: u64,
    pub unsent: u64,
    pub in_flight: u64,
    /// Transmissions from the oldest that is neither acknowledged nor lost, whose number is `first`.
    sent: VecDeque<Sent>,
    first: u64,
    /// The highest acknowledged number, and its RTT.
    rack: (u64, u64),
    sees_reordering: bool,
    least_rtt: u64,
    smoothed_rtt: u64,
    /// Recovery lasts until this number is acknowledged.
    recovery_end: u64,
    /// The losses of this recovery that have not proved spurious.
    real_losses: u64,
    /// Probes and timeouts since the last ACK, and when the timer for the next began.
    timeouts: u32,
    timer_start: u64,
    progress: Progress,
    round_end: u64,
    app_limited_until: u64,
    last_send: u64,
    next_send: u64,
}

impl Sender {
    /// Just past a handshake. Its transmissions are numbered from `first`.
    pub fn new(
        network: &Network,
        algorithm: Algorithm,
        (now, rtt): (u64, u64),
        first: u64,
        host: &Host,
    ) -> Self {
        let line_mbps = network.line_mbps.unwrap_or(FASTEST_MBPS);
        Self {
            control: algorithm::start(algorithm, network, (now, rtt), host),
            mss: network.mss.into(),
            offloads: network.offloads,
            packet_time: network.packet_bytes() * 8_000 / u64::from(line_mbps),
            unsent: 0,
            in_flight: 0,
            sent: VecDeque::new(),
            first,
            rack: (0, rtt),
            sees_reordering: false,
            least_rtt: rtt,
            smoothed_rtt: rtt,
            recovery_end: 0,
            real_losses: 0,
            timeouts: 0,
            timer_start: now,
            progress: Progress::default(),
            round_end: 0,
            app_limited_until: 0,
            last_send: now,
            next_send: 0,
        }
    }

    pub fn next_number(&self) -> u64 {
        self.first + self.sent.len() as u64
    }

    pub fn is_idle(&self) -> bool {
        self.unsent + self.in_flight == 0
    }

    pub fn write(&mut self, now: u64, bytes: u64) {
        if self.is_idle() {
            self.control.on_idle_restart(now, now - self.last_send);
            self.app_limited_until = self.progress.delivered + 1;
        }
        self.unsent += bytes.div_ceil(self.mss);
    }

    fn receive_window(&self) -> u64 {
        INITIAL_RECEIVE_WINDOW / self.mss + self.progress.delivered
    }

    /// Takes in the numbers and marks of the packets that an ACK reports, and returns how many were
    /// new to the receiver.
    pub fn on_ack(&mut self, now: u64, arrivals: impl Iterator<Item = (u64, bool)>) -> u64 {
        let mut feedback = self.feedback(now);
        let mut newest = None;
        for (number, is_marked) in arrivals {
            self.sees_reordering |= number < self.rack.0;
            feedback.marked += u64::from(is_marked);
            let Some(index) = number.checked_sub(self.first) else {
                self.on_spurious_loss();
                continue;
            };
            let sent = &mut self.sent[index as usize];
            sent.is_acked = true;
            feedback.acked += 1;
            newest = Some(*sent);
            self.rack = self.rack.max((number, now - sent.at));
        }
        self.in_flight -= feedback.acked;
        if let Some(sent) = newest {
            self.measure(&sent, &mut feedback);
        }
        self.finish(feedback);
        feedback.acked
    }

    fn feedback(&self, now: u64) -> Feedback {
        Feedback {
            now,
            in_flight: self.in_flight,
            ..Feedback::default()
        }
    }

    fn on_spurious_loss(&mut self) {
        if self.real_losses == 1 {
            self.control.on_undo();
        }
        self.real_losses = self.real_losses.saturating_sub(1);
    }

    fn measure(&mut self, sent: &Sent, feedback: &mut Feedback) {
        let (now, before) = (feedback.now, sent.before);
        let rtt = now - sent.at;
        self.least_rtt = self.least_rtt.min(rtt);
        self.smoothed_rtt = (7 * self.smoothed_rtt + rtt) / 8;
        (self.timeouts, self.timer_start) = (0, now);
        self.progress = Progress {
            delivered: self.progress.delivered + feedback.acked,
            acked_at: now,
            sent_at: sent.at,
        };
        let interval = (now - before.acked_at).max(sent.at.saturating_sub(before.sent_at));
        let rate = (self.progress.delivered - before.delivered) as f64 * 1e9 / interval as f64;
        (feedback.rtt, feedback.rate) = (Some(rtt), Some((rate, sent.is_app_limited)));
        feedback.ends_round = before.delivered >= self.round_end;
        if feedback.ends_round {
            self.round_end = self.progress.delivered;
        }
    }

    /// When the oldest transmission counts as lost, if a later one has been acknowledged.
    fn loss_time(&self) -> Option<u64> {
        let sent = self.sent.front().filter(|_| self.first < self.rack.0)?;
        let is_sure = !self.sees_reordering && self.first + 3 <= self.rack.0;
        Some(if is_sure {
            0
        } else {
            sent.at + self.rack.1 + self.least_rtt / 4
        })
    }

    /// Finds the losses, and tells the algorithm.
    fn finish(&mut self, mut feedback: Feedback) {
        while let Some(sent) = self.sent.front() {
            if !sent.is_acked {
                if self.loss_time().is_none_or(|time| time > feedback.now) {
                    break;
                }
                (feedback.lost, feedback.lost_sent) = (feedback.lost + 1, sent.at);
                feedback.starts_recovery |= self.first >= self.recovery_end;
            }
            self.sent.pop_front();
            self.first += 1;
        }
        if feedback.starts_recovery {
            (self.recovery_end, self.real_losses) = (self.next_number(), 0);
        }
        self.give_up(feedback.lost);
        feedback.is_recovering = self.rack.0 < self.recovery_end;
        feedback.limit = match self.unsent {
            0 => Limit::Application,
            _ if feedback.in_flight >= self.receive_window() => Limit::ReceiveWindow,
            _ => Limit::Network,
        };
        self.control.on_feedback(&feedback);
    }

    fn give_up(&mut self, packets: u64) {
        self.in_flight -= packets;
        self.unsent += packets;
        self.real_losses += packets;
    }

    /// When [`Sender::on_timer`] has something to do.
    pub fn deadline(&self) -> Option<u64> {
        let wait = match self.timeouts {
            0 => 2 * self.smoothed_rtt + 2 * MS,
            count => (self.smoothed_rtt + MIN_TIMEOUT) << (count - 1).min(9),
        };
        (self.loss_time()).or((self.in_flight != 0).then_some(self.timer_start + wait))
    }

    /// Returns whether to send a probe, which no window holds back.
    pub fn on_timer(&mut self, now: u64) -> bool {
        if self.deadline().is_none_or(|deadline| deadline > now) {
            return false;
        }
        if self.loss_time().is_some() {
            self.finish(self.feedback(now));
            return false;
        }
        (self.timeouts, self.timer_start) = (self.timeouts + 1, now);
        if self.timeouts == 1 {
            self.unsent = self.unsent.max(1);
        } else {
            (self.first, self.real_losses) = (self.next_number(), 0);
            self.recovery_end = self.first;
            self.sent.clear();
            self.give_up(self.in_flight);
            self.control.on_timeout(now);
        }
        true
    }

    /// Returns how many packets leave now, and when to try again.
    pub fn send(&mut self, now: u64, is_probe: bool) -> (u64, Option<u64>) {
        if self.unsent == 0 || (self.timeouts > 1 && !is_probe) {
            return (0, None);
        }
        if now < self.next_send && !is_probe {
            return (0, Some(self.next_send));
        }
        let (window, rate) = self.control.allowance();
        let window = (window as u64).min(self.receive_window());
        let packets = match self.offloads {
            _ if is_probe => 1,
            _ if self.in_flight >= window => return (0, None),
            true => ((rate * self.control.burst_seconds()) as u64)
                .clamp(2, MAX_BURST_BYTES / self.mss)
                .min(window - self.in_flight)
                .min(self.unsent),
            false => 1,
        };
        if self.in_flight == 0 {
            (
                self.timer_start,
                self.progress.acked_at,
                self.progress.sent_at,
            ) = (now, now, now);
        }
        let sent = Sent {
            at: now,
            is_acked: false,
            before: self.progress,
            is_app_limited: self.progress.delivered < self.app_limited_until,
        };
        self.sent.extend((0..packets).map(|_| sent));
        self.unsent -= packets;
        self.in_flight += packets;
        self.last_send = now;
        self.next_send = now + packets * self.packet_time.max((1e9 / rate) as u64);
        (packets, Some(self.next_send))
    }
}
