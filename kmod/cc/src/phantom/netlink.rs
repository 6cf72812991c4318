// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Reads the netlink attributes that [`super::abi`] defines.

use super::{abi, Change, Invalid};

const HEADER_BYTES: usize = 4;
/// Strips `NLA_F_NESTED` and `NLA_F_NET_BYTEORDER`.
const TYPE_MASK: u16 = 0x3fff;

impl Change {
    /// Reads the payload of `TCA_OPTIONS`.
    pub fn parse(mut options: &[u8]) -> Result<Self, Invalid> {
        let mut change = Self::default();
        while !options.is_empty() {
            let (kind, payload, rest) =
                split_attribute(options).ok_or(Invalid(c"An attribute is cut short"))?;
            let narrow = || match payload.try_into() {
                Ok(bytes) => Ok(Some(u32::from_ne_bytes(bytes))),
                Err(_) => Err(Invalid(c"An attribute must be 4 bytes long")),
            };
            let wide = || match payload.try_into() {
                Ok(bytes) => Ok(Some(u64::from_ne_bytes(bytes))),
                Err(_) => Err(Invalid(c"An attribute must be 8 bytes long")),
            };
            match kind {
                abi::RATE => change.rate = wide()?,
                abi::RTT => change.rtt_us = narrow()?,
                abi::LIMIT => change.limit = narrow()?,
                abi::DRAIN => change.drain_ppm = narrow()?,
                abi::SIZE => change.size = wide()?,
                abi::MARK_MIN => change.mark_min = wide()?,
                abi::MARK_MAX => change.mark_max = wide()?,
                abi::SHARED => change.shared = narrow()?.map(|value| value != 0),
                _ => return Err(Invalid(c"Unknown attribute for a phantom queue")),
            }
            options = rest;
        }
        Ok(change)
    }
}

/// The first attribute's type and payload, and what follows its padding.
fn split_attribute(bytes: &[u8]) -> Option<(u16, &[u8], &[u8])> {
    let &[len0, len1, kind0, kind1] = bytes.first_chunk()?;
    let len = usize::from(u16::from_ne_bytes([len0, len1]));
    let rest = bytes.get(len.next_multiple_of(HEADER_BYTES)..);
    Some((
        u16::from_ne_bytes([kind0, kind1]) & TYPE_MASK,
        bytes.get(HEADER_BYTES..len)?,
        rest.unwrap_or(&[]),
    ))
}
