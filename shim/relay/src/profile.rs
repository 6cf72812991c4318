//! A program's settings, as the transport wants them.

use std::sync::Arc;

use uno_control::{FallbackReason, Profile};
use uno_proto::{Config, Error, MemoryBudget, Reason};

/// The transport's configuration. A listener's limits are split among `workers`.
pub fn config(profile: &Profile, memory: &Arc<MemoryBudget>, workers: usize) -> Arc<Config> {
    let mut config = Config {
        key: profile.key,
        data_shards: profile.data_shards,
        parity_shards: profile.parity_shards,
        subflows: profile.subflows,
        connect_timeout: profile.connect_timeout,
        keep_alive: profile.keep_alive,
        peer_timeout: profile.peer_timeout,
        memory: Arc::clone(memory),
        handshakes_per_second: profile.handshakes_per_second.div_ceil(workers as u32),
        ..Config::default()
    };
    if let Some(intra_rtt_us) = profile.intra_rtt_us {
        config.cc.intra_rtt_us = intra_rtt_us;
    }
    Arc::new(config)
}

/// Why a handshake failed, as `uno status` puts it.
pub fn fallback_reason(error: Error) -> FallbackReason {
    match error {
        Error::ConnectTimeout | Error::PeerTimeout => FallbackReason::Timeout,
        Error::Unreachable => FallbackReason::Unreachable,
        Error::Refused(reason) | Error::Reset(reason) | Error::LocalReset(reason) => match reason {
            Reason::NoListener | Reason::Shutdown => FallbackReason::NoListener,
            Reason::Busy => FallbackReason::PeerBusy,
            Reason::Forbidden => FallbackReason::Forbidden,
            Reason::KeyRequired => FallbackReason::KeyRequired,
            Reason::KeyMismatch => FallbackReason::KeyMismatch,
            Reason::Version => FallbackReason::Version,
            Reason::Aborted | Reason::Protocol => FallbackReason::Protocol,
        },
    }
}

/// The `errno` of a `connect` that failed for `reason`, or `None` to try plain TCP.
pub fn refusal(profile: &Profile, reason: FallbackReason) -> Option<i32> {
    match reason {
        // That peer would reset a plain connection, after letting it succeed.
        FallbackReason::KeyRequired => Some(libc::ECONNREFUSED),
        _ if profile.fallback && profile.key.is_none() => None,
        FallbackReason::Timeout => Some(libc::ETIMEDOUT),
        _ => Some(libc::ECONNREFUSED),
    }
}
