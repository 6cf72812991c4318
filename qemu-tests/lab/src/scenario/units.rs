//! Quantities as a scenario writes them.

use serde::{Deserialize, Deserializer, de::Error};

/// Defines a quantity read from text, within a range that keeps the lab's arithmetic from overflowing.
macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident, $parse:expr, $range:expr, $words:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub u64);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = text(toml::Value::deserialize(deserializer)?);
                match $parse(&text).map_err(D::Error::custom)? {
                    value if $range.contains(&value) => Ok(Self(value)),
                    _ => Err(D::Error::custom(format!("{text} is not between {}", $words))),
                }
            }
        }
    };
}

quantity! {
    /// Bits per second.
    Rate, uno_units::parse_rate, 100_000..=1_000_000_000_000, "100kbit and 1tbit"
}
quantity! {
    /// Nanoseconds.
    Time, |text| uno_units::parse_time(text).map(|time| time.as_nanos() as u64), 0..=3_600_000_000_000, "0s and 1h"
}
quantity! {
    /// Bytes.
    Size, uno_units::parse_size, 1..=1 << 40, "1b and 1TiB"
}
quantity! {
    /// Millionths.
    Fraction, uno_units::parse_millionths, 0..=1_000_000, "0% and 100%"
}

impl Fraction {
    /// Where 1 is all.
    pub fn value(self) -> f64 {
        self.0 as f64 / 1e6
    }
}

/// A value without the quotes of a string.
pub fn text(value: toml::Value) -> String {
    match value {
        toml::Value::String(text) => text,
        other => other.to_string(),
    }
}
