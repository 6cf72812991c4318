//! The control thread: it answers the shim and `uno`, and decides when to leave.

mod access;
mod books;
mod calls;
mod clients;
mod jails;
mod listeners;
mod other_relays;
mod port_map;
mod relay;
mod requests;
mod run;
mod staffing;
mod state_file;

pub use relay::{Lifetime, MAX_WORKERS};
pub use run::run;
