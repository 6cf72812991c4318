// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The phantom queue (paper, section 4.1.3).

pub mod abi;
