//! The shim and its relay, under small programs written for the purpose and under real ones.
//!
//! The first three modules are differential: each case runs over plain TCP and then
//! shimmed, and must observe the same. The rest is what TCP has no counterpart for.

#[macro_use]
mod program;
mod calls;
mod sites;

mod same_connect;
mod same_process;
mod same_stream;

mod adoption;
mod clusters;
mod commands;
mod fallback;
mod guards;
mod host_network;
mod intruders;
mod keys;
mod lifetimes;
mod other_users;
mod pacing;
mod paths;
mod ports;
mod promises;
mod real_programs;
mod relay_life;
mod reports;
mod scale;
mod site_policy;
mod soak;
mod supervised;
mod surroundings;
mod suspended;
