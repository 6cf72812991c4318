//! Sealing datagrams, with AES-128-GCM or AEGIS-128X4.

use aegis::aegis128x4::Aegis128X4;
use aws_lc_rs::{aead, hkdf};

use crate::wire::Header;

pub(crate) const TAG_LEN: usize = 16;
/// What sealing adds to a frame.
pub(crate) const OVERHEAD: usize = Header::LEN + TAG_LEN;
/// Each subflow changes key after 2^18 datagrams, so that 32 of them keep within
/// the 2^23 for which AES-GCM's bounds are comfortable.
const EPOCH_SHIFT: u32 = 18;
/// Several epochs' keys are cached, as subflows change key at different times. Deriving one takes 2 µs.
const CACHED_EPOCHS: usize = 4;

/// What a connection's datagrams are sealed with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cipher {
    /// AES-128-GCM, which every end has.
    #[default]
    AesGcm,
    /// AEGIS-128X4 (RFC 10032), if both ends offer it.
    Aegis,
}

impl Cipher {
    /// The faster one on this CPU. The state of AEGIS fits only in registers of 512 bits.
    pub fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("vaes") {
            return Self::Aegis;
        }
        Self::AesGcm
    }
}

/// The key of one epoch.
enum Key {
    AesGcm(aead::LessSafeKey),
    Aegis([u8; 16]),
}

/// Unique under a key, because a subflow never repeats a number.
fn nonce<const LEN: usize>(subflow: usize, sequence: u64) -> [u8; LEN] {
    let mut nonce = [0; LEN];
    nonce[3] = subflow as u8;
    nonce[4..12].copy_from_slice(&sequence.to_be_bytes());
    nonce
}

impl Key {
    fn derive(cipher: Cipher, secret: &hkdf::Prk, epoch: u64) -> Option<Self> {
        let label: &[u8] = match cipher {
            Cipher::AesGcm => b"UnoRC 1 key",
            Cipher::Aegis => b"UnoRC 1 AEGIS key",
        };
        let info = [label, &epoch.to_be_bytes()];
        // The algorithm only gives the length, which both keys have.
        let material = secret.expand(&info, &aead::AES_128_GCM).ok()?;
        Some(match cipher {
            Cipher::AesGcm => Self::AesGcm(aead::LessSafeKey::new(material.into())),
            Cipher::Aegis => {
                let mut key = [0; 16];
                material.fill(&mut key).ok()?;
                Self::Aegis(key)
            }
        })
    }

    fn seal(
        &self,
        (subflow, sequence): (usize, u64),
        header: &[u8],
        frame: &mut [u8],
    ) -> Option<[u8; TAG_LEN]> {
        match self {
            Self::AesGcm(key) => {
                let nonce = aead::Nonce::assume_unique_for_key(nonce(subflow, sequence));
                let tag = key.seal_in_place_separate_tag(nonce, aead::Aad::from(header), frame);
                tag.ok()?.as_ref().try_into().ok()
            }
            Self::Aegis(key) => Some(
                Aegis128X4::new(key, &nonce(subflow, sequence)).encrypt_in_place(frame, header),
            ),
        }
    }

    fn open(
        &self,
        (subflow, sequence): (usize, u64),
        header: &[u8],
        frame: &mut [u8],
        tag: &[u8; TAG_LEN],
    ) -> bool {
        match self {
            Self::AesGcm(key) => {
                let nonce = aead::Nonce::assume_unique_for_key(nonce(subflow, sequence));
                (key.open_in_place_separate_tag(nonce, aead::Aad::from(header), tag, frame)).is_ok()
            }
            Self::Aegis(key) => Aegis128X4::new(key, &nonce(subflow, sequence))
                .decrypt_in_place(frame, tag, header)
                .is_ok(),
        }
    }
}

/// The keys of one direction.
pub(crate) struct Keys {
    pub cipher: Cipher,
    secret: hkdf::Prk,
    /// Oldest first.
    cache: Vec<(u64, Key)>,
}

impl Keys {
    pub fn new(cipher: Cipher, secret: &[u8; 32]) -> Self {
        Self {
            cipher,
            secret: hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, secret),
            cache: Vec::new(),
        }
    }

    /// Runs `work` with the key for `sequence`, which is cached only if it succeeds.
    fn with_key<T>(&mut self, sequence: u64, work: impl FnOnce(&Key) -> Option<T>) -> Option<T> {
        let epoch = sequence >> EPOCH_SHIFT;
        if let Some((_, key)) = self.cache.iter().find(|(cached, _)| *cached == epoch) {
            return work(key);
        }
        let key = Key::derive(self.cipher, &self.secret, epoch)?;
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
        let tag = self.with_key(sequence, |key| key.seal((subflow, sequence), header, frame));
        room.copy_from_slice(&tag.expect("a datagram is far below either cipher's limit"));
    }

    /// The frame of an authentic datagram.
    pub fn open<'a>(
        &mut self,
        subflow: usize,
        sequence: u64,
        datagram: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let (header, rest) = datagram.split_at_mut_checked(Header::LEN)?;
        let (frame, tag) = rest.split_last_chunk_mut()?;
        self.with_key(sequence, |key| {
            key.open((subflow, sequence), header, frame, tag)
                .then_some(&*frame)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CIPHERS: [Cipher; 2] = [Cipher::AesGcm, Cipher::Aegis];

    #[test]
    fn a_datagram_opens_only_under_its_own_subflow_and_number_in_every_epoch() {
        for cipher in CIPHERS {
            let [mut sender, mut receiver] = [(); 2].map(|()| Keys::new(cipher, &[7; 32]));
            for sequence in [0, 1, 2, 3, 4, 5, 0].map(|epoch| epoch << EPOCH_SHIFT) {
                let mut datagram = [9; OVERHEAD + 5];
                sender.seal(2, sequence, &mut datagram);
                for (subflow, sequence) in
                    [(3, sequence), (2, sequence + 1), (2, sequence + (1 << 32))]
                {
                    assert_eq!(
                        receiver.open(subflow, sequence, &mut datagram.clone()),
                        None
                    );
                }
                assert_eq!(receiver.open(2, sequence, &mut datagram), Some(&[9; 5][..]));
            }
            assert_eq!(receiver.cache.len(), CACHED_EPOCHS);
        }
    }

    #[test]
    fn a_datagram_does_not_open_if_altered_cut_or_sealed_by_the_other_cipher() {
        for (cipher, other) in CIPHERS.into_iter().zip(CIPHERS.into_iter().rev()) {
            let (mut keys, mut datagram) = (Keys::new(cipher, &[7; 32]), [9; OVERHEAD + 300]);
            keys.seal(0, 0, &mut datagram);
            for at in 0..datagram.len() {
                let mut altered = datagram;
                altered[at] ^= 1;
                assert_eq!(keys.open(0, 0, &mut altered), None);
                let mut cut = datagram;
                assert_eq!(keys.open(0, 0, &mut cut[..at]), None);
            }
            assert_eq!(Keys::new(other, &[7; 32]).open(0, 0, &mut datagram), None);
        }
    }
}
