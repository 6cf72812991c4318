//! A thread that carries connections.
//!
//! Each round it sleeps until a socket, its timer or its mailbox has something, reads
//! the UDP sockets, and then gives each task that was woken one bounded turn.

mod arrival;
mod backlog;
mod bridge;
mod caller;
mod context;
mod fallback;
mod former_ports;
mod goodput;
mod host_queue;
mod link;
mod mailbox;
mod path_events;
mod pinning;
mod port;
mod pump;
mod receive;
mod report;
mod retest;
mod run;
mod site_listeners;
mod stream;
mod tasks;
mod timers;
mod token;
mod turn;
pub mod udp;

pub use caller::{Call, Caller};
pub use context::{Service, Target};
pub use mailbox::mailbox;
pub use receive::STEERING_OFFSET;
pub use tasks::{Worker, Workers};
