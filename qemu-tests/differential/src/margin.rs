//! The margin that the shim has.
//!
//! Much of what TCP does in one run is the result of a race, such as how many bytes pass before
//! an outage. So TCP runs the case in several variations of its timing, and promises only what
//! it does in all of them, by the time of the slowest, plus [`slack`].

use crate::case::{Case, Handicap, Harm};
use crate::record::Record;
use std::time::Duration;

/// What it may cost, beyond one RTT, to learn that no relay answers on a port.
const FALLBACK_MS: u64 = 250;
/// A call may lose a race by this much, since it passes through two relays.
const RELAY_MS: u64 = 1;
/// The reserves of more connections than this can use up a small relay's memory.
const CROWD: u32 = 16;
/// One lost SYN or hello, or one tick of a timer that counts seconds.
const SLACK: Duration = Duration::from_secs(1);
/// TCP's longest retransmission timeout.
const LONGEST_BACKOFF_MS: u64 = 120_000;

/// The variations, in percent: RTT, rate, a fault's delay, a fault's length, and the loss rate.
/// Then whether TCP has the shim's delay in `connect`, and sends as eagerly.
const VARIATIONS: [([u64; 5], bool, bool); 7] = [
    ([200, 50, 100, 100, 200], true, false),
    ([50, 200, 100, 100, 100], false, true),
    ([200, 50, 0, 125, 200], false, true),
    ([100, 100, 0, 125, 100], false, false),
    ([100, 100, 200, 80, 100], true, true),
    ([150, 75, 50, 110, 200], true, true),
    ([50, 200, 200, 100, 200], false, false),
];

/// The cases that TCP runs if the shim falls short of its first run.
pub fn variations(case: &Case, tcp: &Record, shim: &Record) -> Vec<Case> {
    let shifted = shifted(case, tcp, shim).filter(|_| !case.faults.is_empty());
    let particular = [slowed(case, shim), cut_both_ways(case), cramped(case)];
    (shifted.chain(scaled(case)))
        .chain(particular.into_iter().flatten())
        .collect()
}

/// The first variation, with the faults at the shim's times. A fault that is timed from a step
/// moves with a slower TCP, and so does not show what it does to a call that is merely later.
fn slowed(case: &Case, shim: &Record) -> Option<Case> {
    let mut slowed = scaled(case).next().filter(|_| !shim.faults.is_empty())?;
    slowed.handicap.strikes.clone_from(&shim.faults);
    slowed.handicap.loses_queue = case.can_be_carried();
    Some(slowed)
}

/// Of "What cannot be equal to TCP": a one-way outage stops connections that share a window.
fn cut_both_ways(case: &Case) -> Option<Case> {
    let mut cut = case.clone();
    for fault in &mut cut.faults {
        if let Harm::Outage { from } = &mut fault.harm {
            *from = None;
        }
    }
    (case.can_be_carried() && connections(case) > 1 && cut != *case).then_some(cut)
}

/// Of the same table: many connections in a small control group leave each only the least window.
fn cramped(case: &Case) -> Option<Case> {
    let is_limited = case.hosts.iter().any(|host| host.memory_mib.is_some());
    let mut cramped = case.clone();
    cramped.handicap.has_least_windows = true;
    (case.can_be_carried() && is_limited && connections(case) > CROWD).then_some(cramped)
}

fn connections(case: &Case) -> u32 {
    case.services.iter().map(|it| it.connections).sum()
}

/// The faults strike when they did under the shim, or a little before or after TCP's first run had
/// them. So a call that has only just escaped a fault is no promise.
fn shifted(case: &Case, tcp: &Record, shim: &Record) -> impl Iterator<Item = Case> {
    let rtt = Duration::from_millis(case.network.rtt_ms);
    let fallback = Duration::from_millis(FALLBACK_MS) + rtt;
    let moved = |earlier: Duration, later: Duration| {
        let strikes = tcp.faults.iter();
        (strikes.map(|&(index, at)| (index, (at + later).saturating_sub(earlier)))).collect()
    };
    let times = [
        moved(rtt, Duration::ZERO),
        moved(rtt / 4, Duration::ZERO),
        moved(fallback + rtt, Duration::ZERO),
        moved(Duration::ZERO, rtt),
        shim.faults.clone(),
    ];
    let handicaps = (times.into_iter().map(|times| (times, Handicap::default())))
        .chain([(shim.faults.clone(), slow_connect(case))]);
    handicaps.map(|(strikes, handicap)| Case {
        handicap: Handicap {
            strikes,
            ..handicap
        },
        ..case.clone()
    })
}

/// Delays each `connect` that no relay answers, and the others by a relay's own work.
fn slow_connect(case: &Case) -> Handicap {
    let fallback_ms = FALLBACK_MS + case.network.rtt_ms;
    let (connect_delay_ms, refusal_delay_ms) = match case.can_be_carried() {
        true => (RELAY_MS, fallback_ms),
        false => (fallback_ms, 0),
    };
    Handicap {
        connect_delay_ms,
        refusal_delay_ms,
        ..Handicap::default()
    }
}

fn scaled(case: &Case) -> impl Iterator<Item = Case> {
    (1..).zip(VARIATIONS).map(|(number, variation)| {
        let ([rtt, rate, delay, length, loss], delays_connect, sends_eagerly) = variation;
        let scale = |value: &mut u64, percent: u64| *value = (*value * percent).div_ceil(100);
        let mut varied = case.clone();
        varied.network.seed = case.network.seed.wrapping_add(number);
        scale(&mut varied.network.rtt_ms, rtt);
        scale(&mut varied.network.mbps, rate);
        for fault in &mut varied.faults {
            scale(&mut fault.delay_ms, delay);
            scale(&mut fault.lasts_ms, length);
            match &mut fault.harm {
                Harm::Loss { percent } => *percent = *percent * loss as u32 / 100,
                Harm::Reroute { rtt_ms } => scale(rtt_ms, rtt),
                _ => {}
            }
        }
        if delays_connect {
            varied.handicap = slow_connect(case);
        }
        varied.handicap.sends_eagerly = sends_eagerly;
        varied
    })
}

/// How much later than `time` the shim may do what TCP did then, in the run of `record`.
///
/// A sender that doubles its timeout notices the end of an outage up to the outage's length later,
/// as chance has it. Loss may have that effect from its beginning. TCP promises no order
/// in which connections get the link, so a call may also wait for all that has been written.
pub fn slack(case: &Case, record: &Record, time: Duration) -> Duration {
    let backoff = |&(index, struck): &(usize, Duration)| {
        let fault = case.faults[index];
        let counts_from = match fault.harm {
            Harm::Loss { .. } => struck,
            _ => struck + Duration::from_millis(fault.lasts_ms * 4 / 5),
        };
        (counts_from <= time).then(|| Duration::from_millis(fault.lasts_ms.min(LONGEST_BACKOFF_MS)))
    };
    let earlier = record.calls.iter().filter(|call| call.began <= time);
    let bytes: u64 = earlier.map(|call| call.note.written).sum();
    let queue = Duration::from_micros(bytes * 8 / case.network.mbps);
    SLACK + queue + record.faults.iter().filter_map(backoff).sum::<Duration>()
}
