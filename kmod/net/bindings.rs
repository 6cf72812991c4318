// SPDX-License-Identifier: GPL-2.0

//! bindgen's output for `bindings.h`, and the assertions that `layout.c` makes about it.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unsafe_op_in_unsafe_fn
)]

use core::mem::{offset_of, size_of};
use kernel::prelude::static_assert;

/// `enum tcp_ca_event`. CFI identifies a callback by the names of its argument types, so with
/// bindgen's alias for an integer the kernel would refuse to call `cwnd_event`.
#[repr(C)]
pub struct tcp_ca_event(pub kernel::ffi::c_uint);

include!(concat!(env!("UNO_GENERATED"), "/bindings_generated.rs"));
include!(concat!(env!("UNO_GENERATED"), "/layout_generated.rs"));
