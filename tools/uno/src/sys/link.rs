//! Network devices.

use std::fs;
use std::os::unix::net::UnixDatagram;

use anyhow::{Result, anyhow};
use rustix::net::netdevice;

/// A device's index.
pub fn index(name: &str) -> Result<u32> {
    netdevice::name_to_index(UnixDatagram::unbound()?, name)
        .map_err(|_| anyhow!("no such device {name:?}"))
}

/// A device's name, or its index if it has just gone.
pub fn name(index: u32) -> String {
    UnixDatagram::unbound()
        .ok()
        .and_then(|socket| netdevice::index_to_name(socket, index).ok())
        .unwrap_or_else(|| format!("if{index}"))
}

/// A device's speed, if it is up and has one.
pub fn speed_mbps(name: &str) -> Option<u32> {
    let text = fs::read_to_string(format!("/sys/class/net/{name}/speed")).ok()?;
    text.trim().parse().ok().filter(|&speed| speed != 0)
}

/// The speed of the fastest link.
///
/// Virtual devices claim arbitrary speeds, so on a host with hardware only
/// hardware and its bonds count.
pub fn fastest_mbps() -> Option<u32> {
    let links: Vec<(bool, Option<u32>)> = fs::read_dir("/sys/class/net")
        .ok()?
        .flatten()
        .map(|entry| {
            let has = |part| entry.path().join(part).exists();
            let speed = speed_mbps(&entry.file_name().to_string_lossy());
            (has("device") || has("bonding"), speed)
        })
        .collect();
    let any_hardware = links.iter().any(|&(hardware, _)| hardware);
    (links.into_iter())
        .filter_map(|(hardware, speed)| speed.filter(|_| hardware == any_hardware))
        .max()
}
