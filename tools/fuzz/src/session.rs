//! The state machine after decryption: a real conversation, bent by a peer who holds the keys.

use crate::ends::{CALLER, Ends, LISTENER};
use crate::{Input, damage, some_bytes};
use arbitrary::Result;
use std::time::Duration;
use uno_proto::{Ecn, Reason};

/// Keeps a run to milliseconds.
const MAX_STEPS: usize = 200;

/// Whether the connection survived with bytes delivered.
pub fn run(input: &mut Input) -> Result<bool> {
    let mut ends = Ends::new(input)?;
    assert!(ends.shake_hands(|_| {}));
    let may_forge = input.ratio(3, 4)?;
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        let side = input.int_in_range(CALLER..=LISTENER)?;
        match input.int_in_range(0..=9)? {
            0 | 1 => ends.exchange(some_time(input)?),
            2 => ends.write(side, some_size(input, 18)? as usize),
            3 => ends.read(side),
            4 => {
                ends.now += some_time(input)?;
                ends.wake(side);
            }
            5 => end_stream(input, &mut ends, side)?,
            6 | 7 if may_forge => forge(input, &mut ends, side)?,
            _ => disturb(input, &mut ends, side)?,
        }
    }
    ends.exchange(Duration::ZERO);
    (CALLER..=LISTENER).for_each(|side| ends.read(side));
    let has_survived = ends.caller().error().is_none() && ends.ends[LISTENER].read > 0;
    ends.end();
    Ok(has_survived)
}

/// A number of up to `bits` bits, of which every length is as likely.
fn some_size(input: &mut Input, bits: u32) -> Result<u64> {
    Ok((256 + u64::from(input.arbitrary::<u8>()?)) << input.int_in_range(0..=bits)? >> 9)
}

/// Mostly less than a tenth of a second, and up to a minute.
fn some_time(input: &mut Input) -> Result<Duration> {
    let bits = *input.choose(&[12, 17, 17, 26])?;
    some_size(input, bits).map(Duration::from_micros)
}

fn end_stream(input: &mut Input, ends: &mut Ends, side: usize) -> Result<()> {
    match (input.arbitrary::<u8>()?, &mut ends.ends[side].connection) {
        (0xf0..=0xfc, Some(connection)) => connection.finish(),
        (0xfd..=0xfe, Some(connection)) => connection.handle_unreachable(ends.now),
        (0xff, Some(connection)) => connection.reset(ends.now, Reason::Aborted),
        _ => {}
    }
    Ok(())
}

/// What any network may do.
fn disturb(input: &mut Input, ends: &mut Ends, side: usize) -> Result<()> {
    ends.wake(side);
    let sent = &mut ends.ends[side].sent;
    let Ok(index) = input.choose_index(sent.len()) else {
        return Ok(());
    };
    match input.int_in_range(0..=4)? {
        0 => drop(sent.remove(index)),
        1 => sent.truncate(index),
        2 => {
            let dead = sent[index].header[9];
            sent.retain(|plain| plain.header[9] != dead);
        }
        3 => (sent.range_mut(index..)).for_each(|plain| plain.ecn = Ecn::Ce),
        _ => {
            let early = sent[index].clone();
            ends.deliver(side, &early);
        }
    }
    Ok(())
}

/// What only a holder of the keys can do.
fn forge(input: &mut Input, ends: &mut Ends, side: usize) -> Result<()> {
    ends.wake(side);
    let sent = &mut ends.ends[side].sent;
    let Ok(index) = input.choose_index(sent.len()) else {
        return Ok(());
    };
    let mut plain = sent[index].clone();
    match input.int_in_range(0..=3)? {
        0 => plain.frame = some_bytes(input, 200)?.to_vec(),
        1 => plain.port = input.int_in_range(1..=u16::MAX)?,
        _ => damage(input, &mut plain.frame, 9000)?,
    }
    if input.arbitrary()? {
        // The label and the number, so that the real one may arrive as well.
        plain.header[input.int_in_range(9..=13)?] ^= input.arbitrary::<u8>()?;
    }
    ends.is_honest = false;
    ends.deliver(side, &plain);
    Ok(())
}
