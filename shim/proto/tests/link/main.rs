//! Two endpoints over a virtual network, in virtual time.

mod ecn;
mod guards;
mod long;
mod network;
mod pair;
mod properties;
mod relays;
mod resumption;
mod shared_links;
mod shared_path;
mod slow;
mod stream;
mod targets;
mod warm;
