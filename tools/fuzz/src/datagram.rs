//! Datagrams from someone who has seen a connection's id, and has none of its keys.

use crate::ends::{CALLER, Ends, LISTENER};
use crate::{Input, damage, some_bytes, wire};
use arbitrary::Result;
use std::time::Duration;
use uno_proto::Ecn;

/// Whether a listener answered any of them.
pub fn run(input: &mut Input) -> Result<bool> {
    let mut ends = Ends::new(input)?;
    let is_open = input.ratio(1, 8)?;
    if is_open {
        assert!(ends.shake_hands(|_| {}) && ends.carries(1));
    }
    let (id, mut is_answered) = (ends.caller().id().0, false);
    while !input.is_empty() {
        let id = id ^ input.int_in_range(0..=3)?;
        let body = some_bytes(input, 120)?;
        let mut datagram = match input.int_in_range(0..=6)? {
            0 => [&[0x55][..], &id.to_be_bytes(), body].concat(),
            kind => wire::clear(id, kind, body),
        };
        if input.arbitrary()? {
            datagram.truncate(datagram.len() - 4);
            damage(input, &mut datagram, 9000)?;
            datagram = wire::checked(datagram);
        }
        let side = input.int_in_range(CALLER..=LISTENER)?;
        let ecn = Ecn::from_bits(input.arbitrary()?);
        is_answered |= (ends.receive(side, input.arbitrary()?, ecn, datagram)).is_some();
        if !is_open {
            ends.now += Duration::from_millis(*input.choose(&[0, 150, 11_000])?);
            ends.wake(CALLER);
            assert!(!ends.caller().is_established() && ends.ends[LISTENER].connection.is_none());
        }
    }
    assert!(!is_open || ends.carries(100), "the connection suffered");
    ends.end();
    Ok(is_answered)
}
