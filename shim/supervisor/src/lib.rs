//! The shim for programs that do not call the C library: Go and static programs.
//!
//! [`supervise_self`] installs a seccomp filter that suspends the system calls which
//! set up or name a connection, and starts a supervisor process that answers them.
//! The supervisor copies the program's descriptor with `pidfd_getfd`, and hands the
//! copy to [`uno_intercept`], exactly as the preload library hands over the original.
//! Reads, writes and polling never reach the filter's listener.
//!
//! ```text
//! launch     starts the supervisor, and installs the filter
//! stand_in   keeps the command's process ID where the supervisor must be the parent
//! serve      the supervisor's threads
//! calls      the answer to each system call
//! interrupt  lets a signal interrupt a call that blocks in the supervisor
//! thread     the suspended thread: its descriptors and memory
//! ```
//!
//! The filter is not a sandbox. It serves a program that its user chose to run, and
//! makes no attempt to confine one that is hostile.

mod calls;
mod interrupt;
mod launch;
mod serve;
mod stand_in;
pub mod status;
mod sys;
mod thread;

pub use launch::{is_supervised, supervise_self};
