// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! A phantom queue's settings, their defaults and their limits.

use super::super::num::{n, Num, MILLION};
use super::abi::AUTO;
use core::ffi::CStr;

/// A shallow switch port, as in the paper.
const DEFAULT_LIMIT_BYTES: u32 = 1 << 20;
/// The paper's value.
const DEFAULT_DRAIN_PPM: u32 = 900_000;
/// The marking range, in percent of the size, as in the authors' simulator.
const MARK_MIN_PERCENT: u64 = 2;
const MARK_MAX_PERCENT: u64 = 60;
/// On a small BDP the derived size is raised to this, so that marking starts
/// beyond one jumbo frame and not at every second packet.
const MIN_DERIVED_SIZE_BYTES: Num = Num(512 << 10);

/// The real backlog is marked over what the link sends in this time, or over this many bytes if
/// that is more. A virtual queue sized for 20 ms takes 50 ms to fill, and a real one only one.
const REAL_MARKING_US: u64 = 100;
const REAL_MARKING_BYTES: Num = Num(128 << 10);

/// 1 kbit/s to 8 Tbit/s.
const RATES: core::ops::RangeInclusive<u64> = 125..=1_000_000_000_000;
const MAX_RTT_US: u32 = 10_000_000;
/// The kernel counts a backlog in 32 bits, and one more packet must fit.
const MAX_LIMIT_BYTES: u32 = 1 << 31;
/// The largest rate × RTT fits, and so does any product with a fraction.
const MAX_SIZE_BYTES: u64 = 1 << 44;

/// The settings that a request names. See [`super::abi`] for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Change {
    pub rate: Option<u64>,
    pub rtt_us: Option<u32>,
    pub limit: Option<u32>,
    pub drain_ppm: Option<u32>,
    pub size: Option<u64>,
    pub mark_min: Option<u64>,
    pub mark_max: Option<u64>,
    pub shared: Option<bool>,
}

/// Why a request was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Invalid(pub &'static CStr);

/// A valid set of settings. Rates are in bytes per second, and sizes in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    rate: u64,
    rtt_us: u32,
    limit: u32,
    drain_ppm: u32,
    /// Size and thresholds as they were asked for, which may be [`AUTO`].
    asked: [u64; 3],
    size: u64,
    mark_min: u64,
    mark_max: u64,
    is_shared: bool,
}

impl Settings {
    /// The settings of a new queue.
    pub fn new(change: &Change) -> Result<Self, Invalid> {
        let (Some(rate), Some(rtt_us)) = (change.rate, change.rtt_us) else {
            return Err(Invalid(
                c"A phantom queue needs a rate and an RTT; add it with `uno phantom add`",
            ));
        };
        let (limit, drain_ppm) = (DEFAULT_LIMIT_BYTES, DEFAULT_DRAIN_PPM);
        Self {
            rate,
            rtt_us,
            limit,
            drain_ppm,
            asked: [AUTO; 3],
            size: 0,
            mark_min: 0,
            mark_max: 0,
            is_shared: false,
        }
        .with(change)
    }

    /// These settings with a change applied.
    pub fn with(&self, change: &Change) -> Result<Self, Invalid> {
        let rate = change.rate.unwrap_or(self.rate);
        let rtt_us = change.rtt_us.unwrap_or(self.rtt_us);
        let limit = change.limit.unwrap_or(self.limit);
        let drain_ppm = change.drain_ppm.unwrap_or(self.drain_ppm);
        let [size, mark_min, mark_max] = self.asked;
        let asked @ [size, mark_min, mark_max] = [
            change.size.unwrap_or(size),
            change.mark_min.unwrap_or(mark_min),
            change.mark_max.unwrap_or(mark_max),
        ];

        let or_derive = |asked, derived: Num| if asked == AUTO { derived.0 } else { asked };
        let size = or_derive(
            size,
            (n(rate) * n(rtt_us) / MILLION).max(MIN_DERIVED_SIZE_BYTES),
        );
        let mark_min = or_derive(mark_min, n(size) * MARK_MIN_PERCENT / 100);
        let mark_max = or_derive(mark_max, n(size) * MARK_MAX_PERCENT / 100);

        let check = |holds: bool, message| if holds { Ok(()) } else { Err(Invalid(message)) };
        check(
            RATES.contains(&rate),
            c"The rate must be from 1 kbit/s to 8 Tbit/s",
        )?;
        check(
            (1..=MAX_RTT_US).contains(&rtt_us),
            c"The RTT must be from 1 us to 10 s",
        )?;
        check(
            (1..=MAX_LIMIT_BYTES).contains(&limit),
            c"The limit must be from 1 byte to 2 GiB",
        )?;
        check(
            (1..=1_000_000).contains(&drain_ppm),
            c"The drain must be above 0 and at most 1",
        )?;
        check(
            (1..=MAX_SIZE_BYTES).contains(&size),
            c"The size must be from 1 byte to 16 TiB",
        )?;
        check(
            mark_min <= mark_max,
            c"The lower marking threshold must not exceed the upper one",
        )?;
        check(
            mark_max <= size && mark_min < size,
            c"The marking thresholds must lie within the size",
        )?;
        Ok(Self {
            rate,
            rtt_us,
            limit,
            drain_ppm,
            asked,
            size,
            mark_min,
            mark_max,
            is_shared: change.shared.unwrap_or(self.is_shared),
        })
    }

    /// The link's rate.
    pub fn rate(&self) -> u64 {
        self.rate
    }

    /// The longest RTT through the port.
    pub fn rtt_us(&self) -> u32 {
        self.rtt_us
    }

    /// The real queue's limit.
    pub fn limit(&self) -> u32 {
        self.limit
    }

    /// The drain rate in millionths of the link's.
    pub fn drain_ppm(&self) -> u32 {
        self.drain_ppm
    }

    /// The rate at which the virtual queue drains.
    pub fn drain_rate(&self) -> u64 {
        (n(self.rate) * n(self.drain_ppm) / MILLION).0.max(1)
    }

    /// The backlog at which the virtual queue saturates.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The virtual backlog above which marking starts.
    pub fn mark_min(&self) -> u64 {
        self.mark_min
    }

    /// The virtual backlog from which every packet is marked.
    pub fn mark_max(&self) -> u64 {
        self.mark_max
    }

    /// See [`super::abi::SHARED`].
    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// The real backlog at which marking starts, and that from which every packet is marked.
    pub(super) fn real_marking(&self) -> (Num, Num) {
        let max = (n(self.rate) * REAL_MARKING_US / MILLION)
            .within(REAL_MARKING_BYTES, n(self.limit) * 3 / 4);
        (max / 8, max)
    }
}
