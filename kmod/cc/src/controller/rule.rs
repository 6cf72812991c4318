// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Names the departures from the paper. Each is always on, except in the ablation test, which
//! switches them off in turn and requires that a scenario then fails.

/// Returns the value with the named rule, or the value without it if a test has switched it off.
#[inline(always)]
pub(super) fn rule<T>(_name: &str, with: T, _without: T) -> T {
    #[cfg(test)]
    if super::tests::RULE_OFF.get() == _name {
        return _without;
    }
    with
}
