// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What one connection tells the next about their peer.
//!
//! A first flight is sized by the host's line, and may be far too large for the path. A long
//! connection pays for that once, but a program that connects for each message pays every time.

/// New connections to a peer start with ten packets for this long after an overrun.
pub const OVERRUN_MEMORY_MS: u32 = 10_000;

/// An overrun loses this many packets, and this part of all that the connection has sent. Random
/// loss and the overflows of a connection that has found its rate lose less.
const LOST_PACKETS: u32 = 4;
const LOST_PART: u64 = 8;

/// Whether a connection that has `lost` and `delivered` so many packets has overrun its path.
pub fn is_overrun(lost: u32, delivered: u32) -> bool {
    let sent = u64::from(lost).saturating_add(delivered.into());
    lost >= LOST_PACKETS && u64::from(lost).saturating_mul(LOST_PART) >= sent
}
