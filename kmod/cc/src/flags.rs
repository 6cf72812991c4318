// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Booleans packed into a byte, for state that has 104 bytes in all.

/// A set of single-bit flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
pub(super) struct Flags(u8);

impl Flags {
    /// Whether any of `flags` is set.
    pub(super) fn has(self, flags: u8) -> bool {
        self.0 & flags != 0
    }

    pub(super) fn set(&mut self, flags: u8, on: bool) {
        self.0 = if on { self.0 | flags } else { self.0 & !flags };
    }
}
