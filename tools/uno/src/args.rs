//! Parsers for the values that several commands take.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// A line rate in Mb/s, the unit of the module's parameter.
pub fn line_rate_mbps(text: &str) -> Result<u32> {
    uno_config::parse_line_rate(text)
        .map_err(anyhow::Error::msg)?
        .context("leave the option out to use the link's speed")
}

/// A round-trip time in microseconds.
pub fn rtt_us(text: &str) -> Result<u32> {
    let rtt = uno_units::parse_time(text)?;
    ensure!(
        (Duration::from_micros(1)..=Duration::from_secs(10)).contains(&rtt),
        "an RTT of {} is not between 1us and 10s",
        uno_units::format_time(rtt)
    );
    Ok(rtt.as_micros() as u32)
}
