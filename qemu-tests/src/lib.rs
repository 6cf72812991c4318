//! The harness for tests that run inside a guest.
//!
//! ```text
//! #[test]
//! fn the_module_loads() {
//!     guest::test(|| assert_eq!(sh("modprobe tcp_uno"), ""));
//! }
//! ```
//!
//! On the host, [`guest::test`] starts this same test program in a guest and asks it
//! for this one test. There the closure runs, as root.

pub mod guest;
mod network;
pub mod soak;

pub use network::{Network, has_accurate_ecn};
pub use uno_netns::{Background, Netns, Output, eventually, sh, spawn, try_sh};
pub use xtask::vm::Engine;
