//! Terms and greetings from a peer who can complete the key exchange.

use crate::ends::Ends;
use crate::{Input, damage};
use arbitrary::Result;

/// Whether the terms were accepted, and carried a message each way.
pub fn run(input: &mut Input) -> Result<bool> {
    let mut ends = Ends::new(input)?;
    let mut is_changed = false;
    let is_agreed = ends.shake_hands(|payload| {
        let before = payload.clone();
        let _ = damage(input, payload, 1400);
        is_changed |= *payload != before;
    });
    // Ends that disagree on the code would repair wrongly, so nothing is lost on the way here.
    let has_carried = is_agreed && ends.carries(3000);
    assert!(has_carried || is_changed);
    ends.end();
    Ok(has_carried)
}
