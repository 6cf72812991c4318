// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What is decided once per round: Quick Adapt, the end of a pause or a drain, and the next step.

use super::super::super::config::Config;
use super::super::super::num::{n, ratio, Num, ONE, ZERO};
use super::super::growth;
use super::super::input::Ack;
use super::super::law::{self, Law};
use super::super::mode::{Cut, Event, Mode};
use super::super::rule::rule;
use super::super::sample::{Estimate, MOST};
use super::super::trust::delay::Verdict;
use super::{Flow, DOUBLING};

/// A search that a neighbour's queue ended goes on by this step, until a loss or until the flow has
/// added this part of the RTT to that queue.
const START_STEP: Num = ratio(1, 4);
const START_DELAY_PART: u64 = 4;
/// A queue has its usual length to within this part of the RTT.
const USUAL_QUEUE_PART: u64 = 32;
/// Each round without a queue forgets this part of the former rate.
const FORMER_DECAY_PART: u64 = 64;

impl Flow {
    pub(super) fn round_us(&self, config: &Config, path: &Estimate) -> Num {
        match self.mode {
            Mode::Following => growth::round_us(config, path),
            Mode::Draining => self.trust.delay.drain_us(config, path),
            _ => path.rtt_us,
        }
    }

    #[inline(never)]
    pub(super) fn end_round(&mut self, config: &Config, path: &Estimate, law: &Law, ack: &Ack) {
        self.review_path(config, path, law, ack);
        let round = self.path.round();
        let rtt_us = n(ack.rtt_us.unwrap_or(0));
        if let Some(acked) = law::quick_adapt(config, &round, rtt_us, self.trust.delay.floor_us) {
            self.quick_adapts = self.quick_adapts + 1;
            self.pause(config, Cut::Delivery, acked * ONE, ack);
            self.trust.loss.forget_cut();
            return self.path.tally.hold_back();
        }
        let has_queue = self.has_standing_queue(config, path);
        let is_raised = (self.trust.delay).is_raised(path, path.rtt_us, USUAL_QUEUE_PART);
        (self.trust.loss).end_round(&round, self.mode.is_searching(), has_queue, is_raised);
        match self.mode {
            Mode::Searching { .. } => self.level.settle(),
            Mode::Pausing(_) => self.end_pause(config),
            Mode::Draining => self.end_drain(config, path),
            Mode::Following | Mode::Competing { .. } => {
                let lasting = self.law(config, path, self.level.lasting);
                let fair = lasting.fair_window.min(law.fair_window);
                (self.growth).end_round(fair, self.window, self.window < self.ceiling(path));
                self.remember_rate(config, path, self.path.delivery_rate(ack.now_us));
                self.next_round(config);
            }
        }
        if self.mode.is_searching() {
            self.enter(Event::RoundEnd {
                search_step: growth::search_step(law, self.window),
                competing_step: None,
            });
        }
        self.path.start_round(ack, self.flight_window());
    }

    /// Chooses between following and competing. A marked flow always follows the law, and so does
    /// one that sees no queue: it takes nothing from a neighbour by filling an idle link.
    fn next_round(&mut self, config: &Config) {
        let path = self.path.estimate();
        let is_contested = self.trust.delay.is_contested() && !self.level.is_marked();
        let competes = rule("compete", is_contested, false)
            && (self.has_queue(config, &path) || self.trust.loss.is_contested());
        let competing_step =
            competes.then(|| self.competing_step(config, &path).times(self.share()));
        self.enter(Event::RoundEnd {
            search_step: ZERO,
            competing_step,
        });
    }

    fn competing_step(&mut self, config: &Config, path: &Estimate) -> Num {
        if self.trust.loss.is_contested() {
            return self.trust.loss.neighbour.step();
        }
        if self.trust.loss.peak == ZERO {
            let has_room = self.trust.delay.delay_us(path) < path.base_us / START_DELAY_PART;
            if rule("slow start", has_room, false) {
                return START_STEP;
            }
            self.trust.loss.peak = self.whole_window();
        }
        growth::cubic_step(config, path, self.whole_window(), self.trust.loss.peak)
    }

    pub(super) fn end_pause(&mut self, config: &Config) {
        let (round, path) = (self.path.round(), self.path.estimate());
        if let Mode::Pausing(Cut::Search { flight }) = self.mode {
            let is_full = self.level.is_marked()
                || round.loss() > ONE - MOST
                || self.has_filled_port(config, &path);
            if flight < self.whole_window() && !is_full {
                return;
            }
            self.set_window(config, self.window.min(flight * ONE));
            if !self.level.is_marked() {
                self.trust.former_rate = path.rate_of(self.whole_window());
            }
        }
        if self.mode == Mode::Pausing(Cut::Loss) {
            // The first loss did not tell how much more was lost from the same window.
            // At the end of a message only losses may remain, so they take at most half.
            let delivered = match path.is_app_limited {
                true => (ONE - round.loss()).max(ONE / DOUBLING),
                false => ONE - round.loss(),
            };
            // A flow that was far too fast has already given up much of what was lost.
            let carried = round.acked * path.unqueued().times(MOST);
            self.lower_window(config, self.window.times(delivered).max(carried));
            if rule("second pause", delivered < MOST, false) && !path.is_app_limited {
                // This round's packets left too fast as well, so the flow ignores their loss too.
                self.trust.loss.forget_cut();
                return self.enter(Event::Cut(Cut::Delivery));
            }
        } else if round.loss() > ONE - MOST && !path.is_app_limited && !self.level.is_marked() {
            // Other flows are still growing, so the cut so far has not been enough.
            // A round that sent less than the window shows only which part of it gets through.
            let carried = (round.acked * ONE).max(self.window.times(ONE - round.loss()));
            self.lower_window(config, carried.times(MOST));
        }
        self.next_round(config);
    }

    fn end_drain(&mut self, config: &Config, path: &Estimate) {
        let was_contested = self.trust.delay.is_contested();
        // Damping rests during a drain, so it still has the marks from before it.
        let was_marked = self.level.damped != ZERO;
        self.path.base_us = self.trust.delay.end_drain(config, path, was_marked);
        match self.trust.delay.verdict {
            // An RTT that has risen again, as on a longer route, says nothing about the rate.
            Verdict::Answers if !self.trust.delay.has_rebounded(path) => {
                let rate = path.rate_of(self.whole_window());
                self.trust.former_rate = self.trust.former_rate.min(rate);
            }
            Verdict::Answers | Verdict::Easing | Verdict::Early | Verdict::Missed => {}
            _ if was_contested || self.level.is_marked() => {}
            _ => self.take_back(config),
        }
        if !was_contested && self.trust.delay.is_contested() {
            // The last loss came while the flow was yielding to the neighbour, and marks no limit.
            self.trust.loss.peak = ZERO;
        }
        self.next_round(config);
    }

    fn remember_rate(&mut self, config: &Config, path: &Estimate, rate: Num) {
        let former = self.trust.former_rate;
        let kept = match (self.level.is_marked(), self.has_queue(config, path)) {
            (true, _) => ZERO,
            (false, true) => former,
            (false, false) => former - former / FORMER_DECAY_PART,
        };
        self.trust.former_rate = kept.max(rate);
    }
}
