// SPDX-License-Identifier: GPL-2.0

//! The receiver's side of exact mark echo (RFC 8257, section 3.2).

use super::{Ecn, Sock};
use kernel::prelude::*;

/// Makes every ACK cover only marked bytes or only unmarked ones, and say which.
///
/// Pass it each [`super::Event::Received`]. It is packed because an algorithm's state is scarce.
#[derive(Clone, Copy, FromBytes)]
#[repr(C, packed)]
pub struct ExactEcho {
    /// The end of the data that arrived before the segment in hand.
    prior_rcv_nxt: u32,
    was_marked: u8,
}

impl ExactEcho {
    /// Starts on a connection.
    pub fn new(sk: &Sock<'_>) -> Self {
        Self {
            prior_rcv_nxt: sk.rcv_nxt(),
            was_marked: 0,
        }
    }

    /// Whether the last segment was marked.
    pub fn was_marked(&self) -> bool {
        self.was_marked != 0
    }

    /// Takes in a segment.
    pub fn on_received(&mut self, sk: &mut Sock<'_>, ce: bool) {
        if sk.ecn() == Ecn::Flag && ce != self.was_marked() {
            if sk.is_ack_delayed() {
                // The stack may have changed the flag on seeing CWR.
                sk.set_echo(!ce);
                sk.send_ack(self.prior_rcv_nxt);
            }
            // The sender may have no more than this segment in flight.
            sk.ack_now();
        }
        sk.set_echo(ce);
        *self = Self {
            prior_rcv_nxt: sk.rcv_nxt(),
            was_marked: ce.into(),
        };
    }
}
