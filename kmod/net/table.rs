// SPDX-License-Identifier: GPL-2.0

//! Room for an operations table that the kernel links into its lists.
//!
//! Qdiscs go on using a table after it has been unregistered, and pin
//! only its module. So a table is part of the module's image, not of a registration.

use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::types::Opaque;

/// A `static` that can be filled once.
pub(super) struct Table<T> {
    is_filled: AtomicFlag,
    value: Opaque<T>,
}

// SAFETY: Only the one thread that sets `is_filled` gets at the value.
unsafe impl<T> Sync for Table<T> {}

impl<T> Table<T> {
    pub(super) const fn new() -> Self {
        Self {
            is_filled: AtomicFlag::new(false),
            value: Opaque::uninit(),
        }
    }

    /// Stores `value`, and returns where it is.
    pub(super) fn fill(&'static self, value: T) -> Result<*mut T> {
        if self.is_filled.xchg(true, Relaxed) {
            return Err(EBUSY);
        }
        // SAFETY: Nothing else has had the pointer.
        unsafe { self.value.get().write(value) };
        Ok(self.value.get())
    }
}
