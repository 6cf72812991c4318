// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Whether delay answers to the flow's rate.
//!
//! The *floor* is the part of the RTT that the flow cannot remove. The queue is what lies above the
//! floor and outside the noise band. A queue that stands is put to the test of a *drain*: all flows
//! at the port take their bytes out of it together, and the lowest average RTT that they then see
//! is the new floor. A longer route gives the same floor in every drain, and a neighbour's queue
//! does not.

use super::super::super::config::Config;
use super::super::super::num::{n, Num, ONE, ZERO};
use super::super::rule::rule;
use super::super::sample::{Estimate, Sample};
use super::super::tally::MAX_RTT_US;

/// A queue is drained when it has stood for this long, and for this many RTTs. Both are rounded up
/// to a power of two, so that flows of different RTTs agree on the time.
const DRAIN_PERIOD_US: Num = Num(1 << 18);
const DRAIN_PERIOD_RTTS: u64 = 12;
/// An early drain comes this many times sooner. Drains come this many times less often where their
/// answer matters little or is known.
const PERIOD_FACTOR: u64 = 4;
/// An early drain waits for this many RTTs, by which time the flow's own overshoot is falling.
const EARLY_DRAIN_RTTS: u64 = 7;
/// It needs a delay of this many times the resolution. A shorter queue of other flows seems not to
/// move.
const EARLY_RESOLUTIONS: u64 = 6;
/// No period is longer than this, which the state has room to count.
const LONGEST_PERIOD_US: Num = Num(1 << 23);
/// A drain lasts for the two RTTs that it takes to act and to show, and for this many times the
/// queueing delay, since it holds back only an eighth of the rate. That part has a limit.
const DRAIN_RTTS: u64 = 2;
const DRAIN_DELAYS: u64 = 12;
const LONGEST_EMPTYING_US: Num = Num(1 << 16);
/// A queue is as good as empty at this part of its length. On a slow port, the packets in
/// transmission always leave some delay.
const DRAINED_PART: u64 = 6;
/// An RTT that has lost the first part of itself is falling, and one that has gained the second has
/// rebounded.
const FALLING_PART: u64 = 16;
const REBOUND_PART: u64 = 8;
/// A drain that removes this part of the queue has shown whose it is.
const ANSWERING_PART: u64 = 2;
/// The noise band hides a delay within it, and none that is this many times as long, so flows that
/// measure different noise still agree on a real queue.
const CLEAR_BANDS: u64 = 2;
/// The lowest RTT is stored rounded, by less than this part of itself.
const ROUNDING_PART: u64 = 1024;
/// A shallow buffer holds the first part of the RTT, and the second is the least rise that counts.
const SHALLOW_PART: u64 = 8;
const RAISED_PART: u64 = 32;

/// What the drains have shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// There has been none.
    #[default]
    Untested,
    /// The last one found the floor again.
    Answers,
    /// The last one did not.
    Doubtful,
    /// Two in a row did not: flows that ignore delay keep the queue filled.
    Contested,
    /// The path was contested, but the last drain found the floor again, perhaps by chance.
    Easing,
    /// An early drain is under way, or has shown only that the queue moves. Other Uno flows may
    /// hold it, so the flow keeps to their time for the next drain.
    Early,
    /// A marked flow's drain did not empty the queue. The flow may only be out of step
    /// with the others, and marks protect it meanwhile, so it keeps its floor for one more drain.
    Missed,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DelayTrust {
    pub(crate) verdict: Verdict,
    pub(crate) floor_us: Num,
    /// The least average RTT since the last drain began.
    pub(crate) lowest_us: Num,
    /// The time since the queue was last at its lowest.
    pub(crate) standing_us: Num,
}

impl DelayTrust {
    pub(crate) fn new(rtt_us: Num) -> Self {
        Self {
            floor_us: rtt_us,
            lowest_us: rtt_us,
            ..Self::default()
        }
    }

    #[inline]
    pub(crate) fn is_contested(&self) -> bool {
        matches!(self.verdict, Verdict::Contested | Verdict::Easing)
    }

    /// Whether no drain has failed since the last that succeeded.
    pub(crate) fn is_settled(&self) -> bool {
        !self.is_contested() && self.verdict != Verdict::Doubtful
    }

    /// The delay above the floor, less what the noise band hides.
    pub(crate) fn delay_us(&self, path: &Estimate) -> Num {
        let delay_us = path.rtt_us - self.floor_us;
        delay_us.min((delay_us - path.noise_us) * CLEAR_BANDS)
    }

    /// The delay that counts as congestion.
    pub(crate) fn queue_us(&self, path: &Estimate) -> Num {
        match self.is_contested() {
            true => ZERO,
            false => self.delay_us(path),
        }
    }

    /// Whether an RTT shows a queue, whoever's it is.
    pub(crate) fn is_queued(&self, config: &Config, path: &Estimate, rtt_us: Num) -> bool {
        match self.is_contested() {
            true => rtt_us > path.base_us + path.resolution_us(config),
            false => rtt_us > self.floor_us + path.margin_us(config),
        }
    }

    /// Whether `rtt_us` is above the usual by more than this `part` of the base. A neighbour's
    /// queue that lies under the floor is usually half as long again.
    pub(crate) fn is_raised(&self, path: &Estimate, rtt_us: Num, part: u64) -> bool {
        let usual_us = self.floor_us + (self.floor_us - path.base_us) / 2 + path.noise_us;
        rtt_us > usual_us + path.base_us / part
    }

    /// Whether `rtt_us` is raised, where a shallow buffer takes less time than the resolution.
    pub(crate) fn may_hide_queue(&self, config: &Config, path: &Estimate, rtt_us: Num) -> bool {
        let is_coarse = path.resolution_us(config) > path.base_us / SHALLOW_PART;
        rule("hidden queue", is_coarse, false) && self.is_raised(path, rtt_us, RAISED_PART)
    }

    /// Whether the queue has not been seen empty for a round trip. Jitter and the flow's own
    /// batches delay many samples, but not all of them.
    pub(crate) fn is_standing(&self, path: &Estimate) -> bool {
        self.standing_us >= path.base_us || self.is_contested()
    }

    pub(crate) fn end_epoch(&mut self, config: &Config, sample: &Sample, drains: bool) {
        let (Some(rtt_us), path) = (sample.epoch.rtt_us, &sample.path) else {
            return;
        };
        // All flows at a port see its queue lowest at the same time. Each times its next drain from
        // then, so the drains coincide. After a drain that failed, only another can prove it empty.
        let is_at_floor = rtt_us <= self.floor_us + path.resolution_us(config);
        let is_empty = match drains {
            true => is_at_floor || is_drained(path, rtt_us),
            false => is_at_floor && self.is_settled(),
        };
        let is_lowest = path.average_us + path.average_us / ROUNDING_PART < self.lowest_us
            && self.verdict != Verdict::Early;
        self.standing_us = match is_empty || is_lowest {
            true => ZERO,
            false => self.standing_us + sample.epoch.elapsed_us,
        };
        if self.verdict == Verdict::Missed
            && !drains
            && path.average_us <= self.floor_us + path.resolution_us(config) * CLEAR_BANDS
        {
            self.verdict = Verdict::Answers;
        }
        self.lowest_us = self.lowest_us.min(path.average_us);
        if path.average_us < self.floor_us && !drains && !self.is_contested() {
            // The floor takes a round to fall, so that a dip within the noise does not last.
            let weight = sample.epoch.acked.over(path.flight).min(ONE);
            self.floor_us = (self.floor_us).towards(path.average_us, weight);
        }
    }

    /// Takes in that the path has become longer by `step_us`.
    pub(crate) fn lengthen(&mut self, step_us: Num) {
        (self.floor_us, self.lowest_us) = (self.floor_us + step_us, self.lowest_us + step_us);
    }

    /// Takes the queue for a neighbour's.
    pub(crate) fn contest(&mut self) {
        self.verdict = Verdict::Contested;
    }

    fn period_us(&self, config: &Config, path: &Estimate) -> Num {
        let by_rtt = Num((path.base_us * DRAIN_PERIOD_RTTS).0.next_power_of_two());
        let usual_us = DRAIN_PERIOD_US.max(by_rtt);
        // A queue that is far below the target slows no flow, so it matters less whose it is.
        let is_short = self.delay_us(path) * ANSWERING_PART < config.queue_target_us();
        let period_us = match self.verdict {
            Verdict::Doubtful | Verdict::Easing => usual_us,
            verdict if is_short || verdict == Verdict::Contested => usual_us * PERIOD_FACTOR,
            _ => usual_us,
        };
        period_us.min(LONGEST_PERIOD_US)
    }

    /// Returns whether a drain starts now. A flow starts one base RTT ahead, so that near and far
    /// flows' drains reach the port together. An unmarked flow drains early if it has never done
    /// so, or if it `is_starved` by a delay that is not falling.
    pub(crate) fn start_drain(
        &mut self,
        config: &Config,
        path: &Estimate,
        is_marked: bool,
        is_starved: bool,
    ) -> bool {
        let waited_us = rule("drain", self.standing_us + path.base_us, ZERO);
        if waited_us < DRAIN_PERIOD_US / PERIOD_FACTOR {
            return false;
        }
        let period_us = self.period_us(config, path);
        let is_in_doubt = match self.verdict {
            Verdict::Untested => !is_marked,
            Verdict::Answers => !is_marked && is_starved,
            _ => false,
        };
        let is_early = rule("early drain", is_in_doubt, false)
            && waited_us >= (period_us / PERIOD_FACTOR).max(path.base_us * EARLY_DRAIN_RTTS)
            && path.rtt_us + path.margin_us(config) >= path.average_us
            && path.rtt_us > self.floor_us + path.resolution_us(config) * EARLY_RESOLUTIONS;
        self.verdict = match self.verdict {
            Verdict::Early if waited_us >= period_us => Verdict::Answers,
            verdict if waited_us >= period_us => verdict,
            _ if is_early => Verdict::Early,
            _ => return false,
        };
        self.lowest_us = n(MAX_RTT_US);
        true
    }

    /// Whether the drain under way has seen the queue go.
    #[inline]
    pub(crate) fn has_drained(&self, path: &Estimate) -> bool {
        is_drained(path, self.lowest_us)
    }

    /// Whether the RTT has risen well above the lowest that the last drain found.
    pub(crate) fn has_rebounded(&self, path: &Estimate) -> bool {
        path.average_us > self.lowest_us + self.lowest_us / REBOUND_PART + path.noise_us
    }

    /// How long a drain takes to empty the queue, and the flow to see it empty. A flow whose RTT is
    /// mostly queue waits up to twice as long, for the longer flows to see it too. The RTT answers
    /// within two present RTTs. A deep queue that still falls gets that long, and one that has
    /// failed a drain before and does not move gets no longer.
    pub(crate) fn drain_us(&self, config: &Config, path: &Estimate) -> Num {
        let delays_us = (path.rtt_us - path.base_us) * DRAIN_DELAYS;
        let emptying_us = delays_us + delays_us.times(ONE - path.unqueued());
        let usual_us = path.base_us * DRAIN_RTTS + emptying_us.min(LONGEST_EMPTYING_US);
        let fall_us = path.rtt_us - self.lowest_us;
        let is_falling = fall_us > path.rtt_us / FALLING_PART
            && self.standing_us < path.base_us
            && !self.has_drained(path);
        let is_stuck = !self.is_settled() && fall_us <= path.margin_us(config);
        match rule("drain length", (is_falling, is_stuck), (false, false)) {
            (true, _) => usual_us.max(path.rtt_us * DRAIN_RTTS),
            (_, true) => usual_us.min(path.rtt_us * DRAIN_RTTS),
            _ => usual_us,
        }
    }

    /// Judges a drain, and returns the base RTT. Two drains must agree before the flow competes, or
    /// stops competing: one may fail while Uno's flows come into step, or succeed by chance.
    pub(crate) fn end_drain(&mut self, config: &Config, path: &Estimate, was_marked: bool) -> Num {
        let (found_us, resolution_us) = (self.lowest_us, path.resolution_us(config));
        if found_us > path.rtt_us + path.rtt_us {
            // No ACK has brought a sample.
            return path.base_us;
        }
        let is_settled = self.is_settled();
        let is_found = if is_settled {
            let rest_us = (path.rtt_us - self.floor_us) / ANSWERING_PART - path.noise_us;
            found_us <= self.floor_us + resolution_us.max(rest_us)
        } else {
            let distance_us = (found_us - path.base_us).min(found_us.apart(self.floor_us));
            distance_us <= path.margin_us(config) || self.has_drained(path)
        };
        let has_moved = found_us + resolution_us.max(path.noise_us * CLEAR_BANDS) < path.rtt_us;
        self.verdict = match (self.verdict, is_found) {
            (Verdict::Early, false) if has_moved => return path.base_us,
            (Verdict::Untested | Verdict::Answers, false) if was_marked => {
                self.verdict = Verdict::Missed;
                return path.base_us;
            }
            (Verdict::Contested, true) => Verdict::Easing,
            (_, true) => Verdict::Answers,
            (_, false) if is_settled => Verdict::Doubtful,
            (_, false) => Verdict::Contested,
        };
        self.floor_us = match is_settled && is_found {
            true => self.floor_us.min(found_us + path.noise_us),
            false => found_us,
        };
        match self.verdict {
            Verdict::Answers => self.floor_us,
            _ => path.base_us.min(found_us),
        }
    }
}

/// Whether `rtt_us` shows a queue that is as good as empty, beside the one that a drain began with.
#[inline]
fn is_drained(path: &Estimate, rtt_us: Num) -> bool {
    rtt_us <= path.base_us + (path.rtt_us - path.base_us) / DRAINED_PART
}
