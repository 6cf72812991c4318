// SPDX-License-Identifier: GPL-2.0

//! Reading and writing a qdisc's netlink attributes.
//!
//! C header: `include/net/netlink.h`

use super::super::bindings;
use core::marker::PhantomData;
use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

const HEADER_BYTES: usize = 4;
/// Strips `NLA_F_NESTED` and `NLA_F_NET_BYTEORDER`.
const TYPE_MASK: u16 = 0x3fff;

/// Why a request is invalid. The sender gets `EINVAL` and this message.
pub struct Refusal(pub &'static CStr);

/// One attribute.
pub struct Attribute<'a> {
    /// Its type.
    pub kind: u16,
    payload: &'a [u8],
}

impl Attribute<'_> {
    /// The payload as a `u32`.
    pub fn u32(&self) -> Result<u32, Refusal> {
        self.payload
            .try_into()
            .map(u32::from_ne_bytes)
            .map_err(|_| Refusal(c"An attribute must be 4 bytes long"))
    }

    /// The payload as a `u64`.
    pub fn u64(&self) -> Result<u64, Refusal> {
        self.payload
            .try_into()
            .map(u64::from_ne_bytes)
            .map_err(|_| Refusal(c"An attribute must be 8 bytes long"))
    }
}

/// The attributes in a nest. A malformed one is the last.
pub struct Attributes<'a>(&'a [u8]);

impl Attributes<'_> {
    /// # Safety
    ///
    /// `nest` must be null, or an attribute whose length netlink has checked and
    /// which nothing writes while the result lives.
    pub(super) unsafe fn from_raw(nest: *const bindings::nlattr) -> Self {
        if nest.is_null() {
            return Self(&[]);
        }
        // SAFETY: By this function's contract, `nla_len` bytes are there.
        let whole = unsafe { core::slice::from_raw_parts(nest.cast(), (*nest).nla_len.into()) };
        Self(whole.get(HEADER_BYTES..).unwrap_or(&[]))
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = Result<Attribute<'a>, Refusal>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = core::mem::take(&mut self.0);
        if bytes.is_empty() {
            return None;
        }
        let attribute = bytes.first_chunk().and_then(|&[len0, len1, kind0, kind1]| {
            let len = usize::from(u16::from_ne_bytes([len0, len1]));
            let payload = bytes.get(HEADER_BYTES..len)?;
            self.0 = bytes
                .get(len.next_multiple_of(HEADER_BYTES)..)
                .unwrap_or(&[]);
            Some(Attribute {
                kind: u16::from_ne_bytes([kind0, kind1]) & TYPE_MASK,
                payload,
            })
        });
        Some(attribute.ok_or(Refusal(c"An attribute is cut short")))
    }
}

/// Appends attributes to a message.
///
/// # Invariants
///
/// This thread owns `skb` for `'a`.
pub struct Writer<'a> {
    skb: *mut bindings::sk_buff,
    _message: PhantomData<&'a mut ()>,
}

impl Writer<'_> {
    /// # Safety
    ///
    /// This thread must own `skb` while the result lives.
    pub(super) unsafe fn from_raw(skb: *mut bindings::sk_buff) -> Self {
        // INVARIANT: By this function's contract.
        Self {
            skb,
            _message: PhantomData,
        }
    }

    /// Appends a `u32`.
    pub fn u32(&mut self, kind: u16, value: u32) -> Result {
        self.put(kind, value.to_ne_bytes())
    }

    /// Appends a `u64`, aligned to four bytes like any attribute.
    pub fn u64(&mut self, kind: u16, value: u64) -> Result {
        self.put(kind, value.to_ne_bytes())
    }

    fn put<const N: usize>(&mut self, kind: u16, payload: [u8; N]) -> Result {
        // SAFETY: We own the message, and `nla_put` checks that there is room.
        to_result(unsafe {
            bindings::nla_put(self.skb, kind.into(), N as c_int, payload.as_ptr().cast())
        })
    }
}
