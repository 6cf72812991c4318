//! What the poller's events are about.

use mio::Token;

/// What an event is about. A token is this and a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The timer or the mailbox, both of which are looked at in every round.
    Alarm,
    Udp,
    /// A task's stream to the local program.
    Near,
    /// A bridge's stream to the peer, or a probe of its TCP port.
    Far,
}

impl Source {
    const ALL: [Self; 4] = [Self::Alarm, Self::Udp, Self::Near, Self::Far];

    pub fn token(self, key: usize) -> Token {
        Token(key * Self::ALL.len() + self as usize)
    }

    pub fn of(Token(token): Token) -> (Self, usize) {
        (Self::ALL[token % Self::ALL.len()], token / Self::ALL.len())
    }
}
