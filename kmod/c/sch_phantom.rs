// SPDX-License-Identifier: GPL-2.0

//! `sch_phantom`'s logic as a freestanding object: the functions that `sch_phantom.c` calls.
//!
//! Unless it says otherwise, each takes the state of a qdisc whose lock the caller holds, on which
//! `uno_phantom_init` has succeeded, and the `uno_device` of that qdisc.

#![no_std]
#![deny(unsafe_op_in_unsafe_fn)]

#[path = "qdisc_bindings.rs"]
mod bindings;
#[path = "../cc/src/lib.rs"]
#[allow(dead_code, unused_attributes, unused_imports)]
mod cc;
mod panic;
#[path = "../net/qdisc/raw.rs"]
mod raw;

use cc::phantom::{abi::Stats, Invalid, Qdisc};
use core::ffi::{c_char, c_void};
use raw::{Device, Packet};

const _: () = assert!(align_of::<Qdisc>() <= align_of::<u64>());

#[export_name = "uno_phantom_state_bytes"]
static STATE_BYTES: usize = size_of::<Qdisc>();
#[export_name = "uno_phantom_shared_bytes"]
static SHARED_BYTES: usize = Device::SHARED_BYTES;

/// The reason for a refusal, or null.
fn reason(result: Result<(), Invalid>) -> *const c_char {
    result.map_or_else(|Invalid(message)| message.as_ptr(), |()| core::ptr::null())
}

/// # Safety
///
/// `state` must have room for the state, and `options` must be null or a checked attribute.
#[no_mangle]
unsafe extern "C" fn uno_phantom_init(
    state: *mut Qdisc,
    options: *const bindings::nlattr,
) -> *const c_char {
    // SAFETY: By this function's contract.
    unsafe { reason(Qdisc::new(raw::payload(options)).map(|qdisc| state.write(qdisc))) }
}

/// # Safety
///
/// See the top of this file. `options` must be null or a checked attribute.
#[no_mangle]
unsafe extern "C" fn uno_phantom_change(
    state: &mut Qdisc,
    device: *mut bindings::uno_device,
    options: *const bindings::nlattr,
) -> *const c_char {
    // SAFETY: By this function's contract.
    unsafe { reason(state.change(&Device::from_raw(device), raw::payload(options))) }
}

/// Returns the band to queue the packet in, or -1 to drop it.
///
/// # Safety
///
/// See the top of this file. The caller must own `skb`.
#[no_mangle]
unsafe extern "C" fn uno_phantom_admit(
    state: &mut Qdisc,
    device: *mut bindings::uno_device,
    skb: *mut bindings::sk_buff,
    sch: *mut bindings::Qdisc,
) -> i32 {
    // SAFETY: By this function's contract.
    let (device, mut packet) = unsafe { (Device::from_raw(device), Packet::from_raw(skb, sch)) };
    let class = state.admit(&device, &mut packet);
    class.map_or(-1, |class| class as i32)
}

#[no_mangle]
extern "C" fn uno_phantom_next_band(state: &Qdisc) -> i32 {
    state.next_class() as i32
}

#[no_mangle]
extern "C" fn uno_phantom_departure(state: &mut Qdisc, bytes: u32) {
    state.on_departure(bytes);
}

#[no_mangle]
extern "C" fn uno_phantom_reset(state: &mut Qdisc) {
    state.reset();
}

/// Writes the statistics, and returns their length, or 0 if they need more than `room`.
///
/// # Safety
///
/// See the top of this file. `out` must be writable for `room` bytes.
#[no_mangle]
unsafe extern "C" fn uno_phantom_stats(
    state: &mut Qdisc,
    device: *mut bindings::uno_device,
    out: *mut c_void,
    room: usize,
) -> usize {
    if room < Stats::LEN {
        return 0;
    }
    // SAFETY: By this function's contract.
    unsafe {
        let stats = state.stats(&Device::from_raw(device));
        out.cast::<[u8; Stats::LEN]>().write(stats);
    }
    Stats::LEN
}
