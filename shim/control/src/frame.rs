//! A message on the socket: its version, its length, then its postcard encoding.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The version of the messages. Programs keep running with the library that they started
/// with, so within a version, variants are only appended, and no field is added but to
/// [`Extension`](crate::extension::Extension). A relay closes the connection on a request that it does not know.
pub const VERSION: u16 = 1;

/// A little-endian `u16` version and `u32` length. This much never changes.
const HEADER_LEN: usize = 6;

/// Encodes one message.
pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(message).map_err(invalid)?;
    let len = u32::try_from(body.len()).map_err(invalid)?;
    Ok([&VERSION.to_le_bytes()[..], &len.to_le_bytes(), &body].concat())
}

/// Encodes a small message into `buffer`, without allocating.
pub(crate) fn encode_into<'a>(
    message: &impl Serialize,
    buffer: &'a mut [u8; 64],
) -> io::Result<&'a [u8]> {
    let (header, body) = buffer.split_at_mut(HEADER_LEN);
    let len = postcard::to_slice(message, body).map_err(invalid)?.len();
    header[..2].copy_from_slice(&VERSION.to_le_bytes());
    header[2..].copy_from_slice(&(len as u32).to_le_bytes());
    Ok(&buffer[..HEADER_LEN + len])
}

/// Takes one message off the front of `bytes`, if all of it is there.
pub fn decode<T: DeserializeOwned>(bytes: &mut Vec<u8>, max_len: usize) -> io::Result<Option<T>> {
    let Some(body) = body(bytes, max_len)? else {
        return Ok(None);
    };
    let message = postcard::from_bytes(body).map_err(invalid)?;
    bytes.drain(..HEADER_LEN + body.len());
    Ok(Some(message))
}

/// The body of the first message in `bytes`, if all of it is there.
pub(crate) fn body(bytes: &[u8], max_len: usize) -> io::Result<Option<&[u8]>> {
    let Some((&[v0, v1, len @ ..], rest)) = bytes.split_first_chunk::<HEADER_LEN>() else {
        return Ok(None);
    };
    let version = u16::from_le_bytes([v0, v1]);
    if version != VERSION {
        return Err(invalid(format!(
            "the other end speaks control version {version}, and this one {VERSION}"
        )));
    }
    let len = u32::from_le_bytes(len) as usize;
    if len > max_len {
        return Err(invalid(format!("a control message of {len} bytes")));
    }
    Ok(rest.get(..len))
}

fn invalid(why: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Request;

    #[test]
    fn a_message_is_decoded_only_once_it_is_whole() -> io::Result<()> {
        let request = Request::Outcome { cookie: u64::MAX };
        let mut received = Vec::new();
        for byte in encode(&request)? {
            assert_eq!(decode::<Request>(&mut received, 100)?, None);
            received.push(byte);
        }
        assert_eq!(decode(&mut received, 100)?, Some(request));
        assert!(received.is_empty());
        Ok(())
    }

    #[test]
    fn another_version_is_named() {
        let error = decode::<Request>(&mut vec![9, 0, 0, 0, 0, 0], 100).err();
        assert!(error.is_some_and(|error| error.to_string().contains("version 9")));
    }

    #[test]
    fn an_oversized_message_is_refused_from_its_header() {
        assert!(decode::<Request>(&mut vec![1, 0, 101, 0, 0, 0], 100).is_err());
    }
}
