// SPDX-License-Identifier: GPL-2.0

//! An algorithm's part of a `sock_diag` or `TCP_CC_INFO` answer.
//!
//! C header: `include/uapi/linux/inet_diag.h`

use super::super::bindings;
use core::mem::size_of;

const CAPACITY: usize = size_of::<bindings::tcp_cc_info>();

/// The extensions that were asked for.
#[derive(Clone, Copy)]
pub struct Request(pub(super) u32);

impl Request {
    /// Whether it asks for the algorithm's state, as `ss -i` and `TCP_CC_INFO` do.
    pub fn wants_state(self) -> bool {
        self.0 & (1 << (bindings::INET_DIAG_VEGASINFO - 1)) != 0
    }

    /// Whether it asks for the algorithm's name.
    pub fn wants_name(self) -> bool {
        self.0 & (1 << (bindings::INET_DIAG_CONG - 1)) != 0
    }
}

/// One netlink attribute.
///
/// # Invariants
///
/// `len` is at most that of `bytes`.
pub struct Info {
    pub(super) attribute: u16,
    pub(super) bytes: [u8; CAPACITY],
    pub(super) len: usize,
}

impl Info {
    /// An attribute of the algorithm's own.
    pub fn new<const N: usize>(attribute: u16, value: [u8; N]) -> Self {
        const { assert!(N <= CAPACITY) };
        let bytes = core::array::from_fn(|index| value.get(index).copied().unwrap_or(0));
        // INVARIANT: Asserted above.
        Self {
            attribute,
            bytes,
            len: N,
        }
    }
}

/// `struct tcp_dctcp_info`, which `ss` prints for any algorithm.
pub struct DctcpInfo {
    /// Whether the connection has ECN.
    pub enabled: bool,
    /// Whether the last segment received was marked.
    pub ce_state: bool,
    /// The average marked fraction, where 1,024 is all.
    pub alpha: u32,
    /// Bytes acknowledged as marked.
    pub marked_bytes: u32,
    /// Bytes acknowledged.
    pub total_bytes: u32,
}

impl From<DctcpInfo> for Info {
    fn from(info: DctcpInfo) -> Self {
        let info = bindings::tcp_dctcp_info {
            dctcp_enabled: info.enabled.into(),
            dctcp_ce_state: info.ce_state.into(),
            dctcp_alpha: info.alpha,
            dctcp_ab_ecn: info.marked_bytes,
            dctcp_ab_tot: info.total_bytes,
        };
        // SAFETY: Two `u16` and three `u32` are 16 bytes with no padding.
        let bytes: [u8; 16] = unsafe { core::mem::transmute(info) };
        Self::new(bindings::INET_DIAG_DCTCPINFO as u16, bytes)
    }
}
