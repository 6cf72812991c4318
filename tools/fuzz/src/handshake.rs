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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::options_at;
    use uno_proto::Cipher;

    #[test]
    fn a_peer_that_knows_no_options_is_spoken_to_in_aes_gcm() {
        for expected in [Cipher::Aegis, Cipher::AesGcm] {
            let (mut ends, mut is_hello) = (Ends::new(&mut Input::new(&[])).unwrap(), true);
            assert!(ends.shake_hands(|payload| {
                let at = options_at(payload, is_hello);
                match (expected, std::mem::take(&mut is_hello)) {
                    (Cipher::Aegis, _) => {}
                    (Cipher::AesGcm, true) => payload[at..].fill(0),
                    (Cipher::AesGcm, false) => payload.truncate(at),
                }
            }));
            assert!(ends.carries(3000));
            for end in ends.ends {
                assert_eq!(end.connection.unwrap().stats().cipher, expected);
            }
        }
    }
}
