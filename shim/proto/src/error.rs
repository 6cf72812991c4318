//! Why connections are refused or end.

use std::fmt;

/// Why a peer refused or reset a connection. The numbers are the wire's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Reason {
    /// The program reset the connection.
    Aborted = 1,
    /// No program accepts connections at that address.
    NoListener = 2,
    /// A limit on connections, handshakes or memory was reached.
    Busy = 3,
    /// The caller's address is not among the listener's peers.
    Forbidden = 4,
    /// The listener has a key and the caller has none.
    KeyRequired = 5,
    /// The caller has a key, and the listener another one or none.
    KeyMismatch = 6,
    /// The two ends speak different versions.
    Version = 7,
    /// A peer broke the protocol's rules.
    Protocol = 8,
    /// The relay is stopping.
    Shutdown = 9,
}

impl Reason {
    /// Codes from later versions read as [`Reason::Aborted`].
    pub(crate) fn from_code(code: u8) -> Self {
        use Reason::*;
        [
            NoListener,
            Busy,
            Forbidden,
            KeyRequired,
            KeyMismatch,
            Version,
            Protocol,
            Shutdown,
        ]
        .into_iter()
        .find(|&reason| reason as u8 == code)
        .unwrap_or(Aborted)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Aborted => "the program aborted the connection",
            Self::NoListener => "no program is listening",
            Self::Busy => "the relay is at its limit",
            Self::Forbidden => "the caller is not among the listener's peers",
            Self::KeyRequired => "the listener requires a key",
            Self::KeyMismatch => "the listener does not have the caller's key",
            Self::Version => "the protocol versions differ",
            Self::Protocol => "the protocol was violated",
            Self::Shutdown => "the relay is stopping",
        })
    }
}

/// How a connection failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The listener turned the handshake down. Refusals are not authenticated.
    Refused(Reason),
    /// Nothing answered the handshake.
    ConnectTimeout,
    /// The peer's port is closed, or the peer has forgotten the connection.
    Unreachable,
    /// The peer reset the connection.
    Reset(Reason),
    /// This end reset the connection.
    LocalReset(Reason),
    /// The peer stayed silent for too long.
    PeerTimeout,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(reason) => write!(f, "refused: {reason}"),
            Self::ConnectTimeout => f.write_str("no answer to the handshake"),
            Self::Unreachable => f.write_str("no relay at the peer's port"),
            Self::Reset(reason) => write!(f, "reset by the peer: {reason}"),
            Self::LocalReset(reason) => write!(f, "reset: {reason}"),
            Self::PeerTimeout => f.write_str("the peer stopped answering"),
        }
    }
}

impl std::error::Error for Error {}
