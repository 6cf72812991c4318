// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! One flow's state in plain types, and its window.
//!
//! The flow passes each part what that part needs, and applies the answer to the window: `epoch`
//! does so for each epoch, `round` for each round, and `recovery` for a loss, a timeout or an idle
//! time. `moving` joins it to `repath`, and `output` turns the window into what the transport gets.

mod epoch;
mod moving;
mod output;
mod recovery;
mod round;

use super::super::config::Config;
use super::super::diag::Limit;
use super::super::num::{n, Num, ONE, UNLIMITED, ZERO};
use super::growth::{self, Growth};
use super::input::{Ack, Detail, Paths};
use super::law::{Inputs, Law};
use super::level::Level;
use super::mode::{Cut, Event, Mode};
use super::path::Path;
use super::repath::Repath;
use super::rule::rule;
use super::sample::Estimate;
use super::trust::delay::DelayTrust;
use super::trust::Trust;

/// However small the window, a packet goes this often, so that the second of a
/// pair arrives long before the 40 ms delayed-ACK timer.
const MAX_PACKET_GAP_US: Num = Num(10_000);
/// RFC 6928's initial window, which is the least first flight.
const FIRST_FLIGHT_PACKETS: u64 = 10;
/// The first flight is this part of the line's BDP, which is about what a shallow buffer holds.
const FIRST_FLIGHT_PART: u64 = 40;
/// The first flight is no more than this, as the line rate says little about a very long path.
const FIRST_FLIGHT_MAX_BYTES: Num = Num(1 << 20);
/// A flow that starts at a given rate has at least enough packets for a fast retransmit.
const RESUMED_PACKETS: u64 = 4;
/// Only the law takes a window below this, with which a receiver delays no ACK.
const CUT_PACKETS: u64 = 2;
/// A window may be this many times what has been in flight, and a peer's window grows as fast.
const DOUBLING: u64 = 2;
/// Flows that double their flights soon queue this part of the RTT at a full port.
const FILLED_PORT_PART: u64 = 4;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Flow {
    /// Bytes, in units of [`ONE`]. The pacing rate is this over the RTT.
    pub(super) window: Num,
    pub(super) path: Path,
    pub(super) trust: Trust,
    pub(super) level: Level,
    pub(super) growth: Growth,
    pub(super) mode: Mode,
    pub(super) repath: Repath,
    /// Since the last search began, a queue or a policer has shown the path's limit.
    pub(super) knows_limit: bool,
    /// The flow has been idle for long, and has had no RTT sample since.
    pub(super) has_idled: bool,
    /// When the flow last cut its window or timed out.
    pub(super) cut_us: Option<u32>,
    /// The window in whole bytes before that, if the cut may yet prove needless.
    pub(super) undo_window: Num,
    pub(super) quick_adapts: Num,
    /// The part of its connection's share that this subflow leaves to the others, of [`ONE`].
    pub(super) ceded: Num,
}

impl Flow {
    pub(super) fn on_ack(&mut self, config: &Config, ack: &Ack, detail: &Detail) {
        if !self.path.is_known() {
            let Some(rtt_us) = ack.rtt_us else { return };
            let peer_window = (ack.limit == Limit::ReceiveWindow).then_some(n(ack.in_flight_bytes));
            let most = match rule("overrun", detail.was_overrun, false) {
                true => Some(ZERO),
                false => peer_window.map(|bytes| bytes * DOUBLING),
            };
            self.start(config, ack.now_us, detail.paths.rtt_us(rtt_us), most);
            if ack.acked_bytes == 0 {
                return;
            }
        }
        let mut ack = *ack;
        if detail.paths != Paths::default() {
            ack = (detail.paths).as_one(&ack, self.path.rtt_us, self.flight_limit(config));
        }
        let ends_epoch = self.ends_epoch(&ack, config.params.intra_rtt_us, config.mss);
        self.count(&ack, config.mss);
        if ack.lost_bytes != 0 {
            self.on_loss(config, &ack, detail.lost_sent_us);
        }
        if ends_epoch {
            self.end_epoch(config, &ack);
        }
    }

    #[inline]
    pub(super) fn ends_epoch(&self, ack: &Ack, period_us: u32, mss: u32) -> bool {
        (self.path.tally).ends_epoch(ack, period_us, mss, self.flight_window())
    }

    #[inline]
    pub(super) fn count(&mut self, ack: &Ack, mss: u32) {
        let window = self.whole_window();
        (self.path.tally).count(ack, mss, window, self.path.rtt_us);
    }

    /// Forgets all but the flow's share, and searches from a first flight of at `most` these bytes.
    fn start(&mut self, config: &Config, now_us: u32, rtt_us: u32, most: Option<Num>) {
        *self = Self {
            path: Path::new(now_us, rtt_us),
            ceded: self.ceded,
            ..Self::default()
        };
        self.trust.delay = DelayTrust::new(self.path.base_us);
        let window = self.first_window(config, most);
        self.search(config, window * ONE);
        // Only a first flight that the peer has room for can be a whole message.
        let is_whole = self.whole_window() == self.first_window(config, None);
        self.path.tally.set_app_limited(is_whole);
    }

    pub(super) fn start_at(&mut self, config: &Config, now_us: u32, rtt_us: u32, rate: Num) {
        self.start(config, now_us, rtt_us, None);
        self.resume_at(config, self.path.estimate().window_for(rate));
        self.knows_limit = true;
    }

    pub(super) fn search_from(&mut self, config: &Config, now_us: u32, rtt_us: u32, rate: Num) {
        self.start(config, now_us, rtt_us, None);
        let flight = (self.path.estimate().window_for(rate)).max(config.mss() * RESUMED_PACKETS);
        self.search(config, flight * self.burst_gain() * ONE);
    }

    /// Multiplies the window by `factor`, with all that it is compared with, so that the change is
    /// not taken for the network's doing.
    pub(super) fn scale(&mut self, config: &Config, factor: Num) {
        let (round, trust) = (&mut self.path.round, &mut self.trust);
        for bytes in [
            &mut round.acked,
            &mut round.lost,
            &mut round.expected,
            &mut trust.former_rate,
            &mut trust.loss.peak,
            &mut self.undo_window,
        ] {
            *bytes = bytes.times(factor);
        }
        self.path.tally.scale(factor);
        self.set_window(config, self.whole_window() * factor);
    }

    /// In whole bytes.
    fn first_window(&self, config: &Config, most: Option<Num>) -> Num {
        let by_line = config.bdp(self.path.base_us) / FIRST_FLIGHT_PART;
        let flight = (by_line.times(self.share())).min(most.unwrap_or(FIRST_FLIGHT_MAX_BYTES));
        let least = config.mss() * FIRST_FLIGHT_PACKETS;
        flight.within(least, FIRST_FLIGHT_MAX_BYTES) * growth::burst_gain(self.path.base_us)
    }

    fn enter(&mut self, event: Event) {
        self.mode = self.mode.after(event);
    }

    /// Searches from a window in units of [`ONE`].
    fn search(&mut self, config: &Config, window: Num) {
        (self.level, self.growth) = (Level::default(), Growth::AFTER_SEARCH);
        self.knows_limit = false;
        self.enter(Event::Restart);
        self.set_window(config, window);
    }

    /// Goes on from a window of whole bytes that is known to fit.
    fn resume_at(&mut self, config: &Config, window: Num) {
        self.enter(Event::Resume);
        self.set_window(config, window.max(config.mss() * RESUMED_PACKETS) * ONE);
    }

    /// Lowers the window to this, in units of [`ONE`], and waits for that to take effect.
    fn pause(&mut self, config: &Config, cut: Cut, window: Num, ack: &Ack) {
        if !self.mode.is_searching() {
            self.growth.back_off();
        }
        self.enter(Event::Cut(cut));
        (self.knows_limit, self.cut_us) = (true, Some(ack.now_us));
        self.lower_window(config, window);
        self.path.start_round(ack, self.whole_window());
    }

    /// Returns to the rate that the flow gave up to a signal which did not answer.
    fn take_back(&mut self, config: &Config) {
        let window = self.path.estimate().window_for(self.trust.former_rate) * ONE;
        self.set_window(config, rule("take back", window, ZERO).max(self.window));
    }

    /// The window in whole bytes.
    #[inline]
    pub(super) fn whole_window(&self) -> Num {
        self.window / ONE
    }

    /// The window, which sets the pacing rate, over what may be in flight.
    #[inline]
    pub(super) fn burst_gain(&self) -> u64 {
        match self.mode {
            Mode::Searching { .. } => growth::burst_gain(self.path.base_us),
            _ => 1,
        }
    }

    /// The bytes that the flow keeps in flight.
    #[inline]
    fn flight_window(&self) -> Num {
        match self.mode {
            Mode::Pausing(Cut::Search { flight }) => self.whole_window().min(flight),
            _ => self.whole_window() / self.burst_gain(),
        }
    }

    fn share(&self) -> Num {
        ONE - self.ceded
    }

    /// Sets the window, in units of [`ONE`], within its bounds.
    fn set_window(&mut self, config: &Config, window: Num) {
        let rtt_us = self.path.estimate().rtt_us;
        let least = config.mss() * rtt_us.over(MAX_PACKET_GAP_US).min(ONE);
        let most = config.max_window(rtt_us) * ONE * self.burst_gain();
        self.window = window.within(least.max(ONE), most);
    }

    fn lower_window(&mut self, config: &Config, window: Num) {
        let least = config.mss() * CUT_PACKETS * ONE;
        self.set_window(config, window.within(least, self.window));
    }

    /// Without marks the level allows any rate, even above a limit that the flow has already met.
    /// Only the window then says how fast a message may go.
    fn paces_messages_by_window(&self, path: &Estimate) -> bool {
        path.sends_messages && self.knows_limit && !self.level.is_marked()
    }

    /// The window grows only up to this, in units of [`ONE`], so an unused one stays small.
    fn ceiling(&self, path: &Estimate) -> Num {
        // A message tests a rate as a burst of the search does, with a part of the window.
        let gain = match self.mode.is_searching() || self.paces_messages_by_window(path) {
            true => growth::burst_gain(path.base_us),
            false => 1,
        };
        rule("validation", path.flight * DOUBLING * gain * ONE, UNLIMITED)
    }

    fn law(&self, config: &Config, path: &Estimate, level: Num) -> Law {
        let inputs = Inputs {
            level,
            lasting: self.level.lasting,
            window: self.whole_window(),
            rtt_us: path.rtt_us,
            queue_us: path.rtt_us - self.trust.delay.floor_us,
            share: self.share(),
        };
        Law::new(config, &inputs)
    }

    /// Whether the smoothed RTT or this epoch's samples show a queue.
    fn has_queue(&self, config: &Config, path: &Estimate) -> bool {
        let rtt_us = path.rtt_us.max(self.path.tally.rtt_us().unwrap_or(ZERO));
        self.trust.delay.is_queued(config, path, rtt_us)
    }

    /// Whether a standing queue is too long for jitter, or has overflowed in this round.
    fn has_filled_port(&self, config: &Config, path: &Estimate) -> bool {
        let is_long = (self.trust.delay).is_raised(path, path.rtt_us, FILLED_PORT_PART);
        self.has_standing_queue(config, path) && (is_long || self.path.round.lost != ZERO)
    }

    fn has_standing_queue(&self, config: &Config, path: &Estimate) -> bool {
        self.has_queue(config, path) && self.trust.delay.is_standing(path)
    }
}
