//! One UnoCC window and one pacer for all subflows.
//!
//! Parity counts against the window like data, and the controller hears
//! of lost shards whether they were repaired or not: parity must not hide
//! congestion. Only the losses of a faulty path are answered by leaving it instead.

use uno_cc::{
    Controller, Params,
    diag::{Feedback, Limit, Report},
};

use crate::{Micros, config::MIN_MTU};

/// A batch is what the pacing rate sends in this time: a full 64 kB from 5 Gb/s on.
const BATCH_US: u64 = 100;
/// The pacer sends this far ahead, so that a slow flow does not wake for each datagram.
const LEAD_NS: u64 = 20_000;
/// How much of a late timer the pacer makes up for in a burst.
const CATCH_UP_NS: u64 = 250_000;
/// A stripe is sent whole once begun, so it may be only this fraction of the window.
const STRIPES_PER_WINDOW: u64 = 4;
/// The most bytes between requests for an ACK: two full batches.
const ACK_INTERVAL_BYTES: u64 = 128 << 10;

/// The headers that TCP, with IPv4 and timestamps, does not count in its window.
const TCP_HEADER_BYTES: u16 = 52;

/// What an IP packet counts for: the same as in a kernel flow's window, so that
/// equal windows are equal rates on the wire.
pub(crate) fn charge(size: u16) -> u64 {
    size.saturating_sub(TCP_HEADER_BYTES).into()
}

/// What one ACK settled.
#[derive(Default)]
pub(crate) struct Tally {
    pub acked_bytes: u64,
    pub marked_bytes: u64,
    pub lost_bytes: u64,
    /// Lost bytes, from this ACK or earlier ones, that no faulty path accounts for.
    pub unexplained_bytes: u64,
    pub acked_shards: u64,
    pub rtt: Option<Micros>,
    pub ecn_seen: bool,
}

pub(crate) struct Congestion {
    controller: Controller,
    config: uno_cc::Config,
    pub in_flight: u64,
    limit: Limit,
    /// When the pacer's schedule is empty.
    next_send_ns: u64,
    /// The last attempt to send was held back by the pacer.
    is_paced: bool,
    last_sent: Micros,
    since_ack_request: u64,
    /// The window has collapsed, and nothing has been found lost since.
    timed_out: bool,
}

fn narrow(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

impl Congestion {
    pub fn new(params: Params, line_rate_mbps: u32) -> Self {
        Self {
            controller: Controller::default(),
            config: uno_cc::Config {
                params,
                line_rate_mbps: if line_rate_mbps == 0 {
                    uno_cc::Config::NOMINAL_LINE_RATE_MBPS
                } else {
                    line_rate_mbps
                },
                line_rate_is_limit: line_rate_mbps != 0,
                mss: charge(MIN_MTU) as u32,
                feedback: Feedback::Exact,
            },
            in_flight: 0,
            limit: Limit::Application,
            next_send_ns: 0,
            is_paced: false,
            last_sent: 0,
            since_ack_request: 0,
            timed_out: false,
        }
    }

    pub fn window(&self) -> u64 {
        self.controller.window_bytes(&self.config)
    }

    pub fn pacing_rate(&self) -> u64 {
        self.controller.pacing_rate(&self.config)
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

    /// The most datagrams in a batch, which is also the most blocks in a stripe.
    pub fn batch(&self, shards_per_block: usize) -> usize {
        let by_rate = self.pacing_rate() / (1_000_000 / BATCH_US);
        let by_window = self.window() / STRIPES_PER_WINDOW / shards_per_block as u64;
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
    pub fn on_sent(&mut self, now: Micros, bytes: u64, limit: Limit) {
        self.in_flight += bytes;
        // Only time lost to a late timer is made up for, not time spent with nothing to send.
        let earliest = (now * 1000).saturating_sub(if self.is_paced { CATCH_UP_NS } else { 0 });
        self.next_send_ns =
            self.next_send_ns.max(earliest) + bytes * 1_000_000_000 / self.pacing_rate();
        self.is_paced &= limit == Limit::Network && self.has_room_for(0);
        (self.last_sent, self.limit) = (now, limit);
    }

    pub fn on_ack(&mut self, now: Micros, tally: &Tally, mtu: u16) {
        let settled = tally.acked_bytes + tally.lost_bytes;
        self.in_flight -= settled;
        self.config.mss = charge(mtu) as u32;
        self.config.feedback = if tally.ecn_seen {
            Feedback::Exact
        } else {
            Feedback::None
        };
        if settled > 0 && std::mem::take(&mut self.timed_out) && tally.lost_bytes == 0 {
            self.controller.on_undo(&self.config);
        }
        if settled + tally.unexplained_bytes == 0 && tally.rtt.is_none() {
            return;
        }
        let ack = uno_cc::Ack {
            now_us: now as u32,
            acked_bytes: narrow(tally.acked_bytes),
            marked_bytes: narrow(tally.marked_bytes),
            lost_bytes: narrow(tally.unexplained_bytes),
            rtt_us: tally.rtt.map(narrow),
            in_flight_bytes: self.in_flight + settled,
            limit: self.limit,
        };
        self.controller.on_ack(&self.config, &ack);
    }

    pub fn on_timeout(&mut self) {
        if self.in_flight > 0 {
            self.timed_out = true;
            self.controller.on_timeout(&self.config);
        }
    }
}
