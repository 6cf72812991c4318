//! Guests: a fresh machine with this checkout's modules and programs, and no network.
//!
//! A guest's root is the sysroot, under a layer with our files, under a layer
//! in memory. Commands and their results pass through a shared directory, which
//! works alike on every engine.

mod affinity;
mod console;
mod engine;
mod guest;
mod machine;

pub use guest::{Engine, Guest};
pub use machine::{Machine, Outcome};
