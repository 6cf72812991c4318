//! Version 1 of the handshake and the sealing, after `Documentation/wire-format.md`.
//!
//! It shares no code with `uno-proto`, so it also notices a change that would cut off older relays.

use aws_lc_rs::{aead, digest, hkdf};

const CLEAR: u8 = 0x56;
const VERSION: u8 = 1;
pub const HELLO: u8 = 1;
pub const WELCOME: u8 = 2;
const CHECK_LEN: usize = 4;
/// Where the Noise message starts in a hello and in a welcome.
const HELLO_LEN: usize = 29;
const WELCOME_LEN: usize = 12;
/// A sealed datagram's form, id, label and number.
pub const HEADER_LEN: usize = 14;

/// A clear datagram.
pub fn clear(id: u64, kind: u8, body: &[u8]) -> Vec<u8> {
    checked([&[CLEAR][..], &id.to_be_bytes(), &[VERSION, kind], body].concat())
}

/// Appends the check of a clear datagram.
pub fn checked(mut datagram: Vec<u8>) -> Vec<u8> {
    let hash = digest::digest(&digest::SHA256, &datagram);
    datagram.extend(&hash.as_ref()[..CHECK_LEN]);
    datagram
}

/// One side of a handshake.
pub struct Noise {
    state: snow::HandshakeState,
    id: u64,
    is_keyed: bool,
}

impl Noise {
    pub fn new(id: u64, key: Option<&[u8; 32]>, is_caller: bool) -> Self {
        let prologue = [b"UnoRC", &[VERSION][..], &id.to_be_bytes()].concat();
        let named = |pattern| {
            let name = format!("Noise_{pattern}_25519_AESGCM_SHA256");
            snow::Builder::new(name.parse().unwrap())
        };
        let builder = key.map_or_else(|| named("NN"), |key| named("NNpsk0").psk(0, key).unwrap());
        let builder = builder.prologue(&prologue).unwrap();
        let state = if is_caller {
            builder.build_initiator()
        } else {
            builder.build_responder()
        };
        Self {
            state: state.unwrap(),
            id,
            is_keyed: key.is_some(),
        }
    }

    /// The hello or the welcome of a first attempt.
    pub fn write(&mut self, payload: &[u8]) -> Vec<u8> {
        let mut message = [0; 2048];
        let len = self.state.write_message(payload, &mut message).unwrap();
        if self.state.is_initiator() {
            let body = [&[0, self.is_keyed.into()][..], &[0; 16], &message[..len]];
            clear(self.id, HELLO, &body.concat())
        } else {
            clear(self.id, WELCOME, &[&[0], &message[..len]].concat())
        }
    }

    /// The payload of the other side's message, unless it is a refusal.
    pub fn read(&mut self, datagram: &[u8]) -> Option<Vec<u8>> {
        let (kind, start) = match self.state.is_initiator() {
            true => (WELCOME, WELCOME_LEN),
            false => (HELLO, HELLO_LEN),
        };
        let body = &datagram[..datagram.len() - CHECK_LEN];
        assert_eq!(checked(body.to_vec()), datagram);
        let mut payload = [0; 2048];
        let message = body.get(start..).filter(|_| body[10] == kind)?;
        let len = self.state.read_message(message, &mut payload).unwrap();
        Some(payload[..len].to_vec())
    }

    /// The caller's secret and the listener's.
    pub fn split(mut self) -> [Secret; 2] {
        let secrets: [_; 2] = self.state.dangerously_get_raw_split().into();
        secrets.map(|bytes| Secret {
            bytes,
            latest: None,
        })
    }
}

/// What one direction is sealed with. Numbers are taken to be below 2^32.
pub struct Secret {
    bytes: [u8; 32],
    latest: Option<(u64, aead::LessSafeKey)>,
}

impl Secret {
    fn key(&mut self, header: &[u8]) -> (&aead::LessSafeKey, aead::Nonce) {
        let mut nonce = [0; 12];
        nonce[3] = header[9] / 8;
        nonce[8..].copy_from_slice(&header[10..]);
        let epoch = u64::from_be_bytes(nonce[4..].try_into().unwrap()) >> 18;
        self.latest.take_if(|(latest, _)| *latest != epoch);
        let (_, key) = self.latest.get_or_insert_with(|| {
            let secret = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &self.bytes);
            let info: [&[u8]; 2] = [b"UnoRC 1 key", &epoch.to_be_bytes()];
            let key = secret.expand(&info, &aead::AES_128_GCM).unwrap();
            (epoch, aead::LessSafeKey::new(key.into()))
        });
        (key, aead::Nonce::assume_unique_for_key(nonce))
    }

    pub fn seal(&mut self, header: &[u8], frame: &[u8]) -> Vec<u8> {
        let ((key, nonce), mut frame) = (self.key(header), frame.to_vec());
        (key.seal_in_place_append_tag(nonce, aead::Aad::from(header), &mut frame)).unwrap();
        [header, &frame].concat()
    }

    /// The frame of a datagram, which must be authentic.
    pub fn open(&mut self, datagram: &[u8]) -> Vec<u8> {
        let (header, mut rest) = (&datagram[..HEADER_LEN], datagram[HEADER_LEN..].to_vec());
        let (key, nonce) = self.key(header);
        let frame = key.open_in_place(nonce, aead::Aad::from(header), &mut rest);
        frame.unwrap().to_vec()
    }
}
