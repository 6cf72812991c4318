//! UnoRC, the erasure-coded multipath transport of Uno (Bonato, Abdous et al.,
//! SC '25), as a state machine without I/O or clock.
//!
//! A [`Connection`] is a reliable two-way byte stream. Its owner feeds it
//! datagrams and the time, and after every batch of calls drains
//! [`Connection::poll_event`] and [`Connection::poll_transmit`] and arms a timer
//! for [`Connection::poll_timeout`]. Datagrams whose [`connection_id`] names no
//! known connection go to a [`Listener`]. Connections whose [`Config::paths`] is the same share the
//! path to each peer, and wake each other through [`Connection::set_waker`].
//!
//! ```text
//! write ─ stream::send ─ stream::stripe ─ seal ─ path::balance ─┐ subflows
//!              ▲ lost shards                         ▲ outcomes │
//!              └─────────── path::recovery ──────────┘          │
//!                                 ▲ ACK, NACK                   │
//! read ── stream::receive ─ path::arrivals ─ seal ◄─────────────┘
//! ```
//!
//! `Documentation/wire-format.md` specifies the protocol.

#![forbid(unsafe_code)]

mod config;
mod connection;
mod error;
mod handshake;
mod listener;
mod path;
mod peers;
mod seal;
mod stats;
mod stream;
mod wire;

pub use config::{Balance, Config, ConfigError, KeySource, MAX_GREETING_LEN, MAX_SUBFLOWS, Route};
pub use connection::{Connection, Ecn, Event, MAX_TRANSMIT_LEN, ReadState, Transmit};
pub use error::{Error, Reason};
pub use listener::{Admission, Incoming, Listener, is_late_hello, is_unknown_reply, unknown_reply};
pub use path::given_up::{GivenUp, PathFault};
pub use peers::PathCache;
pub use seal::Cipher;
pub use stats::{Stats, SubflowStats};
pub use stream::pages::{MemoryBudget, free_pooled_pages};
pub use wire::{ConnectionId, connection_id};

/// Microseconds: a duration, or the time since a connection was made.
type Micros = u64;

fn micros(duration: std::time::Duration) -> Micros {
    // Capped at 34 years, so that sums of times cannot overflow.
    duration.as_secs().min(1 << 30) * 1_000_000 + Micros::from(duration.subsec_micros())
}

/// No code that holds a lock can leave its data half changed.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    (mutex.lock()).unwrap_or_else(std::sync::PoisonError::into_inner)
}
