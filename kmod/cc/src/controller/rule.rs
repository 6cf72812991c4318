// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Names the departures from the paper. Each is always on, except in tests and in the packet-level
//! model, which switches them off in turn and requires that a result is then worse.

/// The name of every rule.
#[cfg(ablation)]
pub const RULES: &[&str] = &[
    "ack batches",
    "all marked",
    "average",
    "bursts",
    "compete",
    "damping",
    "delay level",
    "delivery",
    "drain",
    "drain length",
    "early drain",
    "fill",
    "firm",
    "first noise",
    "headroom",
    "hidden queue",
    "hold",
    "hold firm",
    "idle floor",
    "limited gain",
    "link loss",
    "measured loss",
    "messages",
    "noise band",
    "old loss",
    "one cut",
    "overrun",
    "resume",
    "second pause",
    "short drain",
    "slow at high level",
    "slow rounds",
    "slow start",
    "sudden loss",
    "take back",
    "think time",
    "validation",
    "wait after loss",
    "wide range",
];

#[cfg(any(test, ablation))]
std::thread_local! {
    /// The name of the rule that this thread has switched off.
    pub static RULE_OFF: core::cell::Cell<&'static str> = const { core::cell::Cell::new("") };
}

/// Returns the value with the named rule, or the value without it if a test has switched it off.
#[inline(always)]
pub(super) fn rule<T>(_name: &str, with: T, _without: T) -> T {
    #[cfg(any(test, ablation))]
    if RULE_OFF.get() == _name {
        return _without;
    }
    with
}
