// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The netlink interface of the `phantom` qdisc.
//!
//! The attributes nest in `TCA_OPTIONS`, in host byte order. A new qdisc needs
//! [`RATE`] and [`RTT`]. A change keeps every setting that it does not name.
//!
//! A dump has no `TCA_OPTIONS`: `tc` prints a complaint in place of options that
//! it does not know, even in the middle of its JSON. It passes over statistics
//! that it does not know, so the settings in force are reported in [`Stats`].

/// The link's rate in bytes per second, `u64`.
pub const RATE: u16 = 1;
/// The longest round-trip time through the port in microseconds, `u32`.
pub const RTT: u16 = 2;
/// The real queue's limit in bytes, `u32`.
pub const LIMIT: u16 = 3;
/// The virtual queue's drain rate in millionths of [`RATE`], `u32`.
pub const DRAIN: u16 = 4;
/// The virtual queue's size in bytes, `u64`, or [`AUTO`].
pub const SIZE: u16 = 5;
/// The virtual backlog in bytes at which marking starts, `u64`, or [`AUTO`].
pub const MARK_MIN: u16 = 6;
/// The virtual backlog in bytes from which every packet is marked, `u64`, or [`AUTO`].
pub const MARK_MAX: u16 = 7;
/// 1 to use one virtual queue together with the device's other qdiscs that ask for it, `u32`.
pub const SHARED: u16 = 8;

/// Asks for a value that follows rate × RTT, as it does until it is set.
pub const AUTO: u64 = u64::MAX;

/// The qdisc's own statistics and its settings, sent as `TCA_STATS_APP` and `TCA_XSTATS`.
///
/// Drops and the real backlog are in the usual qdisc counters. Later versions
/// may append fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The virtual queue's occupancy now.
    pub virtual_backlog_bytes: u64,
    /// Segments marked CE.
    pub marks: u64,
    /// The most that the real queue has held.
    pub peak_backlog_bytes: u64,
    /// See [`RATE`].
    pub rate: u64,
    /// See [`RTT`].
    pub rtt_us: u64,
    /// See [`LIMIT`].
    pub limit: u64,
    /// See [`DRAIN`].
    pub drain_ppm: u64,
    /// See [`SIZE`]. This and the thresholds are never [`AUTO`].
    pub size: u64,
    /// See [`MARK_MIN`].
    pub mark_min: u64,
    /// See [`MARK_MAX`].
    pub mark_max: u64,
    /// See [`SHARED`]. The first release does not send it.
    pub shared: u64,
}

impl Stats {
    /// The length of the encoding.
    pub const LEN: usize = size_of::<Self>();

    /// The length of the first release's encoding, which is the least.
    const FIRST_LEN: usize = 80;

    fn fields(&mut self) -> [&mut u64; Self::LEN / 8] {
        [
            &mut self.virtual_backlog_bytes,
            &mut self.marks,
            &mut self.peak_backlog_bytes,
            &mut self.rate,
            &mut self.rtt_us,
            &mut self.limit,
            &mut self.drain_ppm,
            &mut self.size,
            &mut self.mark_min,
            &mut self.mark_max,
            &mut self.shared,
        ]
    }

    /// Encodes the fields in order, in host byte order.
    pub fn to_bytes(mut self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        for (chunk, field) in bytes.chunks_exact_mut(8).zip(self.fields()) {
            chunk.copy_from_slice(&field.to_ne_bytes());
        }
        bytes
    }

    /// Decodes [`Stats::to_bytes`], ignoring anything appended. Fields that an older module
    /// does not send are zero.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut stats = Self::default();
        for (field, chunk) in stats.fields().into_iter().zip(bytes.chunks_exact(8)) {
            *field = u64::from_ne_bytes(chunk.try_into().ok()?);
        }
        (bytes.len() >= Self::FIRST_LEN).then_some(stats)
    }
}
