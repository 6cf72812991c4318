//! A connection's counters and gauges.

/// One connection, as this end sees it.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    /// Stream bytes that the peer has acknowledged.
    pub bytes_sent: u64,
    /// Stream bytes that have arrived in order.
    pub bytes_received: u64,
    /// Bytes of all sealed datagrams sent, with their IP and UDP headers.
    pub wire_bytes_sent: u64,
    /// The same for those received.
    pub wire_bytes_received: u64,
    /// Sealed datagrams sent.
    pub datagrams_sent: u64,
    /// Sealed datagrams accepted.
    pub datagrams_received: u64,
    /// Datagrams sent that did not arrive, repaired or not. MTU and ECN probes do not count.
    pub datagrams_lost: u64,
    /// Datagrams dropped as altered, replayed, malformed or too much to hold.
    pub datagrams_rejected: u64,
    /// Parity shards sent.
    pub parity_sent: u64,
    /// Stream bytes sent again.
    pub bytes_retransmitted: u64,
    /// Blocks begun, full or partial.
    pub blocks_sent: u64,
    /// Received blocks that parity completed.
    pub blocks_repaired: u64,
    /// Expiries of this end's block timer.
    pub nacks_sent: u64,
    /// Expiries of the peer's block timer that were heard of.
    pub nacks_received: u64,
    /// Expiries of the sender's timeout.
    pub timeouts: u64,
    /// Moves of a subflow to another port.
    pub reroutes: u64,
    /// Bytes sent that arrived with a congestion mark.
    pub marked_bytes: u64,
    /// The congestion window.
    pub window_bytes: u64,
    /// Bytes of shards that are neither acknowledged nor lost.
    pub in_flight_bytes: u64,
    /// The pacing rate.
    pub pacing_bytes_per_second: u64,
    /// The memory that the connection's buffers hold.
    pub buffered_bytes: u64,
    /// The smoothed round-trip time.
    pub rtt_us: u32,
    /// The least round-trip time of the last 10 to 20 s.
    pub base_rtt_us: u32,
    /// The path MTU found so far.
    pub mtu: u16,
    /// What the two ends agreed to seal with.
    pub cipher: crate::Cipher,
    /// The congestion controller's state.
    pub controller: uno_cc::diag::Report,
    /// The subflows, by number.
    pub subflows: Vec<SubflowStats>,
}

/// One subflow, over all the ports that it has had.
#[derive(Clone, Debug, Default)]
pub struct SubflowStats {
    /// The peer's port, or 0 if a listener has not heard from the subflow yet.
    pub remote_port: u16,
    /// Whether it carries shards, rather than awaiting a path validation or a move.
    pub in_use: bool,
    /// The latest round-trip time.
    pub rtt_us: u32,
    /// See [`Stats::datagrams_sent`].
    pub datagrams_sent: u64,
    /// See [`Stats::datagrams_received`].
    pub datagrams_received: u64,
    /// See [`Stats::datagrams_lost`].
    pub datagrams_lost: u64,
    /// See [`Stats::reroutes`].
    pub reroutes: u64,
}
