//! Text that other processes choose: the names of sockets, and a thread's status under `/proc`.

use crate::{Input, damage, some_bytes};
use arbitrary::Result;
use uno_control::Name;
use uno_supervisor::status::Status;

const FIELDS: &str =
    "State:\tD (disk sleep)\nTgid:\t7\nSigPnd:\t01\nShdPnd:\t06\nSigBlk:\t03\nCapEff:\t0400\n";

/// Whether the input made a relay's name.
pub fn run(input: &mut Input) -> Result<bool> {
    // A thread's name, in which the kernel escapes only line feeds, must not change a field.
    let mut thread_name = some_bytes(input, 15)?.to_vec();
    thread_name.retain(|&byte| byte != b'\n');
    let mut status = [b"Name:\t", &thread_name[..], b"\n", FIELDS.as_bytes()].concat();
    let expected = Status::parse(FIELDS.as_bytes()).unwrap();
    assert_eq!(Status::parse(&status), Some(expected));
    damage(input, &mut status, 200)?;
    Status::parse(&status);

    let [uid, user_namespace, group] = input.arbitrary()?;
    let name = Name {
        uid,
        user_namespace,
        group,
    };
    let mut bytes = name.to_string().into_bytes();
    damage(input, &mut bytes, 100)?;
    let text = String::from_utf8_lossy(&bytes);
    let Ok(read) = text.parse::<Name>() else {
        assert_ne!(name.to_string(), text);
        return Ok(false);
    };
    assert_eq!(read.to_string(), text);
    read.address().unwrap();
    Ok(true)
}
