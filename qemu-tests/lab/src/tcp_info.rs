//! Fields of the kernel's `struct tcp_info`, most of which the C library's copy lacks.

/// How much of the structure the lab reads.
pub const LEN: usize = 232;

/// A field's offset and width in bytes.
#[derive(Clone, Copy)]
pub struct Field(usize, usize);

impl Field {
    /// The field's value on this little-endian machine, or 0 if `info` is too short.
    pub fn of(self, info: &[u8]) -> u64 {
        let bytes = info.get(self.0..self.0 + self.1).unwrap_or_default();
        bytes
            .iter()
            .rev()
            .fold(0, |value, byte| value << 8 | u64::from(*byte))
    }
}

/// `tcpi_total_retrans`.
pub const RETRANSMITS: Field = Field(100, 4);
/// `tcpi_bytes_received`.
pub const BYTES_RECEIVED: Field = Field(128, 8);
/// `tcpi_data_segs_out`.
pub const DATA_SEGMENTS_OUT: Field = Field(156, 4);

/// The columns of a trace.
pub const TRACED: [(&str, Field); 13] = [
    ("bytes_acked", Field(120, 8)),
    ("cwnd_segments", Field(80, 4)),
    ("unacked_segments", Field(24, 4)),
    ("pacing_bytes_per_s", Field(104, 8)),
    ("srtt_us", Field(68, 4)),
    ("min_rtt_us", Field(148, 4)),
    ("ca_state", Field(1, 1)),
    ("retransmits", RETRANSMITS),
    ("delivered", Field(192, 4)),
    ("delivered_ce", Field(196, 4)),
    ("peer_window_bytes", Field(228, 4)),
    ("rwnd_limited_us", Field(176, 8)),
    ("sndbuf_limited_us", Field(184, 8)),
];
