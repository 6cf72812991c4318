//! The race between a call's handshake and a probe of its TCP port.
//!
//! Silence alone says little: the path may be long or down, or the port closed. So after a head
//! start the relay sends a SYN, and more hellos right behind it. If TCP answers and those hellos
//! stay unanswered, UnoRC cannot get through. A shimmed server has its UDP port before its TCP
//! port opens, so this holds for one that is just starting too.

use std::time::{Duration, Instant};

/// With the margin, it stays within the 250 ms that RFC 8305 gives a preferred path.
const HEAD_START: Duration = Duration::from_millis(200);
/// A relay answers this much later than its kernel, at most.
const MARGIN: Duration = Duration::from_millis(25);
/// The margin for a call that fails if the hellos are lost.
const LAST_CHANCE: Duration = Duration::from_secs(1);
/// A stated timeout makes the head start and the margin at least this part of it.
const TIMEOUT_PART: u32 = 16;
/// A probe that takes this long has had to repeat its SYN.
const SYN_TIMEOUT: Duration = Duration::from_secs(1);
/// TCP repeats a SYN for this long by default.
const ALL_SYNS: Duration = Duration::from_secs(131);
/// A listener that has deferred a caller answers again within this time, despite some loss.
const DEFERRAL: Duration = Duration::from_secs(4);

#[derive(Clone, Copy)]
pub struct Rules {
    pub may_fall_back: bool,
    pub connect_timeout: Duration,
    /// The host has just refused a call, so it may be silent only for lack of ICMP errors.
    pub is_rationing: bool,
    /// The port was closed a moment ago. A refusal then waits for a probe that leaves at once.
    pub was_closed: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Until then, or an answer.
    Wait(Option<Instant>),
    /// Send a SYN, and then hellos.
    Probe,
    /// Send hellos.
    Ping,
    GiveUp,
}

#[derive(Clone, Copy)]
enum Stage {
    Calling { probe_at: Instant },
    Probing { since: Instant },
    Open { owes_ping: bool, until: Instant },
}

pub struct Race {
    pub rules: Rules,
    stage: Stage,
    /// When the head start ends.
    due: Instant,
    /// When a call with a stated timeout and no other way fails, whatever TCP says.
    limit: Option<Instant>,
}

impl Rules {
    fn stated_timeout(self) -> Option<Duration> {
        Some(self.connect_timeout).filter(|&timeout| !uno_config::is_automatic(timeout))
    }

    fn at_least(self, time: Duration) -> Duration {
        time.max(self.stated_timeout().unwrap_or_default() / TIMEOUT_PART)
    }

    fn limit(self, start: Instant) -> Option<Instant> {
        let timeout = self.stated_timeout().filter(|_| !self.may_fall_back)?;
        Some(start + timeout + timeout / 4)
    }
}

impl Race {
    pub fn new(rules: Rules, now: Instant) -> Self {
        let head_start = rules.at_least(HEAD_START).min(rules.connect_timeout);
        let is_hasty =
            rules.may_fall_back && (rules.is_rationing || rules.stated_timeout().is_none());
        let due = now
            + if is_hasty {
                head_start
            } else {
                rules.connect_timeout
            };
        let probe_at = match rules.was_closed {
            true => now,
            // A filter or a limit for ICMP hides a closed port, which only TCP's reset then shows.
            false if rules.is_rationing || !rules.may_fall_back => now + head_start,
            false => due,
        };
        Self {
            rules,
            stage: Stage::Calling { probe_at },
            due,
            limit: rules.limit(now),
        }
    }

    /// The listener is there, and has said to go on calling.
    pub fn on_deferred(&mut self, at: Instant) {
        self.due = at + DEFERRAL.max(self.rules.connect_timeout);
        self.stage = Stage::Calling { probe_at: self.due };
        self.limit = self.rules.limit(at + DEFERRAL);
        (self.rules.was_closed, self.rules.is_rationing) = (false, false);
    }

    /// TCP has found the port open. It has measured this `rtt`, or zero if it could not.
    pub fn on_open(&mut self, now: Instant, rtt: Duration) {
        let Stage::Probing { since } = self.stage else {
            return;
        };
        let took = now - since;
        let (owes_ping, until) = match self.rules.may_fall_back {
            true if took < SYN_TIMEOUT.max(rtt + HEAD_START) => (false, self.due.max(since) + took),
            // An outage has just ended, and may have taken all hellos so far.
            true => (true, self.due.max(now + HEAD_START.max(rtt))),
            false => (
                true,
                self.due.max(now) + took.min(SYN_TIMEOUT) + LAST_CHANCE,
            ),
        };
        let until = until + self.rules.at_least(MARGIN);
        self.stage = Stage::Open { owes_ping, until };
    }

    /// The probe could not leave for lack of a route. TCP would try again with its next SYN, and
    /// so does the race. False once TCP would have given up on a call that `started` then.
    pub fn on_no_route(&mut self, started: Instant, now: Instant) -> bool {
        let probe_at = now + SYN_TIMEOUT;
        self.stage = Stage::Calling { probe_at };
        now < started + ALL_SYNS
    }

    /// The listener has answered another caller at this time, so it may just be behind.
    pub fn on_other_answer(&mut self, at: Instant) {
        if let Stage::Open { until, .. } = &mut self.stage {
            *until = (at + HEAD_START)
                .min(self.due + self.rules.connect_timeout)
                .max(*until);
        }
    }

    pub fn is_probing(&self) -> bool {
        matches!(self.stage, Stage::Probing { .. })
    }

    pub fn is_open(&self) -> bool {
        matches!(self.stage, Stage::Open { .. })
    }

    pub fn step(&mut self, now: Instant) -> Step {
        let until = match &mut self.stage {
            _ if self.limit.is_some_and(|limit| now >= limit) => return Step::GiveUp,
            Stage::Calling { probe_at } if now >= *probe_at => {
                self.stage = Stage::Probing { since: now };
                return Step::Probe;
            }
            Stage::Open {
                owes_ping: owes @ true,
                ..
            } => {
                *owes = false;
                return Step::Ping;
            }
            Stage::Open { until, .. } if now >= *until => return Step::GiveUp,
            Stage::Calling { probe_at: until } | Stage::Open { until, .. } => Some(*until),
            Stage::Probing { .. } => None,
        };
        Step::Wait(until.into_iter().chain(self.limit).min())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(may_fall_back: bool, stated_ms: Option<u64>) -> Rules {
        let automatic = uno_config::Settings::default().connect_timeout;
        Rules {
            may_fall_back,
            connect_timeout: stated_ms.map_or(automatic, Duration::from_millis),
            is_rationing: false,
            was_closed: false,
        }
    }

    /// The millisecond in which the call gives up, if TCP answers a probe after `rtt_ms`.
    fn end_ms(may_fall_back: bool, stated_ms: Option<u64>, rtt_ms: u64) -> Option<u64> {
        let (start, mut answer_at) = (Instant::now(), None);
        let mut race = Race::new(rules(may_fall_back, stated_ms), start);
        (0..100_000).find(|&ms| {
            let now = start + Duration::from_millis(ms);
            if answer_at == Some(ms) {
                race.on_open(now, Duration::from_millis(rtt_ms));
            }
            let step = race.step(now);
            if step == Step::Probe {
                answer_at = Some(ms + rtt_ms);
            }
            step == Step::GiveUp
        })
    }

    #[test]
    fn tcp_starts_within_a_quarter_second_and_a_round_trip_and_never_before_hellos_are_due() {
        for rtt_ms in [1, 60, 600, 1500] {
            let end = end_ms(true, None, rtt_ms).unwrap();
            assert!(end > rtt_ms + 200 && end <= rtt_ms + 250, "{end}");
        }
    }

    #[test]
    fn a_probe_without_a_route_is_repeated_for_as_long_as_a_syn() {
        let start = Instant::now();
        let mut race = Race::new(rules(false, None), start);
        assert_eq!(race.step(start + HEAD_START), Step::Probe);
        assert!(race.on_no_route(start, start + HEAD_START));
        let again = start + HEAD_START + SYN_TIMEOUT;
        assert_eq!(race.step(start + HEAD_START), Step::Wait(Some(again)));
        assert_eq!(race.step(again), Step::Probe);
        assert!(!race.on_no_route(start, start + ALL_SYNS));
    }

    #[test]
    fn only_a_stated_timeout_ends_a_call_during_an_outage() {
        const NEVER: u64 = 1 << 40;
        assert_eq!(end_ms(true, None, NEVER), None);
        assert_eq!(end_ms(false, None, NEVER), None);
        assert_eq!(end_ms(false, Some(4000), NEVER), Some(5000));
        assert!(end_ms(true, Some(4000), 10).unwrap() > 4000);
    }
}
