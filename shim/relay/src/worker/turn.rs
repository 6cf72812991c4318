//! A task's turn at its worker.

use std::time::Instant;

use uno_proto::Error;

use super::caller::Call;

/// What a task moves in one direction before the next gets its turn: about 0.1 ms
/// of work, and small enough to stay in a core's own cache.
pub const TURN_BYTES: usize = 256 << 10;

/// What a task wants after its turn.
pub enum Next {
    Again,
    /// Until an event, or this time.
    Sleep(Option<Instant>),
    Done,
    /// The handshake has failed with this error, or without one is overdue.
    HandshakeFailed(Box<Call>, Option<Error>),
    /// The call is to make a second handshake.
    Retry(Box<Call>),
}
