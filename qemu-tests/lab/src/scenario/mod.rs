//! Scenarios: a network, its traffic and faults, and what to compare. `Documentation/lab.md` is the reference.

mod check;
mod schema;
mod source;
mod units;

pub use schema::*;
pub use source::{BUILT_IN, Source};
pub use units::{Fraction, Rate, Size, Time, text};
