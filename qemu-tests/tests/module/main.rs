//! `tcp_uno` on Debian's kernel. Its fairness and throughput are the lab's tests.

mod feedback;
mod flow;
mod lifecycle;
mod parameters;
mod path;
mod programs;
mod selection;
mod window;
