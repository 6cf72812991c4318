//! One UnoCC window and one pacer for all subflows.
//!
//! Parity counts against the window like data, and the controller hears
//! of lost shards whether they were repaired or not: parity must not hide
//! congestion. Only the losses of a faulty path are answered by leaving it instead,
//! and those of a crowded one at first by slower bursts.

use uno_cc::{
    Controller, Params,
    diag::{Feedback, Limit, Report},
};

use super::{
    burst::{BurstLimit, Rates},
    rtt::{JITTER_US, Rtt},
    scout::{self, Finding, Scout},
    signal,
};
use crate::{Micros, Route, config::MIN_MTU};

/// A batch is what the pacing rate sends in this time: a full 64 kB from 5 Gb/s on.
const BATCH_US: u64 = 100;
/// The pacer sends this far ahead, so that a slow flow does not wake for each datagram.
const LEAD_NS: u64 = 20_000;
/// How much of a late timer the pacer makes up for in a burst: this time, or if that is more,
/// what TCP sends in one piece.
const CATCH_UP_NS: u64 = 250_000;
const CATCH_UP_BYTES: u64 = 64 << 10;
/// A stripe is sent whole once begun, so it may be only this fraction of the window.
const STRIPES_PER_WINDOW: u64 = 4;
/// The most bytes between requests for an ACK: two full batches.
const ACK_INTERVAL_BYTES: u64 = 128 << 10;

/// The controller sees a shorter path as one of this RTT, with the flight that it would have.
/// Below it delay is the hosts' own, and a window to match would be too small for batches.
const LEAST_RTT_US: Micros = JITTER_US;
/// More than this to send is bulk, which can wait a round trip to learn the path's rate.
const MESSAGE_BYTES: u64 = (1 << 20) + scout::BURST_BYTES / 2;
/// The scout's rate bounds the controller for this many round trips, by when it has met the
/// bottleneck itself or may go on looking.
const RESTRAINT_RTTS: u64 = 4;
const NOMINAL_MBPS: u32 = uno_cc::Config::NOMINAL_LINE_RATE_MBPS;
/// Long enough for a phantom queue to mark a flow at the line rate.
const CEILING_RTTS: u64 = 8;
/// The controller puts up with a loss of one in this many, and with a run of this many packets.
const TOLERATED_ONE_IN: u64 = 50;
const TOLERATED_RUN: u64 = 12;

/// The headers that TCP, with IPv4 and timestamps, does not count in its window.
const TCP_HEADER_BYTES: u16 = 52;

/// What an IP packet counts for: the same as in a kernel flow's window, so that
/// equal windows are equal rates on the wire.
pub(crate) fn charge(size: u16) -> u64 {
    size.saturating_sub(TCP_HEADER_BYTES).into()
}

struct Tally {
    acked_bytes: u64,
    unexplained_bytes: u64,
    queueing: Option<Micros>,
    host_noise: Micros,
    is_calm: bool,
    is_queued: bool,
}

pub(crate) struct Congestion {
    controller: Controller,
    config: uno_cc::Config,
    /// The line rate, or 0 if it is unknown.
    line_rate_mbps: u32,
    is_rate_stated: bool,
    /// Present until the first burst is accounted for.
    scout: Option<Scout>,
    burst_limit: BurstLimit,
    is_bulk: bool,
    /// Until then the controller takes the scout's rate for the line's.
    restrained_until: Option<Micros>,
    at_ceiling_since: Option<Micros>,
    /// Two datagrams' time at the scout's rate. Small ones set the base RTT, and the controller
    /// would take the longer time of full ones on a slow link for a queue.
    serialisation: Micros,
    latest_rtt: Micros,
    /// Losses that the controller is being told of little by little.
    deferred_loss: u64,
    /// The datagrams in a batch of late.
    batch_len: u64,
    mean_offset: Micros,
    in_flight: u64,
    /// What it was after the last batch, or at the height of the last message.
    flight_when_sent: u64,
    limit: Limit,
    /// When the pacer's schedule is empty.
    next_send_ns: u64,
    /// The last attempt to send was held back by the pacer.
    is_paced: bool,
    last_sent: Micros,
    /// When the sender last began to send after having run dry.
    busy_since: Micros,
    since_ack_request: u64,
    /// The window has collapsed, and nothing has been found lost since.
    timed_out: bool,
}

fn narrow(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

impl Congestion {
    pub fn new(params: Params, route: Route) -> Self {
        let line_rate_mbps = route.line_rate_mbps;
        Self {
            controller: Controller::default(),
            config: uno_cc::Config {
                params,
                line_rate_mbps: match line_rate_mbps {
                    0 => NOMINAL_MBPS,
                    known => known,
                },
                line_rate_is_limit: true,
                mss: charge(MIN_MTU) as u32,
                feedback: Feedback::Exact,
            },
            line_rate_mbps,
            is_rate_stated: route.is_rate_stated,
            scout: Some(Scout::default()),
            burst_limit: BurstLimit::default(),
            is_bulk: false,
            restrained_until: None,
            at_ceiling_since: None,
            serialisation: 0,
            latest_rtt: 0,
            deferred_loss: 0,
            batch_len: 1,
            mean_offset: 0,
            in_flight: 0,
            flight_when_sent: 0,
            limit: Limit::Application,
            next_send_ns: 0,
            is_paced: false,
            last_sent: 0,
            busy_since: 0,
            since_ack_request: 0,
            timed_out: false,
        }
    }

    /// With 0, the nominal rate is only a scale.
    fn believe(&mut self, line_rate_mbps: u32) {
        self.config.line_rate_is_limit = line_rate_mbps != 0;
        self.config.line_rate_mbps = match line_rate_mbps {
            0 => NOMINAL_MBPS,
            known => known,
        };
    }

    /// An unknown line rate is the nominal one, and a ceiling, until the path has carried that
    /// without a mark. Else every burst on a path of that rate would overshoot it.
    fn outgrow_nominal_rate(&mut self, now: Micros) {
        let is_at_ceiling = self.line_rate_mbps == 0
            && self.limit == Limit::Network
            && !self.controller.is_marked_lately()
            && self.pacing_rate() / 125_000 > u64::from(NOMINAL_MBPS) * 7 / 8;
        self.at_ceiling_since = is_at_ceiling.then(|| self.at_ceiling_since.unwrap_or(now));
        let trial = CEILING_RTTS * self.latest_rtt.max(LEAST_RTT_US);
        if self
            .at_ceiling_since
            .is_some_and(|since| now >= since + trial)
        {
            self.believe(0);
        }
    }

    /// Where the path's rate is a mere guess, bulk goes no further than the scout's burst at first.
    fn awaits_scout(&self) -> bool {
        !self.is_rate_stated && self.is_bulk && self.scout.is_some()
    }

    pub fn window(&self) -> u64 {
        let window = self.controller.window_bytes(&self.config);
        if self.awaits_scout() {
            // With room for the stripe that completes the burst.
            return window.min(scout::BURST_BYTES + scout::BURST_BYTES / STRIPES_PER_WINDOW / 2);
        }
        window + window * self.mean_offset / self.latest_rtt.max(LEAST_RTT_US)
    }

    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// Gives the controller the handshake's round-trip time, to size the first window by.
    pub fn start(&mut self, now: Micros, rtt: Micros, mtu: u16) {
        let feedback = signal::Feedback {
            rtt: Some(rtt),
            ecn_seen: true,
            ..signal::Feedback::default()
        };
        self.on_ack(now, &feedback, &Rtt::new(rtt), mtu);
    }

    pub fn set_backlog(&mut self, unacked_bytes: u64) {
        self.is_bulk = unacked_bytes > MESSAGE_BYTES;
    }

    pub fn pacing_rate(&self) -> u64 {
        self.burst_limit.pace(self.rates())
    }

    fn rates(&self) -> Rates {
        Rates {
            steady: self.window() * 1_000_000
                / (self.latest_rtt.max(LEAST_RTT_US) + self.mean_offset),
            burst: self.controller.pacing_rate(&self.config),
        }
    }

    /// An overloaded subflow has lost a shard that was sent at this time. Returns whether bursts are now slower.
    pub fn slow_bursts(&mut self, now: Micros, sent: Micros) -> bool {
        if !self.has_slowed_since(sent) {
            self.burst_limit
                .slow_down(now, self.latest_rtt, self.rates());
        }
        self.has_slowed_since(sent)
    }

    /// If so, that has answered what was lost before, and the controller need not.
    pub fn has_slowed_since(&self, time: Micros) -> bool {
        time < self.burst_limit.slowed_at
    }

    pub fn report(&self) -> Report {
        self.controller.report(&self.config, self.limit)
    }

    pub fn set_limit(&mut self, limit: Limit) {
        self.limit = limit;
    }

    /// Whether to begin a stripe of this many datagrams. Half of it must fit,
    /// so that on average the flight is the window.
    pub fn has_room_for(&self, datagrams: usize) -> bool {
        self.in_flight + datagrams as u64 * u64::from(self.config.mss) / 2 < self.window()
    }

    /// When the pacer allows the next batch, if not now.
    pub fn paced_until(&mut self, now: Micros) -> Option<Micros> {
        let must_wait = self.next_send_ns > now * 1000 + LEAD_NS;
        self.is_paced |= must_wait;
        must_wait.then_some(self.next_send_ns / 1000)
    }

    pub fn before_sending(&mut self, now: Micros, mtu: u16) {
        self.config.mss = charge(mtu) as u32;
        if self.in_flight == 0 {
            self.controller
                .on_idle_restart(&self.config, now as u32, narrow(now - self.last_sent));
        }
    }

    /// The most datagrams in a batch, which is also the most blocks in a stripe. A pacer is
    /// no finer than its timer, and small batches would make a busy host later still.
    pub fn batch(&self, shards_per_block: usize, host_noise: Micros) -> usize {
        let by_rate = self
            .pacing_rate()
            .saturating_mul(BATCH_US.max(host_noise / 2))
            / 1_000_000;
        // The first stripes are short, as it only shows after them whether they begin bulk.
        let window = match &self.scout {
            Some(scout) if !scout.has_left() => self.window().min(scout::BURST_BYTES),
            _ => self.window(),
        };
        let by_window = window / STRIPES_PER_WINDOW / shards_per_block as u64;
        (by_rate.min(by_window) / u64::from(self.config.mss)).max(1) as usize
    }

    /// Whether a batch of `bytes` should ask to be acknowledged at once.
    pub fn wants_ack(&mut self, bytes: u64) -> bool {
        self.since_ack_request += bytes;
        let wanted = self.since_ack_request >= (self.window() / 4).min(ACK_INTERVAL_BYTES);
        if wanted {
            self.since_ack_request = 0;
        }
        wanted
    }

    /// `limit` is what the stream is held back by after this batch.
    pub fn on_sent(&mut self, now: Micros, datagrams: usize, bytes: u64, limit: Limit) {
        let had_run_dry = self.limit == Limit::Application;
        if let Some(scout) = &mut self.scout {
            scout.on_sent(now, bytes, had_run_dry);
        }
        if had_run_dry {
            self.busy_since = now;
        }
        self.batch_len = (datagrams as u64).max(self.batch_len - u64::from(datagrams > 1));
        self.in_flight += bytes;
        // A resend amid a message's ACKs must not pass for the size of the message.
        self.flight_when_sent = if self.in_flight > bytes && self.began_lately(now) {
            self.flight_when_sent.max(self.in_flight)
        } else {
            self.in_flight
        };
        // Only time lost to a late timer is made up for, not time spent with nothing to send.
        let rate = self.pacing_rate();
        let catch_up = CATCH_UP_NS.max(CATCH_UP_BYTES * 1_000_000_000 / rate);
        let earliest = (now * 1000).saturating_sub(if self.is_paced { catch_up } else { 0 });
        self.next_send_ns = self.next_send_ns.max(earliest) + bytes * 1_000_000_000 / rate;
        self.is_paced &= limit == Limit::Network && self.has_room_for(0);
        (self.last_sent, self.limit) = (now, limit);
    }

    pub fn on_shard(&mut self, sent: Micros, bytes: u64, arrived: bool) {
        if let Some(scout) = &mut self.scout {
            scout.on_settled(sent, bytes, arrived);
        }
    }

    /// Holds the controller to a little more than the rate that the scout finds.
    fn heed_scout(&mut self, now: Micros, tally: &mut Tally, base_rtt: Micros) {
        if self.awaits_scout() {
            // The finding allows for these. To the controller they would prove a tiny path.
            tally.unexplained_bytes = 0;
        }
        if self.restrained_until.take_if(|at| *at <= now).is_some() {
            self.believe(self.line_rate_mbps);
        }
        let queueing = (tally.queueing).map(|time| time.saturating_sub(tally.host_noise));
        let Some(finding) = self.scout.as_mut().and_then(|scout| scout.on_ack(queueing)) else {
            return;
        };
        self.scout = None;
        if let Finding::Slower { bytes_per_second } = finding {
            let two_datagrams = 2 * u64::from(self.config.mss);
            self.serialisation =
                (two_datagrams * 1_000_000 / bytes_per_second.max(1)).min(JITTER_US);
            let rate = bytes_per_second + bytes_per_second / 8;
            let is_overdrawn = rate.saturating_mul(base_rtt) / 1_000_000 < self.window();
            if is_overdrawn || !self.is_rate_stated {
                self.believe(narrow(rate / 125_000).clamp(1, self.config.line_rate_mbps));
                let drained = now + tally.queueing.unwrap_or(0);
                self.restrained_until = Some(drained + RESTRAINT_RTTS * base_rtt);
            }
        }
    }

    /// The loss to tell the controller of now, which takes any that comes with delay, or in a
    /// long run, for congestion. But a busy host makes delay, and with segmentation offload one
    /// mishap on a link can take a whole batch.
    fn meter_loss(&mut self, tally: &Tally) -> u64 {
        self.deferred_loss += tally.unexplained_bytes;
        let datagrams = TOLERATED_RUN * (self.batch_len - u64::from(!tally.is_calm));
        if tally.is_queued || self.deferred_loss > datagrams * u64::from(self.config.mss) {
            return std::mem::take(&mut self.deferred_loss);
        }
        let tolerated = self.deferred_loss.min(tally.acked_bytes / TOLERATED_ONE_IN);
        self.deferred_loss -= tolerated;
        if tally.is_calm { 0 } else { tolerated }
    }

    /// Whether the sender had run dry within half a round trip, as one of messages does.
    fn began_lately(&self, now: Micros) -> bool {
        now < self.busy_since + self.latest_rtt / 2
    }

    /// A message that the pacer is still letting out, with room to spare in the window, is not
    /// held back by the network. If the controller thought so, it would pace the rest like bulk.
    fn lasting_limit(&self, now: Micros) -> Limit {
        let is_message = self.limit == Limit::Network
            && self.began_lately(now)
            && self.in_flight < self.window() - self.window() / STRIPES_PER_WINDOW;
        if is_message {
            Limit::Application
        } else {
            self.limit
        }
    }

    pub fn on_ack(&mut self, now: Micros, feedback: &signal::Feedback, path: &Rtt, mtu: u16) {
        let queueing = feedback.rtt.map(|rtt| rtt.saturating_sub(path.base()));
        let usual = path.smoothed().saturating_sub(path.base());
        let is_calm = usual.min(queueing.unwrap_or(usual)) < path.host_noise();
        let tally = &mut Tally {
            acked_bytes: feedback.acked_bytes,
            unexplained_bytes: feedback.lost_bytes,
            queueing,
            host_noise: path.host_noise(),
            is_calm,
            is_queued: !is_calm && queueing > Some(path.margin()),
        };
        self.heed_scout(now, tally, path.base());
        let settled = feedback.settled_bytes;
        self.mean_offset = feedback.mean_offset;
        self.in_flight -= settled;
        self.config.mss = charge(mtu) as u32;
        self.config.feedback = if feedback.ecn_seen {
            Feedback::Exact
        } else {
            Feedback::None
        };
        if settled > 0 && std::mem::take(&mut self.timed_out) && feedback.acked_bytes == settled {
            self.controller.on_undo(&self.config);
        }
        if settled + tally.unexplained_bytes == 0 && feedback.rtt.is_none() {
            return;
        }
        // Beyond this part of the RTT even the host's own backlog is a queue to keep short.
        let noise = tally.host_noise.min(feedback.rtt.unwrap_or(0) / 8);
        let excused = (self.serialisation + noise).min(tally.queueing.unwrap_or(0));
        let rtt = feedback.rtt.map(|rtt| rtt - excused);
        self.latest_rtt = rtt.unwrap_or(self.latest_rtt);
        let lost_bytes = self.meter_loss(tally);
        // A message's losses show when little of it is left in flight, but all of it caused them.
        let flight = match lost_bytes {
            0 => self.in_flight + settled,
            _ => self.flight_when_sent.max(self.in_flight + settled),
        };
        let stretched = flight * LEAST_RTT_US / self.latest_rtt.max(1);
        let ack = uno_cc::Ack {
            now_us: now as u32,
            acked_bytes: narrow(tally.acked_bytes),
            marked_bytes: narrow(feedback.marked_bytes),
            lost_bytes: narrow(lost_bytes),
            rtt_us: rtt.map(|rtt| narrow(rtt.max(LEAST_RTT_US))),
            in_flight_bytes: flight.max(stretched.min(self.window())),
            limit: self.lasting_limit(now),
        };
        self.controller.on_ack(&self.config, &ack);
        let burst = self.controller.pacing_rate(&self.config);
        self.burst_limit.on_ack(now, self.latest_rtt, burst);
        self.outgrow_nominal_rate(now);
    }

    /// A path has failed its trial with no queue in sight, so a cut for its losses was a mistake.
    /// Bulk regains its window by itself. A sender of messages never fills it, and would not.
    pub fn on_path_failed(&mut self, now: Micros) {
        if self.lasting_limit(now) == Limit::Application {
            self.controller.on_undo(&self.config);
        }
    }

    pub fn on_timeout(&mut self) {
        if self.in_flight > 0 {
            self.timed_out = true;
            self.controller.on_timeout(&self.config);
        }
    }
}
