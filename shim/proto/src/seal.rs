//! Sealing datagrams with AES-128-GCM.

use aws_lc_rs::{aead, hkdf};

use crate::wire::Header;

pub(crate) const TAG_LEN: usize = 16;
/// What sealing adds to a frame.
pub(crate) const OVERHEAD: usize = Header::LEN + TAG_LEN;
/// Each subflow changes key after 2^18 datagrams, so that 32 of them keep within
/// the 2^23 for which AES-GCM's bounds are comfortable.
const EPOCH_SHIFT: u32 = 18;
/// Subflows cross into an epoch at different times; a miss costs two microseconds.
const CACHED_EPOCHS: usize = 4;

/// The keys of one direction.
pub(crate) struct Keys {
    secret: hkdf::Prk,
    /// Oldest first.
    cache: Vec<(u64, aead::LessSafeKey)>,
}

/// Unique under a key, because a subflow never repeats a number.
fn nonce(subflow: usize, sequence: u64) -> aead::Nonce {
    let mut nonce = [0; aead::NONCE_LEN];
    nonce[3] = subflow as u8;
    nonce[4..].copy_from_slice(&sequence.to_be_bytes());
    aead::Nonce::assume_unique_for_key(nonce)
}

impl Keys {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self {
            secret: hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, secret),
            cache: Vec::new(),
        }
    }

    /// Runs `work` with the key for `sequence`, which is cached only if it succeeds.
    fn with_key<T>(
        &mut self,
        sequence: u64,
        work: impl FnOnce(&aead::LessSafeKey) -> Option<T>,
    ) -> Option<T> {
        let epoch = sequence >> EPOCH_SHIFT;
        if let Some((_, key)) = self.cache.iter().find(|(cached, _)| *cached == epoch) {
            return work(key);
        }
        let info: [&[u8]; 2] = [b"UnoRC 1 key", &epoch.to_be_bytes()];
        let key =
            aead::LessSafeKey::new(self.secret.expand(&info, &aead::AES_128_GCM).ok()?.into());
        let result = work(&key)?;
        if self.cache.len() == CACHED_EPOCHS {
            self.cache.remove(0);
        }
        self.cache.reserve_exact(1);
        self.cache.push((epoch, key));
        Some(result)
    }

    /// Seals, in place, a header and a frame followed by room for the tag.
    pub fn seal(&mut self, subflow: usize, sequence: u64, datagram: &mut [u8]) {
        let (header, rest) = datagram.split_at_mut(Header::LEN);
        let (frame, room) = rest.split_at_mut(rest.len() - TAG_LEN);
        let tag = self.with_key(sequence, |key| {
            key.seal_in_place_separate_tag(nonce(subflow, sequence), aead::Aad::from(header), frame)
                .ok()
        });
        room.copy_from_slice(
            tag.expect("a datagram is far below AES-GCM's limit")
                .as_ref(),
        );
    }

    /// The frame of an authentic datagram.
    pub fn open<'a>(
        &mut self,
        subflow: usize,
        sequence: u64,
        datagram: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (header, rest) = datagram.split_at_mut_checked(Header::LEN)?;
        self.with_key(sequence, |key| {
            key.open_in_place(nonce(subflow, sequence), aead::Aad::from(header), rest)
                .ok()
                .map(|frame| &*frame)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_opens_only_under_its_own_subflow_and_number_in_every_epoch() {
        let (mut sender, mut receiver) = (Keys::new(&[7; 32]), Keys::new(&[7; 32]));
        for sequence in [0, 1, 2, 3, 4, 5, 0].map(|epoch| epoch << EPOCH_SHIFT) {
            let mut datagram = [9; OVERHEAD + 5];
            sender.seal(2, sequence, &mut datagram);
            assert_eq!(receiver.open(3, sequence, &mut datagram.clone()), None);
            assert_eq!(
                receiver.open(2, sequence + (1 << 32), &mut datagram.clone()),
                None
            );
            assert_eq!(receiver.open(2, sequence, &mut datagram), Some(&[9; 5][..]));
        }
        assert_eq!(receiver.cache.len(), CACHED_EPOCHS);
    }
}
