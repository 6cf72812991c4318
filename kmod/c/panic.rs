// SPDX-License-Identifier: GPL-2.0

//! The panic handler that a freestanding crate must have. The logic has no path that reaches it.

extern "C" {
    fn uno_bug();
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        // SAFETY: It takes no arguments, and is `BUG()`.
        unsafe { uno_bug() }
    }
}
