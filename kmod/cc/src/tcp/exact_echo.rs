// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The receiver's side of exact mark echo (RFC 8257, section 3.2).

use super::sock::Sock;
use super::socket::{Ecn, Field, Socket};

/// Makes every ACK cover only marked bytes or only unmarked ones, and say which.
///
/// Pass it each [`super::Event::Received`]. It is packed because an algorithm has only 104 bytes.
#[derive(Clone, Copy)]
#[cfg_attr(any(CONFIG_RUST, test), derive(zerocopy_derive::FromBytes))]
#[repr(C, packed)]
pub struct ExactEcho {
    /// The end of the data that arrived before the segment in hand.
    prior_rcv_nxt: u32,
    was_marked: u8,
}

impl ExactEcho {
    /// Starts on a connection.
    pub fn new(sk: &Sock<impl Socket>) -> Self {
        Self {
            prior_rcv_nxt: sk.0.get(Field::RcvNxt),
            was_marked: 0,
        }
    }

    /// Whether the last segment was marked.
    pub fn was_marked(&self) -> bool {
        self.was_marked != 0
    }

    /// Takes in a segment.
    pub fn on_received(&mut self, Sock(sk): &mut Sock<impl Socket>, ce: bool) {
        // Accurate ECN uses the same header bits for its counter.
        if sk.ecn() == Ecn::Flag {
            if ce != self.was_marked() {
                if sk.is_ack_delayed() {
                    // Acknowledge the earlier data with its own ECE, which a CWR may have cleared.
                    sk.set_ece(!ce);
                    sk.send_ack(self.prior_rcv_nxt);
                }
                // The sender may have no other segment in flight, and would wait for the ACK.
                sk.ack_now();
            }
            sk.set_ece(ce);
        }
        *self = Self {
            prior_rcv_nxt: sk.get(Field::RcvNxt),
            was_marked: ce.into(),
        };
    }
}
