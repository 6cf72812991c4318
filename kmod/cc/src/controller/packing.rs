// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Fits a [`Flow`] into 88 of the 104 bytes that a socket has for its algorithm.
//!
//! [`fields`] lists each value once with its width, and serves both directions. Every position is
//! a constant, so a function that reads one field of an unpacked flow pays for that field alone.
//! A value too large for its field becomes the largest that fits. Any bits unpack to a valid flow.

use super::super::num::{n, Num, ONE, ZERO};
use super::flow::Flow;
use super::mode::{Cut, Mode};
use super::repath::Reason;
use super::tally::Tally;
use super::trust::delay::Verdict;

const WORDS: usize = 8;
const WORD_BITS: u32 = u64::BITS;

/// Holds any RTT that the path accepts.
const RTT_BITS: u32 = 23;
/// Holds one to a 4,096th, which is enough for an RTT that is no running average.
const ROUNDED_RTT_BITS: u32 = 17;
/// Holds a fraction below [`ONE`].
const FRACTION_BITS: u32 = 16;
/// A floating-point field has this many bits of exponent, and the rest are its precision.
const EXPONENT_BITS: u32 = 5;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Packed {
    /// Every ACK changes this, so it is kept as it is.
    pub(super) tally: Tally,
    words: [u64; WORDS],
}

impl Packed {
    #[inline(always)]
    pub(super) fn new(mut flow: Flow) -> Self {
        let mut bits = Bits::<true>::new([0; WORDS]);
        fields(&mut flow, &mut bits);
        Self {
            tally: flow.path.tally,
            words: bits.words,
        }
    }

    #[inline(always)]
    pub(super) fn flow(&self) -> Flow {
        let mut flow = Flow::default();
        fields(&mut flow, &mut Bits::<false>::new(self.words));
        flow.path.tally = self.tally;
        flow
    }
}

impl core::fmt::Debug for Packed {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.flow().fmt(f)
    }
}

#[inline(always)]
fn fields<const PACKS: bool>(flow: &mut Flow, bits: &mut Bits<PACKS>) {
    let (path, level, trust) = (&mut flow.path, &mut flow.level, &mut flow.trust);
    bits.clock(&mut path.round_start_us);
    // An epoch of a long flow moves the window by millionths.
    bits.float(&mut flow.window, 32);
    // Every ACK reads these two and the window, so none of them spans two words.
    bits.whole(&mut path.rtt_us, RTT_BITS);
    bits.mode(&mut flow.mode);
    bits.whole(&mut path.average_us, RTT_BITS);
    bits.float(&mut path.base_us, ROUNDED_RTT_BITS);
    bits.float(&mut path.noise_us, 12);
    bits.float(&mut path.dip_us, 10);
    bits.float(&mut path.round.expected, 16);
    bits.float(&mut path.round.acked, 24);
    bits.float(&mut path.round.lost, 18);
    bits.flag(&mut path.is_full);
    bits.flag(&mut path.was_full);
    bits.flag(&mut path.has_carried_data);

    bits.whole(&mut level.marks, FRACTION_BITS);
    bits.whole(&mut level.damped, FRACTION_BITS);
    bits.whole(&mut level.lasting, FRACTION_BITS);
    bits.whole(&mut flow.growth.rises, 3);
    bits.whole(&mut flow.growth.wait_rounds, 5);

    bits.verdict(&mut trust.delay.verdict);
    bits.whole(&mut trust.delay.floor_us, RTT_BITS);
    bits.float(&mut trust.delay.lowest_us, ROUNDED_RTT_BITS);
    bits.whole(&mut trust.delay.standing_us, RTT_BITS);
    bits.float(&mut trust.loss.link_loss, 10);
    bits.part(&mut trust.loss.excess, 14);
    bits.whole(&mut trust.loss.slow_rounds, 2);
    bits.float(&mut trust.loss.peak, 14);
    bits.whole(&mut trust.loss.queued_rounds, 2);
    bits.whole(&mut trust.loss.neighbour.signs, 2);
    bits.flag(&mut trust.loss.neighbour.awaits_loss);
    bits.whole(&mut trust.loss.neighbour.firm_rounds, 5);
    bits.whole(&mut trust.marks.saturated_ticks, 14);
    bits.float(&mut trust.former_rate, 16);

    let repath = &mut flow.repath;
    bits.reason(&mut repath.wanted);
    bits.whole(&mut repath.faulty_moves, 4);
    bits.whole(&mut repath.crowded_moves, 5);
    bits.whole(&mut repath.arrival_rounds, 2);
    bits.flag(&mut repath.has_overtaken);

    // Every cut and timeout starts a round.
    bits.earlier_time(&mut flow.cut_us, path.round_start_us);
    bits.float(&mut flow.undo_window, 17);
    bits.flag(&mut flow.knows_limit);
    bits.whole(&mut flow.quick_adapts, 16);
    bits.part(&mut flow.ceded, 8);
    bits.flag(&mut flow.has_idled);
}

/// Writes each value that it is shown if it `PACKS`, and otherwise reads it.
struct Bits<const PACKS: bool> {
    words: [u64; WORDS],
    used: u32,
}

impl<const PACKS: bool> Bits<PACKS> {
    #[inline(always)]
    fn new(words: [u64; WORDS]) -> Self {
        Self { words, used: 0 }
    }

    /// A whole number, of at most 32 bits.
    #[inline(always)]
    fn whole(&mut self, value: &mut Num, width: u32) {
        let (index, shift) = ((self.used / WORD_BITS) as usize, self.used % WORD_BITS);
        let most = u64::MAX.wrapping_shr(WORD_BITS.wrapping_sub(width));
        self.used = self.used.wrapping_add(width);
        let spill = WORD_BITS.wrapping_sub(shift);
        let field = value.0.min(most);
        let mut read = 0;
        if let Some(word) = self.words.get_mut(index) {
            match PACKS {
                true => *word |= field << shift,
                false => read = *word >> shift,
            }
        }
        if let Some(word) = (self.words.get_mut(index.wrapping_add(1))).filter(|_| width > spill) {
            match PACKS {
                true => *word |= field.wrapping_shr(spill),
                false => read |= word.wrapping_shl(spill),
            }
        }
        if !PACKS {
            *value = Num(read & most);
        }
    }

    /// A number that keeps its leading bits, rounded to the nearest.
    #[inline(always)]
    fn float(&mut self, value: &mut Num, width: u32) {
        let precision = width.wrapping_sub(EXPONENT_BITS);
        // Most values are small enough to be stored as they are.
        let exact = Num(2u64.wrapping_shl(precision));
        let mut field = *value;
        if PACKS && field >= exact {
            // The leading one is not stored, but adds one to the exponent. So does a carry.
            let length = WORD_BITS.wrapping_sub(value.0.leading_zeros());
            let dropped = length.saturating_sub(precision.wrapping_add(1));
            let rounded = *value + Num(1u64.wrapping_shl(dropped)) / 2;
            field =
                Num(u64::from(dropped).wrapping_shl(precision)) + rounded.0.wrapping_shr(dropped);
        }
        self.whole(&mut field, width);
        if !PACKS && field < exact {
            *value = field;
        } else if !PACKS {
            let dropped = Num(field.0.wrapping_shr(precision)) - 1;
            let leading = field - dropped.0.wrapping_shl(precision);
            *value = Num(leading.0.wrapping_shl(dropped.u32()));
        }
    }

    /// A fraction of [`ONE`] that keeps its leading `width` bits.
    #[inline(always)]
    fn part(&mut self, value: &mut Num, width: u32) {
        let unit = ONE.0.wrapping_shr(width);
        let mut field = *value / unit;
        self.whole(&mut field, width);
        *value = field * unit;
    }

    #[inline(always)]
    fn clock(&mut self, time_us: &mut u32) {
        let mut field = n(*time_us);
        self.whole(&mut field, u32::BITS);
        *time_us = field.u32();
    }

    /// A time that is no later than `later_us`. It is forgotten once it is two RTTs of the longest
    /// kind older than that.
    #[inline(always)]
    fn earlier_time(&mut self, time_us: &mut Option<u32>, later_us: u32) {
        const FORGOTTEN: u32 = (2 << RTT_BITS) - 1;
        let mut age_us = n(time_us.map_or(FORGOTTEN, |time_us| later_us.wrapping_sub(time_us)));
        self.whole(&mut age_us, FORGOTTEN.count_ones());
        *time_us = (age_us < n(FORGOTTEN)).then(|| later_us.wrapping_sub(age_us.u32()));
    }

    #[inline(always)]
    fn reason(&mut self, reason: &mut Option<Reason>) {
        let mut code = Num(match *reason {
            None => 0,
            Some(Reason::Faulty) => 1,
            Some(Reason::Crowded) => 2,
        });
        self.whole(&mut code, 2);
        *reason = match code.0 {
            0 => None,
            1 => Some(Reason::Faulty),
            _ => Some(Reason::Crowded),
        };
    }

    #[inline(always)]
    fn flag(&mut self, flag: &mut bool) {
        let mut field = n(*flag);
        self.whole(&mut field, 1);
        *flag = field != ZERO;
    }

    /// All zeroes is a search.
    #[inline(always)]
    fn mode(&mut self, mode: &mut Mode) {
        let (code, mut step) = match *mode {
            Mode::Searching { step } => (0, step),
            Mode::Following => (1, ZERO),
            Mode::Competing { step } => (2, step),
            Mode::Pausing(Cut::Search { flight }) => (3, flight),
            Mode::Pausing(Cut::Loss) => (4, ZERO),
            Mode::Pausing(Cut::Delivery) => (5, ZERO),
            Mode::Draining => (6, ZERO),
        };
        let mut code = Num(code);
        self.whole(&mut code, 3);
        self.float(&mut step, 15);
        *mode = match code.0 {
            0 => Mode::Searching { step },
            1 => Mode::Following,
            2 => Mode::Competing { step },
            3 => Mode::Pausing(Cut::Search { flight: step }),
            4 => Mode::Pausing(Cut::Loss),
            5 => Mode::Pausing(Cut::Delivery),
            _ => Mode::Draining,
        };
    }

    #[inline(always)]
    fn verdict(&mut self, verdict: &mut Verdict) {
        let mut code = Num(*verdict as u64);
        self.whole(&mut code, 3);
        *verdict = match code.0 {
            0 => Verdict::Untested,
            1 => Verdict::Answers,
            2 => Verdict::Doubtful,
            3 => Verdict::Contested,
            4 => Verdict::Easing,
            5 => Verdict::Early,
            _ => Verdict::Missed,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_fit_in_the_words() {
        let mut bits = Bits::<true>::new([0; WORDS]);
        fields(&mut Flow::default(), &mut bits);
        assert!(bits.used <= WORDS as u32 * WORD_BITS, "{}", bits.used);
    }

    #[test]
    fn a_float_is_exact_while_small_and_then_the_nearest_that_fits() {
        for value in (0..40).flat_map(|power| [1 << power, (1 << power) - 1, 3 << power >> 1]) {
            // The offset makes the field span two words.
            let mut packer = Bits::<true> {
                words: [0; WORDS],
                used: 57,
            };
            packer.float(&mut Num(value), 16);
            let (mut read, mut reader) = (
                ZERO,
                Bits::<false> {
                    words: packer.words,
                    used: 57,
                },
            );
            reader.float(&mut read, 16);
            assert!(read.0.abs_diff(value) <= value >> 12, "{value} {read:?}");
        }
    }
}
