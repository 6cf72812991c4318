// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! UnoCC and the phantom queue's counter.

#![no_std]
#![forbid(unsafe_code)]

pub mod diag;
pub mod phantom;
