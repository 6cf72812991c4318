// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! An algorithm's part of a `sock_diag` or `TCP_CC_INFO` answer.
//!
//! C header: `include/uapi/linux/inet_diag.h`

const INET_DIAG_VEGASINFO: u32 = 3;
const INET_DIAG_CONG: u32 = 4;
const INET_DIAG_DCTCPINFO: u16 = 9;

/// The extensions that were asked for, as `get_info` receives them.
#[derive(Clone, Copy)]
pub struct Request(pub u32);

impl Request {
    /// Whether it asks for the algorithm's state, as `ss -i` and `TCP_CC_INFO` do.
    pub fn wants_state(self) -> bool {
        self.0 & (1 << (INET_DIAG_VEGASINFO - 1)) != 0
    }

    /// Whether it asks for the algorithm's name.
    pub fn wants_name(self) -> bool {
        self.0 & (1 << (INET_DIAG_CONG - 1)) != 0
    }
}

/// One netlink attribute.
pub struct Info {
    attribute: u16,
    bytes: [u8; Self::CAPACITY],
    len: usize,
}

impl Info {
    /// The size of `union tcp_cc_info`.
    pub const CAPACITY: usize = 20;

    /// An attribute of the algorithm's own.
    pub fn new<const N: usize>(attribute: u16, value: [u8; N]) -> Self {
        const { assert!(N <= Self::CAPACITY) };
        let bytes = core::array::from_fn(|index| value.get(index).copied().unwrap_or(0));
        Self {
            attribute,
            bytes,
            len: N,
        }
    }

    /// Fills in `get_info`'s results, and returns the length, which is at most [`Info::CAPACITY`].
    pub fn write(self, attribute: &mut i32, bytes: &mut [u8; Self::CAPACITY]) -> usize {
        (*attribute, *bytes) = (self.attribute.into(), self.bytes);
        self.len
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
        let [a, b] = u16::from(info.enabled).to_ne_bytes();
        let [c, d] = u16::from(info.ce_state).to_ne_bytes();
        let words = [
            [a, b, c, d],
            info.alpha.to_ne_bytes(),
            info.marked_bytes.to_ne_bytes(),
            info.total_bytes.to_ne_bytes(),
        ];
        let bytes: [u8; 16] = words.as_flattened().try_into().unwrap_or_default();
        Self::new(INET_DIAG_DCTCPINFO, bytes)
    }
}
