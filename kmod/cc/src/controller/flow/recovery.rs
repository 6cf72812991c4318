// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What a loss, a timeout, an undo and an idle time do to the window.

use super::super::super::config::Config;
use super::super::super::num::{n, ratio, Num, MILLION, ONE, ZERO};
use super::super::growth::Growth;
use super::super::input::Ack;
use super::super::mode::{Cut, Event, Mode};
use super::super::rule::rule;
use super::super::sample::MOST;
use super::super::trust::delay::DelayTrust;
use super::super::trust::loss::{Cause, Loss, LossTrust};
use super::{Flow, DOUBLING};

/// A loss cuts to base RTT / RTT, which just empties the queue, within these bounds. The lower
/// is CUBIC's. The upper gets below a policer, or a buffer too shallow to show as delay.
const DEEPEST_CUT: Num = ratio(7, 10);
const LIGHTEST_CUT: Num = MOST;
/// No cut empties a neighbour's queue. The flow cuts less than CUBIC does there, because it also
/// slows down in each drain.
const COMPETING_CUT: Num = ratio(3, 4);
/// A buffer is shallow if the RTT at a loss is less than this many base RTTs. In a larger one, a
/// flow's own refill after a drain can look like a neighbour's overflow.
const SHALLOW_RTTS: Num = ratio(7, 4);
/// After a drain that failed, the limit is a little over one BDP of buffer, which BBR still fills.
const SHARED_SHALLOW_RTTS: Num = ratio(9, 4);

/// In a few rounds after a loss, the flow's own growth adds less than this part of the RTT.
const FOREIGN_PART: u64 = 8;

/// A flow's own queue leaves it more than this part of its rate.
const SQUEEZED: Num = ratio(15, 16);

/// The window to undo to is stored rounded. This part of it is never above the true one.
const UNROUNDED: Num = ratio(1023, 1024);

/// The window halves for each idle time of this length, or of this many RTTs if that is longer.
const IDLE_HALF_LIFE_US: Num = Num(500_000);
const IDLE_HALF_LIFE_RTTS: u64 = 4;

impl Flow {
    #[inline(never)]
    pub(super) fn on_loss(&mut self, config: &Config, ack: &Ack, sent_us: Option<u32>) {
        let bytes = n(ack.lost_bytes);
        if self.is_overtaking(config, ack) {
            return;
        }
        if let Mode::Pausing(_) = self.mode {
            return self.path.on_loss(bytes);
        }
        let age_us = |time_us: u32| ack.now_us.wrapping_sub(time_us);
        let is_answered = sent_us
            .zip(self.cut_us)
            .is_some_and(|(sent_us, cut_us)| age_us(sent_us) >= age_us(cut_us));
        if rule("old loss", is_answered, false) {
            return;
        }
        self.path.on_loss(bytes);
        let (path, is_searching) = (self.path.estimate(), self.mode.is_searching());
        let rtt_us = path.rtt_us.max(n(ack.rtt_us.unwrap_or(0)));
        let rate = self.whole_window().min(n(ack.in_flight_bytes)) * MILLION / rtt_us;
        let is_settled = self.trust.delay.is_settled();
        let shallow_rtts = match is_settled {
            true => SHALLOW_RTTS,
            false => SHARED_SHALLOW_RTTS,
        };
        let loss = Loss {
            is_squeezed: rate < self.trust.former_rate.times(SQUEEZED) || !is_settled,
            is_repeated: self.growth.has_lost_lately() && self.trust.delay.is_contested(),
            bytes,
            is_searching,
            window: self.tested_window(&path) / ONE,
            flight: path.flight,
            has_queue: match is_searching {
                true => self.has_queue(config, &path),
                false => self.has_standing_queue(config, &path),
            },
            may_have_queue: (self.trust.delay).may_hide_queue(config, &path, rtt_us),
            is_shallow: rtt_us < path.base_us.times(shallow_rtts)
                && !is_searching
                && !self.level.is_marked(),
            is_foreign: self.trust.loss.peak != ZERO
                && (self.growth.wait_rounds != ZERO || matches!(self.mode, Mode::Competing { .. }))
                && (self.trust.delay).is_queued(config, &path, rtt_us)
                && (self.trust.delay).is_raised(&path, rtt_us, FOREIGN_PART),
            is_marked: self.level.is_marked(),
            is_cutting: self.mode == Mode::Following && self.level.is_rising(),
        };
        if !self.has_queue(config, &path) {
            self.suspect_path(&path, ack);
        }
        match self.trust.loss.judge(config, &loss) {
            Cause::Link => {}
            // The flow gives up the bytes that may not have fitted, and the law does the rest.
            Cause::Unsure => self.lower_window(config, self.window - bytes * ONE),
            Cause::Congestion => self.cut_for_loss(config, ack),
            Cause::Neighbour => {
                self.trust.delay.contest();
                self.take_back(config);
            }
        }
    }

    fn cut_for_loss(&mut self, config: &Config, ack: &Ack) {
        let factor = match self.trust.delay.is_contested() {
            true => COMPETING_CUT,
            false => {
                self.path.on_overflow(ack);
                (self.path.estimate().unqueued()).within(DEEPEST_CUT, LIGHTEST_CUT)
            }
        };
        let path = self.path.estimate();
        let tested = self.tested_window(&path);
        let (is_contested, is_repeated) = (
            self.trust.delay.is_contested(),
            self.growth.wait_rounds != ZERO,
        );
        if self.mode.is_searching() {
            self.trust.former_rate = ZERO;
        } else if is_repeated && !is_contested {
            // If these cuts prove futile, the flow takes back a part of what they cost it.
            self.trust.former_rate = self.trust.former_rate.times(DEEPEST_CUT);
        } else if is_contested
            && self.trust.loss.neighbour.signs == ZERO
            && !self.trust.loss.neighbour.awaits_loss
        {
            self.trust.former_rate = path.rate_of(tested / ONE);
        }
        // Other flows' bursts may have found the same room as a search's. A message's flight is
        // only its length, and says nothing about that.
        let kept = match self.mode.is_searching() && !path.is_app_limited {
            true => tested.min(path.flight * DOUBLING * ONE),
            false => tested,
        };
        if !self.level.is_marked() && kept == tested {
            self.growth.on_loss();
        }
        (self.undo_window, self.path.is_full) = (kept / ONE, true);
        self.pause(config, Cut::Loss, kept.times(factor), ack);
    }

    pub(crate) fn on_timeout(&mut self, config: &Config, now_us: Option<u32>) {
        // Timeouts without an ACK between them are one event.
        if self.whole_window() > config.mss() || !self.mode.is_searching() {
            self.undo_window = self.flight_window();
        }
        self.enter(Event::Restart);
        (self.growth, self.cut_us) = (Growth::AFTER_SEARCH, now_us);
        self.set_window(config, self.window.min(config.mss() * ONE));
        self.path.round_start_us = now_us.unwrap_or(self.path.round_start_us);
        self.path.tally.hold_back();
    }

    pub(crate) fn on_undo(&mut self, config: &Config) {
        let window = core::mem::take(&mut self.undo_window).times(UNROUNDED);
        if window > self.flight_window() && !self.level.is_marked() {
            self.trust.loss.forget_cut();
            self.growth.wait_rounds = ZERO;
            self.resume_at(config, window);
        }
    }

    pub(crate) fn on_idle_restart(&mut self, config: &Config, now_us: u32, idle_us: u32) {
        let path = self.path.estimate();
        if !path.is_app_limited {
            return;
        }
        self.path.tally.hold_back();
        if self.mode == Mode::Pausing(Cut::Loss) {
            // All losses are known now, and the next message must not leave at the old rate.
            self.end_pause(config);
        }
        let half_life_us = IDLE_HALF_LIFE_US.max(path.rtt_us * IDLE_HALF_LIFE_RTTS);
        let halvings = (n(idle_us) / half_life_us).u32();
        if halvings == 0 {
            return;
        }
        // Every estimate of the path is stale. The RTT serves until there is a sample.
        let decayed = Num(self.window.0.checked_shr(halvings).unwrap_or(0));
        let least = self.window.min(self.first_window(config, None) * ONE);
        self.path.restart(now_us);
        (self.undo_window, self.trust.former_rate) = (ZERO, ZERO);
        self.trust.loss = LossTrust::default();
        self.search(config, decayed.max(least));
        self.has_idled = true;
    }

    /// The first packets after an idle time meet no queue of this flow's making. Like a new
    /// connection, the flow takes their RTT for its floor.
    pub(super) fn end_idle_time(&mut self) {
        let Some(rtt_us) = self.path.tally.rtt_us() else {
            return;
        };
        self.has_idled = false;
        if rule("idle floor", rtt_us > self.trust.delay.floor_us, false) {
            self.path.start_rtt(rtt_us);
            self.trust.delay = DelayTrust::new(rtt_us);
        }
    }
}
