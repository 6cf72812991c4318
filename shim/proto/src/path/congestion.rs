//! One UnoCC window and one pacer for all connections to a peer.
//!
//! The controller decides the window and the rate from what [`super::signal`] reports. Parity
//! counts like data.

use uno_cc::{
    Controller, Detail, Params, Paths,
    diag::{self, Ignored, Limit, Phase, Report},
};

use super::{
    pacer::Pacer,
    rtt::{JITTER_US, Rtt},
    signal::Feedback,
    weight::{Queue, Weight},
};
use crate::{Micros, Route, config::MIN_MTU};

/// A stripe is sent whole once begun, so it may be only this fraction of the window.
pub(super) const STRIPES_PER_WINDOW: u64 = 4;
/// An ACK is requested this often, within these bounds. The controller lets a flow queue as much as
/// one ACK covers, so fewer ACKs would overflow shallow buffers. The most is two full batches.
const ACK_INTERVAL_US: Micros = 250;
const ACK_INTERVAL_BYTES: (u64, u64) = (16 << 10, 128 << 10);
/// A shorter RTT is mostly the hosts' own jitter, and its window would be too small for batches.
const LEAST_RTT_US: Micros = JITTER_US;
/// The first window, where the line rate is only that of the host's device. The path beyond it may
/// be a hundred times slower, and this much fits most buffers.
const CAUTIOUS_WINDOW_BYTES: u64 = 160 << 10;
/// The headers that TCP, with IPv4 and timestamps, does not count in its window.
const TCP_HEADER_BYTES: u16 = 52;
/// Ethernet's framing and gap.
const FRAMING_BYTES: u16 = 38;
/// A queue that is the path's own doing is long beyond this, and beyond half of the RTT.
const LONG_QUEUE_US: Micros = 8000;
/// After this long without sending, the controller starts afresh.
const STALE_US: Micros = 500_000;
/// A tested rate holds in full for this long, which covers the pause between two steps of a
/// training job. The time beyond it counts as idle time, for which the controller lowers the rate.
const FRESH_US: Micros = 2_000_000;
/// What is known of a path is not used after this long.
pub(crate) const LIFETIME_US: Micros = 60_000_000;
/// Stands in for an unknown line rate where a guess that is too low would slow the path.
const FASTEST_LINE_MBPS: u64 = 100_000;

/// What an IP packet counts for: the same as in a kernel flow's window, so that
/// equal windows are equal rates on the wire.
pub(crate) fn charge(size: u16) -> u64 {
    size.saturating_sub(TCP_HEADER_BYTES).into()
}

/// The bytes after which a sender with this rate and window asks for an ACK.
pub(super) fn ack_interval(bytes_per_second: u64, window: u64) -> u64 {
    let by_rate = bytes_per_second.saturating_mul(ACK_INTERVAL_US) / 1_000_000;
    (by_rate.clamp(ACK_INTERVAL_BYTES.0, ACK_INTERVAL_BYTES.1)).min(window / 4)
}

/// A rate at which enough was in flight to show that the path carries it.
#[derive(Clone, Copy)]
struct Tested {
    at: Micros,
    bytes_per_second: u64,
    /// The path's limit has not been found, so the rate goes on doubling.
    is_searching: bool,
}

pub(super) struct Congestion {
    controller: Controller,
    config: uno_cc::Config,
    is_rate_stated: bool,
    weight: Weight,
    pub pacer: Pacer,
    /// The latest RTT sample, which is that of the fastest path.
    rtt: Micros,
    /// The controller's base RTT at the last ACK.
    base_rtt: Micros,
    /// How much longer the average subflow's RTT is.
    mean_offset: Micros,
    limit: Limit,
    /// `None` until the controller has been started.
    last_sent: Option<Micros>,
    /// When the path last began to send after it had run out of data.
    busy_since: Micros,
    tested: Option<Tested>,
    /// The flight has tested the rate since the path was last idle.
    is_testing: bool,
    /// The window has collapsed, and nothing has been found lost since.
    timed_out: bool,
}

fn narrow(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

impl Congestion {
    pub fn new(params: Params, route: Route) -> Self {
        Self {
            controller: Controller::default(),
            config: uno_cc::Config {
                params,
                line_rate_mbps: match route.line_rate_mbps {
                    0 => uno_cc::Config::NOMINAL_LINE_RATE_MBPS,
                    known => known,
                },
                line_rate_is_limit: route.line_rate_mbps != 0,
                mss: charge(MIN_MTU) as u32,
                feedback: diag::Feedback::Exact,
            },
            is_rate_stated: route.is_rate_stated,
            weight: Weight::default(),
            pacer: Pacer::default(),
            rtt: LEAST_RTT_US,
            base_rtt: LEAST_RTT_US,
            mean_offset: 0,
            limit: Limit::Application,
            last_sent: None,
            busy_since: 0,
            tested: None,
            is_testing: false,
            timed_out: false,
        }
    }

    pub fn set_mtu(&mut self, mtu: u16) {
        self.config.mss = charge(mtu) as u32;
    }

    pub fn mss(&self) -> u64 {
        self.config.mss.into()
    }

    /// The route has changed, so the next sender starts as on an unknown path.
    pub fn forget(&mut self) {
        (self.tested, self.last_sent) = (None, None);
    }

    /// The flows whose share the path takes.
    pub fn flows(&self) -> u64 {
        self.weight.flows().into()
    }

    pub fn is_started(&self) -> bool {
        self.last_sent.is_some()
    }

    /// A connection is about to send, and the path has no other sender and nothing in flight.
    ///
    /// | a rate was tested within a minute | the controller |
    /// |---|---|
    /// | yes | starts at it after a pause, or for a new connection if that rate is no longer fresh |
    /// | no | starts from its first flight for a new connection, and otherwise goes on |
    pub fn on_restart(&mut self, now: Micros, base_rtt: Micros, is_new: bool) {
        let idle = self.last_sent.map(|sent| now - sent);
        let is_stale = idle.is_none_or(|idle| idle >= STALE_US);
        let tested = self.tested.filter(|tested| now < tested.at + LIFETIME_US);
        let idle = match (tested, idle) {
            (Some(tested), _) if is_stale || (is_new && now > tested.at + FRESH_US) => {
                self.start(now, base_rtt, tested.bytes_per_second, tested.is_searching);
                (now - tested.at).saturating_sub(FRESH_US)
            }
            (Some(_), Some(idle)) => idle,
            (None, Some(idle)) if !is_new => idle,
            _ => {
                self.start(now, base_rtt, self.first_rate(base_rtt), true);
                0
            }
        };
        (self.controller).on_idle_restart(&self.config, now as u32, narrow(idle));
        if is_stale {
            self.last_sent = Some(now);
        }
        self.is_testing = false;
    }

    /// The rate to start at if nothing is known about the path.
    fn first_rate(&self, rtt: Micros) -> u64 {
        let (mut controller, rtt) = (Controller::default(), rtt.max(LEAST_RTT_US));
        let handshake = uno_cc::Ack {
            rtt_us: Some(narrow(rtt)),
            ..uno_cc::Ack::default()
        };
        controller.on_ack(&self.config, &handshake);
        match (controller.rate(&self.config), self.is_rate_stated) {
            (rate, true) => rate,
            (rate, false) => rate.min(CAUTIOUS_WINDOW_BYTES * 1_000_000 / rtt),
        }
    }

    fn start(&mut self, now: Micros, base_rtt: Micros, bytes_per_second: u64, is_searching: bool) {
        (self.rtt, self.weight) = (base_rtt, Weight::default());
        let (now_us, rtt_us) = (now as u32, self.paths().rtt_us(narrow(base_rtt)));
        let begin = match is_searching {
            true => Controller::search_from,
            false => Controller::start_at,
        };
        let (controller, config) = (&mut self.controller, &self.config);
        begin(controller, config, now_us, rtt_us, bytes_per_second);
    }

    /// The most that may be in flight.
    pub fn window(&self) -> u64 {
        let one = self
            .controller
            .window_bytes_over(&self.config, self.paths());
        let all = self.weight.of_all(one);
        if self.flows() == 1 || self.ignored().contains(Ignored::DELAY) {
            return all;
        }
        // Together the flows queue no more than one of them may, as their messages wait behind that.
        let unqueued = self.rate().saturating_mul(self.base_rtt + self.mean_offset) / 1_000_000;
        all.min(unqueued + one)
    }

    fn paths(&self) -> Paths {
        Paths {
            extra_rtt_us: narrow(self.mean_offset),
            least_rtt_us: narrow(LEAST_RTT_US),
        }
    }

    /// The bytes per second that the line carries, if its rate is known.
    fn capacity(&self) -> Option<u64> {
        let on_wire = self.mss() + u64::from(TCP_HEADER_BYTES + FRAMING_BYTES);
        (self.config.line_rate_is_limit)
            .then(|| u64::from(self.config.line_rate_mbps) * 125_000 * self.mss() / on_wire)
    }

    /// What the line holds in `time`.
    pub fn line_bytes(&self, time: Micros) -> u64 {
        let rate = self.capacity().unwrap_or(FASTEST_LINE_MBPS * 125_000);
        rate.saturating_mul(time) / 1_000_000
    }

    pub fn pacing_rate(&self) -> u64 {
        let rate = (self.weight).of_all(self.controller.pacing_rate(&self.config));
        rate.min(self.capacity().unwrap_or(u64::MAX))
    }

    /// Whether the path has had data to send for the last round trip.
    pub fn is_bulk(&self, now: Micros) -> bool {
        self.limit != Limit::Application && now > self.busy_since + self.rtt
    }

    pub fn report(&self, limit: Limit) -> Report {
        self.controller.report(&self.config, limit)
    }

    pub fn ignored(&self) -> Ignored {
        self.controller.ignored()
    }

    pub fn set_limit(&mut self, limit: Limit) {
        self.limit = limit;
    }

    /// A batch has left. `in_flight` includes it, and `limit` is what holds the path back after it.
    pub fn on_sent(&mut self, now: Micros, in_flight: u64, limit: Limit) {
        if self.limit == Limit::Application {
            self.busy_since = now;
        }
        // An eighth of the window is what the controller's own search sends to test a rate.
        self.is_testing = self.is_testing || in_flight >= self.window() / 8;
        (self.last_sent, self.limit) = (Some(now), limit);
    }

    /// A sender that ran out of data within half a round trip, and has room to spare in its
    /// window, is still app-limited while the pacer lets its next message out.
    fn lasting_limit(&self, now: Micros, in_flight: u64) -> Limit {
        let is_app_limited = self.limit == Limit::Network
            && now < self.busy_since + self.rtt / 2
            && in_flight < self.window() - self.window() / STRIPES_PER_WINDOW;
        if is_app_limited {
            Limit::Application
        } else {
            self.limit
        }
    }

    /// `flight` was in flight before the ACK, and `busy` connections have data waiting.
    pub fn on_ack(
        &mut self,
        now: Micros,
        feedback: &Feedback,
        flight: u64,
        (busy, rtt): (u64, &Rtt),
    ) {
        self.config.feedback = if feedback.ecn_seen {
            diag::Feedback::Exact
        } else {
            diag::Feedback::None
        };
        let was_timed_out = feedback.settled_bytes > 0 && std::mem::take(&mut self.timed_out);
        if was_timed_out && feedback.acked_bytes == feedback.settled_bytes {
            self.controller.on_undo(&self.config);
        }
        if feedback.settled_bytes + feedback.lost.bytes == 0 && feedback.rtt.is_none() {
            return;
        }
        (self.rtt, self.mean_offset) = (feedback.rtt.unwrap_or(self.rtt), feedback.mean_offset);
        let lost_bytes = (self.weight).lost_by_one(feedback.lost.bytes, self.config.mss);
        let [rate, window] = [self.pacing_rate(), self.window()].map(|all| self.weight.of_one(all));
        let interval = ack_interval(rate, window);
        let (acked, marked) =
            (self.weight).acked_for_one(feedback.acked_bytes, feedback.marked_bytes, interval);
        let ack = uno_cc::Ack {
            now_us: now as u32,
            acked_bytes: narrow(acked),
            marked_bytes: narrow(marked),
            lost_bytes: narrow(lost_bytes),
            rtt_us: feedback.rtt.map(narrow),
            in_flight_bytes: self.weight.of_one(flight),
            limit: self.lasting_limit(now, flight.saturating_sub(feedback.settled_bytes)),
        };
        let mut detail = Detail::default();
        detail.lost_sent_us = feedback.lost.first_sent.map(|sent| sent as u32);
        detail.paths = self.paths();
        self.controller.on_detailed_ack(&self.config, &ack, &detail);

        self.weight
            .on_ack(feedback.acked_bytes, feedback.lost.bytes);
        let Report {
            phase, base_rtt_us, ..
        } = self.report(self.limit);
        self.base_rtt = base_rtt_us.into();
        if phase == Phase::Steady && self.weight.is_round_over(now, self.rtt.max(LEAST_RTT_US)) {
            self.follow_weight(now, busy, self.queue(rtt));
        }
        if self.is_testing && feedback.acked_bytes > 0 {
            self.tested = Some(Tested {
                at: now,
                bytes_per_second: self.rate(),
                is_searching: phase == Phase::Ramp,
            });
        }
    }

    /// The bytes per second of all flows.
    fn rate(&self) -> u64 {
        self.weight.of_all(self.controller.rate(&self.config))
    }

    fn queue(&self, rtt: &Rtt) -> Queue {
        let is_foreign = self.ignored().contains(Ignored::DELAY);
        match self.rtt.saturating_sub(rtt.base()) {
            delay if delay <= rtt.margin() => Queue::None,
            _ if is_foreign => Queue::Foreign,
            delay if delay <= LONG_QUEUE_US.max(4 * rtt.margin()) => Queue::Short,
            _ => Queue::Long,
        }
    }

    fn follow_weight(&mut self, now: Micros, busy: u64, queue: Queue) {
        // The controller keeps each flow within the line's rate, but not their sum.
        let is_exceeded = |&line: &u64| self.flows() > 1 && self.rate() > line + line / 16;
        if let Some(line) = self.capacity().filter(is_exceeded) {
            let [line, rate] = [line, self.rate()].map(|rate| narrow(rate >> 8));
            self.controller.regroup(&self.config, line, rate);
        }
        let bytes = self.rate().saturating_mul(self.rtt.max(LEAST_RTT_US)) / 1_000_000;
        let before = self.weight.flows();
        self.weight.end_round(now, busy, bytes / self.mss(), queue);
        if self.weight.flows() != before {
            (self.controller).regroup(&self.config, before, self.weight.flows());
        }
    }

    pub fn on_timeout(&mut self, now: Micros) {
        // The window then collapses to that of one flow, and an undo restores that of all.
        let flows = std::mem::take(&mut self.weight).flows();
        if flows > 1 {
            self.controller.regroup(&self.config, flows, 1);
        }
        self.timed_out = true;
        self.controller.on_timeout_at(&self.config, now as u32);
    }
}
