// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What an epoch does to the window: sample, trust, level, law, and then the mode's own amounts.

use super::super::super::config::{Config, MAX_WINDOW_BYTES};
use super::super::super::num::{n, ratio, Num, MILLION, ONE, ZERO};
use super::super::input::Ack;
use super::super::law::Law;
use super::super::mode::{Cut, Event, Mode};
use super::super::rule::rule;
use super::super::sample::{Estimate, Sample, MOST};
use super::{Flow, DOUBLING, FIRST_FLIGHT_PACKETS};

/// An epoch of a long flow is a few millionths of a step, so amounts are scaled up by this.
const PRECISION: u64 = 256;
/// A route counts as much shorter if the RTT falls to this part of itself at once.
const SHORTER_ROUTE_PART: u64 = 2;
/// A search ends when the window that it has tested is within this part of the fair one.
const SEARCH_MARGIN_PART: u64 = 4;
/// A search takes itself to have grown by this many steps in a round, which leaves headroom.
const STEPS_PER_ROUND: Num = ratio(5, 4);
/// A search that ends on marks takes at most this part of the line, as other flows' bursts may have
/// found the same room. That also bounds the lead of the flows whose bursts arrive first.
const SHARED_LINE_PART: u64 = 6;
/// An epoch longer than this part of the RTT includes the silence between two bursts.
const BURST_EPOCH_PART: u64 = 4;
/// The rate of a burst's ACKs is averaged over this part of the flight.
const DELIVERY_FLIGHT_PART: u64 = 8;
/// For this many RTTs, a queue takes a flow down only to this part of what it was delivering.
const HOLD_RTTS: u64 = 6;
const HELD: Num = ratio(31, 32);

impl Flow {
    #[inline(never)]
    pub(super) fn end_epoch(&mut self, config: &Config, ack: &Ack) {
        if self.has_idled {
            self.end_idle_time();
        }
        self.review_rtt(config, ack);
        let (drains, before_us) = (self.mode == Mode::Draining, self.path.rtt_us);
        let sample = (self.path).end_epoch(config, ack, self.whole_window(), drains);
        let path = &sample.path;
        if path.rtt_us < before_us / SHORTER_ROUTE_PART {
            // The flow keeps its rate, and not its window.
            self.window = self.whole_window() * path.rtt_us.over(before_us);
        }

        let signals = self.judge(config, &sample);
        let flow = (self.flight_window(), self.share());
        let level = self.level.end_epoch(config, &sample, signals, flow);
        let law = self.law(config, path, level);
        match self.mode {
            Mode::Searching { step } => {
                let span = (sample.flight_before - sample.epoch.acked).max(sample.epoch.acked);
                let gain = portion(&sample, self.window.times(step), span);
                self.move_window(config, path, gain, ZERO);
                self.end_search_if_fair(config, &sample, &law, ack);
            }
            Mode::Following => {
                let (gain, loss) = self.follow(config, &sample, &law);
                self.move_window(config, path, gain, loss);
            }
            Mode::Competing { step } => {
                let gain = portion(&sample, self.window.times(step), law.span);
                self.move_window(config, path, gain, ZERO);
            }
            Mode::Pausing(Cut::Search { flight }) => {
                self.follow_delivery(config, &sample);
                if !self.has_filled_port(config, path) {
                    let flight = flight + sample.epoch.acked;
                    self.enter(Event::Cut(Cut::Search { flight }));
                }
            }
            Mode::Pausing(_) | Mode::Draining => {}
        }
        self.drain_if_due(config, path, &law, ack);
        if (self.path).is_round_over(config, ack.now_us, self.round_us(config, path)) {
            self.end_round(config, path, &law, ack);
        }
    }

    /// Returns the marked bytes and the queueing delay that count as congestion.
    fn judge(&mut self, config: &Config, sample: &Sample) -> (Num, Num) {
        let (path, window) = (&sample.path, self.flight_window());
        (self.trust.delay).end_epoch(config, sample, self.mode == Mode::Draining);
        (self.trust.loss).end_epoch(config, sample, window, self.level.is_marked());

        let trusted_marks = self.trust.marks.is_trusted();
        let has_queue = sample.epoch.marked != ZERO && self.has_queue(config, path);
        let marked = self.trust.marks.end_epoch(&sample.epoch, has_queue);
        if trusted_marks && !self.trust.marks.is_trusted() {
            self.search(config, self.first_window(config, None) * ONE);
        }

        (marked, self.trust.delay.queue_us(path))
    }

    /// What the law and its damping add and take in this epoch.
    fn follow(&mut self, config: &Config, sample: &Sample, law: &Law) -> (Num, Num) {
        let rtts = sample.epoch.acked.over(law.span).min(ONE);
        let (rise, fall) = self.level.damping(config, rtts);
        let (back, more) = (
            self.whole_window().times(fall),
            self.whole_window().times(rise),
        );
        let gain = self.growth.gain(config, &sample.path, law, self.window);
        let loss = portion(sample, law.decrease - law.increase, law.span);
        // A sender of small messages keeps the packets that any new connection has.
        let kept = match rule("messages", sample.path.sends_messages, false) {
            true => config.mss() * FIRST_FLIGHT_PACKETS * ONE,
            false => ZERO,
        };
        let gain = portion(sample, gain, law.span) + back;
        match loss + more {
            ZERO => (gain, ZERO),
            loss => (
                gain,
                loss.min(self.window - kept.max(self.held_window(&sample.path))),
            ),
        }
    }

    /// The least window, in units of [`ONE`], that a new queue leaves an unmarked flow. That queue
    /// is gone once every flow keeps only what the path carried, but the RTT shows so only later.
    fn held_window(&self, path: &Estimate) -> Num {
        let delay = &self.trust.delay;
        let is_new = delay.standing_us < path.base_us * HOLD_RTTS && !self.level.is_marked();
        match rule("hold", is_new, false) {
            true => self.trust.former_rate * delay.floor_us / MILLION * HELD,
            false => ZERO,
        }
    }

    fn move_window(&mut self, config: &Config, path: &Estimate, gain: Num, loss: Num) {
        let gain = gain.min(self.ceiling(path) - self.window);
        self.set_window(
            config,
            self.window + gain - loss.min(self.window / DOUBLING),
        );
    }

    fn end_search_if_fair(&mut self, config: &Config, sample: &Sample, law: &Law, ack: &Ack) {
        let path = &sample.path;
        let (sent, line) = (self.sent_window(), config.max_window(path.rtt_us) * ONE);
        let is_at_line = sent.max(self.flight_window() * ONE) >= line;
        // A burst at the line rate that meets a queue has found a slower port, however short it is.
        if sent + sent / SEARCH_MARGIN_PART >= law.fair_window
            || (is_at_line && self.delivered_window(config, sample).is_some())
        {
            let is_shared = self.level.is_marked() && self.burst_gain() > 1;
            let window = match (self.tested_window(path), rule("headroom", is_shared, false)) {
                (window, true) => window.times(MOST).min(line / SHARED_LINE_PART),
                (window, false) => window.min(line),
            };
            let most = self
                .delivered_window(config, sample)
                .map_or(window, |bytes| bytes * DOUBLING);
            // Marks tell the flow its share, and delay alone does not.
            let flight = match rule("fill", !self.level.is_marked(), false) {
                true => self.flight_window(),
                false => MAX_WINDOW_BYTES,
            };
            self.pause(config, Cut::Search { flight }, window.min(most), ack);
        } else if is_at_line {
            self.resume_at(config, line / ONE);
        }
    }

    /// While a search's burst meets a queue, its ACKs arrive at this flow's share of the port. This
    /// is the window for most of that share, in units of [`ONE`].
    fn delivered_window(&self, config: &Config, sample: &Sample) -> Option<Num> {
        let (path, epoch) = (&sample.path, &sample.epoch);
        // The last ACKs of a burst are delayed, or come from its slowest path alone.
        let is_in_burst = epoch.elapsed_us < path.base_us / BURST_EPOCH_PART
            && sample.flight_after >= epoch.acked;
        let is_shown = is_in_burst && self.has_queue(config, path) && !self.level.is_marked();
        rule("delivery", is_shown, false)
            .then(|| epoch.acked * path.base_us / epoch.elapsed_us * MOST)
    }

    /// That window is a better estimate than the one that the search ended with.
    fn follow_delivery(&mut self, config: &Config, sample: &Sample) {
        if let Some(delivered) = self.delivered_window(config, sample) {
            let acked = sample.epoch.acked;
            let weight = acked.over(acked + sample.path.flight / DELIVERY_FLIGHT_PART);
            let target = delivered.min(self.window * DOUBLING);
            self.set_window(config, self.window.towards(target, weight));
        }
    }

    fn drain_if_due(&mut self, config: &Config, path: &Estimate, law: &Law, ack: &Ack) {
        let (is_marked, is_starved) = (
            self.level.is_marked(),
            law.fair_window < self.window / DOUBLING,
        );
        // A firm flow has its holds for a test.
        let may_drain = matches!(self.mode, Mode::Following | Mode::Competing { .. })
            && !self.trust.loss.is_contested()
            && !self.repath.awaits_cure();
        if may_drain && (self.trust.delay).start_drain(config, path, is_marked, is_starved) {
            self.enter(Event::DrainDue);
            self.path.start_round(ack, n(u64::MAX));
        }
    }

    /// The window, in units of [`ONE`], under which the packets now being acknowledged were sent.
    fn sent_window(&self) -> Num {
        match self.mode {
            Mode::Searching { step } => {
                self.whole_window() * ONE.over(ONE + step.times(STEPS_PER_ROUND))
            }
            _ => self.window,
        }
    }

    /// The window, in units of [`ONE`], that a cut starts from.
    pub(super) fn tested_window(&self, path: &Estimate) -> Num {
        if !self.mode.is_searching() {
            return self.window;
        }
        // The port took longer for the burst than the sender did, by the delay.
        let burst_us = path.base_us / self.burst_gain();
        (self.sent_window()).times(burst_us.over(burst_us + self.trust.delay.delay_us(path)))
    }
}

/// This epoch's part of an `amount` that is due for each `span` of acknowledged bytes.
fn portion(sample: &Sample, amount: Num, span: Num) -> Num {
    amount * PRECISION / span * sample.epoch.acked.min(span) / PRECISION
}
