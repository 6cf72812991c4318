//! The messages between a relay and its clients.

use crate::{Input, damage};
use arbitrary::Result;
use serde::{Serialize, de::DeserializeOwned};
use uno_config::Settings;
use uno_control::{Reply, Request, Status, VERSION, frame};

const MAX_LEN: usize = 4096;

/// Whether the input held a message.
pub fn run(input: &mut Input) -> Result<bool> {
    let mut stream = match input.int_in_range(0..=3)? {
        0 => frame::encode(&Request::Route {
            remote: ([10, 2, 0, 1], 80).into(),
            source: None,
            profile: (&Settings {
                peers: "10.2.0.0/16,fd00::/8".parse().unwrap(),
                ..Settings::default()
            })
                .into(),
        })
        .unwrap(),
        1 => frame::encode(&Reply::Status(Box::<Status>::default())).unwrap(),
        _ => {
            let body = crate::some_bytes(input, MAX_LEN)?;
            let len = (body.len() as u32).to_le_bytes();
            [&VERSION.to_le_bytes()[..], &len, body].concat()
        }
    };
    damage(input, &mut stream, 2 * MAX_LEN)?;
    Ok(decodes::<Request>(stream.clone()) | decodes::<Reply>(stream))
}

/// Whatever is decoded must come out the same when it is passed on.
fn decodes<T: Serialize + DeserializeOwned>(mut stream: Vec<u8>) -> bool {
    let len = stream.len();
    let Ok(Some(message)) = frame::decode::<T>(&mut stream, MAX_LEN) else {
        assert_eq!(stream.len(), len, "bytes were lost");
        return false;
    };
    let encoded = frame::encode(&message).unwrap();
    let again = frame::decode::<T>(&mut encoded.clone(), usize::MAX).unwrap();
    assert_eq!(frame::encode(&again.unwrap()).unwrap(), encoded);
    true
}
