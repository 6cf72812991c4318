// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! UnoCC on Linux's TCP: every decision that `tcp_uno` takes.
//!
//! A *shell* connects this code to a kernel. It implements [`View`], [`Socket`] and [`Module`],
//! and passes each callback of `tcp_congestion_ops` to a [`Connection`]. There are two
//! shells: one on Rust-for-Linux, and one in C for kernels without Rust.

mod connection;
mod coupling;
mod event;
mod exact_echo;
mod info;
mod link;
mod overrun;
pub mod parameters;
mod sock;
mod socket;
#[cfg(test)]
mod tests;

pub use connection::Connection;
pub use coupling::Siblings;
pub use event::{Event, RateSample, Sample};
pub use exact_echo::ExactEcho;
pub use info::{DctcpInfo, Info, Request};
pub use link::{Link, LinkKind};
pub use overrun::{is_overrun, OVERRUN_MEMORY_MS};
pub use parameters::Module;
pub use sock::{SendQueue, Sock, SEND_BUFFER_WINDOWS};
pub use socket::{Ecn, Field, Socket, View};
