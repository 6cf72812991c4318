//! The messages between a relay and its clients, and the state that a relay saves.

use crate::{Input, damage};
use arbitrary::Result;
use serde::{Serialize, de::DeserializeOwned};
use uno_config::{Key, Settings};
use uno_control::extension::{self, Extensible};
use uno_control::{Details, Listen, Reply, Request, VERSION, frame};

const MAX_LEN: usize = 4096;

/// Whether the input held a message.
pub fn run(input: &mut Input) -> Result<bool> {
    let settings = Settings {
        peers: "10.2.0.0/16,fd00::/8".parse().unwrap(),
        key_file: input.arbitrary::<bool>()?.then(|| "key".into()),
        other_keys: vec![Key([2; 32])],
        ..Settings::default()
    };
    let (address, profile) = (([10, 2, 0, 1], 80).into(), (&settings).into());
    let mut stream = match input.int_in_range(0..=4)? {
        0 => extension::encode(&Request::Route {
            remote: address,
            source: None,
            profile,
        })
        .unwrap(),
        1 => frame::encode(&Reply::Report(Box::default(), Details::default())).unwrap(),
        // What a relay saves for the next one.
        2 => extension::encode(&vec![Listen {
            cookie: 1,
            token: 2,
            address,
            dual_stack: false,
            profile,
        }])
        .unwrap(),
        _ => {
            let body = crate::some_bytes(input, MAX_LEN)?;
            let len = (body.len() as u32).to_le_bytes();
            [&VERSION.to_le_bytes()[..], &len, body].concat()
        }
    };
    damage(input, &mut stream, 2 * MAX_LEN)?;
    keeps_extensions::<Request>(stream.clone());
    keeps_extensions::<Vec<Listen>>(stream.clone());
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

/// The same holds for the settings that follow a message.
fn keeps_extensions<T: Extensible + PartialEq>(mut stream: Vec<u8>) {
    if let Ok(Some(message)) = extension::decode::<T>(&mut stream, MAX_LEN) {
        let mut encoded = extension::encode(&message).unwrap();
        assert!(extension::decode(&mut encoded, usize::MAX).unwrap() == Some(message));
    }
}
