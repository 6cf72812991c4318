// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the parts of the network stack that the kernel crate lacks.
//!
//! All of the modules' `unsafe` is in here. Kbuild makes one crate per module, so
//! each includes this directory and the shared logic in [`cc`], and the compiler
//! drops what it does not use.

#![allow(dead_code, unreachable_pub, unsafe_code, unused_imports, unused_macros)]

mod bindings;
#[path = "../cc/src/lib.rs"]
#[allow(unused_attributes)]
pub mod cc;
pub mod param;
#[cfg(not(uno_tcp))]
pub mod qdisc;
#[cfg(not(uno_tcp))]
mod table;
#[cfg(uno_tcp)]
pub mod tcp;

use kernel::ffi::c_char;
use kernel::str::CStr;

/// Copies a name into one of the fixed fields that operation tables have, or
/// stops the build if it does not fit.
const fn name_field<const N: usize>(name: &CStr) -> [c_char; N] {
    let mut field = [0; N];
    let name = name.to_bytes_with_nul();
    let mut index = 0;
    while index < name.len() {
        field[index] = name[index];
        index += 1;
    }
    field
}
