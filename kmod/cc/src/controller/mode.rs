// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The modes, and what each does with the window. The manual draws the transitions between them.

use super::path::Epoch;
use super::signal::Loss;
use super::*;

/// A loss cuts to base RTT / RTT, which just empties the queue, within these bounds. The lower
/// is CUBIC's. The upper gets below a policer, or a buffer too shallow to show as delay.
const DEEPEST_CUT: Num = Num(ONE.0 * 7 / 10);
const LIGHTEST_CUT: Num = Num(ONE.0 * 7 / 8);

/// RFC 6928's initial window, which is the least first flight.
pub(super) const FIRST_FLIGHT_PACKETS: u64 = 10;
/// The first flight is this part of the line's BDP, which is about what a shallow buffer holds.
const FIRST_FLIGHT_PART: u64 = 40;
/// The first flight is no more than this, as the line rate says little about a very long path.
const FIRST_FLIGHT_MAX_BYTES: Num = Num(1 << 20);

/// The window halves for each idle time of this length, or of four RTTs if that is longer.
const IDLE_HALF_LIFE_US: Num = Num(500_000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// The flow doubles its rate in bursts, until it reaches the fair one.
    Searching,
    /// The law moves the window.
    Following,
    /// The flow grows as CUBIC does, and cuts only on loss, beside flows that yield only to loss.
    Competing,
    /// The flow waits one round for a cut to take effect, and ignores signals from before it.
    Pausing,
    /// The flow takes its bytes out of the queue, to see whether the queue empties.
    Draining,
}

impl Controller {
    pub(super) fn mode(&self) -> Mode {
        match self.mode {
            0 => Mode::Searching,
            1 => Mode::Following,
            2 => Mode::Competing,
            3 => Mode::Pausing,
            _ => Mode::Draining,
        }
    }

    fn enter(&mut self, mode: Mode) {
        self.mode = mode as u8;
    }

    /// The mode between searches, pauses and drains. A marked flow always follows the law.
    fn steady_mode(&self) -> Mode {
        match self.path.is_contested() && !self.signal.is_marked() {
            true => rule("compete", Mode::Competing, Mode::Following),
            false => Mode::Following,
        }
    }

    /// The window, which sets the pacing rate, over what may be in flight.
    pub(super) fn burst_gain(&self) -> u64 {
        match self.mode() {
            Mode::Searching => search::burst_gain(&self.path),
            _ => 1,
        }
    }

    /// The bytes that the flow keeps in flight.
    pub(super) fn flight_window(&self) -> Num {
        self.window() / self.burst_gain()
    }

    /// Without marks the level allows any rate, even above a limit that the flow has already met.
    /// Only the window then says how fast a message may go.
    pub(super) fn paces_messages_by_window(&self) -> bool {
        self.path.sends_messages() && self.path.flags.has(LIMIT_KNOWN) && !self.signal.is_marked()
    }

    /// The window grows only up to this, in units of [`ONE`], so an unused one stays small.
    fn ceiling(&self) -> Num {
        // A message tests a rate as a burst of the search does, with a part of the window.
        let is_burst = self.mode() == Mode::Searching || self.paces_messages_by_window();
        let gain = is_burst.then(|| search::burst_gain(&self.path));
        let ceiling = self.path.flight_bytes() * 2 * gain.unwrap_or(1) * ONE;
        rule("validation", ceiling, Num(u64::MAX))
    }

    pub(super) fn first_window(&self, config: &Config, peer_window: Option<Num>) -> Num {
        let by_line = config.bdp(self.path.base_us()) / FIRST_FLIGHT_PART;
        let most = peer_window.map_or(FIRST_FLIGHT_MAX_BYTES, |bytes| bytes * 2);
        let flight = by_line.times(self.share()).min(most);
        let least = config.mss() * FIRST_FLIGHT_PACKETS;
        flight.within(least, FIRST_FLIGHT_MAX_BYTES) * search::burst_gain(&self.path)
    }

    pub(super) fn start_search(&mut self, config: &Config, window: Num) {
        self.signal = Signal::default();
        self.path.flags.set(LIMIT_KNOWN, false);
        self.search = Search::FIRST;
        self.enter(Mode::Searching);
        self.set_window(config, window);
    }

    /// Goes on from a window that is known to fit.
    pub(super) fn resume_at(&mut self, config: &Config, window: Num) {
        self.enter(Mode::Following);
        self.search.back_off();
        self.set_window(config, window.max(config.mss() * 4) * ONE);
    }

    /// Moves the window at the end of an epoch.
    pub(super) fn move_window(&mut self, config: &Config, law: &Law, epoch: &Epoch, ack: &Ack) {
        let (window, acked) = (n(self.window), n(epoch.acked_bytes));
        // An epoch of a long flow is a few millionths of a step, so this keeps eight more bits.
        let portion = |amount: Num, span: Num| amount * 256 / span * acked.min(span) / 256;
        let (step, flight) = (self.search.step(), n(ack.in_flight_bytes) - acked);
        let (gain, loss) = match self.mode() {
            Mode::Searching => (portion(window.times(step), flight.max(acked)), ZERO),
            Mode::Following => {
                let (rise, fall) = self.signal.damping(config, acked.over(law.span).min(ONE));
                let gain = portion(self.search.gain(config, &self.path, law, window), law.span);
                let loss = portion(law.decrease - law.increase, law.span);
                let (back, more) = (self.window().times(fall), self.window().times(rise));
                // A sender of small messages keeps the ten packets that any new connection has.
                let kept = config.mss() * FIRST_FLIGHT_PACKETS * n(self.path.sends_messages());
                let spare = window - rule("messages", kept * ONE, ZERO);
                (gain + back, (loss + more).min(spare))
            }
            Mode::Competing => (portion(window.times(step), law.span), ZERO),
            Mode::Pausing => return self.follow_delivery(config, epoch, ack),
            Mode::Draining => return,
        };
        let gain = gain.min(self.ceiling() - window);
        self.set_window(config, window + gain - loss.min(window / 2));

        if self.mode() == Mode::Searching {
            let sent = self.sent_window();
            let line = config.max_window(self.path.rtt_us()) * ONE;
            if sent + sent / 4 >= law.fair_window {
                // A burst fills the port for a moment, and other flows' bursts find the same room.
                let is_shared = self.signal.is_marked() && self.burst_gain() > 1;
                let is_shared = rule("headroom", is_shared, false);
                let window = match self.tested_window() {
                    window if is_shared => window.times(LIGHTEST_CUT).min(line / 6),
                    window => window.min(line),
                };
                self.pause(config, window, ack);
            } else if sent.max(self.flight_window() * ONE) >= line {
                self.resume_at(config, line / ONE);
            }
        } else if self.path.is_drain_due(config) {
            self.enter(Mode::Draining);
            self.path.start_drain(ack);
        } else {
            // If the queue proves to be a neighbour's, the flow returns to its rate from before it.
            let prior = n(self.prior_window_bytes) * n(self.path.has_queue(config));
            self.prior_window_bytes = prior.max(self.window().times(self.path.unqueued())).u32();
        }
    }

    /// While the burst that ended a search still meets a queue, its ACKs arrive at this flow's
    /// share of the port. That is a better estimate than the one that the search ended with.
    fn follow_delivery(&mut self, config: &Config, epoch: &Epoch, ack: &Ack) {
        let (window, acked) = (n(self.window), n(epoch.acked_bytes));
        let (base_us, elapsed_us) = (self.path.base_us(), epoch.elapsed_us(ack.now_us));
        // A longer epoch includes the silence between two bursts. The last ACKs of a burst are
        // delayed, or come from its slowest path alone.
        let is_in_burst =
            elapsed_us < base_us / 4 && n(ack.in_flight_bytes) - n(ack.acked_bytes) >= acked;
        let has_other_signal = self.signal.is_marked() || self.signal.has_cut_lately();
        if rule("delivery", is_in_burst, false) && self.path.has_queue(config) && !has_other_signal
        {
            let delivered = acked * base_us / elapsed_us * LIGHTEST_CUT;
            let weight = acked.over(acked + self.path.flight_bytes() / 8);
            self.set_window(config, window.towards(delivered.min(window * 2), weight));
        }
    }

    /// The window, in units of [`ONE`], under which a search sent the packets that are now being
    /// acknowledged. It has grown by a step since then. The result is a little less, for headroom.
    fn sent_window(&self) -> Num {
        self.window() * ONE.over(ONE + self.search.step() * 5 / 4)
    }

    /// The window, in units of [`ONE`], that a cut starts from.
    fn tested_window(&self) -> Num {
        if self.mode() != Mode::Searching {
            return n(self.window);
        }
        // The port took longer for the burst than the sender did, by the delay.
        let burst_us = self.path.base_us() / self.burst_gain();
        let carried = burst_us.over(burst_us + self.path.delay_us());
        self.sent_window().times(carried)
    }

    /// Sets the window, in units of [`ONE`], and waits for it to take effect.
    fn pause(&mut self, config: &Config, window: Num, ack: &Ack) {
        self.enter(Mode::Pausing);
        self.path.flags.set(LIMIT_KNOWN, true);
        self.search.back_off();
        self.cut(config, window);
        self.path.start_round(ack, self.window());
    }

    pub(super) fn round_us(&self, config: &Config) -> Num {
        match self.mode() {
            Mode::Following => search::round_us(config, &self.path),
            Mode::Draining => self.path.drain_us(),
            _ => self.path.rtt_us(),
        }
    }

    pub(super) fn end_round(&mut self, config: &Config, law: &Law, ack: &Ack) {
        if let Some(acked) = law::quick_adapt(config, &self.path, ack) {
            self.quick_adapts = self.quick_adapts.saturating_add(1);
            self.pause(config, acked * ONE, ack);
            self.signal.forget_cut();
            return self.path.round.expect_nothing();
        }
        let (mode, window) = (self.mode(), n(self.window));
        self.signal.end_round(config, &self.path, mode);
        match mode {
            Mode::Searching => {
                self.signal.settle();
                self.search.end_burst_round(law, window);
            }
            Mode::Pausing => self.end_pause(config),
            Mode::Draining => self.end_drain(config),
            Mode::Following | Mode::Competing => {
                let lasting = Law::new(config, self, self.signal.lasting());
                let fair = lasting.fair_window.min(law.fair_window);
                self.search.end_round(fair, window, window < self.ceiling());
                self.enter(self.steady_mode());
            }
        }
        if self.mode() == Mode::Competing {
            let (packets, rtt_us) = (self.window() / config.mss(), self.path.rtt_us());
            self.search.match_cubic(packets, rtt_us, self.share());
        }
        self.path.start_round(ack, self.flight_window());
    }

    fn end_pause(&mut self, config: &Config) {
        if self.signal.has_cut_lately() {
            // The first loss did not tell how much more was lost from the same window.
            // At the end of a message only losses may remain, so they take at most half.
            let is_message = self.path.is_app_limited();
            let delivered = (ONE - self.path.round.loss()).max(ONE / 2 * n(is_message));
            self.cut(config, n(self.window).times(delivered));
            if rule("second pause", delivered < LIGHTEST_CUT, false) && !is_message {
                // This round's packets left too fast as well, so the flow ignores their loss too.
                self.signal.forget_cut();
                return;
            }
        }
        self.enter(self.steady_mode());
    }

    fn end_drain(&mut self, config: &Config) {
        let was_contested = self.path.is_contested();
        let prior = n(self.prior_window_bytes) * self.path.rtt_us().over(self.path.base_us());
        self.path.end_drain(config);
        self.enter(self.steady_mode());
        if self.mode() == Mode::Competing && !was_contested {
            // Yielding to this queue gained nothing, so the flow takes back its former rate.
            self.set_window(config, n(self.window).max(prior));
        }
    }

    /// Lowers the window to this, in units of [`ONE`]. Only the law takes it below two packets.
    fn cut(&mut self, config: &Config, window: Num) {
        let least = config.mss() * 2 * ONE;
        self.set_window(config, window.within(least, n(self.window)));
    }

    #[inline(never)]
    pub(super) fn on_loss(&mut self, config: &Config, ack: &Ack) {
        if self.mode() == Mode::Pausing {
            return;
        }
        let lost = n(ack.lost_bytes);
        let factor = match self.signal.on_loss(config, &self.path, lost, self.mode()) {
            Loss::Link => return,
            // The flow gives up the bytes that may not have fitted, and the law does the rest.
            Loss::Unsure => return self.set_window(config, n(self.window) - lost * ONE),
            // No cut empties a neighbour's queue. A light one makes up for the flow's drains.
            Loss::Congestion if self.path.is_contested() => LIGHTEST_CUT,
            Loss::Congestion => {
                self.path.on_overflow(ack);
                self.path.unqueued().within(DEEPEST_CUT, LIGHTEST_CUT)
            }
        };
        if !self.signal.is_marked() {
            self.search.on_loss();
        }
        self.path.flags.set(FULL, true);
        self.pause(config, self.tested_window().times(factor), ack);
    }

    /// Takes in a retransmission timeout: the window falls to one packet, and a search starts.
    pub fn on_timeout(&mut self, config: &Config) {
        if !self.path.is_known() {
            return;
        }
        // A timeout in the search after another keeps the window from before the first.
        let kept = n(self.prior_window_bytes) * n(self.mode() == Mode::Searching);
        self.prior_window_bytes = kept.max(self.flight_window()).u32();
        self.search = Search::FIRST;
        self.enter(Mode::Searching);
        self.set_window(config, n(self.window).min(config.mss() * ONE));
        self.path.round.expect_nothing();
    }

    /// Undoes the last cut for a loss or timeout that proved spurious. The window never ends above
    /// its size before that cut. If the path is marking, the congestion was real and the cut stays.
    pub fn on_undo(&mut self, config: &Config) {
        let before = match self.mode() {
            Mode::Searching => n(self.prior_window_bytes),
            _ if !self.signal.forget_cut() => return,
            _ => self.window().over(LIGHTEST_CUT),
        };
        if before > self.window() && !self.signal.is_marked() {
            self.resume_at(config, before);
        }
    }

    /// Call this on sending with nothing in flight, `idle_us` after last sending.
    pub fn on_idle_restart(&mut self, config: &Config, now_us: u32, idle_us: u32) {
        if !self.path.is_known() || !self.path.is_app_limited() {
            return;
        }
        self.path.round.expect_nothing();
        if self.mode() == Mode::Pausing && self.signal.has_cut_lately() {
            // All losses are known now, and the next message must not leave at the old rate.
            self.end_pause(config);
        }
        let halvings = (n(idle_us) / IDLE_HALF_LIFE_US.max(self.path.rtt_us() * 4)).u32();
        if halvings == 0 {
            return;
        }
        // Every estimate of the path is stale, except its RTT.
        let decayed = Num(self.window.checked_shr(halvings).unwrap_or(0));
        let least = n(self.window).min(self.first_window(config, None) * ONE);
        self.path.restart(now_us);
        self.prior_window_bytes = 0;
        self.start_search(config, decayed.max(least));
    }
}
