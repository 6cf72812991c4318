// SPDX-License-Identifier: GPL-2.0

//! What `net/qdisc/raw.rs` needs of the kernel, without bindgen.

#![allow(non_camel_case_types)]

use core::ffi::c_void;

// The logic only passes pointers to these on.
pub(super) type nlattr = c_void;
pub(super) type Qdisc = c_void;
pub(super) type sk_buff = c_void;
pub(super) type uno_device = c_void;

// As in `net/bindings.h`.
extern "C" {
    pub(super) fn uno_qdisc_pkt_len(skb: *const sk_buff) -> u32;
    pub(super) fn uno_qdisc_pkt_segs(skb: *const sk_buff) -> u32;
    pub(super) fn uno_is_ecn_capable(skb: *const sk_buff) -> bool;
    pub(super) fn uno_qdisc_mark(skb: *mut sk_buff, sch: *mut Qdisc);
    pub(super) fn uno_ktime_get_ns() -> u64;
    pub(super) fn uno_random() -> u32;
    pub(super) fn uno_device_lock(device: *mut uno_device) -> *mut c_void;
    pub(super) fn uno_device_unlock(device: *mut uno_device);
}
