//! Settings that came after the first release, and so travel after the message.
//!
//! The encoding of a [`Profile`] is fixed, because a running program and its relay may be of
//! different releases. A relay that knows no [`Extension`] ignores the bytes after a message, and
//! one that gets none uses the default.

use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::frame;
pub use crate::message::Extension;
use crate::message::{Listen, Profile, Request};

/// Zeros for the fields that an earlier program does not send.
const PADDING: [u8; 64] = [0; 64];

/// A message that holds profiles.
pub trait Extensible: Clone + Serialize + DeserializeOwned {
    /// Its profiles, in the order of their extensions.
    fn profiles(&mut self) -> Vec<&mut Profile>;
}

impl Extensible for Request {
    fn profiles(&mut self) -> Vec<&mut Profile> {
        self.profile_mut().into_iter().collect()
    }
}

impl Extensible for Vec<Listen> {
    fn profiles(&mut self) -> Vec<&mut Profile> {
        self.iter_mut().map(|listen| &mut listen.profile).collect()
    }
}

/// Like [`frame::encode`], with the extensions after the message.
pub fn encode(message: &impl Extensible) -> io::Result<Vec<u8>> {
    let mut message = message.clone();
    let profiles = message.profiles().into_iter();
    let extensions: Result<Vec<_>, _> = profiles
        .map(|profile| postcard::to_stdvec(&profile.extension))
        .collect();
    frame::encode(&(message, extensions.map_err(io::Error::other)?))
}

/// Like [`frame::decode`], with each profile's extension if it was sent.
pub fn decode<T: Extensible>(bytes: &mut Vec<u8>, max_len: usize) -> io::Result<Option<T>> {
    let Some((mut message, Trailer(extensions))) = frame::decode::<(T, _)>(bytes, max_len)? else {
        return Ok(None);
    };
    for (profile, mut bytes) in message.profiles().into_iter().zip(extensions) {
        bytes.extend(PADDING);
        profile.extension = postcard::from_bytes(&bytes).unwrap_or_default();
    }
    Ok(Some(message))
}

/// The encoded extensions, or none if the message ends before them.
struct Trailer(Vec<Vec<u8>>);

impl<'de> Deserialize<'de> for Trailer {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(Vec::deserialize(from).unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use uno_config::{Key, Settings};

    use super::*;

    fn request(key_file: Option<&str>) -> Request {
        let settings = Settings {
            key_file: key_file.map(Into::into),
            key: Some(Key([1; 32])),
            other_keys: vec![Key([2; 32])],
            adaptive_parity: key_file.is_some(),
            ..Settings::default()
        };
        Request::Route {
            remote: ([10, 2, 0, 1], 80).into(),
            source: None,
            profile: (&settings).into(),
        }
    }

    #[test]
    fn either_end_may_be_one_that_knows_no_extension() -> io::Result<()> {
        let (extended, plain) = (request(Some("/etc/uno/key")), request(None));
        assert_ne!(extended, plain);
        let sent = encode(&extended)?;
        assert_eq!(decode(&mut sent.clone(), 999)?, Some(extended.clone()));
        assert_eq!(frame::decode(&mut sent.clone(), 999)?, Some(plain.clone()));
        assert_eq!(decode(&mut frame::encode(&extended)?, 999)?, Some(plain));
        Ok(())
    }
}
