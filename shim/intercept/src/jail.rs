//! `chroot` and `pivot_root`, after which a program cannot start a relay.

use std::ffi::c_int;

use uno_control::{Jail, Request, sys};

use crate::process::{self, sheltered};
use crate::real::Result;
use crate::relays;

/// Has a relay stay for this program and its children, whatever user they become. `root` is
/// the device and inode of the new root directory.
pub fn change_root(root: (u64, u64), native: impl Fn() -> Result<c_int>) -> Result<c_int> {
    let process = process::get().filter(|process| process.has_peers());
    let Some(process) = process.filter(|_| sys::file_id(c"/").ok() != Some(root)) else {
        return native();
    };
    let registered = sheltered(|_| {
        let (token, profile) = (process::random()?, process.profile()?.clone());
        let asked = process.ask(&Request::Jail(Jail {
            token,
            root,
            profile,
        }));
        Some((asked.ok()?.0.name(), token))
    });
    let result = native()?;
    if let Some((name, token)) = registered.flatten() {
        relays::remember(name, token, true);
    }
    Ok(result)
}
