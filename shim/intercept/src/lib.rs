//! What the shim does in place of the calls that set up or name a connection.
//!
//! Two front ends call this crate. `libuno_shim.so` calls it inside the program,
//! from its libc hooks. The seccomp supervisor of `uno run` calls it from outside,
//! on a copy of the program's descriptor. Each passes `native`, a closure that
//! makes the call as the program meant it.
//!
//! Between calls there is no descriptor, thread, lock or table: what must be known
//! about a socket is written on the socket ([`tag`]), and so follows it through
//! `dup`, `fork`, `exec` and descriptor passing.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::indexing_slicing)]

pub mod address;
pub mod connect;
mod descriptors;
pub mod exit;
pub mod jail;
pub mod listen;
pub mod options;
mod pacing;
mod ports;
pub mod process;
pub mod real;
mod relays;
pub mod socket;
mod source;
pub mod tag;
