//! Network namespaces and shell commands, for the guest tests and the benchmark.

mod netns;
mod shell;

pub use netns::Netns;
pub use shell::{Background, Output, eventually, sh, spawn, try_sh};
