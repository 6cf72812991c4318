//! What the connections to one peer share. Its times are on a clock of its own.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use uno_cc::Params;

use super::{
    balance::ProbeCredit,
    congestion::{Congestion, LIFETIME_US, STRIPES_PER_WINDOW},
    keep_alive::Rounds,
    mtu::Mtu,
    rtt::{JITTER_US, Rtt},
    scheduler::{Pace, Scheduler},
    signal::LossRate,
};
use crate::{MAX_TRANSMIT_LEN, Micros, Route, micros};

/// The clock's reading when the path is made. A connection that joins it may be older.
const CLOCK_START_US: Micros = 1 << 40;
/// A column (see [`crate::stream::stripe`]) holds what the pacer sends in this time. From 5 Gb/s on,
/// that is a full batch of 64 kB.
const COLUMN_US: Micros = 100;
/// A run holds what the pacer sends in this time, as one of TCP's offloaded segments does.
const RUN_US: Micros = 1000;
/// A turn holds one flow's run, a column, or what the pacer sends in this part of the host noise.
const TURN_NOISE_PART: u64 = 6;
/// These are its bounds. With fewer packets its ACKs would cost as much as its
/// data, and more bytes would not stay in a core's cache.
const LEAST_TURN_PACKETS: u64 = 4;
const MAX_TURN_BYTES: u64 = 256 << 10;
/// Several senders may have twice the line's BDP in flight, and this much more. It covers a few
/// milliseconds in which a busy host does not read its socket.
const HOST_BYTES: u64 = 4 << 20;

pub(crate) struct Path {
    origin: Instant,
    /// When any of its connections last had an authentic datagram.
    pub(super) last_heard: AtomicU64,
    /// The senders of all of the relay's paths.
    pub(super) all_senders: Arc<AtomicU64>,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    /// The latest time seen, so that the clock never runs backwards.
    pub now: Micros,
    pub congestion: Congestion,
    pub scheduler: Scheduler,
    pub rtt: Rtt,
    pub mtu: Mtu,
    pub loss: LossRate,
    pub probe_credit: ProbeCredit,
    /// The latest test of ECN failed.
    pub drops_ect: bool,
    pub rounds: Rounds,
    /// When a connection found that the peer was gone.
    pub lost_at: Option<Micros>,
}

/// A connection's copy of the state, which it reads without the lock.
#[derive(Clone, Copy)]
pub(crate) struct View {
    pub rtt: Rtt,
    pub mtu: u16,
    pub loss_rate: f64,
    /// The path has had data to send for the last round trip.
    pub is_bulk: bool,
    /// The other connections that are sending.
    pub others: u64,
    pub(super) pace: Pace,
}

impl Path {
    pub fn new(
        (params, route, mtu): (Params, Route, u16),
        all_senders: Arc<AtomicU64>,
        origin: Instant,
    ) -> Self {
        Self {
            origin,
            last_heard: CLOCK_START_US.into(),
            all_senders,
            state: Mutex::new(State {
                now: 0,
                congestion: Congestion::new(params, route),
                scheduler: Scheduler::default(),
                rtt: Rtt::new(0),
                mtu: Mtu::new(mtu),
                loss: LossRate::default(),
                probe_credit: ProbeCredit::default(),
                drops_ect: false,
                rounds: Rounds::default(),
                lost_at: None,
            }),
        }
    }

    pub(super) fn clock(&self, at: Instant) -> Micros {
        (CLOCK_START_US + micros(at.saturating_duration_since(self.origin)))
            .saturating_sub(micros(self.origin.saturating_duration_since(at)))
    }

    /// Whether what it knows is too old to use.
    pub fn is_stale(&self, now: Instant) -> bool {
        self.clock(now) >= self.last_heard.load(Relaxed) + LIFETIME_US
    }
}

impl State {
    /// Takes the RTT of a new connection's handshake. One that differs from an idle path's by more
    /// than a factor of two was measured on another route.
    pub fn on_handshake(&mut self, rtt: Micros) {
        let known = self.rtt.base();
        let is_same_route = rtt.abs_diff(known) <= rtt.min(known) + JITTER_US;
        if self.scheduler.totals.senders == 0 && (self.rtt.is_guess() || !is_same_route) {
            (self.rtt, self.loss) = (Rtt::new(rtt), LossRate::default());
            self.congestion.forget();
        }
    }

    pub fn pace(&self) -> Pace {
        let mut pace = Pace {
            window: self.congestion.window(),
            bytes_per_second: self.congestion.pacing_rate(),
            mss: self.congestion.mss(),
            turn: 0,
        };
        if self.scheduler.totals.senders > 1 {
            let most = HOST_BYTES + 2 * self.congestion.line_bytes(self.rtt.base());
            pace.window = pace.window.min(most);
        }
        let time = (RUN_US / self.congestion.flows())
            .max(COLUMN_US)
            .max(self.rtt.host_noise() / TURN_NOISE_PART);
        pace.turn = (pace.bytes_per_second.saturating_mul(time) / 1_000_000)
            .clamp(LEAST_TURN_PACKETS * pace.mss, MAX_TURN_BYTES)
            .min(pace.window / STRIPES_PER_WINDOW)
            .max(pace.mss);
        pace
    }

    pub fn view(&self, seat: usize) -> View {
        View {
            rtt: self.rtt,
            mtu: self.mtu.current,
            loss_rate: self.loss.get(),
            is_bulk: self.congestion.is_bulk(self.now),
            others: self.scheduler.others(seat),
            pace: self.pace(),
        }
    }
}

impl Pace {
    /// What the pacer sends in `time`. A host whose timers are late gets more: it cannot pace more
    /// finely anyway, and more system calls would add to its load.
    fn bytes_in(&self, time: Micros, rtt: &Rtt) -> u64 {
        (self.bytes_per_second).saturating_mul(time.max(rtt.host_noise() / 2)) / 1_000_000
    }
}

impl View {
    pub fn pacing_rate(&self) -> u64 {
        self.pace.bytes_per_second
    }

    /// The most datagrams in a column of a stripe with this many columns.
    pub fn column_len(&self, columns: usize) -> usize {
        self.batch_len(COLUMN_US, columns as u64)
    }

    /// The most datagrams in a stripe that leaves as a single batch.
    pub fn run_len(&self) -> usize {
        self.batch_len(RUN_US, 1)
    }

    /// The datagrams in a turn, if connections take turns.
    pub fn turn_len(&self) -> Option<usize> {
        (self.others > 0).then(|| (self.pace.turn / self.pace.mss) as usize)
    }

    fn batch_len(&self, time: Micros, batches_per_stripe: u64) -> usize {
        let by_window = self.pace.window / STRIPES_PER_WINDOW / batches_per_stripe;
        (self.pace.bytes_in(time, &self.rtt).min(by_window) / self.pace.mss).max(1) as usize
    }

    /// How long the largest batch takes at the pacing rate.
    pub fn longest_batch_time(&self) -> Micros {
        self.batch_time(MAX_TRANSMIT_LEN as u64)
    }

    /// The longest that `bytes` of one batch take through a bottleneck that carries the pacing rate.
    pub fn batch_time(&self, bytes: u64) -> Micros {
        (bytes * 1_000_000 / self.pace.bytes_per_second).min(RUN_US)
    }
}
