//! Two endpoints over a virtual network, in virtual time.

mod crowd;
mod guards;
mod long;
mod network;
mod pair;
mod properties;
mod stream;
mod targets;
