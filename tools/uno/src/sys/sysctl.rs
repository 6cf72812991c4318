//! Settings under `/proc/sys`, by their dotted names.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The algorithm that new connections get.
pub const ALGORITHM: &str = "net.ipv4.tcp_congestion_control";
/// The least, first and greatest size of a TCP socket's buffers.
pub const TCP_BUFFERS: [&str; 2] = ["net.ipv4.tcp_rmem", "net.ipv4.tcp_wmem"];
/// The most that a program may ask for, as the relay does for its UDP sockets.
pub const SOCKET_BUFFERS: [&str; 2] = ["net.core.rmem_max", "net.core.wmem_max"];

/// The file behind a setting.
pub fn path(name: &str) -> PathBuf {
    Path::new("/proc/sys").join(name.replace('.', "/"))
}

/// A setting's value, with one space between its fields.
pub fn get(name: &str) -> Result<String> {
    let text = fs::read_to_string(path(name)).with_context(|| format!("cannot read {name}"))?;
    Ok(text.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// A setting's only number, or its last.
pub fn number(name: &str) -> Result<u64> {
    let value = get(name)?;
    let last = value.rsplit(' ').next().unwrap_or_default();
    last.parse().with_context(|| format!("{name} is {value:?}"))
}
