// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The departures from the paper, by name. Each is always on, except in the ablation test, which
//! switches them off in turn and requires that a scenario then fails.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    AckBatches,
    Bursts,
    Compete,
    Damping,
    DelayLevel,
    DeliveryRate,
    Drain,
    LimitedGain,
    LinkLoss,
    Messages,
    QuickAdapt,
    Resume,
    ScaleByDelay,
    SlowAtHighLevel,
    SlowRounds,
    Validation,
    WaitAfterLoss,
    WideRange,
}

#[cfg(test)]
std::thread_local! {
    pub(super) static OFF: core::cell::Cell<Option<Rule>> = const { core::cell::Cell::new(None) };
}

impl Rule {
    #[inline(always)]
    pub(super) fn is_on(self) -> bool {
        #[cfg(test)]
        return OFF.get() != Some(self);
        #[cfg(not(test))]
        true
    }

    /// The value with the rule, or else the value without it.
    #[inline(always)]
    pub(super) fn or<T>(self, with: T, without: T) -> T {
        if self.is_on() {
            with
        } else {
            without
        }
    }
}
